"""The paper form with shared correlations, as a function of the two gains (g_t, g_r) alone."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from starris_torch.channel.statistics import (
    StatisticalCSI,
    cached,
    correlation,
    to_working_precision,
)
from starris_torch.rate.fast.rayleigh import RayleighKernel
from starris_torch.rate.fast.surface_terms import SurfaceTerms
from starris_torch.rate.prepared import Kernel
from starris_torch.tensors import Batched

_Backward = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class SideGainKernel(Batched):
    """Every design has N·λ_min(C) ≤ g_t + g_r ≤ ΣC, with C = |R_ris|²."""

    rate: RayleighKernel
    least_total: Tensor
    most_total: Tensor

    @classmethod
    def of(cls, csi: StatisticalCSI, rate: Kernel) -> "SideGainKernel":
        assert isinstance(rate, RayleighKernel)
        surface = correlation(csi, "R_ris")

        def build() -> "SideGainKernel":
            least = surface.size * surface.least_squared_eigenvalue
            return cls(
                rate,
                to_working_precision(csi, least, 0),
                to_working_precision(csi, surface.squared_sum, 0),
            )

        return cached(csi, SideGainKernel, build)

    @property
    def entries(self) -> int:
        return self.rate.array.entries

    def gains(self, re_im: Tensor) -> tuple[Tensor, _Backward]:
        """Each user's g `[..., cases, K]`, which is that of its side."""
        terms, backward = self.rate.surface(re_im)
        return terms.g, lambda d_gains: backward(SurfaceTerms(d_gains, None))

    def sinr(self, gains: Tensor) -> tuple[Tensor, _Backward]:
        """For (g_t, g_r), `[..., cases, 2]`."""
        member = self.rate.surface.member[0]
        sinr, backward = self.rate.sinr_of_terms(SurfaceTerms(gains @ member, None))
        return sinr, lambda d_sinr: backward(d_sinr)[0].g @ member.T
