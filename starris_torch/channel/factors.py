"""Factors F with F Fᴴ = R. Correlations are singular, so a plain Cholesky factor does not exist."""

from collections.abc import Sequence

import torch
from torch import Tensor

from starris_torch.tensors import abs2, real_trace, reciprocal_or_zero, tracks_gradient

# Up to this size, an eigendecomposition costs less than looking for a low rank.
SMALL = 128
# The share of a matrix's trace that a low-rank factor may leave out.
TRUNCATION = 1e-12
_EPSILON = torch.finfo(torch.float64).eps


def nonzero_eigenvalues(matrix: Tensor) -> Tensor:
    values = _without_rounding(torch.linalg.eigvalsh(matrix))
    return values[..., -_rank(values) :]


def from_eigenvectors(matrix: Tensor) -> Tensor:
    """U √Λ, `[..., n, rank]`.

    Its gradient is that of R^½ U with U held fixed, which, unlike the gradient of `eigh`, is
    finite at repeated eigenvalues. It does not see a change that would raise the rank.
    """
    values, vectors = torch.linalg.eigh(matrix.detach())
    roots = _without_rounding(values).sqrt()
    factor = vectors * roots[..., None, :]
    if tracks_gradient(matrix):
        change = vectors.mH @ (matrix - matrix.detach()) @ vectors
        sums = roots[..., :, None] + roots[..., None, :]
        factor = factor + vectors @ (change * reciprocal_or_zero(sums))
    return factor[..., -_rank(roots) :].to(torch.complex128)


def pivoted_cholesky(matrix: Tensor, most: int) -> Tensor | None:
    """A factor of at most `most` columns that leaves out only TRUNCATION, if there is one."""
    stack = matrix.reshape(-1, *matrix.shape[-2:])
    total, each = real_trace(stack), torch.arange(len(stack))
    # (tr R)² / tr R² is a lower bound of the rank.
    if (total.square() > most * torch.linalg.matrix_norm(stack).square()).any():
        return None
    left_out = stack.diagonal(dim1=-2, dim2=-1).real.clone()
    columns = stack.new_zeros(len(stack), most, stack.shape[-1])
    for rank in range(most):
        height, pivot = left_out.max(-1)
        earlier = columns[:, :rank]
        column = stack[each, :, pivot] - (earlier[each, :, pivot].conj()[:, None] @ earlier)[:, 0]
        unfinished = left_out.sum(-1) > TRUNCATION * total
        columns[:, rank] = column * torch.where(unfinished, height.rsqrt(), 0.0)[:, None]
        left_out = (left_out - abs2(columns[:, rank])).clamp_min(0)
        if (left_out.sum(-1) <= TRUNCATION * total).all():
            factor = columns[:, : rank + 1].mT.to(torch.complex128).contiguous()
            return factor.view(*matrix.shape[:-1], -1)
    return None


def range_basis(gram: Tensor) -> Tensor:
    """Orthonormal columns `[..., n, rank]` that span the range of a semidefinite matrix."""
    values, vectors = torch.linalg.eigh(gram)
    return vectors[..., -_rank(_without_rounding(values)) :]


def stacked(parts: Sequence[Tensor]) -> Tensor:
    """Factors on a new leading axis, padded with zero columns to one rank."""
    rank = max(part.shape[-1] for part in parts)
    return torch.stack([torch.nn.functional.pad(p, (0, rank - p.shape[-1])) for p in parts])


def _without_rounding(values: Tensor) -> Tensor:
    return torch.where(values > values.shape[-1] * _EPSILON * values[..., -1:], values, 0.0)


def _rank(values: Tensor) -> int:
    return max(1, int((values > 0).sum(-1).max()))
