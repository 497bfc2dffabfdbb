"""The links' gains, and statistics without units, so that what follows is safe in float32."""

from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.statistics import (
    StatisticalCSI,
    cached,
    correlation,
    los_links,
    stored_array,
)
from starris_torch.tensors import abs2


class NormalizedGains(NamedTuple):
    """Gains `[cases, K]` and noise `[cases, 1]`, for correlations with a unit diagonal.

    They are divided by `reference`, the strongest user's gain, which leaves every SINR as it was.
    """

    direct: Tensor
    cascade: Tensor
    pilot_noise: Tensor
    downlink_noise: Tensor
    uplink_noise: Tensor
    reference: Tensor


def from_decibels(decibels: Tensor | float) -> Tensor:
    return 10 ** (torch.as_tensor(decibels, dtype=torch.float64) / 10)


def watts(power_dbm: Tensor | float) -> Tensor:
    return from_decibels(power_dbm - 30)


def pilot_noise(csi: StatisticalCSI) -> Tensor:
    """e = σ² / (τ P), the noise on a despread pilot."""
    return csi.noise_power_w / (csi.pilot_length * csi.pilot_power_w)


def data_noise(csi: StatisticalCSI, uplink: bool) -> Tensor:
    """σ² over the data power: the base station's in total, or each user's largest."""
    return csi.noise_power_w / (csi.uplink_power_w if uplink else csi.downlink_power_w)


def prelog(csi: StatisticalCSI) -> Tensor:
    """1 − τ / τ_c, the share of a block that carries data."""
    return 1 - csi.pilot_length / csi.coherence_length


def rician_shares(csi: StatisticalCSI, link: str) -> tuple[Tensor, Tensor]:
    """κ/(1 + κ) and 1/(1 + κ): the shares of a link's power in its line of sight and the rest."""
    if link not in los_links(csi):
        return torch.zeros((), dtype=torch.float64), torch.ones((), dtype=torch.float64)
    factor = stored_array(csi, f"rician_{link}")
    finite = factor.where(factor.isfinite(), 0.0)
    scattered = factor.isfinite() / (1 + finite)
    return finite * scattered + factor.isinf(), scattered


def link_gains(csi: StatisticalCSI) -> tuple[Tensor, Tensor]:
    """The mean power `[..., K]` at one antenna of the direct link, and through one element."""

    def mean_power(link: str, scattered_power: Tensor) -> Tensor:
        if link not in los_links(csi):
            return scattered_power
        fixed, scattered = rician_shares(csi, link)
        response = abs2(stored_array(csi, f"los_{link}")).mean((-2, -1) if link == "feed" else -1)
        return fixed * response + scattered * scattered_power

    def by_user(name: str) -> Tensor:
        own, shared = correlation(csi, f"{name}_users"), correlation(csi, name)
        return own.scale[..., None] if own is shared else own.scale

    feed = mean_power("feed", correlation(csi, "R_bs").scale * correlation(csi, "R_ris").scale)
    return (
        csi.gain_direct * mean_power("direct", by_user("R_bs")),
        csi.gain_cascade * feed[..., None] * mean_power("users", by_user("R_ris")),
    )


def best_snr(csi: StatisticalCSI) -> Tensor:
    """`[..., K]`: no design and no precoder gives a user a higher mean downlink SNR."""
    direct, cascade = link_gains(csi)
    coherent = (direct.sqrt() + csi.num_elements * cascade.sqrt()).square()
    return csi.num_antennas * coherent / data_noise(csi, uplink=False)[..., None]


def normalized_gains(csi: StatisticalCSI) -> NormalizedGains:
    return cached(csi, NormalizedGains, lambda: _scaled(csi))


def _scaled(csi: StatisticalCSI) -> NormalizedGains:
    direct, cascade = link_gains(csi)
    noises = [pilot_noise(csi), data_noise(csi, uplink=False), data_noise(csi, uplink=True)]
    strongest = (direct + cascade * csi.num_elements).amax(-1, keepdim=True)
    reference = torch.where(strongest > 0, strongest, noises[1][..., None]).detach()
    values = [x / reference for x in (direct, cascade, *(noise[..., None] for noise in noises))]
    return NormalizedGains(*torch.atleast_2d(*values, reference))
