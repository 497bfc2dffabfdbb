"""Correlation matrices as the library stores them, with what is computed once from each."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.errors import InputError
from starris_torch.tensors import as_numbers, chunks, real_trace

# Relative departures up to this size are taken for rounding, as single precision leaves it.
ROUNDING = 1e-5
_EPSILON = torch.finfo(torch.float64).eps


class Correlation:
    """Hermitian positive semidefinite matrices `[..., n, n]`, in double precision."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix
        self.size = matrix.shape[-1]
        self.leading_shape = tuple(matrix.shape[:-2])

    @property
    def matrix(self) -> Tensor:
        return self._matrix

    @cached_property
    def scale(self) -> Tensor:
        """The mean of the diagonal, `[...]`."""
        return self.matrix.diagonal(dim1=-2, dim2=-1).real.mean(-1)

    @property
    def unit(self) -> Tensor:
        """The matrices divided by their scale; a zero matrix stays zero."""
        if bool((self.scale == 1).all()):
            return self.matrix
        return self.matrix / torch.where(self.scale > 0, self.scale, 1.0)[..., None, None]

    @cached_property
    def spectrum(self) -> Tensor:
        """Eigenvalues of `unit`, `[..., rank]`, without those that are null in every matrix."""
        values = _without_rounding(torch.linalg.eigvalsh(self.unit))
        return values[..., -_rank(values) :]

    @cached_property
    def factor(self) -> Tensor:
        """`[..., n, rank]`, with factor · factorᴴ = matrix. Cholesky fails on singular ones."""
        values, vectors = torch.linalg.eigh(self.matrix)
        values = _without_rounding(values)
        factor = (vectors * values.sqrt()[..., None, :])[..., -_rank(values) :]
        return factor.to(torch.complex128)

    @cached_property
    def squared(self) -> Tensor:
        """C = |unit|², entry by entry."""
        return self.unit.abs().square()

    @cached_property
    def squared_sum(self) -> Tensor:
        """ΣC, `[...]`."""
        unit = self.unit.resolve_conj()
        parts = torch.view_as_real(unit).flatten(-3) if unit.is_complex() else unit.flatten(-2)
        return torch.linalg.vector_norm(parts, dim=-1).square()

    @cached_property
    def least_squared_eigenvalue(self) -> Tensor:
        """λ_min(C), or a number no larger, `[...]`."""
        return torch.linalg.eigvalsh(self.squared)[..., 0].clamp_min(0)

    @cached_property
    def concentration(self) -> Tensor:
        """log(ΣC / n): 0 when uncorrelated, log n for a single path."""
        return (self.squared_sum / self.size).clamp_min(1).log()

    @cached_property
    def middle_column(self) -> Tensor:
        """The column of `unit` at the centre of a square array; it rests on the size alone."""
        return self.column(self._middle).to(torch.complex128)

    @cached_property
    def with_neighbours(self) -> Tensor:
        """`[..., 4]`: the real and imaginary correlation of the centre with two neighbours."""
        places = [self._middle - 1, self._middle - math.isqrt(self.size)]
        return torch.view_as_real(self.middle_column[..., places].resolve_conj()).flatten(-2)

    @property
    def _middle(self) -> int:
        side = math.isqrt(self.size)
        return side // 2 * (side + 1)

    def column(self, index: int) -> Tensor:
        """One column of `unit`, `[..., n]`."""
        return self.matrix[..., index] / torch.where(self.scale > 0, self.scale, 1.0)[..., None]


