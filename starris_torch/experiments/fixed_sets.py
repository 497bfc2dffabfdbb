"""`score`: a network on one of the package's fixed test sets, so that papers can be compared."""

import json
from importlib import resources
from os import PathLike
from typing import Any

import torch
from torch import nn

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, check_choice, check_count
from starris_torch.experiments.compare import (
    ProgressBarFactory,
    network_entries,
    no_progress_bar,
    rows_of,
)
from starris_torch.experiments.comparison import Comparison
from starris_torch.files.inputs import sample
from starris_torch.files.models import load_network
from starris_torch.names import problem_for
from starris_torch.solving import solve

SETS = ("paper", "exact", "directional", "indoor")


def score(model: nn.Module | str | PathLike[str], test_set: str, refine: int = 0) -> Comparison:
    """Score a network on a fixed test set: `paper`, `exact`, `directional` or `indoor`.

    Gain shares and ratios are against each case's best known sum SE, which the set stores. Every
    case has two users on each side.

    >>> st.score("paper", "paper")["network"]["gain_share"] > 0.99
    True
    """
    network = load_network(model) if isinstance(model, str | PathLike) else model
    return scored(network, test_set, refine)


def scored(
    network: nn.Module, name: str, refine: int, progress_bar: ProgressBarFactory = no_progress_bar
) -> Comparison:
    """Do the work of `score`, and show its progress through `progress_bar`."""
    check_count("refine", refine, 0)
    record = record_of(name)
    cases = cases_of_set(record)
    problem = problem_for(cases, {"sinr": record["sinr"]})
    trained = problem_for(cases, network=network)
    space = trained.space
    if space.optimize_power or space.in_turns or space.element or trained.rate.uplink:
        raise InputError(
            "the test sets are for the downlink's sum SE at equal power, with ideal elements and "
            "both sides served at once, and this network is for something else; use compare"
        )
    found = check_value(cases, record["sinr"])
    if abs(found - record["check"]) > 1e-6 * record["check"]:
        raise RuntimeError(
            f"this torch draws other cases for the test set {name} than the one that made it; "
            f"install torch {record['torch']}"
        )
    entries = network_entries("network", network, problem, refine, seed=0)
    best, random = torch.tensor([record["best_se"], record["random_se"]], dtype=torch.float64)
    return Comparison.of(rows_of([cases], problem, entries, progress_bar), problem, best, random)


def record_of(name: str) -> dict[str, Any]:
    """Return a test set's file: how its cases are drawn, and the best known SE of each."""
    check_choice("the test set", name, SETS)
    file = resources.files("starris_torch") / "test_sets" / f"{name}.json"
    return dict(json.loads(file.read_bytes()))


def cases_of_set(record: dict[str, Any]) -> StatisticalCSI:
    return sample(record["config"], record["cases"], seed=record["seed"])


def check_value(cases: StatisticalCSI, form: str) -> float:
    """Return a number that changes if any case does. It shows that the right cases were drawn."""
    return float(solve(cases, "random", sinr=form).sum_se.mean())
