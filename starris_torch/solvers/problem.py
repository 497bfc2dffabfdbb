"""Problem: a rate, an objective and a space, on a batch of cases.

A Problem only states what is to be maximised. A solver works on its PreparedProblem, which is the
objective as a function of real vectors.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI, cases_of
from starris_torch.rate.base import Rate
from starris_torch.rate.efficiency import efficiency_of
from starris_torch.rate.objective import Objective
from starris_torch.stored import design_labels
from starris_torch.surface.design import Design, re_im_of
from starris_torch.surface.space import Space
from starris_torch.tensors import Rows, chunks, keep_freed_memory, to_device


@dataclass(frozen=True)
class Problem:
    """For each case of `csi`, maximise `objective` of the SEs under `rate` over `space`."""

    csi: StatisticalCSI
    rate: Rate
    objective: Objective
    space: Space

    def __post_init__(self) -> None:
        self.rate.check_applies(self.csi)

    def with_csi(self, csi: StatisticalCSI) -> "Problem":
        """Return the same problem on other cases."""
        return replace(self, csi=csi)

    def with_space(self, space: Space) -> "Problem":
        """Return the same problem over another space."""
        return replace(self, space=space)

    def prepared_batches(self) -> Iterator["PreparedProblem"]:
        """Yield the cases in order, prepared in batches that each need a bounded memory."""
        csi = self.csi.detach()
        for cases in self.rate.case_groups(csi):
            group = PreparedProblem(self.with_csi(cases_of(csi, cases)), cases.start)
            for part in group.row_chunks(group.num_rows):
                yield group if len(part) == group.num_rows else group.select(part)


class PreparedProblem:
    """The objective and its gradient as functions of a point, for many rows at once.

    A *point* is a real vector of length D. It holds a design's `re_im`, flattened to 4N numbers,
    and then one variable for each user if the power is optimised. `share_set` maps those
    variables to power shares, which are each user's part of the power; see surface/shares.py.

    A *row* is one case with one start. At first there is one row for each case. A solver calls
    `select` to repeat cases for their several starts, and later to drop rows that have converged.
    """

    def __init__(self, problem: Problem, first_case: int = 0) -> None:
        keep_freed_memory()
        csi = problem.csi
        self.rate, self.objective, self.space = problem.rate, problem.objective, problem.space
        self.num_elements, self.num_users = csi.num_elements, csi.num_users
        self.dtype, self.device = csi.dtype, csi.device
        self.kernel = self.rate.kernel(csi, self.space)
        self.efficiency = efficiency_of(csi)
        together = self.cast(self.space.served_together(csi.side))
        self.share_set = self.rate.power_shares(together, self.num_elements)
        self._csi, self._first_case = csi, first_case
        self._case_of_row = torch.arange(csi.num_cases, device=csi.device)
        # All copies share this, so the kernel is cast to single precision only once.
        self._float32_kernel = cache(self.kernel.in_single_precision)
        self._may_cast = csi.dtype == torch.float64
        self._holds_surface = False

    @property
    def num_rows(self) -> int:
        return len(self._case_of_row)

    def case_numbers(self) -> list[int]:
        """Return the index of each row's case in the whole Problem."""
        return (self._case_of_row + self._first_case).tolist()

    def statistics(self) -> StatisticalCSI:
        """Return the statistics of each row. A single case stands for all of its rows."""
        csi = self._csi
        every_case = self._case_of_row.tolist() == list(range(csi.num_cases))
        return csi if every_case or not csi.batch_shape else csi[self._case_of_row]

    def select(self, rows: Rows) -> Self:
        """Return the problem for the given rows, which may repeat."""
        other = copy.copy(self)
        other.kernel, other.efficiency = self.kernel.select(rows), self.efficiency.select(rows)
        other._case_of_row = self._case_of_row[rows]
        return other

    def row_chunks(self, rows: int) -> list[Tensor]:
        """Split `range(rows)` into index vectors that are small enough to be evaluated at once."""
        # L-BFGS keeps several vectors of 4N numbers for each row, even if the kernel is small.
        parts = chunks(rows, max(self.kernel.entries, 16 * self.num_elements))
        return [torch.arange(part.start, part.stop, device=self.device) for part in parts]

    def with_space(self, space: Space) -> Self:
        """Return the problem over another space. It must serve the same users together."""
        other = copy.copy(self)
        other.space = space
        return other

    def with_surface_held(self) -> Self:
        """Return the problem in which a search changes only the power."""
        other = copy.copy(self)
        other._holds_surface = True
        return other

    def with_objective(self, objective: Objective) -> Self:
        other = copy.copy(self)
        other.objective = objective
        return other

    def in_single_precision(self) -> Self:
        """Return the problem with its largest products in float32; itself if that is no faster."""
        kernel = self._float32_kernel() if self._may_cast else None
        if kernel is None:
            return self
        other = copy.copy(self)
        other.kernel, other._may_cast = kernel.select(self._case_of_row), False
        return other

    def cast(self, values: Tensor) -> Tensor:
        """Return `values` in the problem's precision and on its device."""
        return to_device(values, self.device, self.dtype)

    def re_im(self, point: Tensor) -> Tensor:
        """Return the surface's part of points `[..., D]`, as `[..., 2, 2, N]`."""
        return point[..., : 4 * self.num_elements].unflatten(-1, (2, 2, self.num_elements))

    def power_variables(self, point: Tensor) -> Tensor:
        """Return the rest of points `[..., D]`. It is empty if the power is fixed."""
        return point[..., 4 * self.num_elements :]

    def shares(self, point: Tensor) -> Tensor | None:
        """Return the power shares `[..., K]` of points; None if the power is fixed."""
        if not self.space.optimize_power:
            return None
        return self.share_set.shares(self.power_variables(point))

    def point(self, re_im: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return the points for coefficients and, if the power is optimised, weights `[..., K]`.

        The power shares are in proportion to the weights. Without any, they are the rate's default.
        """
        if not self.space.optimize_power:
            return re_im.flatten(-3)
        if weights is None:
            weights = self.rate.default_power(self.kernel, re_im, self.num_users)
        return _joined(re_im, self.share_set.variables(weights))

    def point_of(self, design: Design) -> Tensor:
        """Return the feasible points `[rows, D]` that are nearest to a design."""
        design = design.detach().to(self.device, self.dtype)
        re_im = self.space.project(re_im_of(design).expand(self.num_rows, -1, -1, -1))
        shares = design.power_share if self.rate.can_use_power_of(design) else None
        return self.point(re_im, None if shares is None else shares.expand(self.num_rows, -1))

    def with_re_im(self, point: Tensor, re_im: Tensor) -> Tensor:
        """Return points with other coefficients, and the same power."""
        if not self.space.optimize_power:
            return re_im.flatten(-3)
        return _joined(re_im, self.power_variables(point).expand(*re_im.shape[:-3], -1))

    def project(self, point: Tensor) -> Tensor:
        """Return the nearest feasible points."""
        re_im = self.space.project(self.re_im(point))
        if not self.space.optimize_power:
            return re_im.flatten(-3)
        return _joined(re_im, self.share_set.project(self.power_variables(point)))

    def tangent(self, point: Tensor, direction: Tensor) -> Tensor:
        """Return the part of `direction` along which feasible points stay feasible."""
        if self._holds_surface:
            re_im = torch.zeros_like(self.re_im(direction))
        else:
            re_im = self.space.tangent(self.re_im(point), self.re_im(direction))
        if not self.space.optimize_power:
            return re_im.flatten(-3)
        x, along = self.power_variables(point), self.power_variables(direction)
        return _joined(re_im, self.share_set.tangent(x, along))

    def as_start(self, point: Tensor) -> Tensor:
        """Return nearby points at which the gradient can change every power share."""
        if not self.space.optimize_power:
            return point
        return _joined(self.re_im(point), self.share_set.as_start(self.power_variables(point)))

    def value(self, point: Tensor) -> Tensor:
        """Return the objective `[..., rows]` at points `[..., rows, D]`."""
        return self.value_of_sinr(self.kernel.sinr(self.re_im(point), self.shares(point)))

    def value_of_sinr(self, sinr: Tensor) -> Tensor:
        return self.objective.value(self._se(sinr)[0], self.efficiency.has_channel)

    def value_and_sinr_gradient(self, sinr: Tensor) -> tuple[Tensor, Tensor]:
        """Return the objective for these SINRs, and its derivatives with respect to them."""
        (se, time_share), has_channel = self._se(sinr), self.efficiency.has_channel
        value = self.objective.value(se, has_channel)
        d_se = self.objective.gradient(se, has_channel, value)
        d_sinr = d_se * self.efficiency.se_derivative(sinr)
        if time_share is not None:
            # The time shares are constant or optimal, so their change adds nothing to the gradient.
            d_sinr = d_sinr * (time_share @ self.efficiency.on_side[0])
        return value, d_sinr

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Return the objective f and its gradient, which for a complex v is 2 ∂f/∂v*."""
        sinr, backward = self.kernel.sinr_and_backward(self.re_im(point), self.shares(point))
        value, d_sinr = self.value_and_sinr_gradient(sinr)
        d_re_im, d_shares = backward(d_sinr)
        if d_shares is None or not self.space.optimize_power:
            return value, d_re_im.flatten(-3)
        d_power = self.share_set.gradient(self.power_variables(point), d_shares)
        return value, _joined(d_re_im, d_power)

    def design_and_se(self, point: Tensor) -> tuple[Design, Tensor]:
        """Return the designs at feasible points `[rows, D]`, and their users' SEs."""
        re_im, shares = self.re_im(point), self.shares(point)
        se, time_share = self._se(self.kernel.sinr(re_im, shares))
        amplitude, phase = self.space.polar(re_im)
        design = Design(
            amplitude,
            phase,
            power_share=shares,
            time_share=time_share,
            **self.space.design_keywords(),
            **design_labels(self.rate),
        )
        return design, se

    def _se(self, sinr: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the users' SEs and, if the sides take turns, the time shares that they include."""
        se, on_side = self.efficiency.se(sinr), self.efficiency.on_side[0]
        if not self.space.in_turns:
            return se, None
        time_share = self.objective.time_share(se, self.efficiency.has_channel, on_side)
        return se * (time_share @ on_side), time_share


def _joined(re_im: Tensor, power_variables: Tensor) -> Tensor:
    return torch.cat((re_im.flatten(-3), power_variables), -1)
