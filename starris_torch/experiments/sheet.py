"""A figure as numbers: what is measured, kept apart from how it is drawn."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from starris_torch.experiments.bench import Bench, Curve

SE_LABEL = "sum SE (bit/s/Hz)"
SIMULATED = ", simulated"


class Point(NamedTuple):
    panel: str
    curve: str
    x: float
    y: float
    standard_error: float | None = None


@dataclass
class Sheet:
    """Points, in the order of their panels and curves. `log_panels` have a logarithmic y axis."""

    x_label: str
    columns: int
    points: list[Point] = field(default_factory=list)
    y_labels: dict[str, str] = field(default_factory=dict)
    log_panels: set[str] = field(default_factory=set)
    x_names: list[str] = field(default_factory=list)  # where the values of x are not numbers
    with_error_bars: bool = False

    def add(self, panel: str, curve: str, x: float, y: Any, error: Any = None) -> None:
        self.points.append(
            Point(panel, curve, x, float(y), None if error is None else float(error))
        )

    def measure(
        self, bench: Bench, panel: str, x: float, at: dict[str, Any], curve: Curve, form: str | None
    ) -> None:
        """Add one point of a curve, designed for `form`, or else for the config's own rate."""
        self.add(panel, curve.name, x, *bench.measured(at | curve.changes, form, **curve.options))

    def curve(self, panel: str, name: str) -> list[Point]:
        return sorted(
            (p for p in self.points if (p.panel, p.curve) == (panel, name)), key=lambda p: p.x
        )
