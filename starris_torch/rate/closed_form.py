"""ClosedForm: what the paper form and the exact form have in common."""

from torch import Tensor

from starris_torch.channel.matrices import FactoredCorrelation
from starris_torch.channel.statistics import StatisticalCSI, correlations
from starris_torch.rate.base import Rate
from starris_torch.surface.design import Design
from starris_torch.torch_modes import as_written


class ClosedForm(Rate):
    """A rate that runs its tuned kernel, unless a gradient needs its plain formula."""

    is_bound = True

    @as_written
    def __call__(self, csi: StatisticalCSI, design: Design) -> Tensor:
        self.check_applies(csi)
        if _needs_plain_formula(csi):
            return self.plain(csi, design)
        return super().__call__(csi, design)


def _needs_plain_formula(csi: StatisticalCSI) -> bool:
    """Return whether a correlation R requires a gradient, and is not stored as F with R = F Fᴴ.

    The tuned kernels take eigendecompositions of such a matrix, whose gradient may not be finite.
    The formula as written must then be used.
    """
    return any(
        matrices.tracks_gradient and not isinstance(matrices, FactoredCorrelation)
        for matrices in correlations(csi).values()
    )
