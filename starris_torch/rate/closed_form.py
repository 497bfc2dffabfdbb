"""The two closed forms of the SINR under maximum-ratio precoding, with their gradients.

    SINR_k = η_k (tr Ψ_k)² / (Σ_i η_i T_ki + n),   η_k = s_k / tr Ψ_k

docs/model.md derives T and n for each form. The forward pass is ordinary differentiable torch;
the solvers use the pullback that comes with it instead, and never call autograd.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.scaling import prelog, scaled
from starris_torch.channel.statistics import StatisticalCSI, correlations, derived
from starris_torch.errors import check_choice
from starris_torch.rate.array_terms import ArrayTerms, SharedArray, UserArrays
from starris_torch.rate.moments import moments_for, working
from starris_torch.surface.shares import served_together
from starris_torch.tensors import CaseWise, reciprocal_or_zero

FORMS = ("paper", "exact")


class Rates(NamedTuple):
    """Per user, `[..., cases, K]`. `se` is in bit/s/Hz, before any time share."""

    sinr: Tensor
    se: Tensor
    estimate_power: Tensor


class MomentSlopes(NamedTuple):
    gains: Tensor
    products: Tensor | None
    shares: Tensor


class RateModel(CaseWise):
    """One form of the rate for a batch of cases, with everything fixed computed once."""

    def __init__(self, csi: StatisticalCSI, form: str, protocol: str) -> None:
        check_choice("sinr", form, FORMS)
        self.moments = moments_for(csi, exact=form == "exact")
        gains = scaled(csi)
        array = UserArrays if "R_bs_users" in correlations(csi) else SharedArray
        self.array = array(csi, gains)
        self.entries = max(self.moments.entries, self.array.entries, csi.num_users**2)
        self.cascade = working(csi, gains.cascade, 1)
        # Proposition 1 as printed radiates ρ/K.
        self.noise = working(csi, gains.noise * (csi.num_users if form == "paper" else 1), 1)
        self.bits_per_nat = working(csi, prelog(csi)[..., None] / math.log(2), 1)
        self.has_channel = working(csi, (gains.direct + gains.cascade > 0).double(), 1)
        self.together = working(csi, served_together(csi.side, protocol), 2)
        self.in_turns = protocol == "ts"
        self.identity = working(csi, torch.eye(csi.num_users), 2)
        self.others = self.together - self.identity

    def __call__(
        self, planes: Tensor, shares: Tensor | None = None
    ) -> tuple[Rates, Callable[[Tensor], tuple[Tensor, Tensor]]]:
        """The rates, and a pullback from ∂/∂se to the gradients for planes and power shares."""
        gains, products, to_planes = self.moments(planes)
        rates, to_moments = self.from_moments(gains, products, shares)

        def pullback(d_se: Tensor) -> tuple[Tensor, Tensor]:
            slopes = to_moments(d_se)
            return to_planes(slopes.gains, slopes.products), slopes.shares

        return rates, pullback

    def from_moments(
        self, gains: Tensor, products: Tensor | None = None, shares: Tensor | None = None
    ) -> tuple[Rates, Callable[[Tensor], MomentSlopes]]:
        """The same from g_k; with the products tr(X_k X_i) it is `exact`, without, `paper`."""
        # Rounding can leave a nulled gain just below zero.
        terms, to_cascade = self.array(self.cascade * gains.clamp_min(0))
        estimate = terms.estimate
        if products is None:
            leakage = torch.addcmul(
                terms.overlap * self.others, self.identity, terms.error.unsqueeze(-1)
            )
        else:
            both = self.cascade[..., :, None] * self.cascade[..., None, :]
            shape = terms.through.square()[..., None, :] + torch.diag_embed(terms.through_twice)
            leakage = (terms.overlap + both * products * shape) * self.together
        per_share = reciprocal_or_zero(self._group_total(estimate) if shares is None else estimate)
        eta = per_share if shares is None else shares * per_share
        interference = (leakage * eta.unsqueeze(-2)).sum(-1) + self.noise
        power = eta * estimate
        signal = power * estimate
        sinr = signal / interference

        def pullback(d_se: Tensor) -> MomentSlopes:
            # (∇S − SINR·∇I)/(S + I): the quotient rule's I² would overflow float32.
            d_signal = d_se * self.bits_per_nat / (signal + interference)
            d_interference = (-d_signal * sinr).unsqueeze(-1)
            d_eta = d_signal * estimate * estimate + (d_interference * leakage).sum(-2)
            d_log_eta = d_eta * eta
            if shares is None:
                d_log_eta = self._group_total(d_log_eta)
            d_estimate = 2 * d_signal * power - d_log_eta * per_share
            d_leakage = d_interference * eta.unsqueeze(-2)
            nothing, d_products = torch.zeros_like(estimate), None
            if products is None:
                d_error = d_leakage.diagonal(dim1=-2, dim2=-1)
                d_terms = ArrayTerms(d_estimate, d_leakage * self.others, d_error, nothing, nothing)
            else:
                d_leakage = d_leakage * self.together
                d_products, d_shape = d_leakage * both * shape, d_leakage * both * products
                d_through = 2 * terms.through * d_shape.sum(-2)
                d_twice = d_shape.diagonal(dim1=-2, dim2=-1)
                d_terms = ArrayTerms(d_estimate, d_leakage, nothing, d_through, d_twice)
            return MomentSlopes(self.cascade * to_cascade(d_terms), d_products, d_eta * per_share)

        return Rates(sinr, self.bits_per_nat * torch.log1p(sinr), estimate), pullback

    def _group_total(self, values: Tensor) -> Tensor:
        """For each user, the sum over those served with it."""
        if self.in_turns:
            return values @ self.together[0]
        return values.sum(-1, keepdim=True).expand_as(values)


def rate_model(csi: StatisticalCSI, form: str, protocol: str) -> RateModel:
    """The model of these statistics, built on first use and kept with them."""
    return derived(csi, (form, protocol == "ts"), lambda: RateModel(csi, form, protocol))
