"""What every solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.surface.design import Design


class StopReason(StrEnum):
    """Why a solver stopped. Only `optimal` certifies anything."""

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
        sum_se: in bit/s/Hz, unweighted, under the form that was solved for.
        objective: the value that was maximised; under the plain `sum`, this is `sum_se`.
        history: the objective along the climb that led to the design, `[..., steps + 1]`.
            A case that stopped early repeats its last value. Rounding is not part of it.
        iterations: the steps of that climb.
        stop_reason: one for a single case, a tuple for a batch.
        upper_bound: no feasible design has a higher objective. None where no bound is known.
    """

    design: Design
    sum_se: Tensor
    objective: Tensor
    history: Tensor
    iterations: Tensor
    stop_reason: StopReason | tuple[StopReason, ...]
    upper_bound: Tensor | None = None


class Climb(NamedTuple):
    """Where each row of a search ended. Every field leads with the row axis."""

    point: Tensor
    value: Tensor
    history: Tensor
    iterations: Tensor
    stop: Tensor

    def take(self, rows: Tensor | slice) -> "Climb":
        return Climb(*(field[rows] for field in self))

    def best(self, cases: int) -> "Climb":
        """The best row for each case, from rows that run through the cases again and again."""
        winner = self.value.view(-1, cases).argmax(0)
        return self.take(winner * cases + torch.arange(cases, device=winner.device))

    def then(self, later: "Climb") -> "Climb":
        """This climb followed by one that starts where it ended."""
        history = torch.cat((self.history, later.history), 1)
        steps = torch.arange(history.shape[1], device=history.device)
        resumed = self.history.shape[1] + steps - self.iterations[:, None]
        index = steps.where(steps <= self.iterations[:, None], resumed).clamp_max(len(steps) - 1)
        iterations = self.iterations + later.iterations
        history = history.gather(1, index)[:, : int(iterations.max()) + 1]
        return later._replace(history=history, iterations=iterations)

    def patched(self, rows: Tensor, other: "Climb") -> "Climb":
        """This climb with `other` in place of the given rows."""
        index = torch.arange(len(self.value), device=rows.device)
        index[rows] = len(index) + torch.arange(len(rows), device=rows.device)
        return stacked([self, other]).take(index)


def standing(point: Tensor, value: Tensor, reason: StopReason = StopReason.NO_SEARCH) -> Climb:
    """Rows that took no step."""
    zeros = torch.zeros_like(value, dtype=torch.long)
    return Climb(point, value, value[:, None], zeros, zeros + reason.code)


def stacked(climbs: Sequence[Climb]) -> Climb:
    """All rows of the climbs, end to end."""
    if len(climbs) == 1:
        return climbs[0]
    length = max(climb.history.shape[1] for climb in climbs)
    steps = torch.arange(length, device=climbs[0].history.device)
    padded = [
        c._replace(history=c.history[:, steps.clamp_max(c.history.shape[1] - 1)]) for c in climbs
    ]
    return Climb(*(torch.cat(fields) for fields in zip(*padded, strict=True)))


def best_of(climbs: Sequence[Climb], cases: int) -> Climb:
    return stacked(climbs).best(cases)


class Ledger:
    """Records a batched climb, from which rows retire as they stop."""

    def __init__(self, point: Tensor, value: Tensor) -> None:
        self.rows = torch.arange(len(point), device=point.device)
        self._point = point.clone()
        self._values = [value.clone()]
        self._iterations = torch.zeros_like(self.rows)
        self._stop = torch.zeros_like(self.rows)

    def record(self, value: Tensor) -> None:
        """Note the values of the rows still climbing, after one more iteration."""
        self._values.append(self._values[-1].index_copy(0, self.rows, value))

    def retire(self, done: Tensor, point: Tensor, stop: Tensor | int) -> Tensor:
        """Close the rows marked `done`, and give the indices of the others.

        The last rows fill the gaps, so that all others keep their places.
        """
        leaving = done.nonzero()[:, 0]
        closing, count = self.rows[leaving], len(done) - len(leaving)
        kept = torch.arange(count, device=done.device)
        kept[leaving[leaving < count]] = (~done[count:]).nonzero()[:, 0] + count
        self._point[closing] = point[leaving]
        self._stop[closing] = stop[leaving] if isinstance(stop, Tensor) else stop
        self._iterations[closing] = len(self._values) - 1
        self.rows = self.rows[kept]
        return kept

    def close(self, point: Tensor) -> Climb:
        """The whole climb; rows still open have run out of iterations."""
        self.retire(self.rows >= 0, point, StopReason.ITERATION_LIMIT.code)
        history = torch.stack(self._values, 1)
        return Climb(self._point, self._values[-1], history, self._iterations, self._stop)
