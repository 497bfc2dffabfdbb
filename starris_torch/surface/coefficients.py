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


def amplitude_of(re_im: Tensor) -> Tensor:
    """|v|, with gradient 0 where v is 0."""
    real, imaginary = re_im.unbind(PART)
    power = torch.addcmul(real * real, imaginary, imaginary)
    if not re_im.requires_grad:
        return power.sqrt_()
    floor = torch.finfo(re_im.dtype).tiny
    return power.clamp_min(floor).sqrt() * (power > floor)


def phase_of(re_im: Tensor) -> Tensor:
    """arg v in [−π, π]; 0, with a finite gradient, where v is 0."""
    real, imaginary = re_im.unbind(PART)
    # The nudge moves zero onto the positive axis, and is lost in the rounding of anything else.
    return torch.atan2(imaginary, real + 2 * negligible(re_im))


def wrapped(phase: Tensor) -> Tensor:
    """The same angle in [0, 2π)."""
    turns = (phase.detach() / TURN).floor_()
    # Rounding can land on a whole turn, or just below zero.
    return torch.add(phase, turns, alpha=-TURN).clamp(0, TURN * (1 - torch.finfo(phase.dtype).eps))


def rotated(re_im: Tensor, angle: Tensor) -> Tensor:
    """v · exp(j·angle), for `angle` that broadcasts against the planes."""
    return angle.cos() * re_im + angle.sin() * times_j(re_im)


def times_j(re_im: Tensor) -> Tensor:
    real, imaginary = re_im.unbind(PART)
    return torch.stack((-imaginary, real), PART)


def as_complex(re_im: Tensor) -> Tensor:
    return torch.complex(*re_im.unbind(PART))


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
