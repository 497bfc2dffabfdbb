"""The traces over the antenna array, as functions of each user's cascade gain t_k = b_k g_k.

Each class maps those gains `[..., cases, K]` to ArrayTerms and to a hand-derived pullback, which
takes derivatives laid out as ArrayTerms and gives those with respect to the gains. In names, R
alone is R_bs, and a leading `slope_` is a derivative with respect to t_k.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.estimation import regularized
from starris_torch.channel.scaling import normalized_gains
from starris_torch.channel.statistics import (
    StatisticalCSI,
    check_double_precision,
    correlation,
    has_variable,
    to_working_precision,
)
from starris_torch.tensors import Batched, real_trace, times_matrix


class ArrayTerms(NamedTuple):
    tr_Psi: Tensor
    tr_RkPsi: Tensor  # tr(R_k Ψ_i), [..., K, K]
    e_tr_WPsi: Tensor  # equal to tr(R_k Ψ_k) − tr Ψ_k²
    tr_WR: Tensor
    tr_WRWR: Tensor


Backward = Callable[[ArrayTerms], Tensor]


@dataclass(frozen=True)
class SharedArray(Batched):
    """One R_bs for all users: every matrix is diagonal in its eigenbasis."""

    entries: int
    spectrum: Tensor  # the eigenvalues λ, [cases, 1, rank]
    powers: Tensor  # λ and λ², [cases, rank, 2]
    direct: Tensor
    pilot_noise: Tensor

    def __call__(self, cascade: Tensor) -> tuple[ArrayTerms, Backward]:
        e = self.pilot_noise
        level = self.direct + cascade  # R_k = level · R_bs
        covariance = level.unsqueeze(-1) * self.spectrum
        received = covariance + e.unsqueeze(-1)
        W = covariance / received
        tr_WR, tr_WRR = self._times_R_and_RR(W)
        tr_WWR, tr_WRWR = self._times_R_and_RR(W * W)
        tr_RPsi = (level * tr_WRR).unsqueeze(-2)
        terms = ArrayTerms(
            tr_Psi=level * tr_WR,
            tr_RkPsi=level.unsqueeze(-1) * tr_RPsi,
            e_tr_WPsi=e * level * tr_WWR,
            tr_WR=tr_WR,
            tr_WRWR=tr_WRWR,
        )

        def backward(d: ArrayTerms) -> Tensor:
            slope_W = (self.spectrum / received).mul_(e.unsqueeze(-1) / received)
            slope_WR, slope_WRR = self._times_R_and_RR(slope_W)
            half_slope_WWR, half_slope_WRWR = self._times_R_and_RR(slope_W.mul_(W))
            d_tr_RPsi = (d.tr_RkPsi * level.unsqueeze(-1)).sum(-2)
            total = (d.tr_RkPsi * tr_RPsi).sum(-1)
            total.addcmul_(d_tr_RPsi, tr_WRR.addcmul(level, slope_WRR))
            total.addcmul_(d.tr_Psi, tr_WR.addcmul(level, slope_WR))
            total.addcmul_(d.e_tr_WPsi * e, tr_WWR.addcmul(level, half_slope_WWR, value=2))
            total.addcmul_(d.tr_WR, slope_WR)
            return total.addcmul_(d.tr_WRWR, half_slope_WRWR, value=2)

        return terms, backward

    def _times_R_and_RR(self, diagonal: Tensor) -> tuple[Tensor, ...]:
        return times_matrix(diagonal, self.powers).unbind(-1)


@dataclass(frozen=True)
class UserArrays(Batched):
    """Each user has its own R_bs,k. The solve is ill-conditioned, so it is always in float64."""

    entries: int
    direct: Tensor  # a_k R_bs,k, [cases, K, M, M]
    array: Tensor  # R_bs, [cases, 1, M, M]
    pilot_noise: Tensor

    def __call__(self, cascade: Tensor) -> tuple[ArrayTerms, Backward]:
        R, e = self.array, self.pilot_noise
        R_k = self.direct + cascade.double()[..., None, None] * R
        identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device).expand_as(R_k)
        W, Q = torch.linalg.solve(regularized(R_k, e), torch.cat((R_k, identity), -1)).chunk(2, -1)
        Psi, RW = R_k @ W, R @ W
        terms = ArrayTerms(
            tr_Psi=real_trace(Psi),
            tr_RkPsi=_all_traces(R_k, Psi),
            e_tr_WPsi=e * _trace_of_product(W, Psi),
            tr_WR=real_trace(RW),
            tr_WRWR=_trace_of_product(RW, RW),
        )

        def backward(d: ArrayTerms) -> Tensor:
            eQ = e[..., None, None] * Q
            slope_W = eQ @ R @ Q
            slope_Psi = RW + RW.mH @ eQ
            slope_RW = R @ slope_W
            slope_WPsi = _trace_of_product(slope_W, Psi) + _trace_of_product(W, slope_Psi)
            total = (
                d.tr_Psi * real_trace(slope_Psi)
                + (d.tr_RkPsi * _trace_of_product(R, Psi)[..., None, :]).sum(-1)
                + (d.tr_RkPsi * _all_traces(R_k, slope_Psi)).sum(-2)
                + d.e_tr_WPsi * e * slope_WPsi
                + d.tr_WR * real_trace(slope_RW)
                + d.tr_WRWR * 2 * _trace_of_product(slope_RW, RW)
            )
            return total.to(cascade.dtype)

        return ArrayTerms(*(term.to(cascade.dtype) for term in terms)), backward


def array_terms_of(csi: StatisticalCSI) -> SharedArray | UserArrays:
    units, shared = normalized_gains(csi), correlation(csi, "R_bs")
    if not (has_variable(csi, "R_bs_users") or shared.tracks_gradient):
        spectrum = shared.spectrum
        return SharedArray(
            entries=csi.num_users * spectrum.shape[-1],
            spectrum=to_working_precision(csi, spectrum[..., None, :], 2),
            powers=to_working_precision(csi, torch.stack((spectrum, spectrum.square()), -1), 2),
            direct=to_working_precision(csi, units.direct, 1),
            pilot_noise=to_working_precision(csi, units.pilot_noise, 1),
        )
    check_double_precision(csi, "the rate with R_bs_users")
    limits.check_per_user("the users' covariances", csi.num_users, csi.num_antennas)
    array = shared.unit.to(torch.complex128).reshape(-1, 1, shared.size, shared.size)
    own = correlation(csi, "R_bs_users").unit if has_variable(csi, "R_bs_users") else array
    return UserArrays(
        entries=8 * csi.num_users * csi.num_antennas**2,
        direct=(units.direct[..., None, None] * own.to(torch.complex128)).to(csi.device),
        array=array.to(csi.device),
        pilot_noise=units.pilot_noise.to(csi.device),
    )


def _trace_of_product(left: Tensor, right: Tensor) -> Tensor:
    return (left * right.mT).sum((-2, -1)).real


def _all_traces(left: Tensor, right: Tensor) -> Tensor:
    """tr(left_k right_i), `[..., K, K]`, for Hermitian `left`."""
    return (left.flatten(-2).conj() @ right.flatten(-2).mT).real
