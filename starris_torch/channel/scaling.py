"""Statistics without units, so that everything after them is safe in float32."""

from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI, correlations, derived


class Scaled(NamedTuple):
    """Gains `[cases, K]` and noise `[cases, 1]`, for correlations with a unit diagonal.

    All four are divided by the strongest user's gain, which leaves every SINR as it was.
    """

    direct: Tensor
    cascade: Tensor
    pilot_noise: Tensor
    noise: Tensor


def pilot_noise(csi: StatisticalCSI) -> Tensor:
    """e = σ² / (τ P), the noise on a despread pilot."""
    return csi.noise_power_w / (csi.pilot_length * csi.pilot_power_w)


def prelog(csi: StatisticalCSI) -> Tensor:
    """1 − τ / τ_c, the share of a block that carries data."""
    return 1 - csi.pilot_length / csi.coherence_length


def scaled(csi: StatisticalCSI) -> Scaled:
    return derived(csi, Scaled, lambda: _scaled(csi))


def _scaled(csi: StatisticalCSI) -> Scaled:
    scale = {name: matrices.scale for name, matrices in correlations(csi).items()}
    array, surface = scale["R_bs"][..., None], scale["R_ris"][..., None]
    direct = csi.gain_direct * scale.get("R_bs_users", array)
    cascade = csi.gain_cascade * array * surface * scale.get("R_ris_users", surface)
    strongest = (direct + cascade * csi.num_elements).amax(-1, keepdim=True)
    noise = (csi.noise_power_w / csi.downlink_power_w)[..., None]
    unit = torch.where(strongest > 0, strongest, noise)
    values = (direct, cascade, pilot_noise(csi)[..., None], noise)
    return Scaled(*(torch.atleast_2d(value / unit) for value in values))
