"""Climbing with the rate's heavy products in single precision, which halves their cost."""

from collections.abc import Callable

from torch import Tensor

from starris_torch.solvers.problem import Problem, unmoved
from starris_torch.solvers.result import Result, best_of
from starris_torch.solvers.solution import StopReason

# Single precision cannot resolve a relative gain below this.
FINEST_TOLERANCE = 1e-7


def in_mixed_precision(
    climb: Callable[[Problem, Tensor], Result], problem: Problem, start: Tensor, tolerance: float
) -> Result:
    """Values are exact at both ends. A row that rounding may have stopped climbs on in double."""
    coarse = problem.coarse()
    if coarse is problem or tolerance < FINEST_TOLERANCE:
        return climb(problem, start)
    before, found = unmoved(problem, start), climb(coarse, start)
    exact = problem.value(found.point)
    blurred = ~((exact - found.value).abs() <= 3 * tolerance * exact.abs())
    rows = (blurred & (found.stop != StopReason.ITERATION_LIMIT.code)).nonzero()[:, 0]
    found.history[:, 0] = before.value
    found = best_of([found.ending_at(exact), before._replace(stop=found.stop)], len(start))
    if not len(rows):
        return found
    further = climb(problem.select(rows), found.point[rows])
    return found.patched(rows, found.take(rows).then(further))
