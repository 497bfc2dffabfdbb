"""`starris sweep`: some methods against any key of a config, averaged over random cases."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from starris_torch.channel import plausibility, scenarios
from starris_torch.channel.scaling import best_snr
from starris_torch.errors import InputError, check_choice, error_prefix, note
from starris_torch.experiments.compare import ROW_NAMES, ProgressBarFactory
from starris_torch.experiments.experiment import Experiment, Settings
from starris_torch.experiments.figure import SE_LABEL, FigureData
from starris_torch.files.config_keys import NOMINAL_ONLY, flattened, ignored_key_messages
from starris_torch.files.yaml_text import parse_yaml
from starris_torch.names import METHODS
from starris_torch.rate.objective import Objective
from starris_torch.settings import Config, PaperConfig

_TRAINING_ONLY = (
    "network",
    "training",
    "sweep",
    "cases.users_per_side",
    "cases.antennas",
    "cases.elements",
)


class Axis(NamedTuple):
    """A config key, and the values that it takes in a sweep."""

    key: str
    values: list[Any]


def parse_axis(text: str) -> Axis:
    """Parse the text of `--over`, which is KEY=V1,V2,..."""
    key, equals, values = text.partition("=")
    with error_prefix(f"--over {text}"):
        listed = parse_yaml(f"[{values}]") if equals else None
        if not isinstance(listed, list) or not listed:
            raise InputError("write KEY=V1,V2,..., such as surface.elements=64,256,1024")
        if len({str(value) for value in listed}) < len(listed):
            raise InputError("a value is repeated")
        axis = Axis(key.strip().lower(), listed)
        flattened({axis.key: listed[0]})
        if axis.key.startswith(_TRAINING_ONLY):
            raise InputError("this key changes no case and no solver, so the curves would be flat")
    return axis


def for_random_cases(config: Config, changes: Mapping[str, Any]) -> Settings:
    """Extend changes to the paper's nominal case, so that they hold for its random cases too."""
    flat = flattened(changes)
    if not isinstance(config, PaperConfig):
        return flat
    return {NOMINAL_ONLY[key]: value for key, value in flat.items() if key in NOMINAL_ONLY} | flat


def curves_for(methods: Iterable[str], refine: int) -> dict[str, Settings]:
    """Return the settings of each method's curve, by its label."""
    curves: dict[str, Settings] = {}
    for method in methods:
        check_choice("--method", method, [name for name in METHODS if name != "fixed_surface"])
        curves[ROW_NAMES.get(method, method)] = {"method": method}
        if method == "network" and refine:
            curves[f"network + {refine} steps"] = {"method": method, "refine": refine}
    return curves


def sweep(
    experiment: Experiment,
    axes: Sequence[Axis],
    curves: Mapping[str, Settings],
    progress_bar: ProgressBarFactory,
) -> FigureData:
    """Compute a sweep. The first axis is x, and each combination of the others has a panel."""
    across, *others = axes
    _check_keys(experiment, [axis.key for axis in axes])
    panels = [
        dict(zip((axis.key for axis in others), values, strict=True))
        for values in itertools.product(*(axis.values for axis in others))
    ]
    points = [
        (panel, index, for_random_cases(experiment.config, panel | {across.key: value}))
        for panel in panels
        for index, value in enumerate(across.values)
    ]
    # Every point is built before any is solved, so that a bad value costs no time.
    for *_, at in points:
        config, csi = experiment.varied_config(at), experiment.problem(at).csi
        plausibility.note_weak_link(best_snr(csi), scenarios.low_snr_advice(config))

    numbers = [_as_number(value) for value in across.values]
    data = FigureData(across.key, min(len(panels), 3), with_error_bars=True)
    data.x_names = [] if None not in numbers else [_as_text(value) for value in across.values]
    count = experiment.count
    scope = f"mean of {count} cases, with its standard error" if count else "nominal case"
    advance = progress_bar(across.key, len(points) * len(curves))
    objectives: dict[str, list[Objective]] = {}
    for panel, index, at in points:
        title = ", ".join(f"{key} = {_as_text(value)}" for key, value in panel.items()) or scope
        objectives.setdefault(title, []).append(experiment.stated_objective(at))
        data.y_labels[title] = _y_label(objectives[title])
        x = index if data.x_names else numbers[index] or 0
        for name, curve in curves.items():
            data.add(title, name, x, *experiment.objective(at | curve))
            advance(1)
    if count := sum(bool(point.infeasible) for point in data.points):
        note(
            f"at {count} of the {len(data.points)} points, some cases are infeasible, and the mean "
            "is over the others. The figure and the CSV give their number"
        )
    return data


def _y_label(objectives: Sequence[Objective]) -> str:
    """Return the label of an axis on which all these objectives are plotted."""
    labels, units = ({getattr(x, key): None for x in objectives} for key in ("label", "unit"))
    label = next(iter(labels)) if len(labels) == 1 else "objective"
    return f"{label} ({' or '.join(units)})" if label else SE_LABEL


def _check_keys(experiment: Experiment, keys: list[str]) -> None:
    """Refuse a key that would have no effect on the cases of this sweep."""
    if len(set(keys)) < len(keys):
        raise InputError("--over names one key twice")
    for key in keys:
        if key == "users.line_length_m" and experiment.count:
            raise InputError(f"{key} sets only the nominal case; add --count 0, or sweep cases.x_m")
        if key.startswith("cases.") and key != "cases.regions_m" and not experiment.count:
            raise InputError(f"{key} sets only random cases, but --count is 0")
    for message in ignored_key_messages(experiment.config, keys):
        raise InputError(message)


def _as_number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return None if isinstance(value, bool) or not math.isfinite(number) else number


def _as_text(value: Any) -> str:
    return "null" if value is None else str(value).lower()
