"""The traces of M×M matrices in the Rayleigh-fading SINR, with hand-derived gradients.

They depend on the design only through each user's cascaded gain t_k = b_k g_k, with g_k from
surface_terms.py. The matrices are those of rate/rayleigh_model.py, numbered as in the paper:

    R_k = a_k R_bs,k + t_k R_bs                   (5)
    W_k = R_k Q_k,   Q_k = (R_k + e I)⁻¹          (8)
    Ψ_k = W_k R_k                                 (10)

The traces enter (19) and (20) in `paper_sinr` of rate/paper.py, and T_ki in `exact_sinr` of
rate/exact.py. The other symbols are defined in channel/__init__.py.

Calling a kernel with t `[..., cases, K]` returns ArrayTerms and a backward pass. The backward pass
takes an objective's derivatives with respect to the ArrayTerms, and returns its derivative with
respect to t. In names, R alone is R_bs, `d_X` is the objective's derivative with respect to X, and
`slope_X` is the derivative of X (of its trace, for a scalar) with respect to t_k.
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
    """The traces that the closed forms need. Each is `[..., K]` unless marked."""

    tr_Psi: Tensor  # tr Ψ_k
    tr_RkPsi: Tensor  # tr(R_k Ψ_i), [..., K, K]
    e_tr_WPsi: Tensor  # e tr(W_k Ψ_k), which equals tr(R_k Ψ_k) − tr Ψ_k²
    tr_WR: Tensor  # tr(W_k R_bs)
    tr_WRWR: Tensor  # tr(W_k R_bs W_k R_bs)


Backward = Callable[[ArrayTerms], Tensor]


@dataclass(frozen=True)
class SharedArray(Batched):
    """The traces when all users share R_bs, so that every matrix is diagonal in its eigenbasis.

    For an eigenvalue λ of R_bs, and with c_k = a_k + t_k, the diagonal entries are

        R_k = c_k λ      W_k = c_k λ / (c_k λ + e)      ∂W_k/∂t_k = e λ / (c_k λ + e)²

    Each trace is then a sum over the eigenvalues, so no M×M matrix is formed.
    """

    entries: int  # about how many numbers one evaluation holds for each design
    spectrum: Tensor  # the eigenvalues λ, [cases, 1, rank]
    powers: Tensor  # λ and λ², [cases, rank, 2]
    direct: Tensor  # a_k, [cases, K]
    pilot_noise: Tensor  # e, [cases, 1]

    def __call__(self, cascade: Tensor) -> tuple[ArrayTerms, Backward]:
        e = self.pilot_noise
        gain = self.direct + cascade  # c_k
        covariance = gain.unsqueeze(-1) * self.spectrum
        received = covariance + e.unsqueeze(-1)
        W = covariance / received
        tr_WR, tr_WRR = self._times_R_and_RR(W)
        tr_WWR, tr_WRWR = self._times_R_and_RR(W * W)
        tr_RPsi = (gain * tr_WRR).unsqueeze(-2)
        terms = ArrayTerms(
            tr_Psi=gain * tr_WR,
            tr_RkPsi=gain.unsqueeze(-1) * tr_RPsi,
            e_tr_WPsi=e * gain * tr_WWR,
            tr_WR=tr_WR,
            tr_WRWR=tr_WRWR,
        )

        def backward(d: ArrayTerms) -> Tensor:
            slope_W = (self.spectrum / received).mul_(e.unsqueeze(-1) / received)
            slope_WR, slope_WRR = self._times_R_and_RR(slope_W)
            half_slope_WWR, half_slope_WRWR = self._times_R_and_RR(slope_W.mul_(W))
            d_tr_RPsi = (d.tr_RkPsi * gain.unsqueeze(-1)).sum(-2)
            total = (d.tr_RkPsi * tr_RPsi).sum(-1)
            total.addcmul_(d_tr_RPsi, tr_WRR.addcmul(gain, slope_WRR))
            total.addcmul_(d.tr_Psi, tr_WR.addcmul(gain, slope_WR))
            total.addcmul_(d.e_tr_WPsi * e, tr_WWR.addcmul(gain, half_slope_WWR, value=2))
            total.addcmul_(d.tr_WR, slope_WR)
            return total.addcmul_(d.tr_WRWR, half_slope_WRWR, value=2)

        return terms, backward

    def _times_R_and_RR(self, diagonal: Tensor) -> tuple[Tensor, ...]:
        """Return tr(X R_bs) and tr(X R_bs²) for the matrices X with this diagonal."""
        return times_matrix(diagonal, self.powers).unbind(-1)


@dataclass(frozen=True)
class UserArrays(Batched):
    """The traces from full matrices, for per-user R_bs,k or an R_bs that requires a gradient.

    The backward pass uses

        ∂W_k/∂t_k = e Q_k R_bs Q_k      ∂Ψ_k/∂t_k = R_bs W_k + e W_k R_bs Q_k

    R_k + e I is ill-conditioned, so this kernel always runs in double precision.
    """

    entries: int  # about how many numbers one evaluation holds for each design
    direct: Tensor  # a_k R_bs,k, [cases, K, M, M]
    array: Tensor  # R_bs, [cases, 1, M, M]
    pilot_noise: Tensor  # e, [cases, 1]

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
    """Build the kernel that suits these statistics, with normalised gains."""
    gains, shared = normalized_gains(csi), correlation(csi, "R_bs")
    if not (has_variable(csi, "R_bs_users") or shared.tracks_gradient):
        spectrum = shared.spectrum
        return SharedArray(
            entries=csi.num_users * spectrum.shape[-1],
            spectrum=to_working_precision(csi, spectrum[..., None, :], 2),
            powers=to_working_precision(csi, torch.stack((spectrum, spectrum.square()), -1), 2),
            direct=to_working_precision(csi, gains.direct, 1),
            pilot_noise=to_working_precision(csi, gains.pilot_noise, 1),
        )
    check_double_precision(csi, "the rate with R_bs_users")
    limits.check_per_user("the users' covariances", csi.num_users, csi.num_antennas)
    array = shared.unit.to(torch.complex128).reshape(-1, 1, shared.size, shared.size)
    own = correlation(csi, "R_bs_users").unit if has_variable(csi, "R_bs_users") else array
    return UserArrays(
        entries=8 * csi.num_users * csi.num_antennas**2,
        direct=(gains.direct[..., None, None] * own.to(torch.complex128)).to(csi.device),
        array=array.to(csi.device),
        pilot_noise=gains.pilot_noise.to(csi.device),
    )


def _trace_of_product(left: Tensor, right: Tensor) -> Tensor:
    """Return Re tr(left · right) without forming the product."""
    return (left * right.mT).sum((-2, -1)).real


def _all_traces(left: Tensor, right: Tensor) -> Tensor:
    """Return tr(left_k right_i) for all pairs of users, `[..., K, K]`, for Hermitian `left`."""
    return (left.flatten(-2).conj() @ right.flatten(-2).mT).real
