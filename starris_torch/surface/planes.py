"""The working form of a design: real tensors `[..., 2 sides, 2 parts, N]`.

The parts are the real and imaginary parts of v = amplitude · exp(j·phase). Real tensors keep
their meaning under `.double()`, and multiply real correlations at a quarter of the cost.
"""

import math

import torch
from torch import Tensor

from starris_torch.tensors import negligible

SIDE, PART = -3, -2
TURN = 2 * math.pi


def from_polar(amplitude: Tensor | float, phase: Tensor) -> Tensor:
    return torch.stack((amplitude * phase.cos(), amplitude * phase.sin()), PART)


def amplitude_of(planes: Tensor) -> Tensor:
    """|v|, with gradient 0 where v is 0."""
    power = planes.square().sum(PART)
    floor = torch.finfo(planes.dtype).tiny
    return power.clamp_min(floor).sqrt() * (power > floor)


def phase_of(planes: Tensor) -> Tensor:
    """arg v in [−π, π]; 0, with gradient 0, where v is 0."""
    real, imaginary = planes.unbind(PART)
    vanishes = (real == 0) & (imaginary == 0)
    return torch.atan2(imaginary, real.masked_fill(vanishes, 1.0))


def wrapped(phase: Tensor) -> Tensor:
    """The same angle in [0, 2π)."""
    phase = phase - TURN * torch.floor(phase / TURN)
    # A tiny negative angle rounds up to a whole turn; keep its gradient as it moves to zero.
    return phase - phase.detach() * ((phase >= TURN) | (phase < 0))


def rotated(planes: Tensor, angle: Tensor) -> Tensor:
    """v · exp(j·angle), for `angle` that broadcasts against the planes."""
    return angle.cos() * planes + angle.sin() * times_j(planes)


def times_j(planes: Tensor) -> Tensor:
    real, imaginary = planes.unbind(PART)
    return torch.stack((-imaginary, real), PART)


def as_complex(planes: Tensor) -> Tensor:
    return torch.complex(*planes.unbind(PART))


def from_complex(coefficients: Tensor) -> Tensor:
    return torch.stack((coefficients.real, coefficients.imag), PART)


def normalized(vectors: Tensor, axis: int) -> Tensor:
    """The nearest unit vectors along `axis`. Zero goes to the first basis vector."""
    power = vectors.square().sum(axis, keepdim=True)
    floor = negligible(vectors)
    if vectors.is_meta or power.min() > floor:
        return vectors * power.rsqrt()
    first = torch.zeros_like(vectors)
    first.select(axis, 0).fill_(1.0)
    return torch.where(power > floor, vectors * power.clamp_min(floor).rsqrt(), first)


def orthogonal_part(direction: Tensor, unit: Tensor, axis: int) -> Tensor:
    """`direction` less its component along the unit vectors `unit`."""
    return torch.addcmul(direction, unit, (direction * unit).sum(axis, keepdim=True), value=-1)
