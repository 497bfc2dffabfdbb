"""A figure as numbers: what is measured, kept apart from how it is drawn."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from starris_torch.channel.scenario import nominal_case
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, OutOfRangeWarning
from starris_torch.files.config import changed
from starris_torch.goal import Goal
from starris_torch.networks.network import DesignNetwork
from starris_torch.rate.loss import sum_se
from starris_torch.rate.simulation import simulate
from starris_torch.settings import Config
from starris_torch.solvers.global_search import obstacle
from starris_torch.solvers.solve import solve
from starris_torch.surface.design import Design

SE_LABEL = "sum SE (bit/s/Hz)"
SIMULATED = ", simulated"
_RANDOM_DESIGNS = 32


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

    def add(self, panel: str, curve: str, x: float, y: Any, error: Any = None) -> None:
        self.points.append(
            Point(panel, curve, x, float(y), None if error is None else float(error))
        )

    def curve(self, panel: str, name: str) -> list[Point]:
        return sorted(
            (p for p in self.points if (p.panel, p.curve) == (panel, name)), key=lambda p: p.x
        )


@dataclass
class Bench:
    """Builds, solves and scores the variations of one figure's config."""

    config: Config
    network: DesignNetwork | None = None
    place: Callable[[StatisticalCSI], StatisticalCSI] = lambda csi: csi
    _known: dict[tuple[object, ...], Design] = field(default_factory=dict)

    def case(self, changes: dict[str, Any]) -> StatisticalCSI:
        return self.place(nominal_case(changed(self.config, changes)))

    def design(self, changes: dict[str, Any], form: str, **options: Any) -> Design:
        """The best design under `form`: the global optimum where that applies, else L-BFGS."""
        key = (changed(self.config, changes), form, *sorted(options.items()))
        if key not in self._known:
            csi = self.case(changes)
            goal = Goal(**self.config.design.model_dump()).updated(
                sinr=form, protocol=options.pop("protocol", ...)
            )
            keywords: dict[str, Any] = (
                {"method": "lbfgs" if obstacle(csi, goal) else "auto"} | asdict(goal) | options
            )
            if keywords["method"] == "random":
                csi = csi.replace(gain_direct=csi.gain_direct.expand(_RANDOM_DESIGNS, -1))
                keywords["optimize_power"] = False
            solution = solve(
                csi, starts=self.config.sweep.starts, seed=self.config.seed, **keywords
            )
            self._known[key] = solution.design
        return self._known[key]

    def score(self, changes: dict[str, Any], form: str, **options: Any) -> float:
        """The sum SE under `form` of the design made for it; for `random`, the mean of many."""
        return float(sum_se(self.case(changes), self.design(changes, form, **options), form).mean())

    def simulated(self, changes: dict[str, Any], design: Design) -> tuple[float, float]:
        result = simulate(
            self.case(changes), design, self.config.sweep.draws, seed=self.config.seed
        )
        return float(result.sum_se), float(result.sum_se_error)

    def network_design(self, changes: dict[str, Any]) -> Design | None:
        """None without a network, or where it does not fit the case or has not seen its like."""
        if self.network is None:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("error", OutOfRangeWarning)
            try:
                return solve(self.case(changes), model=self.network).design
            except (InputError, OutOfRangeWarning):
                return None
