"""The bound's moments as averages over draws: all that `simulate` and `SampledRate` compute."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from starris_torch.channel.drawing import ChannelDraws
from starris_torch.channel.scaling import normalized_gains
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.rate.bound import BeamMoments, bound_sinr
from starris_torch.rate.precoding import precoding_vectors
from starris_torch.surface.shares import served_together
from starris_torch.tensors import Batched, abs2


class Observed(NamedTuple):
    """What is averaged, for each draw or already summed. Each is `[..., draws, K, any]`."""

    gain: Tensor  # h_kᴴ f_k
    received_power: Tensor  # |h_kᴴ f_i|²
    beam_power: Tensor
    estimate_power: Tensor


@dataclass(frozen=True)
class Transmission(Batched):
    """How the base station serves its users."""

    precoder: str
    uplink: bool
    together: Tensor  # [1, K, K]
    noise: Tensor  # σ² over the data power, [cases, 1]

    @classmethod
    def of(cls, csi: StatisticalCSI, protocol: str, precoder: str, uplink: bool) -> Self:
        noise = (
            normalized_gains(csi).uplink_noise if uplink else normalized_gains(csi).downlink_noise
        )
        together = served_together(csi.side, protocol)[None]
        return cls(precoder, uplink, together.to(csi.device), noise.to(csi.device))

    def observe(self, draws: ChannelDraws, shares: Tensor | None) -> Observed:
        channel, estimate = draws
        uplink_shares = None
        if self.uplink:
            uplink_shares = torch.ones_like(self.together[:, 0]) if shares is None else shares
        beams = precoding_vectors(
            estimate, self.precoder, self.together[0], self.noise, uplink_shares
        )
        received = channel.conj() @ beams.mT
        estimate_power = _energy(estimate)
        return Observed(
            received.diagonal(dim1=-2, dim2=-1)[..., None],
            abs2(received),
            estimate_power if beams is estimate else _energy(beams),
            estimate_power,
        )

    def sinr(self, mean: Observed, shares: Tensor | None) -> Tensor:
        signal = abs2(mean.gain[..., 0])
        T = (mean.received_power - torch.diag_embed(signal)).clamp_min(0)
        moments = BeamMoments(signal, T, mean.beam_power[..., 0], mean.estimate_power[..., 0])
        return bound_sinr(moments, shares, self.together[0], self.noise, self.uplink)


def _energy(vectors: Tensor) -> Tensor:
    parts = torch.view_as_real(vectors).flatten(-2)
    return (parts * parts).sum(-1, keepdim=True)
