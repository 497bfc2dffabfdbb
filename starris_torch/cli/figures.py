"""Carries out `starris reproduce` and `starris sweep`."""

from functools import partial
from pathlib import Path
from typing import Any

import torch

from starris_torch.cli import output
from starris_torch.cli.inputs import check_rate_flags, on_device, read_network
from starris_torch.errors import InputError, check_count
from starris_torch.experiments.experiment import Experiment
from starris_torch.experiments.figure import SUFFIXES, write_figure
from starris_torch.experiments.reproduce import figure_configs, reproduce
from starris_torch.experiments.sweep import curves_for, for_random_cases, parse_axis, sweep
from starris_torch.files.atomic import check_writable_folder
from starris_torch.files.config import explicit_values, read_config, with_changes
from starris_torch.files.inputs import is_statistics_file


def run_reproduce(
    names: list[str],
    out: Path,
    model_path: Path | None,
    network_class: str | None,
    changes: dict[str, Any],
    device: str | None,
    as_json: bool,
) -> None:
    """Write the named figures of the paper, or all of them, into the folder `out`."""
    configs = figure_configs(names, changes)
    check_writable_folder(out)
    network, paths = read_network(model_path, network_class), []
    with output.progress_bars() as progress_bar:
        for name, config in configs.items():
            experiment = Experiment(config, network, partial(on_device, device=device))
            paths += reproduce(name, experiment, out, progress_bar)
            output.note(f"finished {name}")
    output.report_files(paths, as_json)


def run_sweep(
    source: str,
    changes: dict[str, Any],
    device: str | None,
    model_path: Path | None,
    network_class: str | None,
    over: list[str],
    methods: list[str],
    count: int,
    starts: int,
    refine: int,
    out: Path,
    as_json: bool,
) -> None:
    """Write a sweep's figure into the folder `out`. `over` holds the text of each `--over`."""
    if is_statistics_file(source):
        raise InputError(f"{source}: a sweep draws its cases from a config, not from a file")
    check_rate_flags(changes)
    check_count("--count", count, 0)
    check_count("--refine", refine, 0)
    config = read_config(source, changes)
    config = with_changes(config, for_random_cases(config, explicit_values(source) | changes))
    axes, network = [parse_axis(text) for text in over], read_network(model_path, network_class)
    methods = [name.strip().lower() for names in methods for name in names.split(",")]
    methods = methods or ["auto", "random", "none"]
    if network is not None:
        methods.append("network")
    if network is None and ("network" in methods or refine):
        raise InputError("the method network and --refine need a model; add --model DIR")
    curves, name = curves_for(methods, refine), f"sweep-{axes[0].key}"
    check_writable_folder(out)
    if Path(source).resolve() in [(out / f"{name}.{suffix}").resolve() for suffix in SUFFIXES]:
        raise InputError(f"{source}: would be written over; choose another --out")
    output.note_unused(changes, ("network", "training", "sweep"))
    experiment = Experiment(config, network, partial(on_device, device=device), count, starts)
    with output.progress_bars() as progress_bar, torch.no_grad():
        data = sweep(experiment, axes, curves, progress_bar)
    output.report_files(write_figure(data, config, out, name), as_json)
