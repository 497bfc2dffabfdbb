"""How hard a solver searches, and from where."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from starris_torch.solvers import lbfgs, pgam
from starris_torch.solvers.mixed_precision import in_mixed_precision
from starris_torch.solvers.problem import Optimizer, Problem, in_stages
from starris_torch.solvers.result import Result


@dataclass(frozen=True)
class Options:
    """None leaves a solver its own default."""

    starts: int = 5
    seed: int = 0
    max_iterations: int | None = None
    tolerance: float | None = None
    step_growth: float = 1.0
    only_round: bool = False  # to a discrete set, with no search on it

    def at_most(self, iterations: int) -> "Options":
        return replace(self, max_iterations=min(iterations, self.max_iterations or iterations))

    def lbfgs(self, **keywords: Any) -> Optimizer:
        def climb(problem: Problem, start: Tensor) -> Result:
            rate, has_kinks = problem.rate, problem.objective.name == "min"
            tolerance = rate.fine_resolution if has_kinks else rate.resolution
            stops: dict[str, Any] = {"tolerance": tolerance} | self._stops()
            plain = partial(lbfgs.lbfgs, memory=rate.memory, **stops, **keywords)
            return in_mixed_precision(plain, problem, start, stops["tolerance"])

        return in_stages(climb)

    def pgam(self) -> Optimizer:
        return in_stages(pgam.Pgam(step_growth=self.step_growth, **self._stops()))

    def _stops(self) -> dict[str, Any]:
        given = {"max_iterations": self.max_iterations, "tolerance": self.tolerance}
        return {name: value for name, value in given.items() if value is not None}
