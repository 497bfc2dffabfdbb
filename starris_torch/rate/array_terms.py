"""The traces over the antenna array, as functions of each user's cascade power b_k g_k.

Each class maps those powers `[..., cases, K]` to ArrayTerms and to a hand-derived pullback,
which takes derivatives laid out as ArrayTerms and gives those with respect to the powers.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.scaling import Scaled
from starris_torch.channel.statistics import StatisticalCSI, correlations
from starris_torch.rate.estimator import array_matrices, lmmse_filter
from starris_torch.rate.moments import working
from starris_torch.tensors import CaseWise, real_trace, times_matrix


class ArrayTerms(NamedTuple):
    estimate: Tensor  # tr Ψ_k
    overlap: Tensor  # tr(R_k Ψ_i), [..., K, K]
    error: Tensor  # tr(R_k Ψ_k) − tr Ψ_k², computed as e · tr(W_k Ψ_k)
    through: Tensor  # tr(W_k R_bs)
    through_twice: Tensor  # tr(W_k R_bs W_kᴴ R_bs)


Pullback = Callable[[ArrayTerms], Tensor]


class SharedArray(CaseWise):
    """One R_bs for all users: every matrix is diagonal in its eigenbasis."""

    def __init__(self, csi: StatisticalCSI, gains: Scaled) -> None:
        spectrum = correlations(csi)["R_bs"].spectrum
        self.entries = csi.num_users * spectrum.shape[-1]
        self.spectrum = working(csi, spectrum[..., None, :], 2)
        self.powers = working(csi, torch.stack((spectrum, spectrum.square()), -1), 2)
        self.direct = working(csi, gains.direct, 1)
        self.pilot_noise = working(csi, gains.pilot_noise, 1)

    def __call__(self, cascade: Tensor) -> tuple[ArrayTerms, Pullback]:
        level = self.direct + cascade  # R_k = level · R_bs
        covariance = level.unsqueeze(-1) * self.spectrum
        received = covariance + self.pilot_noise.unsqueeze(-1)
        weight = covariance / received  # the eigenvalues of W_k
        through, spread = self._sums(weight)
        residue, through_twice = self._sums(weight * weight)
        sent = (level * spread).unsqueeze(-2)  # tr(R_bs Ψ_i)
        overlap = level.unsqueeze(-1) * sent
        noisy = self.pilot_noise * level
        terms = ArrayTerms(level * through, overlap, noisy * residue, through, through_twice)

        def pullback(d: ArrayTerms) -> Tensor:
            weight_slope = (self.spectrum / received).mul_(
                self.pilot_noise.unsqueeze(-1) / received
            )
            through_slope, spread_slope = self._sums(weight_slope)
            half_residue_slope, half_twice_slope = self._sums(weight_slope.mul_(weight))
            d_sent = (d.overlap * level.unsqueeze(-1)).sum(-2)
            return (
                (d.overlap * sent)
                .sum(-1)
                .addcmul_(d_sent, spread.addcmul(level, spread_slope))
                .addcmul_(d.estimate, through.addcmul(level, through_slope))
                .addcmul_(
                    d.error * self.pilot_noise, residue.addcmul(level, half_residue_slope, value=2)
                )
                .addcmul_(d.through, through_slope)
                .addcmul_(d.through_twice, half_twice_slope, value=2)
            )

        return terms, pullback

    def _sums(self, values: Tensor) -> tuple[Tensor, ...]:
        """Σ λ·values and Σ λ²·values over the eigenvalues λ."""
        return times_matrix(values, self.powers).unbind(-1)


class UserArrays(CaseWise):
    """Each user has its own R_bs,k. The solve is ill-conditioned, so it is always in float64."""

    def __init__(self, csi: StatisticalCSI, gains: Scaled) -> None:
        self.entries = 8 * csi.num_users * csi.num_antennas**2
        self.direct, self.array = (matrix.to(csi.device) for matrix in array_matrices(csi))
        self.pilot_noise = gains.pilot_noise.to(csi.device)

    def __call__(self, cascade: Tensor) -> tuple[ArrayTerms, Pullback]:
        array, noise = self.array, self.pilot_noise
        covariance = self.direct + cascade.double()[..., None, None] * array
        weight, inverse = lmmse_filter(covariance, noise)
        estimate = covariance @ weight
        filtered = array @ weight
        terms = (
            real_trace(estimate),
            _all_traces(covariance, estimate),
            noise * _trace_of_product(weight, estimate),
            real_trace(filtered),
            _trace_of_product(filtered, filtered),
        )

        def pullback(d: ArrayTerms) -> Tensor:
            # With t = b g: dW/dt = e Q R_bs Q and dΨ/dt = R_bs W + R dW/dt, for Q = (R + e I)⁻¹.
            d_weight = (noise[..., None, None] * inverse) @ array @ inverse
            d_estimate = filtered + filtered.mH @ (noise[..., None, None] * inverse)
            d_filtered = array @ d_weight
            d_error = _trace_of_product(d_weight, estimate) + _trace_of_product(weight, d_estimate)
            total = (
                d.estimate * real_trace(d_estimate)
                + (d.overlap * _trace_of_product(array, estimate)[..., None, :]).sum(-1)
                + (d.overlap * _all_traces(covariance, d_estimate)).sum(-2)
                + d.error * noise * d_error
                + d.through * real_trace(d_filtered)
                + d.through_twice * 2 * _trace_of_product(d_filtered, filtered)
            )
            return total.to(cascade.dtype)

        return ArrayTerms(*(term.to(cascade.dtype) for term in terms)), pullback


def _trace_of_product(left: Tensor, right: Tensor) -> Tensor:
    return (left * right.mT).sum((-2, -1)).real


def _all_traces(left: Tensor, right: Tensor) -> Tensor:
    """tr(left_k right_i), `[..., K, K]`, for Hermitian `left`."""
    return (left.flatten(-2).conj() @ right.flatten(-2).mT).real
