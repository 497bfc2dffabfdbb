"""The rows of a batched optimisation: where each ended, and which are still active."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.solvers.solution import StopReason


class Result(NamedTuple):
    """Where each row of a search ended. Every field leads with the row axis."""

    point: Tensor
    value: Tensor
    history: Tensor
    iterations: Tensor
    stop: Tensor

    def take(self, rows: Tensor | slice) -> "Result":
        return Result(*(field[rows] for field in self))

    def best(self, cases: int) -> "Result":
        """The best row for each case, from rows that run through the cases again and again."""
        winner = self.value.view(-1, cases).argmax(0)
        return self.take(winner * cases + torch.arange(cases, device=winner.device))

    def leading(self, count: int, cases: int) -> "Result":
        """Likewise the `count` best rows for each case."""
        winners = self.value.view(-1, cases).topk(count, dim=0).indices
        return self.take((winners * cases + torch.arange(cases, device=winners.device)).flatten())

    def by_start(self, cases: int) -> Tensor:
        """The points as starts, `[S, cases, D]`."""
        return self.point.unflatten(0, (-1, cases))

    def then(self, later: "Result") -> "Result":
        """This climb followed by one that starts where it ended."""
        history = torch.cat((self.history, later.history), 1)
        steps = torch.arange(history.shape[1], device=history.device)
        resumed = self.history.shape[1] + steps - self.iterations[:, None]
        index = steps.where(steps <= self.iterations[:, None], resumed).clamp_max(len(steps) - 1)
        iterations = self.iterations + later.iterations
        history = history.gather(1, index)[:, : int(iterations.max()) + 1]
        return later._replace(history=history, iterations=iterations)

    def ending_at(self, value: Tensor) -> "Result":
        """This climb with its final values made exact, and a history that rises to them."""
        steps = torch.arange(self.history.shape[1], device=value.device)
        history = self.history.cummax(1).values.minimum(value[:, None])
        history = history.where(steps < self.iterations[:, None], value[:, None])
        return self._replace(value=value, history=history)

    def patched(self, rows: Tensor, other: "Result") -> "Result":
        """This climb with `other` in place of the given rows."""
        index = torch.arange(len(self.value), device=rows.device)
        index[rows] = len(index) + torch.arange(len(rows), device=rows.device)
        return stacked([self, other]).take(index)


def at_rest(point: Tensor, value: Tensor, reason: StopReason = StopReason.NO_SEARCH) -> Result:
    """Rows that took no step."""
    zeros = torch.zeros_like(value, dtype=torch.long)
    return Result(point, value, value[:, None], zeros, zeros + reason.code)


def stacked(climbs: Sequence[Result]) -> Result:
    """All rows of the climbs, end to end."""
    if len(climbs) == 1:
        return climbs[0]
    length = max(climb.history.shape[1] for climb in climbs)
    steps = torch.arange(length, device=climbs[0].history.device)
    padded = [
        c._replace(history=c.history[:, steps.clamp_max(c.history.shape[1] - 1)]) for c in climbs
    ]
    return Result(*(torch.cat(fields) for fields in zip(*padded, strict=True)))


def best_of(climbs: Sequence[Result], cases: int) -> Result:
    return stacked(climbs).best(cases)


class ActiveRows:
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

    def close(self, point: Tensor) -> Result:
        """The whole climb; rows still open have run out of iterations."""
        self.retire(self.rows >= 0, point, StopReason.ITERATION_LIMIT.code)
        history = torch.stack(self._values, 1)
        return Result(self._point, self._values[-1], history, self._iterations, self._stop)
