"""Beams: the phases with which the surface sends one of the feed's directions to one user."""

import torch
from torch import Tensor

from starris_torch.channel.subspace import Subspace
from starris_torch.tensors import abs2, phasor, root_or_zero

_ITERATIONS = 6


def surface_beams(subspace: Subspace, feed_directions: int) -> Tensor:
    """Unit phasors `[cases, directions, K, N]`, the feed's strongest direction first.

    Each beam's common phase makes its line of sight add to the user's direct one.
    """
    size, U = subspace.scattered_size, subspace.bs_los
    scattered, fixed = subspace.basis[..., :size].conj(), subspace.basis[..., size:].conj()
    # A factor of E[GᴴG], and for each user one of E[q qᴴ].
    strength = abs2(subspace.bs_factor).sum((-2, -1), keepdim=True).sqrt()
    parts = (scattered * strength, fixed * abs2(U).sum(-2, keepdim=True).sqrt())
    cases = max(len(part) for part in parts)
    feed = _leading(torch.cat([part.expand(cases, -1, -1) for part in parts], -1), feed_directions)
    sight = subspace.user_rows[..., :1, :] * subspace.user_los_weight[..., None]
    rest = subspace.user_rows[..., 1:, :] * root_or_zero(subspace.user_scatter_gain)[..., None]
    user = _leading(torch.cat((sight, rest), -2).mT, 1)[..., 0]
    beams = phasor((feed.mT[:, :, None] * user.conj()[:, None]).angle())
    arriving = (beams * sight[:, None, :, 0]) @ fixed.conj()[:, None] @ U.mT[:, None]
    return (
        beams * phasor((arriving.conj() * subspace.direct_mean[:, None]).sum(-1).angle())[..., None]
    )


def _leading(factor: Tensor, count: int) -> Tensor:
    """About the leading eigenvectors of F Fᴴ, by subspace iteration from F's longest columns."""
    longest = abs2(factor).sum(-2, keepdim=True).topk(min(count, *factor.shape[-2:])).indices
    vectors = factor.take_along_dim(longest, -1)
    for _ in range(_ITERATIONS):
        vectors = torch.linalg.qr(factor @ (factor.mH @ vectors)).Q
    return vectors
