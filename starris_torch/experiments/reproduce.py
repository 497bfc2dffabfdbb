"""Measures each figure from its packaged config, and writes it as PNG, PDF, CSV and YAML."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from starris_torch import limits
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, check_choice
from starris_torch.experiments import paper_figures
from starris_torch.experiments.bench import Bench
from starris_torch.experiments.compare import Tracker
from starris_torch.experiments.convergence import convergence
from starris_torch.experiments.publishing import publish
from starris_torch.experiments.sheet import Sheet
from starris_torch.files.config import read_config
from starris_torch.goal import Goal
from starris_torch.settings import Config, PaperConfig

FIGURES: dict[str, Callable[[Bench, Tracker], Sheet]] = {
    "convergence": convergence,
    "elements": paper_figures.elements,
    "antennas": paper_figures.antennas,
    "snr": paper_figures.snr,
    "approximation": paper_figures.approximation,
    "pilots": paper_figures.pilots,
}
_SIZES = dict.fromkeys(("surface.rows", "surface.columns"), "sweep.elements_per_row")
_BOTH_FORMS = {"design.sinr": "both forms"}
# Keys that a figure sets for itself, and what governs them instead.
_SWEPT: dict[str, dict[str, str]] = {
    "convergence": {},
    "elements": _BOTH_FORMS | _SIZES,
    "antennas": _BOTH_FORMS | _SIZES | {"bs.antennas": "sweep.antennas"},
    "snr": _BOTH_FORMS | _SIZES | {"link.snr_db": "sweep.snr_db"},
    "approximation": _BOTH_FORMS | {"link.snr_db": "sweep.snr_db"},
    "pilots": _BOTH_FORMS | {"link.pilot_power_dbm": "sweep.pilot_power_dbm"},
}


def figure_configs(names: Sequence[str], changes: Mapping[str, Any]) -> dict[str, Config]:
    """The configs of the named figures, or of all, checked before any is measured."""
    configs = {}
    for name in names or FIGURES:
        check_choice("figure", name, FIGURES)
        config = configs[name] = read_config(f"figure-{name}", changes)
        assert isinstance(config, PaperConfig)
        if config.design.uplink or Goal.of(config).sinr == "sampled":
            raise InputError(
                "the paper's figures are of the downlink's closed forms; for a precoder, phase "
                "noise or the uplink, use `starris sweep`"
            )
        if config.design.protocol != "es":
            raise InputError("design.protocol cannot be set: each curve names its own protocol")
        limits.check_exact(max(config.sweep.elements_per_row) ** 2)
        for key in _SWEPT[name].keys() & changes.keys():
            warnings.warn(f"the figure {name} follows {_SWEPT[name][key]}, not {key}", stacklevel=2)
    return configs


def reproduce(
    name: str,
    config: Config,
    folder: Path,
    network: torch.nn.Module | None,
    place: Callable[[StatisticalCSI], StatisticalCSI],
    track: Tracker,
) -> list[Path]:
    with torch.no_grad():
        sheet = FIGURES[name](Bench(config, network, place), track)
    if network is not None and not any(p.curve.startswith("network") for p in sheet.points):
        warnings.warn(f"the model applies to no point of the figure {name}", stacklevel=2)
    return publish(sheet, config, folder, name)
