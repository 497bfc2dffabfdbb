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
from starris_torch.tensors import CaseWise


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
        self.direct = working(csi, gains.direct, 1)
        self.pilot_noise = working(csi, gains.pilot_noise, 1)

    def __call__(self, cascade: Tensor) -> tuple[ArrayTerms, Pullback]:
        spectrum, noise = self.spectrum, self.pilot_noise
        level = self.direct + cascade  # R_k = level · R_bs
        covariance = level[..., None] * spectrum
        received = covariance + noise[..., None]
        weight = covariance / received  # the eigenvalues of W_k
        filtered = weight * spectrum
        through = filtered.sum(-1)
        spread = (filtered * spectrum).sum(-1)
        residue = (filtered * weight).sum(-1)
        sent = level * spread  # tr(R_bs Ψ_k)
        terms = ArrayTerms(
            level * through,
            level[..., :, None] * sent[..., None, :],
            noise * level * residue,
            through,
            (filtered * filtered).sum(-1),
        )

        def pullback(d: ArrayTerms) -> Tensor:
            d_sent = (d.overlap * level[..., :, None]).sum(-2)
            d_error = d.error * noise
            d_weight = spectrum * (
                torch.addcmul(d.through, d.estimate, level)[..., None]
                + (d_sent * level)[..., None] * spectrum
            ) + 2 * filtered * torch.addcmul(
                (d_error * level)[..., None], d.through_twice[..., None], spectrum
            )
            weight_slope = (spectrum / received) * (noise[..., None] / received)
            return (
                (d_weight * weight_slope).sum(-1)
                + (d.overlap * sent[..., None, :]).sum(-1)
                + d.estimate * through
                + d_sent * spread
                + d_error * residue
            )

        return terms, pullback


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
            _trace(estimate),
            _all_traces(covariance, estimate),
            noise * _trace_of_product(weight, estimate),
            _trace(filtered),
            _trace_of_product(filtered, filtered),
        )

        def pullback(d: ArrayTerms) -> Tensor:
            # With t = b g: dW/dt = e Q R_bs Q and dΨ/dt = R_bs W + R dW/dt, for Q = (R + e I)⁻¹.
            d_weight = (noise[..., None, None] * inverse) @ array @ inverse
            d_estimate = filtered + filtered.mH @ (noise[..., None, None] * inverse)
            d_filtered = array @ d_weight
            d_error = _trace_of_product(d_weight, estimate) + _trace_of_product(weight, d_estimate)
            total = (
                d.estimate * _trace(d_estimate)
                + (d.overlap * _trace_of_product(array, estimate)[..., None, :]).sum(-1)
                + (d.overlap * _all_traces(covariance, d_estimate)).sum(-2)
                + d.error * noise * d_error
                + d.through * _trace(d_filtered)
                + d.through_twice * 2 * _trace_of_product(d_filtered, filtered)
            )
            return total.to(cascade.dtype)

        return ArrayTerms(*(term.to(cascade.dtype) for term in terms)), pullback


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def _trace_of_product(left: Tensor, right: Tensor) -> Tensor:
    return (left * right.mT).sum((-2, -1)).real


def _all_traces(left: Tensor, right: Tensor) -> Tensor:
    """tr(left_k right_i), `[..., K, K]`, for Hermitian `left`."""
    return (left.flatten(-2).conj() @ right.flatten(-2).mT).real
