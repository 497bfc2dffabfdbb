"""What every solver returns."""

from dataclasses import dataclass
from enum import StrEnum

from torch import Tensor

from starris_torch.surface.design import Design


class StopReason(StrEnum):
    """Why a solver stopped. Only `optimal` certifies anything.

    >>> st.solve(st.load("paper")).stop_reason == st.StopReason.OPTIMAL
    True
    """

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    NO_ASCENT = "no step uphill"
    OPTIMAL = "optimal"
    BELOW_BOUND = "below the bound"
    NO_SEARCH = "no search"

    @property
    def code(self) -> int:
        return REASONS.index(self)


REASONS = tuple(StopReason)


@dataclass(frozen=True)
class Solution:
    """A design with its scores. Tensors lead with the batch axis of the statistics, if any.

    Attributes:
        sum_se: in bit/s/Hz, unweighted, under the rate that was solved for. A sampled one is
            measured on draws that the design has not seen.
        objective: the value that was maximised; under the plain `sum` and a closed form, this is
            `sum_se`.
        history: the objective along the climb that led to the design, `[..., steps + 1]`.
            A case that stopped early repeats its last value. Rounding is not part of it.
        iterations: the steps of that climb.
        stop_reason: one for a single case, a tuple for a batch.
        upper_bound: no feasible design has a higher objective. None where no bound is known.
        sum_se_error: the standard error of a sampled `sum_se`; else None.

    >>> solution = st.solve(st.load("paper"), "pgam")
    >>> len(solution.history) == int(solution.iterations) + 1
    True
    """

    design: Design
    sum_se: Tensor
    objective: Tensor
    history: Tensor
    iterations: Tensor
    stop_reason: StopReason | tuple[StopReason, ...]
    upper_bound: Tensor | None = None
    sum_se_error: Tensor | None = None
