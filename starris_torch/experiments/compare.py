"""Methods side by side on the same cases."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import torch
from torch import nn

from starris_torch.channel.statistics import StatisticalCSI, check_statistics
from starris_torch.errors import InputError, error_prefix
from starris_torch.experiments.comparison import Comparison, Row
from starris_torch.experiments.scores import scores_of
from starris_torch.files.models import load_network
from starris_torch.goal import Goal
from starris_torch.networks.interface import as_input, default_goal, evaluating
from starris_torch.rate.efficiency import efficiency_of
from starris_torch.rate.prepared import Rate
from starris_torch.solvers.global_search import unsupported
from starris_torch.solvers.held_out import REPORT_DRAWS, checked_on_fresh_draws, measured
from starris_torch.solvers.methods import run
from starris_torch.solvers.options import Options
from starris_torch.solvers.request import METHODS, Request
from starris_torch.solvers.solution import Solution
from starris_torch.solvers.starts import forms_beams
from starris_torch.surface.design import Design, check_sizes

# What gives a row its designs.
Entries = dict[str, Request | Design]
# Given a label and a total, a function to call with each amount of work done.
Tracker = Callable[[str, int], Callable[[int], None]]
RANDOM, NO_SURFACE = "random phases", "no surface"


def untracked(label: str, total: int) -> Callable[[int], None]:
    return lambda done: None


def compare(
    csi: StatisticalCSI,
    methods: Mapping[str, nn.Module | Design | Solution | str | PathLike[str]] | None = None,
    *,
    sinr: str | Rate | None = None,
    refine: int = 0,
    starts: int = 5,
    seed: int = 0,
    **goal: Any,
) -> Comparison:
    """A table of networks, designs and solvers, beside PGAM, `lbfgs`, random phases and no surface.

    Args:
        methods: by the name of its row, a module, a `Design`, a `Solution`, a method of `solve`,
            or a model's path or packaged name.
        sinr, goal: what to design for and score by, as the keywords of `solve`. What is left out
            is what the first network was trained for.
        refine: adds a row for each network, polished by this many steps.

    Each network also gets a row for `lbfgs` stopped at the network's time.

    >>> cases = st.sample("paper", 4, seed=1)
    >>> table = st.compare(cases, {"packaged": "paper", "best": "auto"})
    >>> table["packaged"]["gain_share"] > 0.9
    True
    """
    check_statistics(csi)
    if not isinstance(methods or {}, Mapping):
        raise InputError('methods must name its rows, as in {"mine": model}')
    given = {str(name): _loaded(name, value) for name, value in (methods or {}).items()}
    networks = [value for value in given.values() if isinstance(value, nn.Module)]
    for name in goal.keys() - {
        "protocol",
        "coupled",
        "phase_bits",
        "objective",
        "weights",
        "optimize_power",
    }:
        raise InputError(
            f"compare has no keyword {name}; it takes those of solve that say what to design for"
        )
    if refine and not networks:
        raise InputError("refine polishes a network's design, but methods holds no network")
    aim = default_goal(networks[0] if networks else None, csi)
    aim = aim.updated(sinr=... if sinr is None else sinr, draw_seed=seed, **goal).resolved(csi)
    plain = Request("auto", aim, Options(starts, seed))
    entries: Entries = {}
    for name, value in given.items():
        if isinstance(value, nn.Module):
            entries |= network_entries(name, value, csi, plain, refine)
        else:
            entries[name] = value if isinstance(value, Design) else request_for(value, plain)
    for name, request in yardsticks(csi, plain).items():
        if name in entries and entries[name] != request:
            raise InputError(f"the table has a row {name} of its own; give yours another name")
        entries[name] = request
    return compared([csi], aim, entries)


def _loaded(name: str, value: Any) -> nn.Module | Design | str:
    if isinstance(value, Solution):
        return value.design
    if isinstance(value, nn.Module | Design) or (isinstance(value, str) and value in METHODS):
        return value
    if isinstance(value, str | PathLike):
        return load_network(value)
    raise InputError(
        f"{name} is a {type(value).__name__}; give a module, a Design, a method's name or a path"
    )


def request_for(method: str, plain: Request) -> Request:
    """A method under the goal of `plain`, or under the nearest one that a baseline can have."""
    changes: dict[str, Any] = {
        "random": {"optimize_power": False},
        "none": {"protocol": "es", "coupled": False},
        "split": {"protocol": "ms"},
        "reflect": {"protocol": "ms"},
    }.get(method, {})  # type: ignore[assignment]
    return replace(plain, method=method, goal=replace(plain.goal, **changes))


def network_entries(
    name: str, network: nn.Module, csi: StatisticalCSI, plain: Request, refine: int
) -> Entries:
    # A network without power shares can only be given them by refinement.
    power = plain.goal.optimize_power and default_goal(network, csi).optimize_power
    request = replace(plain, method="network", network=network)
    entries: Entries = {name: replace(request, goal=replace(plain.goal, optimize_power=power))}
    if refine:
        entries[f"{name} + {refine} steps"] = replace(request, refine=refine)
    return entries


def yardsticks(csi: StatisticalCSI, plain: Request) -> dict[str, Request]:
    """The rows that every table has. Where there are many peaks, only `auto` is a fair best."""
    solvers = ("pgam", "lbfgs", "auto") if forms_beams(csi) else ("pgam", "lbfgs")
    names = {name: name for name in solvers} | {RANDOM: "random", NO_SURFACE: "none"}
    return {name: request_for(method, plain) for name, method in names.items()}


def every_method(csi: StatisticalCSI, plain: Request) -> Entries:
    solvers = ["auto", *([] if unsupported(csi, plain.goal) else ["global"]), "lbfgs", "pgam"]
    names = {name: name for name in solvers} | {"split": "split", "reflect-only": "reflect"}
    entries: Entries = {name: request_for(method, plain) for name, method in names.items()}
    if plain.goal.protocol == "es":
        switching = replace(plain, goal=replace(plain.goal, protocol="ms"))
        entries["random MS"] = request_for("random", switching)
    return entries | yardsticks(csi, plain)


def compared(
    groups: Sequence[StatisticalCSI], goal: Goal, entries: Entries, track: Tracker = untracked
) -> Comparison:
    return Comparison.of(rows_of(groups, goal, entries, track), goal)


def rows_of(
    groups: Sequence[StatisticalCSI], goal: Goal, entries: Entries, track: Tracker
) -> list[Row]:
    rows = []
    for name, entry in entries.items():
        advance = track(name, sum(group.num_cases for group in groups))
        rows.append(row_of(name, groups, goal, entry, advance))
        if isinstance(entry, Request) and entry.network is not None and not entry.refine:
            rows[-1] = replace(rows[-1], seconds=_forward_seconds(entry.network, groups))
            rows.append(_lbfgs_within(rows[-1], groups, goal, entry.options.seed))
    return rows


def row_of(
    name: str,
    groups: Sequence[StatisticalCSI],
    goal: Goal,
    entry: Request | Design,
    advance: Callable[[int], None] | None = None,
    report_draws: int = REPORT_DRAWS,
) -> Row:
    """The time is that of the search alone."""
    designs, scores, objectives, errors, histories, seconds = [], [], [], [], [], 0.0
    for csi in groups:
        if isinstance(entry, Design):
            design = _for_each_case(name, entry, csi)
            sampled = measured(csi, design, goal, goal.draw_seed, report_draws)
        else:
            began = time.perf_counter()
            solution = run(csi, entry, advance)
            seconds += time.perf_counter() - began
            design, sampled = (
                solution.design,
                checked_on_fresh_draws(csi, entry, solution, report_draws),
            )
            histories.append(solution.history.reshape(csi.num_cases, -1))
        designs.append((csi, design))
        scores.append(scores_of(csi, design, goal, sampled))
        counted = efficiency_of(csi).has_channel.detach().cpu()
        objectives.append(goal.criterion().value(scores[-1][str(goal.form)].se, counted))
        errors += [] if sampled is None else [sampled.sum_se_error.reshape(-1)]
    forms = [form for form in scores[0] if all(form in score for score in scores)]
    is_solver = isinstance(entry, Request) and entry.method in ("auto", "global", "lbfgs", "pgam")
    return Row(
        method=name,
        sum_se={form: torch.cat([score[form].se.sum(-1) for score in scores]) for form in forms},
        objective=torch.cat(objectives),
        sampling_error=torch.cat(errors) if errors else None,
        seconds=None if isinstance(entry, Design) else seconds,
        designs=designs,
        histories=histories,
        is_solver=is_solver,
        is_random=name == RANDOM,
    )


def _for_each_case(name: str, design: Design, csi: StatisticalCSI) -> Design:
    with error_prefix(name):
        if check_sizes(csi, design) > max(csi.batch_shape, (1,)):
            raise InputError(f"has {len(design)} designs, but the statistics are one case")
        design.check(csi)
    return design.detach()


@torch.no_grad()
def _forward_seconds(network: nn.Module, groups: Sequence[StatisticalCSI]) -> float:
    batches = [as_input(network, csi) for csi in groups]
    with evaluating(network):
        began = time.perf_counter()
        for batch in batches:
            network(batch)
        return time.perf_counter() - began


def _lbfgs_within(network: Row, groups: Sequence[StatisticalCSI], goal: Goal, seed: int) -> Row:
    """One start, with as many iterations as fit into the network's time; at least one."""

    def request(iterations: int) -> Request:
        return Request("lbfgs", goal, Options(1, seed, max_iterations=iterations, only_round=True))

    def fits(iterations: int) -> bool:
        began = time.perf_counter()
        used = max(int(run(csi, request(iterations)).iterations.max()) for csi in groups)
        return time.perf_counter() - began <= (network.seconds or 0) and used >= iterations

    iterations = 1
    while fits(more := max(iterations + 1, round(1.4 * iterations))):
        iterations = more
    name = f"lbfgs at the time of {network.method}"
    return replace(row_of(name, groups, goal, request(iterations)), is_solver=False)
