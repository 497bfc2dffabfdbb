"""The paper form with shared correlations, as a function of the two gains (g_t, g_r) alone."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI, correlation, derived, working
from starris_torch.rate.fast.rayleigh import RayleighRate
from starris_torch.rate.fast.surface_terms import SurfaceTerms
from starris_torch.rate.prepared import PreparedRate
from starris_torch.tensors import CaseWise

_Pullback = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class SideGainRate(CaseWise):
    """Every design has N·λ_min(C) ≤ g_t + g_r ≤ ΣC, with C = |R_ris|²."""

    rate: RayleighRate
    least_total: Tensor
    most_total: Tensor

    @classmethod
    def of(cls, csi: StatisticalCSI, rate: PreparedRate) -> "SideGainRate":
        assert isinstance(rate, RayleighRate)
        surface = correlation(csi, "R_ris")

        def build() -> "SideGainRate":
            least = surface.size * surface.least_squared_eigenvalue
            return cls(rate, working(csi, least, 0), working(csi, surface.squared_sum, 0))

        return derived(csi, SideGainRate, build)

    @property
    def entries(self) -> int:
        return self.rate.array.entries

    def gains(self, planes: Tensor) -> tuple[Tensor, _Pullback]:
        """Each user's g `[..., cases, K]`, which is that of its side."""
        terms, pullback = self.rate.surface(planes)
        return terms.g, lambda d_gains: pullback(SurfaceTerms(d_gains, None))

    def sinr(self, gains: Tensor) -> tuple[Tensor, _Pullback]:
        """For (g_t, g_r), `[..., cases, 2]`."""
        member = self.rate.surface.member[0]
        sinr, pullback = self.rate.sinr_of_terms(SurfaceTerms(gains @ member, None))
        return sinr, lambda d_sinr: pullback(d_sinr)[0].g @ member.T
