"""The terms through which a design enters the Rayleigh-fading SINR, with hand-derived gradients.

With X_k = Φ_k R_ris,k Φ_kᴴ R_ris, as in rate/rayleigh_model.py, they are

    g_k = tr X_k      the surface's gain, which is the trace in the paper's (5)
    tr(X_k X_i)       which only T_ki in `exact_sinr` of rate/exact.py needs

Here the correlations are scaled to a mean diagonal of 1. The other symbols are defined in
channel/__init__.py. Four kernels compute the same terms, each for one structure of the
correlations.

A kernel takes `re_im` `[..., cases, 2, 2, N]`, the real and imaginary parts of each side's
coefficients v (see surface/coefficients.py). It returns SurfaceTerms and a backward pass. The
backward pass takes an objective's derivatives with respect to the SurfaceTerms, and returns its
gradient with respect to `re_im`. A name `d_X` is the objective's derivative with respect to X.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.matrices import Correlation, FactoredCorrelation, GridCorrelation
from starris_torch.channel.statistics import (
    StatisticalCSI,
    correlation,
    has_variable,
    side_index,
    side_matrix,
    sum_by_side,
    to_working_precision,
)
from starris_torch.channel.subspace import has_low_rank
from starris_torch.surface import coefficients as cf
from starris_torch.tensors import (
    Batched,
    abs2,
    reciprocal_or_zero,
    stack_times_matrix,
    times_matrix,
)


class SurfaceTerms(NamedTuple):
    g: Tensor  # g_k, [..., cases, K]
    tr_XX: Tensor | None  # tr(X_k X_i), [..., cases, K, K]; None unless the exact form asks for it

    def to(self, dtype: torch.dtype) -> "SurfaceTerms":
        return SurfaceTerms(self.g.to(dtype), None if self.tr_XX is None else self.tr_XX.to(dtype))


Backward = Callable[[SurfaceTerms], Tensor]


@dataclass(frozen=True)
class SurfaceKernel(Batched, ABC):
    """Maps `re_im` to SurfaceTerms and their backward pass."""

    entries: int  # the size of the largest temporary tensor, for one design
    on_side: Tensor  # [1, 2, K]: 1 where user k is on that side
    side_index: list[int]

    @abstractmethod
    def __call__(self, re_im: Tensor) -> tuple[SurfaceTerms, Backward]: ...


@dataclass(frozen=True)
class SharedGains(SurfaceKernel):
    """Computes g = vᴴ C v once for each side, when all users share R_ris.

    C = |R_ris|² entry by entry, and the gradient of g is 2 C v. On a regular grid, C v is a
    two-dimensional convolution, which a large surface computes by FFT.
    """

    C: Tensor  # [cases, N, N], or with `grid` its `GridCorrelation.squared_transform`
    grid: tuple[int, int] | None  # (rows, columns) if the FFT is used

    def __call__(self, re_im: Tensor) -> tuple[SurfaceTerms, Backward]:
        Cv = self._times_C(re_im)

        def backward(d: SurfaceTerms) -> Tensor:
            return Cv * (2 * d.g @ self.on_side[0].T)[..., None, None]

        return SurfaceTerms((re_im * Cv).sum((-2, -1)) @ self.on_side[0], None), backward

    def _times_C(self, re_im: Tensor) -> Tensor:
        if self.grid is None:
            return times_matrix(re_im.flatten(-3, -2), self.C).view_as(re_im)
        rows, columns = self.grid
        padded = (2 * rows, 2 * columns)
        spectrum = torch.fft.rfft2(re_im.unflatten(-1, self.grid), padded) * self.C[0]
        image: Tensor = torch.fft.irfft2(spectrum, padded)
        return image[..., :rows, :columns].flatten(-2)


@dataclass(frozen=True)
class UserGains(SurfaceKernel):
    """Computes g_k = vᴴ C_k v for each user, when users have their own R_ris,k.

    C_k = R_ris ∘ R_ris,kᵀ is an entrywise product, and the gradient of g_k is 2 C_k v.
    """

    C: Tensor  # [cases, K, N, N]

    def __call__(self, re_im: Tensor) -> tuple[SurfaceTerms, Backward]:
        v = re_im[..., self.side_index, :, :]
        Cv = cf.from_complex(torch.einsum("bkmn,...bkn->...bkm", self.C, cf.as_complex(v)))

        def backward(d: SurfaceTerms) -> Tensor:
            return sum_by_side(self.on_side[0], 2 * d.g[..., None, None] * Cv, 2)

        return SurfaceTerms((v * Cv).sum((-2, -1)), None), backward


@dataclass(frozen=True)
class FullRankTerms(SurfaceKernel):
    """Computes both terms from N×N matrices. With R = R_ris and A_k = Φ_k R_ris,k Φ_kᴴ,

        g_k = tr(A_k R)      tr(X_k X_i) = tr(A_k · R A_i R)

    Each Hermitian matrix H is packed into the real matrix Re H + Im H. No information is lost,
    because the first part is symmetric and the second antisymmetric. The trace of a product of two
    Hermitian matrices is the dot product of their packed forms. If R is real, R A R is computed
    directly on the packed A, in two real matrix products. The backward pass needs no further N×N×N
    product, because the derivatives with respect to A_k are R and R A_i R.
    """

    per_user: bool  # whether there is an A_k for each user, or only one for each side
    R: Tensor  # [cases, 1, N, N]
    packed_R: Tensor  # [cases, 1, N²]
    own_real: Tensor  # Re R_ris,k, [cases, K or 1, N, N]
    own_imaginary: Tensor | None  # Im R_ris,k; None if it is real

    def __call__(self, re_im: Tensor) -> tuple[SurfaceTerms, Backward]:
        v = re_im[..., self.side_index, :, :] if self.per_user else re_im
        real, imaginary = v.unbind(cf.RE_IM_AXIS)
        mixed = torch.stack((real + imaginary, imaginary - real), cf.RE_IM_AXIS)
        A = self.own_real * (mixed.mT @ v)  # mixedᵀ · v is the packed form of v vᴴ
        if self.own_imaginary is not None:
            A = torch.addcmul(A, self.own_imaginary, v.mT @ mixed)
        RAR = self._between_Rs(A).flatten(-2)
        g = times_matrix(A.flatten(-2), self.packed_R.mT)[..., 0]
        tr_XX = A.flatten(-2) @ RAR.mT
        on_side = self.on_side[0]
        if not self.per_user:
            g, tr_XX = g @ on_side, on_side.T @ tr_XX @ on_side

        def backward(d: SurfaceTerms) -> Tensor:
            d_g, d_XX = d
            assert d_XX is not None
            if not self.per_user:
                d_g, d_XX = d_g @ on_side.T, on_side @ d_XX @ on_side.T
            d_A = ((d_XX + d_XX.mT) @ RAR).addcmul_(d_g[..., None], self.packed_R).view_as(A)
            d_outer = d_A * self.own_real
            d_v, d_mixed = mixed @ d_outer, v @ d_outer.mT
            if self.own_imaginary is not None:
                d_outer = d_A.mul_(self.own_imaginary)
                d_v, d_mixed = d_v + mixed @ d_outer.mT, d_mixed + v @ d_outer
            d_v += d_mixed + cf.times_j(d_mixed)
            return sum_by_side(on_side, d_v, 2) if self.per_user else d_v

        return SurfaceTerms(g, tr_XX), backward

    def _between_Rs(self, packed: Tensor) -> Tensor:
        """Return the packed form of R A R from the packed form of A."""
        R = self.R[0, 0] if len(self.R) == 1 else self.R
        right = packed.to(R.dtype) @ R
        # Without the expansion, matmul would transpose and copy the whole batch.
        product = R.expand_as(right) @ right
        return product.real - product.imag.mT if product.is_complex() else product


@dataclass(frozen=True)
class LowRankTerms(SurfaceKernel):
    """Computes both terms from low-rank factors, R_ris = L Lᴴ and R_ris,k = F_k F_kᴴ.

    L has r columns and F_k has u. With the r×u matrix Y_k = Lᴴ Φ_k F_k,

        g_k = tr(Y_k Y_kᴴ)      tr(X_k X_i) = tr(Y_k Y_kᴴ Y_i Y_iᴴ)

    The variable `Y` holds the transpose of Y_k.
    """

    conjugate_L: Tensor  # [cases, N, r]
    transposed_F: Tensor  # [cases, K, u, N]
    with_products: bool  # whether tr(X_k X_i) is computed

    def __call__(self, re_im: Tensor) -> tuple[SurfaceTerms, Backward]:
        rows = cf.as_complex(re_im)[..., self.side_index, None, :] * self.transposed_F
        Y = stack_times_matrix(rows, self.conjugate_L)
        YY = (Y.mH @ Y).flatten(-2) if self.with_products else None
        tr_XX = None if YY is None else (YY @ YY.mH).real

        def backward(d: SurfaceTerms) -> Tensor:
            d_Y = d.g[..., None, None] * Y
            if YY is not None and d.tr_XX is not None:
                d_YY = (d.tr_XX + d.tr_XX.mT).to(YY.dtype) @ YY
                d_Y = d_Y + Y @ d_YY.unflatten(-1, (Y.shape[-1], -1))
            d_rows = stack_times_matrix(d_Y, self.conjugate_L.mH)
            d_v = 2 * (d_rows * self.transposed_F.conj()).sum(-2)
            return sum_by_side(self.on_side[0], cf.from_complex(d_v), 2)

        return SurfaceTerms(abs2(Y).sum((-2, -1)), tr_XX), backward


def surface_kernel_of(csi: StatisticalCSI, with_products: bool) -> SurfaceKernel:
    """Build the kernel that suits these statistics. `with_products` asks for tr(X_k X_i) too."""
    surface, own = correlation(csi, "R_ris"), correlation(csi, "R_ris_users")
    per_user, size = has_variable(csi, "R_ris_users"), csi.num_elements
    sides = (to_working_precision(csi, side_matrix(csi.side), 2), side_index(csi.side))

    def by_user(values: Tensor) -> Tensor:
        return values if per_user else values[..., None, :, :]

    factored = isinstance(surface, FactoredCorrelation)
    if (with_products or per_user or factored) and has_low_rank(csi):
        L, F = _unit_factor(surface), by_user(_unit_factor(own))
        entries = 2 * csi.num_users * max(size, L.shape[-1]) * max(L.shape[-1], F.shape[-1])
        conjugate_L = to_working_precision(csi, L.conj().resolve_conj(), 2)
        transposed_F = to_working_precision(csi, F.mT, 3)
        return LowRankTerms(entries, *sides, conjugate_L, transposed_F, with_products)
    if with_products:
        limits.check_full_rank(size)
        R, R_k = surface.unit[..., None, :, :], by_user(own.unit)
        packed_R = R.real + R.imag if R.is_complex() else R
        return FullRankTerms(
            (max(2, csi.num_users) if per_user else 2) * size**2,
            *sides,
            per_user=per_user,
            R=to_working_precision(csi, R, 3),
            packed_R=to_working_precision(csi, packed_R.flatten(-2), 2),
            own_real=to_working_precision(csi, R_k.real, 3),
            own_imaginary=to_working_precision(csi, R_k.imag, 3) if R_k.is_complex() else None,
        )
    if per_user:
        C = (surface.unit[..., None, :, :] * own.unit.conj()).to(torch.complex128)
        return UserGains(csi.num_users * size**2, *sides, to_working_precision(csi, C, 3))
    if isinstance(surface, GridCorrelation) and surface.prefers_fft:
        transform = to_working_precision(csi, surface.squared_transform, 2)
        return SharedGains(16 * size, *sides, transform, (surface.rows, surface.columns))
    return SharedGains(4 * size, *sides, to_working_precision(csi, surface.squared, 2), None)


def _unit_factor(matrices: Correlation) -> Tensor:
    """Return the low-rank factor of the matrices scaled to a mean diagonal of 1."""
    assert matrices.low_rank_factor is not None
    inverse_root = reciprocal_or_zero(matrices.scale.clamp_min(1e-300).sqrt())
    return matrices.low_rank_factor * inverse_root[..., None, None]