class GridCorrelation(Correlation):
    """The correlation of a regular grid, held as one real value for each offset.

    `by_offset` is `[2·rows − 1, 2·columns − 1]`, with offset zero, whose value is 1, in the
    middle. The full matrix is built only for whoever asks for it.
    """

    def __init__(self, by_offset: Tensor) -> None:
        self.by_offset = by_offset
        self.rows, self.columns = ((length + 1) // 2 for length in by_offset.shape)
        self.size = self.rows * self.columns
        self.leading_shape = ()

    @cached_property
    def matrix(self) -> Tensor:
        limits.check_dense("R_ris", self.size)
        return expand_offsets(self.by_offset)

    @cached_property
    def scale(self) -> Tensor:
        return torch.ones((), dtype=torch.float64)

    @cached_property
    def squared_transform(self) -> Tensor:
        """Eigenvalues of the circulant that embeds C, laid out as `rfft2` gives them."""
        padded = torch.nn.functional.pad(self.by_offset.square(), (0, 1, 0, 1))
        return torch.fft.rfft2(padded.roll((1 - self.rows, 1 - self.columns), (0, 1))).real

    @property
    def wants_fft(self) -> bool:
        """Up to 256 elements, a matrix product is faster than the transforms."""
        return self.size > 256

    @cached_property
    def squared_sum(self) -> Tensor:
        down, across = (
            (count - torch.arange(1 - count, count).abs()).double()
            for count in (self.rows, self.columns)
        )
        return down @ self.by_offset.square() @ across

    @cached_property
    def least_squared_eigenvalue(self) -> Tensor:
        if not self.wants_fft:
            return super().least_squared_eigenvalue
        # C is a principal submatrix of the circulant, whose least eigenvalue is thus no larger.
        return self.squared_transform.min().clamp_min(0)

    def column(self, index: int) -> Tensor:
        row, column = divmod(index, self.columns)
        top, left = self.rows - 1 - row, self.columns - 1 - column
        return self.by_offset[top : top + self.rows, left : left + self.columns].flatten()


def expand_offsets(by_offset: Tensor) -> Tensor:
    """Full matrices `[..., N, N]` from values by (row, column) offset of element m from n."""
    height, width = by_offset.shape[-2:]
    rows, columns = (height + 1) // 2, (width + 1) // 2
    place = (torch.arange(rows)[:, None] * width + torch.arange(columns)).flatten()
    index = place[:, None] - place + (rows - 1) * width + columns - 1
    flat = by_offset.reshape(-1, height * width)
    full = flat.gather(1, index.flatten().expand(len(flat), -1))
    return full.view(*by_offset.shape[:-2], *index.shape)


def is_hermitian(matrix: Tensor) -> bool:
    """Whether every matrix of `[..., n, n]` is Hermitian to within rounding."""
    departure = (matrix - matrix.mH).abs().amax((-2, -1))
    return bool((departure <= ROUNDING * matrix.abs().amax((-2, -1))).all())


def checked_correlation(name: str, value: Any, axes: tuple[int, int]) -> Correlation:
    """Check a user's matrices, and take rounding-level asymmetry and negativity out of them."""
    if isinstance(value, Correlation):
        return value
    if getattr(value, "shape", ()):
        limits.check_dense(name, value.shape[-1])
    matrix = as_numbers(name, value, allow_complex=True)
    if matrix.ndim not in axes or matrix.shape[-1] != matrix.shape[-2] or not matrix.numel():
        raise InputError(
            f"{name} has shape {tuple(matrix.shape)}; it needs {axes[0]} axes "
            f"({axes[1]} for a batch), the last two equal"
        )
    stack = matrix.view(-1, *matrix.shape[-2:])
    for part in chunks(len(stack), stack[0].numel()):
        if not is_hermitian(stack[part]):
            raise InputError(
                f"{name} is not Hermitian; a correlation equals its conjugate transpose"
            )
        stack[part] = _semidefinite(name, (stack[part] + stack[part].mH) / 2)
    return Correlation(matrix)


def _semidefinite(name: str, stack: Tensor) -> Tensor:
    size = stack.shape[-1]
    slack = size * _EPSILON * real_trace(stack).abs()
    identity = torch.eye(size, dtype=torch.float64)
    # Cholesky is several times cheaper than eigh, and clears nearly every matrix.
    doubtful = torch.linalg.cholesky_ex(stack + slack[:, None, None] * identity).info > 0
    if doubtful.any():
        values, vectors = torch.linalg.eigh(stack[doubtful])
        negative = values[:, 0] < -ROUNDING * values[:, -1]
        if negative.any():
            least, largest = values[negative][0, [0, -1]].tolist()
            raise InputError(
                f"{name} is not positive semidefinite: its eigenvalues run from {least:.3g} to "
                f"{largest:.3g}, and a correlation has no negative one"
            )
        mended = (vectors * values.clamp_min(0)[:, None, :]) @ vectors.mH
        stack[doubtful] = (mended + mended.mH) / 2
    return stack


def _without_rounding(values: Tensor) -> Tensor:
    return torch.where(values > values.shape[-1] * _EPSILON * values[..., -1:], values, 0.0)


def _rank(values: Tensor) -> int:
    return max(1, int((values > 0).sum(-1).max()))
