"""The objective as the solvers see it: a function of one flat real vector for each row."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI, to_working_precision
from starris_torch.goal import Goal
from starris_torch.rate.choice import prepare
from starris_torch.rate.efficiency import efficiency_of
from starris_torch.rate.objectives import Objective
from starris_torch.solvers.power import DownlinkPower, UplinkPower
from starris_torch.solvers.result import Result, at_rest, stacked
from starris_torch.surface import coefficients as cf
from starris_torch.surface.constraints import Constraint
from starris_torch.surface.design import Design, design_in, re_im_of
from starris_torch.surface.shares import served_together
from starris_torch.tensors import Rows, chunks, generator, to_device

# Shares of the energy sent to the transmit side, by start. Optima often favour one side.
_START_SPLITS = (0.5, 0.15, 0.85, 0.02, 0.98)


class Problem:
    """A point is the design's planes, flattened, then one number for each user's free power."""

    def __init__(self, csi: StatisticalCSI, goal: Goal) -> None:
        self.goal, self.dtype, self.device = goal, csi.dtype, csi.device
        self.elements, self.users = csi.num_elements, csi.num_users
        self.rate = prepare(goal.rate(), csi, goal.protocol, goal.uplink)
        self.efficiency = efficiency_of(csi)
        self.constraint = goal.constraint()
        self.objective = goal.criterion()
        self.optimize_power = goal.optimize_power
        self.power: DownlinkPower | UplinkPower = UplinkPower(self.elements)
        if goal.optimize_power and not goal.uplink:
            together = to_working_precision(csi, served_together(csi.side, goal.protocol), 2)[0]
            self.power = DownlinkPower(self.elements, together)

    def changed(
        self,
        *,
        constraint: Constraint | None = None,
        objective: Objective | None = None,
        optimize_power: bool | None = None,
    ) -> Self:
        """The same rate over another set, or with another objective."""
        other = copy.copy(self)
        other.constraint = constraint or self.constraint
        other.objective = objective or self.objective
        other.optimize_power = self.optimize_power if optimize_power is None else optimize_power
        return other

    def select(self, rows: Rows) -> Self:
        other = copy.copy(self)
        other.rate, other.efficiency = self.rate.select(rows), self.efficiency.select(rows)
        return other

    def coarse(self) -> Self:
        """The same problem with the rate's heavy products in single precision; else itself."""
        rate = self.rate.coarse() if self.dtype == torch.float64 else None
        if rate is None:
            return self
        other = copy.copy(self)
        other.rate = rate
        return other

    def placed(self, values: Tensor) -> Tensor:
        return to_device(values, self.device, self.dtype)

    def re_im(self, point: Tensor) -> Tensor:
        return point[..., : 4 * self.elements].unflatten(-1, (2, 2, self.elements))

    def powers(self, point: Tensor) -> Tensor:
        return point[..., 4 * self.elements :]

    def shares(self, point: Tensor) -> Tensor | None:
        return self.power.shares(self.powers(point)) if self.optimize_power else None

    def point(self, re_im: Tensor, shares: Tensor | None = None) -> Tensor:
        """The point of a design. If power is free and no shares are given: the default ones."""
        if not self.optimize_power:
            return re_im.flatten(-3)
        if shares is None and self.goal.uplink:
            shares = re_im.new_ones(*re_im.shape[:-3], self.users)
        elif shares is None:
            shares = self.rate.estimate_power(re_im)
        return torch.cat((re_im.flatten(-3), self.power.variables(shares)), -1)

    def point_of(self, design: Design, cases: int) -> Tensor:
        """The feasible points `[cases, D]` nearest to a design."""
        design = design.detach().to(self.device, self.dtype)
        re_im = self.constraint.project(re_im_of(design).expand(cases, -1, -1, -1))
        shares = design.power_share if design.uplink == self.goal.uplink else None
        return self.point(re_im, None if shares is None else shares.expand(cases, -1))

    def with_re_im(self, point: Tensor, re_im: Tensor) -> Tensor:
        """Other planes, with the same power."""
        flat = re_im.flatten(-3)
        if not self.optimize_power:
            return flat
        return torch.cat((flat, self.powers(point).expand(*flat.shape[:-1], -1)), -1)

    def project(self, point: Tensor) -> Tensor:
        return self._joined(self.constraint.project(self.re_im(point)), point, self.power.project)

    def movable(self, point: Tensor) -> Tensor:
        """A start near `point` whose power the gradient can change."""
        return self._joined(self.re_im(point), point, self.power.movable)

    def tangent(self, point: Tensor, direction: Tensor) -> Tensor:
        re_im = self.constraint.tangent(self.re_im(point), self.re_im(direction))
        return self._joined(re_im, point, lambda x: self.power.tangent(x, self.powers(direction)))

    def value(self, point: Tensor) -> Tensor:
        return self.value_of(self.rate.sinr(self.re_im(point), self.shares(point)))

    def value_of(self, sinr: Tensor) -> Tensor:
        return self.objective.value(self._timed_se(sinr)[0], self.efficiency.has_channel)

    def value_and_slope(self, sinr: Tensor) -> tuple[Tensor, Tensor]:
        """The objective, and its derivatives with respect to the SINRs."""
        (se, time), counted = self._timed_se(sinr), self.efficiency.has_channel
        value = self.objective.value(se, counted)
        slope = self.objective.slope(se, counted, value) * self.efficiency.slope(sinr)
        return value, slope if time is None else slope * time

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The objective and its gradient, which for v is 2 ∂f/∂v*."""
        sinr, backward = self.rate.sinr_and_backward(self.re_im(point), self.shares(point))
        value, slope = self.value_and_slope(sinr)
        d_re_im, d_shares = backward(slope)
        if d_shares is None:
            return value, d_re_im.flatten(-3)
        return value, self._joined(d_re_im, point, lambda x: self.power.gradient(x, d_shares))

    def design(self, point: Tensor) -> tuple[Design, Tensor]:
        """The designs at feasible points `[cases, D]`, and their sum SE."""
        re_im, shares = self.re_im(point), self.shares(point)
        sinr = self.rate.sinr(re_im, shares)
        design = design_in(
            self.constraint,
            *self.constraint.polar(re_im),
            power_share=shares,
            time_share=self._time_share(self.efficiency.se(sinr)) if self._in_turns else None,
            **self.goal.labels(),
        )
        return design, self._timed_se(sinr)[0].sum(-1)

    def random_starts(self, count: int, cases: int, seed: int, *, vary_split: bool) -> Tensor:
        """Feasible points `[count, cases, D]` with random phases.

        All cases get the same ones, so that a case's result does not depend on its batch.
        """
        re_im, shares = [], []
        for index in range(count):
            draws = torch.rand(
                2 * self.elements + self.users,
                dtype=torch.float64,
                generator=generator(seed, index),
            )
            split = _START_SPLITS[index % len(_START_SPLITS)] if vary_split else 0.5
            amplitude = draws.new_tensor([[split], [1 - split]]).sqrt()
            re_im.append(cf.from_polar(amplitude, cf.TURN * draws[: -self.users].view(2, -1)))
            shares.append(draws[-self.users :] ** min(index, 2))
        points = self.point(self.placed(torch.stack(re_im)), self.placed(torch.stack(shares)))
        return self.movable(self.project(points))[:, None].expand(-1, cases, -1)

    def points_with_equal_shares(self, re_im: Tensor, cases: int) -> Tensor:
        """`[S, cases, D]` from planes `[S, cases or 1, 2, 2, N]`."""
        re_im = self.placed(re_im).expand(-1, cases, -1, -1, -1)
        return self.movable(self.point(re_im, re_im.new_ones(*re_im.shape[:2], self.users)))

    @property
    def _in_turns(self) -> bool:
        return self.constraint.protocol == "ts"

    def _joined(
        self, re_im: Tensor, point: Tensor, of_powers: Callable[[Tensor], Tensor]
    ) -> Tensor:
        flat = re_im.flatten(-3)
        return torch.cat((flat, of_powers(self.powers(point))), -1) if self.optimize_power else flat

    def _time_share(self, se: Tensor) -> Tensor:
        return self.objective.time_share(se, self.efficiency.has_channel, self.efficiency.member[0])

    def _timed_se(self, sinr: Tensor) -> tuple[Tensor, Tensor | None]:
        se = self.efficiency.se(sinr)
        if not self._in_turns:
            return se, None
        time = self._time_share(se) @ self.efficiency.member[0]
        return se * time, time


Optimizer = Callable[[Problem, Tensor], Result]


def row_chunks(problem: Problem, rows: int) -> list[Tensor]:
    parts = chunks(rows, max(problem.rate.entries, 16 * problem.elements))
    return [torch.arange(part.start, part.stop, device=problem.device) for part in parts]


def for_each_row(problem: Problem, starts: Tensor, work: Optimizer) -> Result:
    """Run `work` on starts `[S, cases, D]` as S · cases rows, a chunk at a time."""
    count, cases = starts.shape[:2]
    return stacked(
        [
            work(problem.select(rows % cases), starts[rows // cases, rows % cases])
            for rows in row_chunks(problem, count * cases)
        ]
    )


def unmoved(problem: Problem, point: Tensor) -> Result:
    return at_rest(point, problem.value(point))


def in_stages(optimizer: Optimizer) -> Optimizer:
    """An optimizer for objectives with kinks: it takes their smooth stages in turn."""

    def climb(problem: Problem, start: Tensor) -> Result:
        first, *later = problem.objective.stages()
        result = optimizer(problem.changed(objective=first), start)
        for stage in later:
            result = result.then(optimizer(problem.changed(objective=stage), result.point))
        if not later:
            return result
        result = result._replace(value=problem.value(result.point))
        # The smooth stages can lead away from a start that was better under the true objective.
        kept = unmoved(problem, start)._replace(stop=result.stop)
        return stacked([result, kept]).best(len(start))

    return climb
