"""The spaces of an element with measured states: the states themselves, and their relaxation.

The points of both hold the real coefficients, so no element stands between them and the channel.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import final

import numpy as np
import torch
from torch import Tensor

from starris_torch.errors import InputError
from starris_torch.surface import coefficients as cf
from starris_torch.surface.elements import MeasuredStates
from starris_torch.surface.space import Rule, Space
from starris_torch.tensors import to_device

# With more states than this, an element's moves are the states nearest to these steps uphill.
_MAX_STATES_FOR_ALL_MOVES = 16
_STEPS = (0.03, 0.06, 0.12, 0.25, 0.5, 1.0, 2.0, 30.0)
# A point with this much of the ellipsoid's squared radius is on its boundary.
_BOUNDARY = 0.999


@dataclass(frozen=True, kw_only=True)
class _OfStates(Space):
    element: MeasuredStates
    name = "es"

    def __post_init__(self) -> None:
        if self.phase_bits is not None:
            raise InputError(
                "phase_bits does not apply to a table of states, which gives the phases itself"
            )

    def with_coupled_phases(self) -> Space:
        raise InputError(
            "coupled does not apply to a table of states, which gives the phases itself"
        )


@final
class StateTable(_OfStates):
    """Each element is in one of the measured states."""

    def project(self, re_im: Tensor) -> Tensor:
        return self.element.applied(re_im)

    def tangent(self, re_im: Tensor, direction: Tensor) -> Tensor:
        return torch.zeros_like(direction)

    @property
    def relaxed(self) -> Space:
        return StateEllipsoid(**self.common_options)

    def random(self, uniform: Tensor) -> Tensor:
        """Each state is equally likely."""
        state = (uniform[..., 0, :] * len(self.element.t)).long()
        return self.element.coefficients_of(state, uniform)

    def moves(self, re_im: Tensor, gradient: Tensor) -> Tensor:
        """An element may take any other state. Of many states, it tries a few that lie uphill."""
        if (count := len(self.element.t)) <= _MAX_STATES_FOR_ALL_MOVES:
            states = torch.arange(count, device=re_im.device).view(-1, *[1] * (re_im.ndim - 2))
            return self.element.coefficients_of(states, re_im).expand(-1, *re_im.shape)
        uphill = cf.normalized(gradient.flatten(-3, -2), -2).view_as(re_im)
        return torch.stack([self.project(re_im + step * uphill) for step in _STEPS])

    def excess(self, amplitude: Tensor, phase: Tensor, tolerance: float) -> str | None:
        distance, rule = self.amplitude_rule(amplitude, phase)
        return rule if distance.max() > tolerance else None

    def amplitude_rule(self, amplitude: Tensor, phase: Tensor) -> Rule:
        distance, _ = super().amplitude_rule(amplitude, phase)
        return distance, "each element's coefficients must be those of one of its states"


@final
class StateEllipsoid(_OfStates):
    """A solid ellipsoid that holds all the states, and has the shape of their covariance.

    For two states it is the line between them, and for states on a circle it is that disc.
    """

    def project(self, re_im: Tensor) -> Tensor:
        """Move towards the centre until inside. On a sphere, that gives the nearest point."""
        centre, axes, inverse = self._shape(re_im)
        unit = inverse @ (re_im.flatten(-3, -2) - centre)
        unit = unit * unit.square().sum(-2, keepdim=True).clamp_min(1).rsqrt()
        return (centre + axes @ unit).view_as(re_im)

    def tangent(self, re_im: Tensor, direction: Tensor) -> Tensor:
        """On the boundary, a direction that leads outwards loses its normal component."""
        centre, axes, inverse = self._shape(re_im)
        unit = inverse @ (re_im.flatten(-3, -2) - centre)
        along = axes @ inverse @ direction.flatten(-3, -2)
        normal = cf.normalized(inverse.T @ unit, -2)
        outwards = (along * normal).sum(-2, keepdim=True).clamp_min(0)
        outwards = outwards * (unit.square().sum(-2, keepdim=True) > _BOUNDARY)
        return (along - outwards * normal).view_as(direction)

    def excess(self, amplitude: Tensor, phase: Tensor, tolerance: float) -> None:
        """The ellipsoid may reach past a lossless element, which is no fault of a design."""

    def _shape(self, like: Tensor) -> list[Tensor]:
        parts = _ellipsoid(self.element)
        return [to_device(torch.from_numpy(x), like.device, like.dtype) for x in parts]


@lru_cache(16)
def _ellipsoid(element: MeasuredStates) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return c `[4, 1]`, A `[4, 4]` and its pseudo-inverse, for the set {c + A u : ‖u‖ ≤ 1}."""
    centre = element.table.mean(0)[:, None]
    offsets = element.table.T - centre
    variances, directions = np.linalg.eigh(offsets @ offsets.T)
    spreads = np.sqrt(variances.clip(0))
    axes = directions * np.where(spreads > 1e-4 * spreads.max(), spreads, 0)
    axes *= np.linalg.norm(np.linalg.pinv(axes) @ offsets, axis=0).max()
    return centre, axes, np.linalg.pinv(axes)
