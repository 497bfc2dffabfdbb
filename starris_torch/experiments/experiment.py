"""Experiment: solves and scores the variations of one config, for the paper's figures.

A variation is given by its *settings*. These are config keys, such as `link.snr_db`, and the
keywords `method` and `elements` of `solve`.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from starris_torch.channel import scenarios
from starris_torch.channel.stacking import stack
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, OutOfRangeWarning
from starris_torch.experiments.compare import RANDOM_DESIGNS, Entry, entry_for, row_of
from starris_torch.experiments.comparison import MethodResult
from starris_torch.files.config import with_changes
from starris_torch.resolver import problem_for
from starris_torch.scoring import simulate
from starris_torch.settings import Config, PaperConfig
from starris_torch.solvers import global_search
from starris_torch.solvers.problem import Problem
from starris_torch.solving import solve
from starris_torch.surface.design import Design

Settings = dict[str, Any]
_SOLVE_KEYWORDS = ("method", "elements")


@dataclass
class Experiment:
    """The variations of `config`. Each is solved once, however many curves use it.

    Attributes:
        network: adds a curve to the figures.
        to_device: moves statistics to where they are solved.
    """

    config: Config
    network: nn.Module | None = None
    to_device: Callable[[StatisticalCSI], StatisticalCSI] = lambda csi: csi
    _rows: dict[tuple[object, ...], MethodResult] = field(default_factory=dict)

    @property
    def paper_config(self) -> PaperConfig:
        assert isinstance(self.config, PaperConfig)
        return self.config

    def varied_config(self, settings: Settings) -> Config:
        changes = {key: value for key, value in settings.items() if key not in _SOLVE_KEYWORDS}
        return with_changes(self.config, changes)

    def statistics(self, settings: Settings) -> StatisticalCSI:
        return self.to_device(scenarios.nominal_case(self.varied_config(settings)))

    def problem(self, settings: Settings) -> Problem:
        return problem_for(self.statistics(settings), {})

    def design(self, settings: Settings) -> Design:
        return self._row(settings).designs[0][1]

    def sum_se(self, settings: Settings) -> float:
        """Return the mean sum SE under the rate `design.sinr`, which the settings must name."""
        return float(self._row(settings).sum_se[settings["design.sinr"]].mean())

    def simulated(self, settings: Settings) -> tuple[float, float]:
        """Return the sum SE of the design by Monte Carlo simulation, and its standard error."""
        csi, draws = self.statistics(settings), self.paper_config.sweep.draws
        result = simulate(csi, self.design(settings), draws, seed=self.config.seed)
        return float(result.sum_se), float(result.sum_se_error)

    def network_design(self, settings: Settings) -> Design | None:
        """Return the network's design; None unless there is one that was trained on such cases."""
        if self.network is None:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("error", OutOfRangeWarning)
            try:
                return solve(self.statistics(settings), model=self.network, refine=0).design
            except (InputError, OutOfRangeWarning):
                return None

    def _row(self, settings: Settings) -> MethodResult:
        config = self.varied_config(settings)
        key = (config, *map(settings.get, _SOLVE_KEYWORDS))
        if key not in self._rows:
            problem = self.problem(settings)
            csi, entry = problem.csi, self._entry(problem, settings)
            if settings.get("method") == "random":
                csi = stack([csi] * RANDOM_DESIGNS)
            self._rows[key] = row_of("", [csi], problem, entry)
        return self._rows[key]

    def _entry(self, problem: Problem, settings: Settings) -> Entry:
        """If no method is named, use `auto` where it finds the global optimum, and else `lbfgs`."""
        method = settings.get(
            "method", "lbfgs" if global_search.unsupported_reason(problem) else "auto"
        )
        starts, elements = self.paper_config.sweep.starts, settings.get("elements")
        return entry_for(method, problem, starts=starts, elements=elements)
