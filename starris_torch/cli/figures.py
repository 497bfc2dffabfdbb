"""The bodies of `starris reproduce` and `starris sweep`."""

from pathlib import Path
from typing import Any, NamedTuple

import torch

from starris_torch.cli import output
from starris_torch.cli.job import check_one_rate, on_device, read_network
from starris_torch.errors import InputError, check_count
from starris_torch.experiments.bench import Bench
from starris_torch.experiments.publishing import SUFFIXES, publish
from starris_torch.experiments.reproduce import figure_configs, reproduce
from starris_torch.experiments.sweep import curves_for, fixing_the_cases, parse_axis, sweep
from starris_torch.files.atomic import check_writable_folder
from starris_torch.files.config import read_config, stated_values, with_changes
from starris_torch.files.inputs import is_statistics_file


class SweepPlan(NamedTuple):
    over: list[str]
    methods: list[str]
    cases: int
    starts: int
    refine: int
    model: Path | None
    network_class: str | None


def run_reproduce(
    names: list[str],
    out: Path,
    model: Path | None,
    network_class: str | None,
    changes: dict[str, Any],
    device: str | None,
    as_json: bool,
) -> None:
    configs = figure_configs(names, changes)
    check_writable_folder(out)
    network, paths = read_network(model, network_class), []
    with output.progress_bars() as track:
        for name, config in configs.items():
            paths += reproduce(
                name, config, out, network, lambda csi: on_device(csi, device), track
            )
            output.note(f"finished {name}")
    output.report_files(paths, as_json)


def run_sweep(
    source: str,
    plan: SweepPlan,
    out: Path,
    changes: dict[str, Any],
    device: str | None,
    as_json: bool,
) -> None:
    if is_statistics_file(source):
        raise InputError(f"{source}: a sweep draws its cases from a config, not from a file")
    check_one_rate(changes)
    check_count("--count", plan.cases, 0)
    check_count("--refine", plan.refine, 0)
    config = read_config(source, changes)
    config = with_changes(config, fixing_the_cases(config, stated_values(source) | changes))
    axes, network = (
        [parse_axis(text) for text in plan.over],
        read_network(plan.model, plan.network_class),
    )
    methods = [name.strip().lower() for names in plan.methods for name in names.split(",")]
    methods = (methods or ["auto", "random", "none"]) + ["network"] * (network is not None)
    if network is None and ("network" in methods or plan.refine):
        raise InputError("the method network and --refine need a model; add --model DIR")
    curves, name = curves_for(methods, plan.refine), f"sweep-{axes[0].key}"
    check_writable_folder(out)
    if Path(source).resolve() in [(out / f"{name}.{suffix}").resolve() for suffix in SUFFIXES]:
        raise InputError(f"{source}: would be written over; choose another --out")
    output.note_unused(changes, ("network", "training", "sweep"))
    bench = Bench(config, network, lambda csi: on_device(csi, device), plan.cases, plan.starts)
    with output.progress_bars() as track, torch.no_grad():
        sheet = sweep(bench, axes, curves, track)
    output.report_files(publish(sheet, config, out, name), as_json)
