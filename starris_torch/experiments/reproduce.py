"""Checks the configs of the figures in paper_figures.py, and then makes and writes each one."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from starris_torch import limits
from starris_torch.errors import InputError, check_choice
from starris_torch.experiments import paper_figures
from starris_torch.experiments.compare import ProgressBarFactory
from starris_torch.experiments.curves import write_figure
from starris_torch.experiments.experiment import Experiment
from starris_torch.experiments.figure import FigureData
from starris_torch.files.config import config_text, read_config
from starris_torch.names import merge_keywords, objective_for, rate_for
from starris_torch.rate.defaults import is_closed_form
from starris_torch.settings import Config, PaperConfig

FIGURES: dict[str, Callable[[Experiment, ProgressBarFactory], FigureData]] = {
    "convergence": paper_figures.convergence,
    "elements": paper_figures.elements,
    "antennas": paper_figures.antennas,
    "snr": paper_figures.snr,
    "approximation": paper_figures.approximation,
    "pilots": paper_figures.pilots,
}
_SWEEPS_SIZE = dict.fromkeys(("surface.rows", "surface.columns"), "sweep.elements_per_row")
# For each figure, the config keys that it ignores, and the key that it sweeps in their place.
_IGNORED_KEYS: dict[str, dict[str, str]] = {
    "convergence": {},
    "elements": _SWEEPS_SIZE,
    "antennas": _SWEEPS_SIZE | {"bs.antennas": "sweep.antennas"},
    "snr": _SWEEPS_SIZE | {"link.snr_db": "sweep.snr_db"},
    "approximation": {"link.snr_db": "sweep.snr_db"},
    "pilots": {"link.pilot_power_dbm": "sweep.pilot_power_dbm"},
}


def figure_configs(figures: Sequence[str], changes: Mapping[str, Any]) -> dict[str, Config]:
    """Return the checked configs of the named figures, or of all figures if none is named."""
    configs = {}
    for name in figures or FIGURES:
        check_choice("figure", name, FIGURES)
        config = configs[name] = read_config(f"figure-{name}", changes)
        assert isinstance(config, PaperConfig)
        # No statistics exist yet to choose the default rate, and either closed form passes.
        rate = rate_for(
            merge_keywords(dict(config.design) | {"sinr": config.design.sinr or "exact"})
        )
        if rate.uplink or not is_closed_form(rate):
            raise InputError(
                "the paper's figures show the closed forms of the downlink; for a precoder, phase "
                "noise, the uplink or the ergodic rate, use `starris sweep`"
            )
        if config.design.protocol != "es":
            raise InputError("design.protocol cannot be changed: each curve names its own protocol")
        if config.design.element is not None:
            raise InputError("the paper's figures are for ideal elements; for others, use sweep")
        if objective_for(dict(config.design)).is_general or config.design.one_design:
            raise InputError(
                "the paper's figures show the SE of one case at full power; for floors, power, "
                "energy efficiency or one design, use `starris sweep`"
            )
        limits.check_full_rank(max(config.sweep.elements_per_row) ** 2)
        ignored = _IGNORED_KEYS[name]
        for key in ignored.keys() & changes.keys():
            warnings.warn(f"the figure {name} follows {ignored[key]}, not {key}", stacklevel=2)
        if ignored and "design.sinr" in changes:
            warnings.warn(f"the figure {name} shows both forms, and ignores --sinr", stacklevel=2)
    return configs


def reproduce(
    name: str, experiment: Experiment, folder: Path, progress_bar: ProgressBarFactory
) -> list[Path]:
    """Make one figure, and return the paths of its files."""
    with torch.no_grad():
        data = FIGURES[name](experiment, progress_bar)
    has_network_curve = any(point.curve.startswith("network") for point in data.points)
    if experiment.network is not None and not has_network_curve:
        reason = "it was trained for other sizes or other ranges"
        warnings.warn(f"the model applies to no point of the figure {name}: {reason}", stacklevel=2)
    return write_figure(data, config_text(experiment.config), folder, name)
