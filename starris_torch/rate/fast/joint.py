"""Each user's channel and what leaves the surface for it, as one vector z_k = (h_k, x_B,k).

Through the window, h_kᴴ ĥ_i has the mean and the variance of z_kᴴ y_i for independent Gaussian
vectors, with y_i = (ĥ_i, t_i x'_B,i), but for terms of the users who share a pilot.

A name with a leading `d_` is a gradient in torch's convention: df = Re ⟨d_X, dX⟩.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.statistics import side_matrix, sum_by_side
from starris_torch.channel.subspace import Subspace
from starris_torch.surface import coefficients as cf
from starris_torch.tensors import abs2, real_trace, rows_times


class Joint(NamedTuple):
    """The mean `[..., K, M + b]` and the covariance of a vector for each user."""

    mean: Tensor
    covariance: Tensor


def users_joint(subspace: Subspace, re_im: Tensor) -> tuple[Joint, Callable[[Joint], Tensor]]:
    """z_k, in complex128. The pullback takes a Hermitian gradient for the covariance."""
    size, antennas = subspace.scattered_size, subspace.bs_los.shape[-2]
    U, A, gain = subspace.bs_los, subspace.bs_covariance, subspace.user_scatter_gain[..., None]
    projected = subspace.projected_rows(cf.as_complex(re_im)).to(U.dtype)
    arriving = rows_times(projected[..., size:], U.mT)
    rows = torch.cat((arriving, projected[..., :size]), -1)
    sight, scatter = subspace.of_users(rows[..., 0, :], -2), rows[..., 1:, :]
    mean = sight * subspace.user_los_weight
    covariance = subspace.of_users(scatter.mT @ scatter.conj().resolve_conj(), -3) * gain
    x = mean[..., antennas:]
    through_scatter = real_trace(covariance[..., antennas:, antennas:]) + abs2(x).sum(-1)
    covariance[..., :antennas, :antennas] += torch.addcmul(
        subspace.direct_covariance, through_scatter[..., None, None], A
    )
    mean = torch.cat((mean[..., :antennas] + subspace.direct_mean, x), -1)

    def backward(d: Joint) -> Tensor:
        d_mean, d_covariance = d
        d_through_scatter = paired(d_covariance[..., :antennas, :antennas], A)[..., None]
        d_covariance.diagonal(dim1=-2, dim2=-1)[..., antennas:] += d_through_scatter
        d_mean[..., antennas:] += 2 * d_through_scatter * x
        d_sight = d_mean * subspace.user_los_weight
        member = side_matrix("tr"[side] for side in subspace.side_index)
        if subspace.by_side:
            member = member.to(d_sight)
            d_sight = sum_by_side(member, d_sight, 1)
            d_covariance = sum_by_side(member, d_covariance * gain, 2)
        d_scatter = scatter @ d_covariance.mT * (2 if subspace.by_side else 2 * gain)
        # Conjugates from here on, which spares conjugating the window's large factors.
        d_rows = torch.cat((d_sight[..., None, :], d_scatter), -2).conj_physical()
        d_projected = torch.cat((d_rows[..., antennas:], rows_times(d_rows[..., :antennas], U)), -1)
        d_leaving = rows_times(d_projected.to(subspace.basis.dtype), subspace.basis.mT)
        d_v = d_leaving.mul_(subspace.user_rows).sum(-2)
        d_v = d_v if subspace.by_side else sum_by_side(member.to(d_v), d_v, 1)
        return cf.from_complex(d_v.conj_physical()).to(re_im.dtype)

    return Joint(mean, covariance), backward


def inner_moments(
    z: Joint, y: Joint
) -> tuple[Tensor, Tensor, Callable[[Tensor, Tensor], tuple[Joint, Joint]]]:
    """The mean and the variance of z_kᴴ y_i, each `[..., K, K]`:

    μ = z̄ᴴ ȳ        ν = tr(Cov z · Cov y) + ȳᴴ (Cov z) ȳ + z̄ᴴ (Cov y) z̄
    """
    z_conjugate, y_conjugate = z.mean.conj_physical(), y.mean.conj_physical()
    Zy, Yz = _each_times_each(z.covariance, y.mean), _each_times_each(y.covariance, z.mean)
    flat_Z, flat_Y = (torch.view_as_real(x.covariance).flatten(-3) for x in (z, y))
    nu = (
        flat_Z @ flat_Y.mT
        + (Zy * y_conjugate.mT[..., None, :, :]).real.sum(-2)
        + (Yz * z_conjugate.mT[..., None, :, :]).real.sum(-2).mT
    )

    def one_side(
        own: Joint, other: Joint, flat: Tensor, product: Tensor, d_mu: Tensor, d_nu: Tensor
    ) -> Joint:
        weighted = (other.mean.mT[..., None, :, :] * d_nu[..., None, :]).flatten(-3, -2)
        d_covariance = (weighted @ other.mean.conj_physical()).view(own.covariance.shape)
        torch.view_as_real(d_covariance).flatten(-3).add_(d_nu @ flat)
        d_mean = d_mu @ other.mean + 2 * (product * d_nu.mT[..., None, :]).sum(-3).mT
        return Joint(d_mean, d_covariance)

    def backward(d_mu: Tensor, d_nu: Tensor) -> tuple[Joint, Joint]:
        return (
            one_side(z, y, flat_Y, Yz, d_mu.conj_physical(), d_nu),
            one_side(y, z, flat_Z, Zy, d_mu.mT, d_nu.mT),
        )

    return z_conjugate @ y.mean.mT, nu, backward


def estimates_joint(
    h: Tensor, xp: Tensor, t: Tensor, Psi: Tensor, WJp: Tensor, Cp: Tensor
) -> Joint:
    """y_i, from Ψ = Cov ĥ, W J' = Cov(ĥ, x'_B) and C' = Cov x'_B."""
    scale = t[..., None, None]
    corner = WJp * scale.conj()
    upper, lower = torch.cat((Psi, corner), -1), torch.cat((corner.mH, abs2(scale) * Cp), -1)
    return Joint(torch.cat((h, t[..., None] * xp), -1), torch.cat((upper, lower), -2))


def paired(left: Tensor, right: Tensor) -> Tensor:
    """Re ⟨left, right⟩ = Re tr(leftᴴ right)."""
    parts = [torch.view_as_real(x.resolve_conj()) for x in (left, right)]
    return (parts[0] * parts[1]).sum((-3, -2, -1))


def _each_times_each(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`[..., K, n, K]`: every matrix times every vector."""
    return (matrices.flatten(-3, -2) @ vectors.mT).unflatten(-2, matrices.shape[-3:-1])
