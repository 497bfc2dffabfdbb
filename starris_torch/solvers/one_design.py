"""One surface for the mean of the objective over many cases, each with shares of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.rate.outcome import Outcome
from starris_torch.solvers.one_shot import FixedSurface
from starris_torch.solvers.points import Points
from starris_torch.solvers.problem import PreparedProblem, Problem
from starris_torch.solvers.result import Result
from starris_torch.solvers.solution import STOP_REASONS, Solution, StopReason
from starris_torch.solvers.solver import Solver
from starris_torch.surface.design import Design, concatenated, map_tensors
from starris_torch.tensors import Rows


class SharedSurface(PreparedProblem):
    """The mean over the cases of some batches. A row is one start, and stands for all the cases.

    A point holds the surface once, and then the share variables of each case. Those are divided by
    the root of the number of cases, since each case has only that small part in the mean.
    """

    one_design = True

    def __init__(self, csi: StatisticalCSI, batches: list[PreparedProblem]) -> None:
        first = batches[0]
        self.rate, self.objective, self.kernel = first.rate, first.objective, first.kernel
        Points.__init__(self, csi, first.space, self.rate.uplink, self.objective.is_general)
        self._batches, self._statistics = batches, csi
        self._case_of_row = torch.zeros(1, dtype=torch.long, device=csi.device)
        self._first_case = self._first_stream = 0

    @property
    def _num_cases(self) -> int:
        return sum(batch.num_rows for batch in self._batches)

    def select(self, rows: Rows) -> Self:
        objective = self.objective.select(rows)
        return self.changed(objective=objective, _case_of_row=self._case_of_row[rows])

    def in_single_precision(self) -> Self:
        batches = [batch.in_single_precision() for batch in self._batches]
        return self if batches == self._batches else self.changed(_batches=batches)

    def with_default_power(self, re_im: Tensor, time_share: Tensor | None = None) -> Tensor:
        return self.point(re_im, None, time_share)

    def value(self, point: Tensor) -> Tensor:
        values = [[x.value(at) for x, at in row] for row in self._by_row(point)]
        return torch.stack([torch.cat(row, -1).mean(-1) for row in values], -1)

    def measure(
        self, point: Tensor, function: Callable[[Outcome], Tensor], seed: int | None = None
    ) -> Tensor:
        values = [[x.measure(at, function, seed) for x, at in row] for row in self._by_row(point)]
        axis = point.ndim - 2
        return torch.stack([torch.cat(row, axis).squeeze(axis + 1) for row in values], axis)

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients, surface = [], [], 4 * self.num_elements
        for row in self._by_row(point):
            found = [batch.value_and_gradient(at) for batch, at in row]
            value, gradient = (torch.cat(parts) for parts in zip(*found, strict=True))
            for_shares = gradient[:, surface:].flatten() / len(value) ** 0.5
            values.append(value.mean())
            gradients.append(torch.cat((gradient[:, :surface].mean(0), for_shares)))
        return torch.stack(values), torch.stack(gradients)

    def design_and_se(self, point: Tensor) -> tuple[Design, Tensor]:
        """Return a design and SEs for each case, from one point `[1, D]`."""
        (row,) = self._by_row(point)
        designs, ses = zip(*(batch.design_and_se(at) for batch, at in row), strict=True)
        return concatenated(designs), torch.cat(ses)

    def _by_row(self, point: Tensor) -> Iterator[list[tuple[PreparedProblem, Tensor]]]:
        """Yield, for each row of points `[..., rows, D]`, each batch and its own points."""
        sizes = [batch.num_rows for batch in self._batches]
        for row, at in enumerate(point.unbind(-2)):
            shares = torch.cat(self._split(at), -1)
            surface = at[..., None, : 4 * self.num_elements].expand(*shares.shape[:-1], -1)
            objective = self.objective.select(slice(row, row + 1))
            same = {"space": self.space, "holds_time": self.holds_time, "objective": objective}
            batches = [batch.changed(**same) for batch in self._batches]
            yield [*zip(batches, torch.cat((surface, shares), -1).split(sizes, -2), strict=True)]

    def _shares_shape(self, re_im: Tensor) -> tuple[int, ...]:
        return (*re_im.shape[:-3], self._num_cases)

    def _for_each_case(self, shares: Tensor) -> Tensor:
        return shares[..., None, :]

    def _split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        cases, variables = self._num_cases, point[..., 4 * self.num_elements :]
        variables = variables.unflatten(-1, (cases, variables.shape[-1] // cases)) * cases**0.5
        end = variables.shape[-1] - self.searches_time
        return variables[..., :end], variables[..., end:]

    def _joined(self, re_im: Tensor, power: Tensor, time: Tensor) -> Tensor:
        variables = torch.cat((power, time), -1).flatten(-2) / self._num_cases**0.5
        return torch.cat((re_im.flatten(-3), variables), -1)


@dataclass(frozen=True, kw_only=True)
class OneDesign(Solver):
    """Lets `inner` search for one surface, and then chooses the best shares for each case.

    The solution has a design for each case, all with the same surface. Under constraints, cases
    that the surface cannot serve are left out of the mean.
    """

    inner: Solver

    def __post_init__(self) -> None:
        object.__setattr__(self, "optimises", self.inner.optimises)

    def check(self, problem: Problem) -> None:
        self.inner.check(problem)
        entries = problem.csi.num_cases * problem.rate.entries_per_case(problem.csi)
        limits.check_array("the cases of one design, which are held at once", entries)

    def search(self, problem: PreparedProblem) -> tuple[Result, Tensor | None]:
        return self.inner.solved(problem)

    def __call__(self, problem: Problem, progress: Callable[[int], None] | None = None) -> Solution:
        self.check(problem)
        each_case = replace(problem, one_design=False)
        if problem.csi.num_cases == 1:
            return self.inner(each_case, progress)
        with torch.inference_mode(not self.needs_autograd(problem)), torch.no_grad():
            batches = [*problem.prepared_batches()]
            shared = SharedSurface(problem.csi.detach(), batches)
            found = self.search(shared)[0]
            start = shared.design_and_se(found.point)[0]
            if found.stop[0] == StopReason.INFEASIBLE.code:
                found, start = self._for_those_that_can_be_served(each_case, batches, found, start)
        solution = FixedSurface(start=start, seed=self.seed)(each_case, progress)
        reason, cases = STOP_REASONS[int(found.stop[0])], problem.csi.num_cases
        if reason is StopReason.INFEASIBLE:
            reason = StopReason.CONVERGED
        return replace(
            solution,
            history=found.history.expand(cases, -1).clone(),
            iterations=found.iterations.expand(cases).clone(),
            stop_reason=tuple(
                x if x is StopReason.INFEASIBLE else reason for x in solution.stop_reason
            ),
        )

    def _for_those_that_can_be_served(
        self, each_case: Problem, batches: list[PreparedProblem], found: Result, surface: Design
    ) -> tuple[Result, Design]:
        """Solve again for the cases that are feasible under `surface`, the design of `found`."""
        fixed = FixedSurface(start=surface, seed=self.seed)
        results = [fixed.solved(batch)[0] for batch in batches]
        served = [(x.stop != StopReason.INFEASIBLE.code).nonzero()[:, 0] for x in results]
        kept = [
            batch.select(rows) for batch, rows in zip(batches, served, strict=True) if len(rows)
        ]
        if not kept:
            return found, surface
        cases = [number for batch in kept for number in batch.case_numbers()]
        shared = SharedSurface(each_case.csi.detach()[cases], kept)
        found = self.search(shared)[0]
        return found, shared.design_and_se(found.point)[0][0]


def with_one_surface(solution: Solution) -> Solution:
    """Return the solution of OneDesign as a user gets it: its `design` is the surface alone."""
    each = solution.design
    if not each.batch_shape:
        return replace(solution, case_designs=each)
    has_shares = each.power_share is not None or each.time_share is not None
    surface = each[0].replace(power_share=None, time_share=None, shares_per_case=has_shares)
    return replace(solution, design=map_tensors(surface, Tensor.clone), case_designs=each)
