"""The results of many local searches that ran side by side, one in each row.

With several starts, the rows hold all cases for the first start, then all cases for the second,
and so on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.solvers.solution import StopReason


class Result(NamedTuple):
    """Where each row of a search ended. Every field has the rows on its first axis.

    Attributes:
        point, value: the final point `[rows, D]`, and the objective there.
        history: the objective after each iteration. A row that stopped early repeats its last.
        stop: the `StopReason.code` of each row.
    """

    point: Tensor
    value: Tensor
    history: Tensor
    iterations: Tensor
    stop: Tensor

    def select(self, rows: Tensor | slice) -> "Result":
        return Result(*(field[rows] for field in self))

    def best_per_case(self, cases: int) -> "Result":
        """Return the best of the starts for each case."""
        winner = self.value.view(-1, cases).argmax(0)
        return self.select(winner * cases + torch.arange(cases, device=winner.device))

    def top_per_case(self, count: int, cases: int) -> "Result":
        """Return the `count` best starts for each case."""
        winners = self.value.view(-1, cases).topk(count, dim=0).indices
        return self.select((winners * cases + torch.arange(cases, device=winners.device)).flatten())

    def as_starts(self, cases: int) -> Tensor:
        """Return the points as starts for another search, `[S, cases, D]`."""
        return self.point.unflatten(0, (-1, cases))

    def followed_by(self, later: "Result") -> "Result":
        """Join this search and a later one that started where this one ended."""
        history = torch.cat((self.history, later.history), 1)
        steps = torch.arange(history.shape[1], device=history.device)
        resumed = self.history.shape[1] + steps - self.iterations[:, None]
        index = steps.where(steps <= self.iterations[:, None], resumed).clamp_max(len(steps) - 1)
        iterations = self.iterations + later.iterations
        history = history.gather(1, index)[:, : int(iterations.max()) + 1]
        return later._replace(history=history, iterations=iterations)

    def with_final_value(self, value: Tensor) -> "Result":
        """Replace the final values by more exact ones, and make the history rise to them."""
        steps = torch.arange(self.history.shape[1], device=value.device)
        history = self.history.cummax(1).values.minimum(value[:, None])
        history = history.where(steps < self.iterations[:, None], value[:, None])
        return self._replace(value=value, history=history)

    def with_rows(self, rows: Tensor, other: "Result") -> "Result":
        """Return this result with `other` in place of the given rows."""
        index = torch.arange(len(self.value), device=rows.device)
        index[rows] = len(index) + torch.arange(len(rows), device=rows.device)
        return concatenated_results([self, other]).select(index)


def without_steps(point: Tensor, value: Tensor) -> Result:
    """Return the result of rows that took no step."""
    zeros = torch.zeros_like(value, dtype=torch.long)
    return Result(point, value, value[:, None], zeros, zeros + StopReason.NO_SEARCH.code)


def concatenated_results(results: Sequence[Result]) -> Result:
    """Return the rows of all results, one after another."""
    if len(results) == 1:
        return results[0]
    length = max(result.history.shape[1] for result in results)
    steps = torch.arange(length, device=results[0].history.device)
    padded = [
        c._replace(history=c.history[:, steps.clamp_max(c.history.shape[1] - 1)]) for c in results
    ]
    return Result(*(torch.cat(fields) for fields in zip(*padded, strict=True)))


def best_of(results: Sequence[Result], cases: int) -> Result:
    """Return the best row for each case among all results. In a tie, the earliest wins."""
    found = concatenated_results(results)
    return found if len(found.value) == cases else found.best_per_case(cases)


class ActiveRows:
    """Keeps track of which rows are still being searched, and records their history."""

    def __init__(self, point: Tensor, value: Tensor) -> None:
        self.rows = torch.arange(len(point), device=point.device)
        self._point = point.clone()
        self._values = [value.clone()]
        self._iterations = torch.zeros_like(self.rows)
        self._stop = torch.zeros_like(self.rows)

    def record(self, value: Tensor) -> None:
        """Record the values of the active rows after one more iteration."""
        self._values.append(self._values[-1].index_copy(0, self.rows, value))

    def retire(self, done: Tensor, point: Tensor, stop: Tensor | int) -> Tensor:
        """Store the rows marked `done` as finished, and return the indices of the others.

        The last active rows move into the gaps, so that most rows keep their places.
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
        """Return the result of all rows. Those still active have reached the iteration limit."""
        self.retire(self.rows >= 0, point, StopReason.ITERATION_LIMIT.code)
        history = torch.stack(self._values, 1)
        return Result(self._point, self._values[-1], history, self._iterations, self._stop)
