"""The exact SINR under maximum ratio: the paper's system with no term dropped, and beyond it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from starris_torch.channel.statistics import (
    StatisticalCSI,
    beyond_the_paper,
    cached,
    check_statistics,
)
from starris_torch.rate.bound import BeamMoments, plain_bound
from starris_torch.rate.fast.rayleigh import RayleighKernel
from starris_torch.rate.fast.rician import rician_kernel
from starris_torch.rate.prepared import Kernel, LibraryRate
from starris_torch.rate.rayleigh_model import (
    needs_plain_formula,
    rayleigh_model,
    traces_of_products,
)
from starris_torch.rate.rician import rician_sinr
from starris_torch.surface.design import Design
from starris_torch.tensors import abs2, real_trace, trace


def exact_sinr(csi: StatisticalCSI, design: Design, uplink: bool = False) -> Tensor:
    """The paper's (15) to (17) for Rayleigh fading and orthogonal pilots, with S_k = tr²Ψ_k and

    T_ki = tr(R_k Ψ_i) + b_k b_i tr(X_k X_i) |tr(W_i R_bs)|²
                       + [i = k] b_k² tr(X_k²) tr(W_k R_bs W_kᴴ R_bs)
    """
    R_bs, X, R, W, Psi = rayleigh_model(csi, design)
    bX = csi.gain_cascade[..., None, None] * X
    tr_Psi = real_trace(Psi)

    shared_G = traces_of_products(bX, bX) * abs2(trace(W @ R_bs))[..., None, :]
    own_q = real_trace(bX @ bX) * real_trace(W @ R_bs @ W.mH @ R_bs)
    T = traces_of_products(R, Psi) + shared_G + torch.diag_embed(own_q)
    return plain_bound(csi, design, BeamMoments(tr_Psi.square(), T, tr_Psi, tr_Psi), uplink)


@dataclass(frozen=True)
class ExactRate(LibraryRate):
    """The use-and-then-forget SINR under maximum ratio, in exact closed form.

        SINR_k = η_k |E h_kᴴĥ_k|² / (Σ_i η_i E|h_kᴴĥ_i|² − η_k |E h_kᴴĥ_k|² + σ²/ρ)

    It holds with lines of sight and shared pilots, and on the uplink with `uplink=True`. Calling
    it with statistics and a design gives linear SINRs `[..., K]`.

    >>> csi = st.load("paper")
    >>> st.ExactRate(uplink=True)(csi, st.solve(csi).design).shape
    torch.Size([4])
    """

    uplink: bool = False

    def __call__(self, csi: StatisticalCSI, design: Design) -> Tensor:
        check_statistics(csi)
        if not needs_plain_formula(csi):
            return super().__call__(csi, design)
        return (rician_sinr if beyond_the_paper(csi) else exact_sinr)(csi, design, self.uplink)

    def _prepare(self, csi: StatisticalCSI, protocol: str) -> Kernel:
        build = rician_kernel if beyond_the_paper(csi) else RayleighKernel.exact
        return cached(csi, (self, protocol == "ts"), lambda: build(csi, protocol, self.uplink))
