"""The objective as the solvers see it: a function of one flat real vector for each row."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.goal import Goal
from starris_torch.rate.closed_form import Rates, rate_model
from starris_torch.solvers.solution import Climb, stacked, standing
from starris_torch.surface import planes as pl
from starris_torch.surface.design import Design, design_from_planes, planes_of
from starris_torch.surface.shares import normalized_shares
from starris_torch.tensors import CaseWise, chunks, generator

# Shares of the energy sent to the transmit side, by start. Optima often favour one side.
_START_SPLITS = (0.5, 0.15, 0.85, 0.02, 0.98)


class Problem(CaseWise):
    """A point is the design's planes, flattened, then one root for each user if power is free.

    A user's power share is its root squared over N. That puts the roots on spheres, like the
    elements, and gives them a curvature like one element's, so that one step length suits all.
    """

    def __init__(self, csi: StatisticalCSI, goal: Goal) -> None:
        self.model = rate_model(csi, goal.sinr, goal.protocol)
        self.made_for = goal.sinr
        self.constraint = goal.constraint()
        self.objective = goal.criterion()
        self.optimize_power = goal.optimize_power
        self.elements, self.users = csi.num_elements, csi.num_users

    def changed(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def planes(self, point: Tensor) -> Tensor:
        return point[..., : 4 * self.elements].unflatten(-1, (2, 2, self.elements))

    def roots(self, point: Tensor) -> Tensor:
        return point[..., 4 * self.elements :]

    def shares(self, point: Tensor) -> Tensor | None:
        return self.roots(point).square() / self.elements if self.optimize_power else None

    def point(self, planes: Tensor, shares: Tensor | None = None) -> Tensor:
        """The point of a design. If power is free and no shares are given: the paper's."""
        if not self.optimize_power:
            return planes.flatten(-3)
        if shares is None:
            shares = self.model(planes)[0].estimate_power
        return torch.cat((planes.flatten(-3), self._roots_of(shares)), -1)

    def point_of(self, design: Design, cases: int) -> Tensor:
        """The feasible points `[cases, D]` nearest to a design."""
        planes = self.constraint.project(planes_of(design).expand(cases, -1, -1, -1))
        shares = design.power_share
        return self.point(planes, None if shares is None else shares.expand(cases, -1))

    def with_planes(self, point: Tensor, planes: Tensor) -> Tensor:
        """Other planes, with the same power."""
        flat = planes.flatten(-3)
        if not self.optimize_power:
            return flat
        return torch.cat((flat, self.roots(point).expand(*flat.shape[:-1], -1)), -1)

    def project(self, point: Tensor) -> Tensor:
        flat = self.constraint.project(self.planes(point)).flatten(-3)
        if not self.optimize_power:
            return flat
        return torch.cat((flat, self.projected_roots(self.roots(point))), -1)

    def projected_roots(self, roots: Tensor) -> Tensor:
        return self._roots_of(roots.square()).copysign(roots) if self.optimize_power else roots

    def tangent(self, point: Tensor, direction: Tensor) -> Tensor:
        flat = self.constraint.tangent(self.planes(point), self.planes(direction)).flatten(-3)
        if not self.optimize_power:
            return flat
        roots, along = self.roots(point), self.roots(direction)
        radial = (roots * along) @ self.model.together[0] / self.elements
        return torch.cat((flat, along - roots * radial), -1)

    def value(self, point: Tensor) -> Tensor:
        return self.value_of(self.model(self.planes(point), self.shares(point))[0])

    def value_of(self, rates: Rates) -> Tensor:
        return self.objective.value(self._timed(rates)[0], self.model.has_channel)

    def value_and_slope(self, rates: Rates) -> tuple[Tensor, Tensor]:
        """The objective, and its derivatives with respect to `rates.se`."""
        se, time = self._timed(rates)
        value = self.objective.value(se, self.model.has_channel)
        slope = self.objective.slope(se, self.model.has_channel, value)
        return value, slope if time is None else slope * time

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The objective and its analytic gradient, which for v is 2 ∂f/∂v*."""
        rates, pullback = self.model(self.planes(point), self.shares(point))
        value, slope = self.value_and_slope(rates)
        d_planes, d_shares = pullback(slope)
        gradient = d_planes.flatten(-3)
        if self.optimize_power:
            gradient = torch.cat((gradient, d_shares * self.roots(point) * (2 / self.elements)), -1)
        return value, gradient

    def design(self, point: Tensor) -> tuple[Design, Tensor]:
        """The designs at feasible points `[cases, D]`, and their sum SE."""
        planes, shares = self.planes(point), self.shares(point)
        rates = self.model(planes, shares)[0]
        design = design_from_planes(
            planes, self.constraint, shares, self._time_share(rates), self.made_for
        )
        return design, self._timed(rates)[0].sum(-1)

    def random_starts(self, count: int, cases: int, seed: int, *, vary_split: bool) -> Tensor:
        """Feasible points `[count, cases, D]` with random phases.

        All cases get the same ones, so that a case's result does not depend on its batch.
        """
        planes, shares = [], []
        for index in range(count):
            draws = torch.rand(
                2 * self.elements + self.users,
                dtype=torch.float64,
                generator=generator(seed, index),
            )
            split = _START_SPLITS[index % len(_START_SPLITS)] if vary_split else 0.5
            amplitude = draws.new_tensor([[split], [1 - split]]).sqrt()
            planes.append(pl.from_polar(amplitude, pl.TURN * draws[: -self.users].view(2, -1)))
            shares.append(draws[-self.users :] ** min(index, 2))
        like = self.model.cascade
        points = self.point(torch.stack(planes).to(like), torch.stack(shares).to(like))
        return self.project(points)[:, None].expand(-1, cases, -1)

    def points_with_equal_shares(self, planes: Tensor, cases: int) -> Tensor:
        """`[S, cases, D]` from planes `[S, cases or 1, 2, 2, N]`."""
        planes = planes.to(self.model.cascade).expand(-1, cases, -1, -1, -1)
        return self.point(planes, planes.new_ones(*planes.shape[:2], self.users))

    def _roots_of(self, weights: Tensor) -> Tensor:
        return (self.elements * normalized_shares(weights, self.model.together[0])).sqrt()

    def _time_share(self, rates: Rates) -> Tensor | None:
        if self.constraint.protocol != "ts":
            return None
        member = self.model.moments.member[0]
        return self.objective.time_share(rates.se, self.model.has_channel, member)

    def _timed(self, rates: Rates) -> tuple[Tensor, Tensor | None]:
        time_share = self._time_share(rates)
        if time_share is None:
            return rates.se, None
        time = time_share @ self.model.moments.member[0]
        return rates.se * time, time


Climber = Callable[[Problem, Tensor], Climb]


def for_each_row(problem: Problem, starts: Tensor, work: Climber) -> Climb:
    """Run `work` on starts `[S, cases, D]` as S · cases rows, a chunk at a time."""
    count, cases = starts.shape[:2]
    pieces = []
    for part in chunks(count * cases, max(problem.model.entries, 4 * starts.shape[-1])):
        rows = torch.arange(part.start, part.stop, device=starts.device)
        pieces.append(work(problem.select(rows % cases), starts[rows // cases, rows % cases]))
    return stacked(pieces)


def unmoved(problem: Problem, point: Tensor) -> Climb:
    return standing(point, problem.value(point))


def in_stages(climber: Climber) -> Climber:
    """A climber for objectives with kinks: it takes their smooth stages in turn."""

    def climb(problem: Problem, start: Tensor) -> Climb:
        first, *later = problem.objective.stages()
        result = climber(problem.changed(objective=first), start)
        for stage in later:
            result = result.then(climber(problem.changed(objective=stage), result.point))
        if not later:
            return result
        result = result._replace(value=problem.value(result.point))
        # The smooth stages can lead away from a start that was better under the true objective.
        kept = unmoved(problem, start)._replace(stop=result.stop)
        return stacked([result, kept]).best(len(start))

    return climb
