"""A user's own sweep: some methods against any key of a config, averaged over random cases."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from starris_torch.channel import plausibility, scenarios
from starris_torch.channel.scaling import best_snr
from starris_torch.errors import InputError, check_choice, error_prefix
from starris_torch.experiments.bench import Bench, Changes, Curve
from starris_torch.experiments.compare import NO_SURFACE, RANDOM, Tracker
from starris_torch.experiments.comparison import objective_label
from starris_torch.experiments.sheet import SE_LABEL, Sheet
from starris_torch.files.config import with_changes
from starris_torch.files.config_keys import flattened
from starris_torch.files.yaml_text import parsed
from starris_torch.goal import Goal
from starris_torch.settings import Config, PaperConfig
from starris_torch.solvers.request import METHODS

# Keys of the paper's nominal case, and those that take their place in its random cases.
NOMINAL_ONLY = {
    "link.snr_db": "cases.snr_db",
    "link.direct_loss_db": "cases.direct_loss_db",
    "link.pilot_power_dbm": "cases.pilot_power_dbm",
}
_TRAINING_ONLY = (
    "network",
    "training",
    "sweep",
    "cases.users_per_side",
    "cases.antennas",
    "cases.elements",
)
_ROW_NAMES = {"random": RANDOM, "none": NO_SURFACE, "reflect": "reflect-only"}


class Axis(NamedTuple):
    key: str
    values: list[Any]


def parse_axis(text: str) -> Axis:
    key, equals, values = text.partition("=")
    with error_prefix(f"--over {text}"):
        listed = parsed(f"[{values}]") if equals else None
        if not isinstance(listed, list) or not listed:
            raise InputError("write KEY=V1,V2,..., such as surface.elements=64,256,1024")
        if len({str(value) for value in listed}) < len(listed):
            raise InputError("a value is repeated")
        axis = Axis(key.strip().lower(), listed)
        flattened({axis.key: listed[0]})
        if axis.key.startswith(_TRAINING_ONLY):
            raise InputError("this key changes no case and no solver, so the curves would be flat")
    return axis


def fixing_the_cases(config: Config, changes: Mapping[str, Any]) -> Changes:
    """In the paper's scenario, a value of the nominal case becomes that of every random one."""
    flat = flattened(changes)
    if not isinstance(config, PaperConfig):
        return flat
    return {NOMINAL_ONLY[key]: value for key, value in flat.items() if key in NOMINAL_ONLY} | flat


def curves_for(methods: Iterable[str], refine: int) -> list[Curve]:
    curves = []
    for method in dict.fromkeys(methods):
        check_choice("--method", method, METHODS)
        curves.append(Curve(_ROW_NAMES.get(method, method), {}, {"method": method, "refine": 0}))
        if method == "network" and refine:
            curves.append(
                Curve(f"network + {refine} steps", {}, {"method": method, "refine": refine})
            )
    return curves


def sweep(bench: Bench, axes: Sequence[Axis], curves: Sequence[Curve], track: Tracker) -> Sheet:
    """The first axis is x. Each combination of the others has a panel."""
    across, *others = axes
    _check_keys(bench, [axis.key for axis in axes])
    panels = [
        dict(zip((axis.key for axis in others), values, strict=True))
        for values in itertools.product(*(axis.values for axis in others))
    ]
    points = [
        (panel, index, fixing_the_cases(bench.config, panel | {across.key: value}))
        for panel in panels
        for index, value in enumerate(across.values)
    ]
    # Every point is built before any is solved, so that a bad value costs no time.
    for *_, at in points:
        config, csi = with_changes(bench.config, at), bench.case(at)
        Goal.of(config).resolved(csi)
        plausibility.note_hopeless_link(best_snr(csi), scenarios.remedy_for_weak_links(config))

    numbers = [_as_number(value) for value in across.values]
    sheet = Sheet(across.key, min(len(panels), 3), with_error_bars=True)
    sheet.x_names = [] if None not in numbers else [_as_text(value) for value in across.values]
    label = objective_label(Goal.of(bench.config))
    scope = (
        f"mean of {bench.count} cases, with its standard error" if bench.count else "nominal case"
    )
    advance = track(across.key, len(points) * len(curves))
    for panel, index, at in points:
        title = ", ".join(f"{key} = {_as_text(value)}" for key, value in panel.items()) or scope
        sheet.y_labels[title] = f"{label} (bit/s/Hz)" if label else SE_LABEL
        if across.key in ("design.objective", "design.weights"):
            sheet.y_labels[title] = "objective (bit/s/Hz)"
        for curve in curves:
            sheet.measure(
                bench, title, index if sheet.x_names else numbers[index] or 0, at, curve, None
            )
            advance(1)
    return sheet


def _check_keys(bench: Bench, keys: list[str]) -> None:
    config = bench.config
    if len(set(keys)) < len(keys):
        raise InputError("--over names one key twice")
    by_hand = not isinstance(config, PaperConfig) and config.users.positions_m
    for key in keys:
        if key == "users.line_length_m" and bench.count:
            raise InputError(f"{key} sets only the nominal case; add --count 0, or sweep cases.x_m")
        if key.startswith("cases.") and key != "cases.regions_m" and not bench.count:
            raise InputError(f"{key} sets only random cases, but --count is 0")
        if by_hand and key in ("users.transmit", "users.reflect", "cases.regions_m"):
            raise InputError(f"{key} has no effect while users.positions_m places the users")


def _as_number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return None if isinstance(value, bool) or not math.isfinite(number) else number


def _as_text(value: Any) -> str:
    return "null" if value is None else str(value).lower()
