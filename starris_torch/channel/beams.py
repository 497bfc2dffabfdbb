"""Surface phases that steer a beam at one user. The solvers use them as starting points.

The symbols are defined in channel/subspace.py.
"""

import torch
from torch import Tensor

from starris_torch.channel.subspace import Subspace
from starris_torch.tensors import abs2, phasor, root_or_zero

_ITERATIONS = 6


def surface_beams(subspace: Subspace, directions: int) -> Tensor:
    """Return the coefficients exp(j·arg(l ∘ f_k*)) of each beam, `[cases, directions, K, N]`.

    l is one of the leading eigenvectors of E[GᴴG], strongest first, and f_k is the leading
    eigenvector of E[q_k q_kᴴ]. If G's factors have fewer columns than `directions`, fewer are
    returned. Each beam is then given the common phase at which the line of sight through the
    surface adds coherently to that of the user's direct link.
    """
    size, U = subspace.scattered_size, subspace.bs_los
    F_B, V = subspace.basis[..., :size].conj(), subspace.basis[..., size:].conj()
    norm_F_A = abs2(subspace.bs_factor).sum((-2, -1), keepdim=True).sqrt()
    # Side by side, these two parts are a factor of E[GᴴG].
    parts = (F_B * norm_F_A, V * abs2(U).sum(-2, keepdim=True).sqrt())
    cases = max(len(part) for part in parts)
    factor = torch.cat([part.expand(cases, -1, -1) for part in parts], -1)
    bs_ris = _leading_eigenvectors(factor, directions)
    los = subspace.user_rows[..., :1, :] * subspace.user_los_weight[..., None]
    scatter = subspace.user_rows[..., 1:, :] * root_or_zero(subspace.user_scatter_gain)[..., None]
    user = _leading_eigenvectors(torch.cat((los, scatter), -2).mT, 1)[..., 0]
    beams = phasor((bs_ris.mT[:, :, None] * user.conj()[:, None]).angle())
    h_los = (beams * los[:, None, :, 0]) @ V.conj()[:, None] @ U.mT[:, None]
    return beams * phasor((h_los.conj() * subspace.direct_mean[:, None]).sum(-1).angle())[..., None]


def _leading_eigenvectors(factor: Tensor, count: int) -> Tensor:
    """Approximate the leading eigenvectors of F Fᴴ by orthogonal iteration, `[..., n, count]`.

    The iteration starts from the columns of F = `factor` that have the largest norms.
    """
    longest = abs2(factor).sum(-2, keepdim=True).topk(min(count, *factor.shape[-2:])).indices
    vectors = factor.take_along_dim(longest, -1)
    for _ in range(_ITERATIONS):
        vectors = torch.linalg.qr(factor @ (factor.mH @ vectors)).Q
    return vectors
