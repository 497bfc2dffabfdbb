"""From SINRs to spectral efficiency (SE), the paper's (14). It is the same for every rate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from starris_torch.channel.scaling import normalized_gains, prelog
from starris_torch.channel.statistics import (
    StatisticalCSI,
    cached,
    side_matrix,
    to_working_precision,
)
from starris_torch.surface.design import Design, time_share_of
from starris_torch.tensors import Batched


@dataclass(frozen=True)
class Efficiency(Batched):
    bits_per_nat: Tensor  # with the pre-log factor, [cases, 1]
    has_channel: Tensor  # [cases, K]
    member: Tensor  # [1, 2, K]

    def se(self, sinr: Tensor) -> Tensor:
        """(1 − τ/τ_c) · log2(1 + SINR), before any time share."""
        return self.bits_per_nat * torch.log1p(sinr)

    def slope(self, sinr: Tensor) -> Tensor:
        return self.bits_per_nat / (1 + sinr)


def efficiency_of(csi: StatisticalCSI) -> Efficiency:
    def build() -> Efficiency:
        gains = normalized_gains(csi)
        return Efficiency(
            to_working_precision(csi, prelog(csi)[..., None] / math.log(2), 1),
            to_working_precision(csi, (gains.direct + gains.cascade > 0).double(), 1),
            to_working_precision(csi, side_matrix(csi.side), 2),
        )

    return cached(csi, Efficiency, build)


def se_of_design(csi: StatisticalCSI, design: Design, sinr: Tensor) -> Tensor:
    """Each user's SE in the shape of `sinr`; under ts, times its side's time share."""
    efficiency = efficiency_of(csi)
    se = efficiency.se(sinr).view(sinr.shape)
    time_share = time_share_of(csi, design.to(csi.device, csi.dtype))
    return se if time_share is None else se * (time_share @ efficiency.member[0])
