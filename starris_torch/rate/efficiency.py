"""From SINRs to spectral efficiency (SE), the paper's (14). It is the same for every rate.

    SE_k = (1 − τ/τ_c) · log2(1 + SINR_k)   in bit/s/Hz

τ is the pilot length, and τ_c the length of a coherence block. Where the sides are served in turn,
this is multiplied by the time share of the user's side.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from starris_torch.channel.scaling import normalized_gains, prelog
from starris_torch.channel.statistics import (
    StatisticalCSI,
    cached_per_statistics,
    side_index,
    side_matrix,
    to_working_precision,
)
from starris_torch.surface.design import Design, time_share_of
from starris_torch.surface.space import Space
from starris_torch.tensors import Batched


@dataclass(frozen=True)
class Efficiency(Batched):
    """What turns the SINRs of a batch of cases into SEs."""

    bits_per_nat: Tensor  # (1 − τ/τ_c) / ln 2, [cases, 1]
    has_channel: Tensor  # 0 for a user with neither a direct nor a cascaded link, [cases, K]
    on_side: Tensor  # the side_matrix, [1, 2, K]

    def se(self, sinr: Tensor) -> Tensor:
        """Return the SEs, before any time share."""
        return self.bits_per_nat * torch.log1p(sinr)

    def se_derivative(self, sinr: Tensor) -> Tensor:
        """Return ∂SE/∂SINR."""
        return self.bits_per_nat / (1 + sinr)


@cached_per_statistics
def efficiency_of(csi: StatisticalCSI) -> Efficiency:
    gains = normalized_gains(csi)
    return Efficiency(
        to_working_precision(csi, prelog(csi)[..., None] / math.log(2), 1),
        to_working_precision(csi, (gains.direct + gains.cascade > 0).double(), 1),
        to_working_precision(csi, side_matrix(csi.side), 2),
    )


def efficiency_in(csi: StatisticalCSI, space: Space) -> Efficiency:
    """Return `efficiency_of`, in which a user that no design of `space` reaches has no channel."""
    efficiency, direct = efficiency_of(csi), normalized_gains(csi).direct
    if space.allows_any_split or direct.is_meta or direct.all():
        return efficiency
    is_reached = (direct > 0) | space.served_sides(csi.num_elements)[side_index(csi.side)]
    reached = to_working_precision(csi, is_reached.double(), 1)
    return replace(efficiency, has_channel=efficiency.has_channel * reached)


def se_of_design(csi: StatisticalCSI, design: Design, sinr: Tensor) -> Tensor:
    """Return each user's SE in the shape of `sinr`, with the design's time shares applied."""
    efficiency = efficiency_of(csi)
    se = efficiency.se(sinr).view(sinr.shape)
    time_share = time_share_of(csi, design.to(csi.device, csi.dtype))
    return se if time_share is None else se * (time_share @ efficiency.on_side[0])
