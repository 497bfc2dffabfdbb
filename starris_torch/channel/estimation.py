"""The base station's LMMSE estimates, ĥ_i = h̄_i + W_i (received − its mean)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.scaling import normalized_gains
from starris_torch.channel.statistics import StatisticalCSI, same_pilot, shares_pilots
from starris_torch.channel.subspace import Projected, Subspace
from starris_torch.tensors import Batched, abs2, real_trace, reciprocal_or_zero, times_matrix


def regularized(covariance: Tensor, pilot_noise: Tensor) -> Tensor:
    """R + e I for R `[..., M, M]` and e `[...]`.

    Noise below the rounding of a singular R would leave nothing to invert, and is raised to it.
    """
    noise = torch.maximum(pilot_noise, 1e-14 * real_trace(covariance).detach())
    identity = torch.eye(covariance.shape[-1], dtype=noise.dtype, device=noise.device)
    return covariance + noise[..., None, None] * identity


@dataclass(frozen=True)
class Pilots(Batched):
    noise: Tensor  # e, [cases, 1]
    same: Tensor | None  # [1, K, K]: 1 where two users share a pilot; None if none do

    @classmethod
    def of(cls, csi: StatisticalCSI) -> "Pilots":
        same = same_pilot(csi)[None].to(csi.device, torch.complex128)
        return cls(
            normalized_gains(csi).pilot_noise.to(csi.device), same if shares_pilots(csi) else None
        )

    def summed(self, values: Tensor, axes: int) -> Tensor:
        """For each user, the sum over those on its pilot; `axes` follow the users' axis."""
        if self.same is None:
            return values
        return (self.same[0] @ values.flatten(-axes)).reshape(values.shape)


class Moments(NamedTuple):
    """Of each user's channel: h̄_i, Cov h_i, and its covariance with the sum on its pilot."""

    mean: Tensor
    covariance: Tensor
    cross: Tensor


class Estimator(NamedTuple):
    moments: Moments
    weight: Tensor  # W_i, [..., K, M, M]

    @property
    def estimate_covariance(self) -> Tensor:
        """Ψ_i."""
        return self.weight @ self.moments.cross.mH


def lmmse(moments: Moments, pilots: Pilots) -> Estimator:
    """W_i = Cov(h_i, received) · Cov(received)⁻¹; the paper's (8) with means and shared pilots."""
    received = regularized(pilots.summed(moments.cross, 2), pilots.noise)
    return Estimator(moments, torch.linalg.solve_ex(received, moments.cross.mH).result.mH)


def error_share(estimator: Estimator, pilots: Pilots) -> Tensor:
    """E‖h − ĥ‖² / E‖h‖², `[..., K]`."""
    mean, covariance, _ = estimator.moments
    # With a pilot of its own, a user's error is e · tr W, which is free of cancellation.
    error = pilots.noise * real_trace(estimator.weight)
    if pilots.same is not None:
        contaminated = real_trace(covariance - estimator.estimate_covariance).clamp_min(0)
        error = contaminated.where(pilots.same[0].real.sum(-1) > 1, error)
    return error * reciprocal_or_zero(real_trace(covariance) + abs2(mean).sum(-1))


class Leaving(NamedTuple):
    """Second moments of x_i, which leaves the surface, with another such vector x."""

    scattered: Tensor  # the diagonal of E[x_i xᴴ] in x_B, [..., K, b]
    fixed: Tensor  # Cov(x_i, x) in x_G, [..., K, g, g]


def model_moments(subspace: Subspace, projected: Projected, pilots: Pilots) -> Moments:
    own, shared = _leaving(subspace, projected, pilots)
    return _arriving(subspace, projected.mean, own, shared)


def noisy_moments(
    subspace: Subspace,
    projected: Projected,
    pilots: Pilots,
    coefficients: Tensor,
    deviation_rad: float,
) -> Moments:
    """With a Gaussian error on every phase, which users on one side have in common.

    The error keeps the share γ² = exp(−σ²) of E[x_i x_jᴴ], and all of its diagonal.
    """
    kept, size = math.exp(-(deviation_rad**2)), subspace.scattered_size
    energy = abs2(coefficients[..., subspace.side_index, :])
    sight = subspace.user_rows[..., 0, :] * subspace.user_los_weight
    scattered_power = abs2(subspace.user_rows[..., 1:, :]).sum(-2) * subspace.user_scatter_gain
    sides = torch.tensor(subspace.side_index, device=energy.device)
    partners = [sight]
    if pilots.same is not None:
        partners.append(pilots.same[0] * (sides[:, None] == sides) @ sight)
    noisy: list[Leaving | None] = [None, None]
    for index, (clean, other) in enumerate(
        zip(_leaving(subspace, projected, pilots), partners, strict=False)
    ):
        assert clean is not None
        diagonal = (1 - kept) * energy * (sight * other.conj() + scattered_power)
        to_scattered, to_fixed = subspace.basis[..., :size], subspace.basis[:, None, :, size:]
        noisy[index] = Leaving(
            kept * clean.scattered + times_matrix(diagonal, abs2(to_scattered).to(diagonal)),
            kept * clean.fixed + (to_fixed.mT * diagonal[..., None, :]) @ to_fixed.conj(),
        )
    assert noisy[0] is not None
    return _arriving(subspace, math.sqrt(kept) * projected.mean, noisy[0], noisy[1])


def _leaving(
    subspace: Subspace, projected: Projected, pilots: Pilots
) -> tuple[Leaving, Leaving | None]:
    """The moments of each x_i with itself and, if pilots are shared, with the sum on its pilot."""
    size, gain = subspace.scattered_size, subspace.user_scatter_gain
    mean, scattered, fixed = (
        projected.mean[..., :size],
        projected.scatter[..., :size],
        projected.scatter[..., size:],
    )
    variance = subspace.of_users(abs2(scattered).sum(-2), -2) * gain
    block = subspace.of_users(fixed.mT @ fixed.conj(), -3) * gain[..., None]
    own = Leaving(variance + mean * mean.conj(), block)
    if pilots.same is None:
        return own, None
    return own, Leaving(variance + mean * pilots.summed(mean, 1).conj(), block)


def _arriving(subspace: Subspace, mean: Tensor, own: Leaving, shared: Leaving | None) -> Moments:
    sight = subspace.bs_los[:, None]
    fixed = subspace.direct_covariance + sight @ own.fixed @ sight.mH

    def scattered(leaving: Leaving) -> Tensor:
        if subspace.path_power is None:
            return leaving.scattered.sum(-1)[..., None, None] * subspace.bs_covariance
        ends = subspace.bs_factor[:, None]
        by_path = leaving.scattered * reciprocal_or_zero(subspace.path_power)
        return (ends * by_path[..., None, :]) @ ends.mH

    covariance = cross = fixed + scattered(own)
    if shared is not None:
        if shared.fixed is not own.fixed:
            fixed = subspace.direct_covariance + sight @ shared.fixed @ sight.mH
        cross = fixed + scattered(shared)
    through_feed = times_matrix(mean[..., subspace.scattered_size :], subspace.bs_los.mT)
    return Moments(subspace.direct_mean + through_feed, covariance, cross)
