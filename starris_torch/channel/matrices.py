"""Correlation matrices as the library stores them, with what is computed once from each."""

import math
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel import factors
from starris_torch.tensors import abs2, memoized, tracks_gradient

T = TypeVar("T")


class _once(Generic[T]):
    """A cached property. What has autograd history is never kept: its graph serves one pass."""

    def __init__(self, build: Callable[[Any], T]) -> None:
        self.build, self.__doc__ = build, build.__doc__

    def __get__(self, correlation: "Correlation | None", owner: type) -> T:
        if correlation is None:
            return self  # type: ignore[return-value]
        if correlation.tracks_gradient:
            return self.build(correlation)
        return memoized(correlation.cache, self.build, lambda: self.build(correlation))


class Correlation:
    """Hermitian positive semidefinite matrices `[..., n, n]`, in double precision.

    `stored` is the one tensor that defines them: here, the matrices themselves.
    """

    def __init__(self, stored: Tensor) -> None:
        self.stored = stored
        self.size = stored.shape[-2]
        self.leading_shape = tuple(stored.shape[:-2])
        self.tracks_gradient = tracks_gradient(stored)
        self.cache: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        return type(self), (self.stored,)

    def __getitem__(self, cases: Tensor) -> "Correlation":
        return type(self)(self.stored[cases])

    def detach(self) -> "Correlation":
        return type(self)(self.stored.detach()) if self.tracks_gradient else self

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.leading_shape, self.size, self.size)

    @_once
    def matrix(self) -> Tensor:
        return self.stored

    @_once
    def diagonal(self) -> Tensor:
        return self.matrix.diagonal(dim1=-2, dim2=-1).real

    @_once
    def scale(self) -> Tensor:
        """The mean of the diagonal, `[...]`."""
        return self.diagonal.mean(-1)

    @property
    def unit(self) -> Tensor:
        """The matrices divided by their scale; a zero matrix stays zero."""
        if not self.tracks_gradient and bool((self.scale == 1).all()):
            return self.matrix
        return self.matrix / self._divisor[..., None, None]

    @_once
    def spectrum(self) -> Tensor:
        """Eigenvalues of `unit`, `[..., rank]`, without those that are null in every matrix."""
        return factors.nonzero_eigenvalues(self.unit)

    @_once
    def factor(self) -> Tensor:
        """F `[..., n, rank]`, with F Fᴴ = matrix."""
        return factors.from_eigenvectors(self.matrix)

    @_once
    def low_rank_factor(self) -> Tensor | None:
        """A factor that costs n · rank² to find; None unless the rank is low."""
        if self.size <= factors.SMALL or self.tracks_gradient:
            return None
        return factors.pivoted_cholesky(self.matrix, min(self.size // 4, limits.LOW_RANK))

    @_once
    def squared(self) -> Tensor:
        """C = |unit|², entry by entry."""
        return self.unit.abs().square()

    @_once
    def squared_sum(self) -> Tensor:
        """ΣC, `[...]`."""
        unit = self.unit.resolve_conj()
        parts = torch.view_as_real(unit).flatten(-3) if unit.is_complex() else unit.flatten(-2)
        return torch.linalg.vector_norm(parts, dim=-1).square()

    @_once
    def least_squared_eigenvalue(self) -> Tensor:
        """λ_min(C), or a number no larger, `[...]`."""
        return torch.linalg.eigvalsh(self.squared)[..., 0].clamp_min(0)

    @_once
    def concentration(self) -> Tensor:
        """log(ΣC / n): 0 when uncorrelated, log n for a single path."""
        return (self.squared_sum / self.size).clamp_min(1).log()

    @_once
    def middle_column(self) -> Tensor:
        """The column of `unit` at the centre of a square array; it rests on the size alone."""
        return self.column(self._middle).to(torch.complex128)

    @_once
    def with_neighbours(self) -> Tensor:
        """`[..., 4]`: the real and imaginary correlation of the centre with two neighbours."""
        places = [self._middle - 1, self._middle - math.isqrt(self.size)]
        return torch.view_as_real(self.middle_column[..., places].resolve_conj()).flatten(-2)

    def column(self, index: int) -> Tensor:
        """One column of `unit`, `[..., n]`."""
        return self.matrix[..., index] / self._divisor[..., None]

    @property
    def _middle(self) -> int:
        side = math.isqrt(self.size)
        return side // 2 * (side + 1)

    @property
    def _divisor(self) -> Tensor:
        return torch.where(self.scale > 0, self.scale, 1.0)


class FactoredCorrelation(Correlation):
    """F Fᴴ, stored as the complex F `[..., n, rank]`. The matrix is built only if asked for."""

    @_once
    def matrix(self) -> Tensor:
        limits.check_dense("a correlation", self.size)
        limits.check_array("the full correlation matrices", math.prod(self.shape))
        return self.stored @ self.stored.mH

    @_once
    def diagonal(self) -> Tensor:
        return abs2(self.stored).sum(-1)

    @_once
    def factor(self) -> Tensor:
        return self.stored

    @_once
    def low_rank_factor(self) -> Tensor | None:
        return self.stored

    @_once
    def squared_sum(self) -> Tensor:
        return abs2(self.stored.mH @ self.stored).sum((-2, -1)) / self._divisor.square()

    @_once
    def least_squared_eigenvalue(self) -> Tensor:
        return torch.zeros_like(self.scale)

    def column(self, index: int) -> Tensor:
        return (self.stored @ self.stored[..., index, None, :].mH)[..., 0] / self._divisor[
            ..., None
        ]


class PathCorrelation(FactoredCorrelation):
    """A factor whose columns are traced paths, each a response times the root of its power.

    The closed forms take it as Gaussian. Draws give each path a uniform phase instead.
    """


class GridCorrelation(Correlation):
    """The correlation of a regular grid, stored as one real value for each offset.

    That is `[2·rows − 1, 2·columns − 1]`, with offset zero, whose value is 1, in the middle.
    """

    def __init__(self, stored: Tensor) -> None:
        super().__init__(stored)
        self.rows, self.columns = ((length + 1) // 2 for length in stored.shape)
        self.size = self.rows * self.columns

    @_once
    def matrix(self) -> Tensor:
        limits.check_dense("R_ris", self.size)
        return expand_offsets(self.stored)

    @_once
    def diagonal(self) -> Tensor:
        return torch.ones(self.size, dtype=torch.float64)

    @_once
    def low_rank_factor(self) -> Tensor | None:
        return None

    @_once
    def squared_transform(self) -> Tensor:
        """Eigenvalues of the circulant that embeds C, laid out as `rfft2` gives them."""
        padded = torch.nn.functional.pad(self.stored.square(), (0, 1, 0, 1))
        return torch.fft.rfft2(padded.roll((1 - self.rows, 1 - self.columns), (0, 1))).real

    @property
    def wants_fft(self) -> bool:
        """Up to 256 elements, a matrix product is faster than the transforms."""
        return self.size > 256

    @_once
    def squared_sum(self) -> Tensor:
        down, across = (
            (count - torch.arange(1 - count, count).abs()).double()
            for count in (self.rows, self.columns)
        )
        return down @ self.stored.square() @ across

    @_once
    def least_squared_eigenvalue(self) -> Tensor:
        if not self.wants_fft:
            return super().least_squared_eigenvalue
        # C is a principal submatrix of the circulant, whose least eigenvalue is thus no larger.
        return self.squared_transform.min().clamp_min(0)

    def column(self, index: int) -> Tensor:
        row, column = divmod(index, self.columns)
        top, left = self.rows - 1 - row, self.columns - 1 - column
        return self.stored[top : top + self.rows, left : left + self.columns].flatten()


def expand_offsets(by_offset: Tensor) -> Tensor:
    """Full matrices `[..., N, N]` from values by (row, column) offset of element m from n."""
    height, width = by_offset.shape[-2:]
    rows, columns = (height + 1) // 2, (width + 1) // 2
    place = (torch.arange(rows)[:, None] * width + torch.arange(columns)).flatten()
    index = place[:, None] - place + (rows - 1) * width + columns - 1
    flat = by_offset.reshape(-1, height * width)
    full = flat.gather(1, index.flatten().expand(len(flat), -1))
    return full.view(*by_offset.shape[:-2], *index.shape)


def stacked_correlations(parts: list[Correlation]) -> Correlation:
    """A new leading axis. Factors are padded with zero columns to one rank."""
    kind = type(parts[0])
    if issubclass(kind, FactoredCorrelation) and all(type(part) is kind for part in parts):
        return kind(factors.stacked([part.stored for part in parts]))
    return Correlation(torch.stack([part.matrix for part in parts]))
