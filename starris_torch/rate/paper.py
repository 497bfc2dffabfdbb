"""The paper's Proposition 1, as printed."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from starris_torch.channel.scaling import pilot_noise
from starris_torch.channel.statistics import (
    StatisticalCSI,
    beyond_the_paper,
    cached,
    check_statistics,
)
from starris_torch.errors import InputError
from starris_torch.rate.bound import BeamMoments, plain_bound
from starris_torch.rate.fast.rayleigh import RayleighKernel
from starris_torch.rate.prepared import LibraryRate
from starris_torch.rate.rayleigh_model import (
    needs_plain_formula,
    rayleigh_model,
    traces_of_products,
)
from starris_torch.surface.design import Design
from starris_torch.tensors import real_trace


def paper_sinr(csi: StatisticalCSI, design: Design) -> Tensor:
    """Proposition 1. At the paper's equal power it is (18), γ_k = S_k / I_k, with

    S_k = tr²Ψ_k                                                  (19)
    I_k = Σ_i tr(R_k Ψ_i) − tr Ψ_k² + (K σ²/ρ) Σ_i tr Ψ_i         (20)
    """
    _, _, R, W, Psi = rayleigh_model(csi, design)
    K, e = csi.num_users, pilot_noise(csi)[..., None]
    tr_Psi = real_trace(Psi)

    S = tr_Psi.square()
    # R_k − Ψ_k = e W_k, which keeps the digits that the difference in (20) would lose.
    own = e * real_trace(W @ Psi)  # tr(R_k Ψ_k) − tr Ψ_k²
    T = traces_of_products(R, Psi) * (1 - torch.eye(K)) + torch.diag_embed(own)
    return plain_bound(csi, design, BeamMoments(S, T, tr_Psi, tr_Psi), False, noise_factor=K)


@dataclass(frozen=True)
class PaperRate(LibraryRate):
    """The paper's closed form of the downlink SINR under maximum ratio, its Proposition 1.

        SINR_k = tr²Ψ_k / (Σ_i tr(R_k Ψ_i) − tr Ψ_k² + (K σ²/ρ) Σ_i tr Ψ_i)

    It is an approximation, for Rayleigh fading and orthogonal pilots only. Calling it with
    statistics and a design gives linear SINRs `[..., K]`.

    >>> csi = st.load("paper")
    >>> st.PaperRate()(csi, st.solve(csi).design).shape
    torch.Size([4])
    """

    uplink: ClassVar[bool] = False  # type: ignore[misc]

    def __call__(self, csi: StatisticalCSI, design: Design) -> Tensor:
        check_statistics(csi)
        check_described(csi)
        return (paper_sinr if needs_plain_formula(csi) else super().__call__)(csi, design)

    def _prepare(self, csi: StatisticalCSI, protocol: str) -> RayleighKernel:
        check_described(csi)
        return cached(csi, (self, protocol == "ts"), lambda: RayleighKernel.paper(csi, protocol))


def check_described(csi: StatisticalCSI) -> None:
    if feature := beyond_the_paper(csi):
        raise InputError(
            f"the paper form is for Rayleigh fading with orthogonal pilots, but these statistics "
            f"have {feature}; use exact"
        )
