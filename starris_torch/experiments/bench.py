"""Building, solving and scoring the variations of a config. Every figure and sweep stands on it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import nn

from starris_torch.channel import scenarios
from starris_torch.channel.statistics import StatisticalCSI, stacked_cases
from starris_torch.errors import InputError, OutOfRangeWarning
from starris_torch.experiments.compare import network_entries, request_for, row_of
from starris_torch.experiments.comparison import Row, standard_error
from starris_torch.files.config import with_changes
from starris_torch.goal import Goal
from starris_torch.rate.simulation import simulate
from starris_torch.settings import Config, PaperConfig
from starris_torch.solvers.global_search import unsupported
from starris_torch.solvers.options import Options
from starris_torch.solvers.request import Request
from starris_torch.solving import solve
from starris_torch.surface.design import Design
from starris_torch.tensors import generator

Changes = dict[str, Any]
_RANDOM_DESIGNS = 32


class Curve(NamedTuple):
    """Changes to the config, and the `method`, `protocol`, `elements` and `refine` of `solve`."""

    name: str
    changes: Changes
    options: dict[str, Any]
    simulated: bool = False


@dataclass
class Bench:
    """With a `count`, each variation is that many random cases from one seed; else the nominal."""

    config: Config
    network: nn.Module | None = None
    place: Callable[[StatisticalCSI], StatisticalCSI] = lambda csi: csi
    count: int = 0
    starts: int | None = None
    _known: dict[tuple[object, ...], Row] = field(default_factory=dict)

    @property
    def figure_config(self) -> PaperConfig:
        assert isinstance(self.config, PaperConfig)
        return self.config

    def case(self, changes: Changes) -> StatisticalCSI:
        config = with_changes(self.config, changes)
        if not self.count:
            return self.place(scenarios.nominal_case(config))
        users = scenarios.nominal_users(config)
        return self.place(scenarios.random_cases(config, self.count, users, generator(config.seed)))

    def design(self, changes: Changes, form: str | None, **options: Any) -> Design:
        return self._row(changes, form, options).designs[0][1]

    def score(self, changes: Changes, form: str | None, **options: Any) -> float:
        return self.measured(changes, form, **options)[0]

    def measured(
        self, changes: Changes, form: str | None, **options: Any
    ) -> tuple[float, float | None]:
        """The sum SE of the design made for `form`; without one, the objective and its error."""
        row = self._row(changes, form, options)
        if form is not None:
            return float(row.sum_se[form].mean()), None
        error = standard_error(row.objective)
        if error is None and row.sampling_error is not None:
            error = float(row.sampling_error)
        return float(row.objective.mean()), error

    def simulated(self, changes: Changes, design: Design) -> tuple[float, float]:
        draws = self.figure_config.sweep.draws
        result = simulate(self.case(changes), design, draws, seed=self.config.seed)
        return float(result.sum_se), float(result.sum_se_error)

    def network_design(self, changes: Changes) -> Design | None:
        """None without a network, or where it does not fit the case or has not seen its like."""
        if self.network is None:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("error", OutOfRangeWarning)
            try:
                return solve(self.case(changes), model=self.network).design
            except (InputError, OutOfRangeWarning):
                return None

    def _row(self, changes: Changes, form: str | None, options: dict[str, Any]) -> Row:
        config = with_changes(self.config, changes)
        key = (config, form, *sorted(options.items()))
        if key not in self._known:
            if self.count:
                # Each point of a sweep is asked for once, and its cases are large.
                self._known.clear()
            csi = self.case(changes)
            goal = Goal.of(config).updated(sinr=form or ..., protocol=options.get("protocol", ...))
            request = self._request(csi, goal.resolved(csi), config.seed, options)
            if request.method == "random" and not self.count:
                csi = stacked_cases([csi] * _RANDOM_DESIGNS)
            self._known[key] = row_of("", [csi], request.goal, request)
        return self._known[key]

    def _request(
        self, csi: StatisticalCSI, goal: Goal, seed: int, options: dict[str, Any]
    ) -> Request:
        """Unless a method is named: the global optimum where that applies, else L-BFGS."""
        starts = self.figure_config.sweep.starts if self.starts is None else self.starts
        plain = Request("auto", goal, Options(starts, seed))
        method = options.get("method", "lbfgs" if unsupported(csi, goal) else "auto")
        if method != "network":
            return replace(request_for(method, plain), elements=options.get("elements"))
        assert self.network is not None
        *_, request = network_entries("", self.network, csi, plain, options["refine"]).values()
        assert isinstance(request, Request)
        return request
