"""Local search: from feasible starting points to the nearest local optima.

lbfgs.py and pgam.py hold the algorithms. This file adds what they need on a STAR-RIS problem:
several starts for each case, objectives that are not smooth, and single precision.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from starris_torch.solvers import lbfgs
from starris_torch.solvers.problem import PreparedProblem
from starris_torch.solvers.result import Result, best_of, concatenated_results, without_steps
from starris_torch.solvers.solution import StopReason

# A search takes a problem and one starting point for each of its rows, `[rows, D]`.
Search = Callable[[PreparedProblem, Tensor], Result]

# Single precision cannot resolve a relative gain below this.
_SINGLE_PRECISION_TOLERANCE = 1e-7
# The first step from a design that is already good, in the units of `lbfgs.FIRST_STEP`.
_SHORT_FIRST_STEP = 0.04


def from_each_start(problem: PreparedProblem, starts: Tensor, search: Search) -> Result:
    """Run `search` from starts `[S, cases, D]`. The result has S · cases rows, start by start."""
    count, cases = starts.shape[:2]
    results = []
    for rows in problem.row_chunks(count * cases):
        results.append(search(problem.select(rows % cases), starts[rows // cases, rows % cases]))
    return concatenated_results(results)


def evaluated(problem: PreparedProblem, point: Tensor) -> Result:
    """The search that takes no step, and only scores its starting points."""
    return without_steps(point, problem.value(point))


class StagedSearch(ABC):
    """A search that maximises an objective's smooth stages in turn, each from the last result."""

    @abstractmethod
    def run_stage(self, problem: PreparedProblem, start: Tensor) -> Result:
        """Maximise a smooth objective from the points `start`."""

    def __call__(self, problem: PreparedProblem, start: Tensor) -> Result:
        stages = problem.stages()
        if stages == [problem]:
            return self.run_stage(problem, start)
        result = None
        for stage in stages:
            found = self.run_stage(stage, start if result is None else result.point)
            result = found if result is None else result.followed_by(found)
        assert result is not None
        result = result._replace(value=problem.value(result.point))
        # The stages can lead away from a start that was better under the true objective.
        return best_of([result, evaluated(problem, start)._replace(stop=result.stop)], len(start))


@dataclass(frozen=True)
class LbfgsSearch(StagedSearch):
    """L-BFGS with the stopping rule and the memory that the rate's kernel asks for.

    Attributes:
        max_iterations, tolerance: None gives 1,000 iterations, and the kernel's tolerance.
    """

    max_iterations: int | None = None
    tolerance: float | None = None
    first_step: float = lbfgs.FIRST_STEP

    def at_most(self, iterations: int) -> "LbfgsSearch":
        return replace(self, max_iterations=min(iterations, self.max_iterations or iterations))

    def for_refining(self, iterations: int) -> "LbfgsSearch":
        """Return a search of a few iterations, for designs that are already good."""
        return replace(self.at_most(iterations), first_step=_SHORT_FIRST_STEP)

    def __call__(self, problem: PreparedProblem, start: Tensor) -> Result:
        if self.tolerance is None and not problem.objective.is_smooth:
            # Near a tie of two users the gains are small, and a looser tolerance stops too early.
            return replace(self, tolerance=problem.kernel.fine_tolerance)(problem, start)
        return super().__call__(problem, start)

    def run_stage(self, problem: PreparedProblem, start: Tensor) -> Result:
        """Search with the kernel's largest products in single precision, which halves their cost.

        The first and last values are computed in double precision. A row whose two last values
        disagree may have been stopped by rounding, so it goes on in double precision.
        """
        default = problem.objective.default_tolerance(problem.kernel.tolerance)
        tolerance = default if self.tolerance is None else self.tolerance
        run = partial(
            lbfgs.lbfgs,
            max_iterations=self.max_iterations or lbfgs.MAX_ITERATIONS,
            tolerance=tolerance,
            first_step=self.first_step,
            memory=problem.kernel.lbfgs_memory,
        )
        may_cast = tolerance >= _SINGLE_PRECISION_TOLERANCE
        single = problem.in_single_precision() if may_cast else problem
        if single is problem:
            return run(problem, start)
        before, found = evaluated(problem, start), run(single, start)
        exact = problem.value(found.point)
        disagree = ~((exact - found.value).abs() <= 3 * tolerance * exact.abs())
        rows = (disagree & (found.stop != StopReason.ITERATION_LIMIT.code)).nonzero()[:, 0]
        found.history[:, 0] = before.value
        unmoved = before._replace(stop=found.stop)
        found = best_of([found.with_final_value(exact), unmoved], len(start))
        if not len(rows):
            return found
        further = run(problem.select(rows), found.point[rows])
        return found.with_rows(rows, found.select(rows).followed_by(further))
