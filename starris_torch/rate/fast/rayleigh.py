"""Both closed forms for Rayleigh fading, with hand-derived gradients: the paper's Lemma 2.

The chain is planes -> surface terms -> array terms -> interference T -> SINR. Each step gives its
value, in ordinary differentiable torch, and a pullback, which the solvers call instead of autograd.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from starris_torch.channel.scaling import normalized_gains
from starris_torch.channel.statistics import StatisticalCSI, to_working_precision
from starris_torch.rate.fast.array_terms import ArrayTerms, SharedArray, UserArrays, array_terms_of
from starris_torch.rate.fast.matched_bound import MatchedBound
from starris_torch.rate.fast.surface_terms import (
    FullRankTerms,
    LowRankTerms,
    SurfaceKernel,
    SurfaceTerms,
    surface_kernel_of,
)
from starris_torch.rate.prepared import Backward, Kernel
from starris_torch.surface.shares import served_together

# With fewer in the surface's products, casting costs what single precision would save.
_MANY_ENTRIES = 4096
# From the derivatives for T and tr Ψ to those for the array terms and for tr(X_k X_i).
_FromInterference = Callable[[Tensor, Tensor], tuple[ArrayTerms, Tensor | None]]


@dataclass(frozen=True)
class RayleighKernel(Kernel):
    surface: SurfaceKernel
    array: SharedArray | UserArrays
    cascade: Tensor  # b_k
    bound: MatchedBound
    identity: Tensor  # [1, K, K]
    others: Tensor  # together, less the identity
    is_exact: bool
    is_coarse: bool = False

    @classmethod
    def paper(cls, csi: StatisticalCSI, protocol: str) -> Self:
        # Proposition 1 as printed radiates ρ/K.
        noise = csi.num_users * normalized_gains(csi).downlink_noise
        return cls._of(csi, protocol, noise, is_exact=False, uplink=False)

    @classmethod
    def exact(cls, csi: StatisticalCSI, protocol: str, uplink: bool) -> Self:
        noise = (
            normalized_gains(csi).uplink_noise if uplink else normalized_gains(csi).downlink_noise
        )
        return cls._of(csi, protocol, noise, is_exact=True, uplink=uplink)

    @classmethod
    def _of(
        cls, csi: StatisticalCSI, protocol: str, noise: Tensor, is_exact: bool, uplink: bool
    ) -> Self:
        surface, array = surface_kernel_of(csi, with_products=is_exact), array_terms_of(csi)
        together = to_working_precision(csi, served_together(csi.side, protocol), 2)
        identity = to_working_precision(csi, torch.eye(csi.num_users), 2)
        return cls(
            entries=max(surface.entries, array.entries, csi.num_users**2),
            surface=surface,
            array=array,
            cascade=to_working_precision(csi, normalized_gains(csi).cascade, 1),
            bound=MatchedBound(
                to_working_precision(csi, noise, 1), together, uplink, protocol == "ts"
            ),
            identity=identity,
            others=together - identity,
            is_exact=is_exact,
        )

    @property
    def resolution(self) -> float:
        """Under `exact`, going on to 1e-7 takes twice as long, and gains 0.001%."""
        return 1e-6 if self.is_exact else super().resolution

    def coarse(self) -> Self | None:
        is_heavy = isinstance(self.surface, FullRankTerms | LowRankTerms)
        if self.is_coarse or not is_heavy or self.surface.entries < _MANY_ENTRIES:
            return None
        return replace(self, surface=self.surface.to_single(), is_coarse=True)

    def sinr(self, re_im: Tensor, shares: Tensor | None) -> Tensor:
        return self.sinr_of_terms(self._surface_terms(re_im)[0], shares)[0]

    def estimate_power(self, re_im: Tensor) -> Tensor:
        return self._array_terms(self._surface_terms(re_im)[0].g)[0].tr_Psi

    def sinr_and_backward(self, re_im: Tensor, shares: Tensor | None) -> tuple[Tensor, Backward]:
        terms, to_re_im = self._surface_terms(re_im)
        sinr, to_terms = self.sinr_of_terms(terms, shares)

        def backward(d_sinr: Tensor) -> tuple[Tensor, Tensor]:
            d_terms, d_shares = to_terms(d_sinr)
            return to_re_im(d_terms), d_shares

        return sinr, backward

    def sinr_of_terms(
        self, surface: SurfaceTerms, shares: Tensor | None = None
    ) -> tuple[Tensor, Callable[[Tensor], tuple[SurfaceTerms, Tensor]]]:
        array, to_cascade = self._array_terms(surface.g)
        interference = self._exact_interference if self.is_exact else self._paper_interference
        T, to_array = interference(array, surface)
        sinr, to_T = self.bound(T, array.tr_Psi, shares)

        def backward(d_sinr: Tensor) -> tuple[SurfaceTerms, Tensor]:
            d_T, d_tr_Psi, d_shares = to_T(d_sinr)
            d_array, d_tr_XX = to_array(d_T, d_tr_Psi)
            return SurfaceTerms(self.cascade * to_cascade(d_array), d_tr_XX), d_shares

        return sinr, backward

    def _surface_terms(
        self, re_im: Tensor
    ) -> tuple[SurfaceTerms, Callable[[SurfaceTerms], Tensor]]:
        if not self.is_coarse:
            return self.surface(re_im)
        terms, backward = self.surface(re_im.float())
        return terms.to(re_im.dtype), lambda d: backward(d.to(torch.float32)).to(re_im.dtype)

    def _array_terms(self, g: Tensor) -> tuple[ArrayTerms, Callable[[ArrayTerms], Tensor]]:
        # Rounding can leave a nulled gain just below zero.
        return self.array(self.cascade * g.clamp_min(0))

    def _paper_interference(
        self, array: ArrayTerms, surface: SurfaceTerms
    ) -> tuple[Tensor, _FromInterference]:
        T = torch.addcmul(array.tr_RkPsi * self.others, self.identity, array.e_tr_WPsi[..., None])

        def backward(d_T: Tensor, d_tr_Psi: Tensor) -> tuple[ArrayTerms, None]:
            zero, d_own = torch.zeros_like(d_tr_Psi), d_T.diagonal(dim1=-2, dim2=-1)
            return ArrayTerms(d_tr_Psi, d_T * self.others, d_own, zero, zero), None

        return T, backward

    def _exact_interference(
        self, array: ArrayTerms, surface: SurfaceTerms
    ) -> tuple[Tensor, _FromInterference]:
        tr_XX = surface.tr_XX
        assert tr_XX is not None
        bb = self.cascade[..., :, None] * self.cascade[..., None, :]
        array_part = array.tr_WR.square()[..., None, :] + torch.diag_embed(array.tr_WRWR)
        T = (array.tr_RkPsi + bb * tr_XX * array_part) * self.bound.together

        def backward(d_T: Tensor, d_tr_Psi: Tensor) -> tuple[ArrayTerms, Tensor]:
            d_T = d_T * self.bound.together
            d_array_part = d_T * bb * tr_XX
            d_array = ArrayTerms(
                tr_Psi=d_tr_Psi,
                tr_RkPsi=d_T,
                e_tr_WPsi=torch.zeros_like(d_tr_Psi),
                tr_WR=2 * array.tr_WR * d_array_part.sum(-2),
                tr_WRWR=d_array_part.diagonal(dim1=-2, dim2=-1),
            )
            return d_array, d_T * bb * array_part

        return T, backward
