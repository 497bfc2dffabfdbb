"""How a design enters the rate: g_k = tr X_k and tr(X_k X_i), with X_k = Φ_k R_ris,k Φ_kᴴ R_ris.

Each class maps planes `[..., cases, 2, 2, N]` to g `[..., cases, K]`, the products
`[..., cases, K, K]` (None where the form needs none), and a hand-derived pullback that turns
derivatives with respect to those two into the gradient with respect to the planes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.matrices import Correlation, GridCorrelation
from starris_torch.channel.statistics import StatisticalCSI, correlations, membership
from starris_torch.surface import planes as pl
from starris_torch.tensors import CaseWise, times_matrix

Pullback = Callable[[Tensor, Tensor | None], Tensor]


def working(csi: StatisticalCSI, values: Tensor, axes: int) -> Tensor:
    """`values` in the working precision and device, with a case axis before its last `axes`."""
    dtype = csi.dtype.to_complex() if values.is_complex() else csi.dtype
    values = values.to(csi.device, dtype).contiguous()
    return values if values.ndim > axes else values[None]


class Moments(CaseWise):
    entries: int  # numbers in the largest temporary, for one design

    def __init__(self, csi: StatisticalCSI) -> None:
        self.member = working(csi, membership(csi.side), 2)
        self.side_index = [int(letter == "r") for letter in csi.side]

    def __call__(self, planes: Tensor) -> tuple[Tensor, Tensor | None, Pullback]:
        raise NotImplementedError


class SharedGains(Moments):
    """g_u = vᴴ C v for each side, with C = |R_ris|² real."""

    def __init__(self, csi: StatisticalCSI, surface: Correlation) -> None:
        super().__init__(csi)
        self.entries = 4 * surface.size
        self.grid = None
        if isinstance(surface, GridCorrelation) and surface.wants_fft:
            self.grid = (surface.rows, surface.columns)
            self.entries *= 4
            self.kernel = working(csi, surface.squared_transform, 2)
        else:
            self.kernel = working(csi, surface.squared, 2)

    def __call__(self, planes: Tensor) -> tuple[Tensor, None, Pullback]:
        image = self._times_kernel(planes)

        def pullback(d_gains: Tensor, _: Tensor | None) -> Tensor:
            return image * (2 * d_gains @ self.member[0].T)[..., None, None]

        return (planes * image).sum((-2, -1)) @ self.member[0], None, pullback

    def _times_kernel(self, planes: Tensor) -> Tensor:
        if self.grid is None:
            return times_matrix(planes.flatten(-3, -2), self.kernel).view_as(planes)
        rows, columns = self.grid
        padded = (2 * rows, 2 * columns)
        spectrum = torch.fft.rfft2(planes.unflatten(-1, self.grid), padded) * self.kernel[0]
        image: Tensor = torch.fft.irfft2(spectrum, padded)
        return image[..., :rows, :columns].flatten(-2)


class UserGains(Moments):
    """g_k = vᴴ C_k v for each user, with C_k = R_ris ∘ R_ris,kᵀ."""

    def __init__(self, csi: StatisticalCSI, surface: Correlation, users: Correlation) -> None:
        super().__init__(csi)
        self.entries = csi.num_users * surface.size**2
        kernels = surface.unit[..., None, :, :] * users.unit.conj()
        self.kernels = working(csi, kernels.to(torch.complex128), 3)

    def __call__(self, planes: Tensor) -> tuple[Tensor, None, Pullback]:
        own = planes[..., self.side_index, :, :]
        product = torch.einsum("bkmn,...bkn->...bkm", self.kernels, pl.as_complex(own))
        image = pl.from_complex(product)

        def pullback(d_gains: Tensor, _: Tensor | None) -> Tensor:
            weights = 2 * self.member[0] * d_gains[..., None, :]
            return (weights @ image.flatten(-2)).unflatten(-1, (2, -1))

        return (own * image).sum((-2, -1)), None, pullback


class ExactMoments(Moments):
    """Both moments from A_k = Φ_k R_ris,k Φ_kᴴ: g_k = ⟨A_k, R⟩ and tr(X_k X_i) = ⟨A_k, R A_i R⟩.

    A Hermitian matrix is packed into one real matrix, its real part (symmetric) plus its
    imaginary part (antisymmetric). Packing keeps inner products and commutes with a real R, so
    each side, or each user if they have their own correlations, costs two real products. The
    gradient needs no more, because R A_i R is the derivative.
    """

    def __init__(
        self, csi: StatisticalCSI, surface: Correlation, users: Correlation | None
    ) -> None:
        limits.check_exact(surface.size)
        super().__init__(csi)
        self.per_user = users is not None
        self.entries = (max(2, csi.num_users) if self.per_user else 2) * surface.size**2
        matrix = surface.unit[..., None, :, :]
        own = matrix if users is None else users.unit
        self.surface = working(csi, matrix, 3)
        packed = matrix.real + matrix.imag if matrix.is_complex() else matrix
        self.packed_surface = working(csi, packed.flatten(-2), 2)
        self.own_real = working(csi, own.real, 3)
        self.own_imaginary = working(csi, own.imag, 3) if own.is_complex() else None

    def __call__(self, planes: Tensor) -> tuple[Tensor, Tensor, Pullback]:
        own = planes[..., self.side_index, :, :] if self.per_user else planes
        real, imaginary = own.unbind(pl.PART)
        mixed = torch.stack((real + imaginary, imaginary - real), pl.PART)
        packed = self.own_real * (mixed.mT @ own)  # mixedᵀ · own is v vᴴ, packed
        if self.own_imaginary is not None:
            packed = torch.addcmul(packed, self.own_imaginary, own.mT @ mixed)
        sandwich = self._sandwich(packed).flatten(-2)
        flat = packed.flatten(-2)
        gains = times_matrix(flat, self.packed_surface.mT)[..., 0]
        products = flat @ sandwich.mT
        member = self.member[0]
        if not self.per_user:
            gains, products = gains @ member, member.T @ products @ member

        def pullback(d_gains: Tensor, d_products: Tensor | None) -> Tensor:
            assert d_products is not None
            if not self.per_user:
                d_gains, d_products = d_gains @ member.T, member @ d_products @ member.T
            d_packed = (d_products + d_products.mT) @ sandwich
            d_packed = d_packed.addcmul_(d_gains[..., None], self.packed_surface).view_as(packed)
            d_outer = d_packed * self.own_real
            d_own, d_mixed = mixed @ d_outer, own @ d_outer.mT
            if self.own_imaginary is not None:
                d_outer = d_packed.mul_(self.own_imaginary)
                d_own, d_mixed = d_own + mixed @ d_outer.mT, d_mixed + own @ d_outer
            d_own += d_mixed + pl.times_j(d_mixed)
            return (member @ d_own.flatten(-2)).unflatten(-1, (2, -1)) if self.per_user else d_own

        return gains, products, pullback

    def _sandwich(self, packed: Tensor) -> Tensor:
        """R A R, packed, from A packed."""
        surface = self.surface[0, 0] if len(self.surface) == 1 else self.surface
        right = packed.to(surface.dtype) @ surface
        # Expanding by hand keeps matmul from transposing the whole batch to fold it.
        product = surface.expand_as(right) @ right
        return product.real - product.imag.mT if product.is_complex() else product


def moments_for(csi: StatisticalCSI, exact: bool) -> Moments:
    surface, users = correlations(csi)["R_ris"], correlations(csi).get("R_ris_users")
    if exact:
        return ExactMoments(csi, surface, users)
    return SharedGains(csi, surface) if users is None else UserGains(csi, surface, users)
