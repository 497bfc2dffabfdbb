"""Measures each figure from its packaged config, and writes it as PNG, PDF, CSV and YAML."""

import csv
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from starris_torch import limits
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, check_choice
from starris_torch.experiments import sweeps
from starris_torch.experiments.compare import Tracker
from starris_torch.experiments.convergence import convergence
from starris_torch.experiments.drawing import draw
from starris_torch.experiments.sheet import SE_LABEL, Bench, Sheet
from starris_torch.files import versions
from starris_torch.files.atomic import write_text
from starris_torch.files.config import config_text, read_config
from starris_torch.files.pictures import save_figure
from starris_torch.networks.network import DesignNetwork
from starris_torch.settings import Config

FIGURES: dict[str, Callable[[Bench, Tracker], Sheet]] = {
    "convergence": convergence,
    "elements": sweeps.elements,
    "antennas": sweeps.antennas,
    "snr": sweeps.snr,
    "approximation": sweeps.approximation,
    "pilots": sweeps.pilots,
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
        configs[name] = read_config(f"figure-{name}", changes)
        if configs[name].design.protocol != "es":
            raise InputError("design.protocol cannot be set: each curve names its own protocol")
        limits.check_exact(max(configs[name].sweep.elements_per_row) ** 2)
        for key in _SWEPT[name].keys() & changes.keys():
            warnings.warn(f"the figure {name} follows {_SWEPT[name][key]}, not {key}", stacklevel=2)
    return configs


def reproduce(
    name: str,
    config: Config,
    folder: Path,
    network: DesignNetwork | None,
    place: Callable[[StatisticalCSI], StatisticalCSI],
    track: Tracker,
) -> list[Path]:
    with torch.no_grad():
        sheet = FIGURES[name](Bench(config, network, place), track)
    if network is not None and not any(p.curve.startswith("network") for p in sheet.points):
        warnings.warn(f"the model applies to no point of the figure {name}", stacklevel=2)
    table, resolved, *pictures = paths = [
        folder / f"{name}.{suffix}" for suffix in ("csv", "yaml", "png", "pdf")
    ]
    write_text(table, _table(sheet))
    write_text(resolved, config_text(config))
    figure = draw(sheet)
    for path in pictures:
        save_figure(path, figure)
    return paths


def _table(sheet: Sheet) -> str:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(
        ("panel", "curve", "x", "y", "standard_error", "x_label", "y_label", versions.KEY)
    )
    for panel, curve in dict.fromkeys((point.panel, point.curve) for point in sheet.points):
        labels = (sheet.x_label, sheet.y_labels.get(panel, SE_LABEL), versions.CURRENT)
        table.writerows((*point, *labels) for point in sheet.curve(panel, curve))
    return text.getvalue()
