"""Points: how a solver's real vectors stand for designs.

A *point* has the length D. It holds a design's `re_im`, flattened to 4N numbers; then the
variables of the power shares, if those are optimised; and last one variable for the time shares,
if no formula gives the best ones. surface/shares.py maps such variables to shares.
"""

import copy
from typing import Self

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI, side_matrix
from starris_torch.surface.shares import SharesOfLimit, default_time_share, power_shares
from starris_torch.surface.space import Space
from starris_torch.tensors import to_device


class Points:
    """The feasible points of a space, and the directions in which a search may move them.

    With `is_general`, some power may stay unused, and the time shares are variables.
    """

    def __init__(self, csi: StatisticalCSI, space: Space, uplink: bool, is_general: bool) -> None:
        self.space, self.dtype, self.device = space, csi.dtype, csi.device
        self.num_elements, self.num_users = csi.num_elements, csi.num_users
        together = self.cast(space.served_together(csi.side))
        self._power_set = power_shares(together, uplink, self.num_elements, may_save=is_general)
        # The one time variable gives the transmit side's share, from 0 to 1.
        self._time_set = SharesOfLimit(together[:1, :1], self.num_elements)
        self.searches_time = is_general and space.in_turns
        self._sides = csi.side
        self.holds_surface = self.holds_time = False

    def changed(self, **attributes: object) -> Self:
        """Return a copy in which some attributes are replaced."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def with_space(self, space: Space) -> Self:
        """Return a copy for another space, which must serve the same users together."""
        return self.changed(space=space)

    def with_surface_held(self) -> Self:
        """Return a copy in which a search changes only the shares."""
        return self.changed(holds_surface=True)

    @property
    def has_shares(self) -> bool:
        """Whether a point has any variables beside the surface's."""
        return self.space.optimize_power or self.searches_time

    def cast(self, values: Tensor) -> Tensor:
        """Return `values` in the problem's precision and on its device."""
        return to_device(values, self.device, self.dtype)

    def re_im(self, point: Tensor) -> Tensor:
        """Return the surface's part of points `[..., D]`, as `[..., 2, 2, N]`."""
        return point[..., : 4 * self.num_elements].unflatten(-1, (2, 2, self.num_elements))

    def shares(self, point: Tensor) -> Tensor | None:
        """Return the power shares `[..., K]` of points; None if the power is fixed."""
        return self._power_set.shares(self._split(point)[0]) if self.space.optimize_power else None

    def time_share(self, point: Tensor) -> Tensor | None:
        """Return the time shares `[..., 2]` of points; None unless they are variables."""
        if not self.searches_time:
            return None
        transmit = self._time_set.shares(self._split(point)[1])
        return torch.cat((transmit, 1 - transmit), -1)

    def point(
        self, re_im: Tensor, weights: Tensor | None = None, time_share: Tensor | None = None
    ) -> Tensor:
        """Return the points for coefficients, weights `[..., K]` and time shares `[..., 2]`.

        The power shares are `Shares.from_weights` of the weights, and equal without any.
        """
        if not self.has_shares:
            return re_im.flatten(-3)
        shape = self._shares_shape(re_im)
        power = time = re_im.new_empty(*shape, 0)
        if self.space.optimize_power:
            weights = re_im.new_ones(self.num_users) if weights is None else weights
            power = self._power_set.variables(self._for_each_case(weights).expand(*shape, -1))
        if self.searches_time:
            if time_share is None:
                time_share = self.cast(default_time_share(side_matrix(self._sides)))
            time = self._time_set.variables(self._for_each_case(time_share[..., :1]))
        return self._joined(re_im, power, time.expand(*shape, -1))

    def with_re_im(self, point: Tensor, re_im: Tensor) -> Tensor:
        """Return points with other coefficients, and the same shares."""
        if not self.has_shares:
            return re_im.flatten(-3)
        others = point[..., 4 * self.num_elements :].expand(*re_im.shape[:-3], -1)
        return torch.cat((re_im.flatten(-3), others), -1)

    def project(self, point: Tensor) -> Tensor:
        """Return the nearest feasible points."""
        return self.with_feasible_shares(point, self.space.project(self.re_im(point)))

    def with_feasible_shares(self, point: Tensor, re_im: Tensor) -> Tensor:
        """Return points with the coefficients `re_im`, and the nearest feasible shares."""
        if not self.space.optimize_power:
            return self.with_re_im(point, re_im)
        power, time = self._split(point)
        return self._joined(re_im, self._power_set.project(power), time)

    def tangent(self, point: Tensor, direction: Tensor) -> Tensor:
        """Return the part of `direction` along which feasible points stay feasible."""
        if self.holds_surface:
            re_im = torch.zeros_like(self.re_im(direction))
        else:
            re_im = self.space.tangent(self.re_im(point), self.re_im(direction))
        if not self.has_shares:
            return re_im.flatten(-3)
        power, time = self._split(direction)
        if self.space.optimize_power:
            power = self._power_set.tangent(self._split(point)[0], power)
        return self._joined(re_im, power, 0 * time if self.holds_time else time)

    def as_start(self, point: Tensor) -> Tensor:
        """Return nearby points at which the gradient can change every share."""
        if not self.has_shares:
            return point
        power, time = self._split(point)
        power = self._power_set.as_start(power) if self.space.optimize_power else power
        return self._joined(self.re_im(point), power, self._time_set.as_start(time))

    def _gradient(
        self, point: Tensor, d_re_im: Tensor, d_shares: Tensor | None, d_time_share: Tensor | None
    ) -> Tensor:
        """Return the gradient for points from those for their coefficients and shares."""
        if not self.has_shares:
            return d_re_im.flatten(-3)
        power, time = self._split(point)
        if self.space.optimize_power:
            assert d_shares is not None
            power = self._power_set.gradient(power, d_shares)
        if d_time_share is not None:
            time = self._time_set.gradient(time, d_time_share[..., :1] - d_time_share[..., 1:])
        return self._joined(d_re_im, power, time)

    # one_design.py overrides the next four, since there a point has shares for many cases.

    def _shares_shape(self, re_im: Tensor) -> tuple[int, ...]:
        return re_im.shape[:-3]

    def _for_each_case(self, shares: Tensor) -> Tensor:
        return shares

    def _split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Return the power variables and the time variables. Either may be empty."""
        end = point.shape[-1] - self.searches_time
        return point[..., 4 * self.num_elements : end], point[..., end:]

    def _joined(self, re_im: Tensor, power: Tensor, time: Tensor) -> Tensor:
        return torch.cat((re_im.flatten(-3), power, time), -1)
