"""Both closed forms for Rayleigh fading, with hand-derived gradients: the paper's Lemma 2.

The chain is planes -> surface terms -> array terms -> interference T -> SINR. Each step gives its
value, in ordinary differentiable torch, and a pullback, which the solvers call instead of autograd.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from starris_torch.channel.scaling import scaled
from starris_torch.channel.statistics import StatisticalCSI, working
from starris_torch.rate.fast.array_terms import ArrayTerms, SharedArray, UserArrays, array_terms_of
from starris_torch.rate.fast.surface_terms import SurfaceKernel, SurfaceTerms, surface_kernel_of
from starris_torch.rate.prepared import PreparedRate, Pullback
from starris_torch.surface.shares import served_together
from starris_torch.tensors import reciprocal_or_zero

# From the derivatives for T and tr Ψ to those for the array terms and for tr(X_k X_i).
_FromInterference = Callable[[Tensor, Tensor], tuple[ArrayTerms, Tensor | None]]
# From the derivatives for the SINRs to those for T, tr Ψ and the power shares.
_FromSinr = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True)
class RayleighRate(PreparedRate):
    surface: SurfaceKernel
    array: SharedArray | UserArrays
    cascade: Tensor  # b_k
    noise: Tensor
    together: Tensor  # [1, K, K]
    identity: Tensor
    others: Tensor  # together, less the identity
    is_exact: bool
    uplink: bool
    in_turns: bool

    @classmethod
    def paper(cls, csi: StatisticalCSI, protocol: str) -> Self:
        # Proposition 1 as printed radiates ρ/K.
        noise = csi.num_users * scaled(csi).downlink_noise
        return cls._of(csi, protocol, noise, is_exact=False, uplink=False)

    @classmethod
    def exact(cls, csi: StatisticalCSI, protocol: str, uplink: bool) -> Self:
        noise = scaled(csi).uplink_noise if uplink else scaled(csi).downlink_noise
        return cls._of(csi, protocol, noise, is_exact=True, uplink=uplink)

    @classmethod
    def _of(
        cls, csi: StatisticalCSI, protocol: str, noise: Tensor, is_exact: bool, uplink: bool
    ) -> Self:
        surface, array = surface_kernel_of(csi, with_products=is_exact), array_terms_of(csi)
        together = working(csi, served_together(csi.side, protocol), 2)
        identity = working(csi, torch.eye(csi.num_users), 2)
        return cls(
            entries=max(surface.entries, array.entries, csi.num_users**2),
            surface=surface,
            array=array,
            cascade=working(csi, scaled(csi).cascade, 1),
            noise=working(csi, noise, 1),
            together=together,
            identity=identity,
            others=together - identity,
            is_exact=is_exact,
            uplink=uplink,
            in_turns=protocol == "ts",
        )

    def sinr(self, planes: Tensor, shares: Tensor | None) -> Tensor:
        return self.sinr_of_terms(self.surface(planes)[0], shares)[0]

    def estimate_power(self, planes: Tensor) -> Tensor:
        return self._array_terms(self.surface(planes)[0].g)[0].tr_Psi

    def sinr_and_pullback(self, planes: Tensor, shares: Tensor | None) -> tuple[Tensor, Pullback]:
        terms, to_planes = self.surface(planes)
        sinr, to_terms = self.sinr_of_terms(terms, shares)

        def pullback(d_sinr: Tensor) -> tuple[Tensor, Tensor]:
            d_terms, d_shares = to_terms(d_sinr)
            return to_planes(d_terms), d_shares

        return sinr, pullback

    def sinr_of_terms(
        self, surface: SurfaceTerms, shares: Tensor | None = None
    ) -> tuple[Tensor, Callable[[Tensor], tuple[SurfaceTerms, Tensor]]]:
        array, to_cascade = self._array_terms(surface.g)
        interference = self._exact_interference if self.is_exact else self._paper_interference
        T, to_array = interference(array, surface)
        sinr, to_T = (self._uplink if self.uplink else self._downlink)(T, array.tr_Psi, shares)

        def pullback(d_sinr: Tensor) -> tuple[SurfaceTerms, Tensor]:
            d_T, d_tr_Psi, d_shares = to_T(d_sinr)
            d_array, d_tr_XX = to_array(d_T, d_tr_Psi)
            return SurfaceTerms(self.cascade * to_cascade(d_array), d_tr_XX), d_shares

        return sinr, pullback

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
        T = (array.tr_RkPsi + bb * tr_XX * array_part) * self.together

        def backward(d_T: Tensor, d_tr_Psi: Tensor) -> tuple[ArrayTerms, Tensor]:
            d_T = d_T * self.together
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

    def _downlink(
        self, T: Tensor, tr_Psi: Tensor, shares: Tensor | None
    ) -> tuple[Tensor, _FromSinr]:
        per_share = reciprocal_or_zero(self._group_total(tr_Psi) if shares is None else tr_Psi)
        eta = per_share if shares is None else shares * per_share
        interference = (T * eta.unsqueeze(-2)).sum(-1) + self.noise
        radiated = eta * tr_Psi
        sinr = radiated * tr_Psi / interference

        def backward(d_sinr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            # (∇S − SINR·∇I)/I: the quotient rule's I² would overflow float32.
            d_signal = d_sinr / interference
            d_interference = (-d_signal * sinr).unsqueeze(-1)
            d_eta = d_signal * tr_Psi * tr_Psi + (d_interference * T).sum(-2)
            d_log_eta = d_eta * eta
            if shares is None:
                d_log_eta = self._group_total(d_log_eta)
            d_tr_Psi = 2 * d_signal * radiated - d_log_eta * per_share
            return d_interference * eta.unsqueeze(-2), d_tr_Psi, d_eta * per_share

        return sinr, backward

    def _uplink(self, T: Tensor, tr_Psi: Tensor, shares: Tensor | None) -> tuple[Tensor, _FromSinr]:
        p = torch.ones_like(tr_Psi) if shares is None else shares
        per_beam = reciprocal_or_zero(tr_Psi)
        interference = (p.unsqueeze(-1) * T).sum(-2) * per_beam
        sinr = p * tr_Psi / (interference + self.noise)

        def backward(d_sinr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            d_signal = d_sinr / (interference + self.noise)
            d_sum = -d_signal * sinr * per_beam
            d_p = d_signal * tr_Psi + (T * d_sum.unsqueeze(-2)).sum(-1)
            return p.unsqueeze(-1) * d_sum.unsqueeze(-2), d_signal * p - d_sum * interference, d_p

        return sinr, backward

    def _group_total(self, values: Tensor) -> Tensor:
        """For each user, the sum over those served with it."""
        if self.in_turns:
            return values @ self.together[0]
        return values.sum(-1, keepdim=True).expand_as(values)
