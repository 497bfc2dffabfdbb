"""The use-and-then-forget bound, with each expectation taken as an average over channel draws.

`simulate` and `SampledRate` both compute this. bound.py defines the bound and its symbols.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from starris_torch.channel.drawing import ChannelDraws
from starris_torch.channel.scaling import normalized_gains
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.rate.bound import BeamMoments, bound_sinr
from starris_torch.rate.precoding import precoding_vectors
from starris_torch.surface.space import Space
from starris_torch.tensors import Batched, abs2


class DrawTerms(NamedTuple):
    """The quantities whose means the bound needs, for each draw or summed over draws.

    `received_power` is `[..., draws, K, K]`, and the others are `[..., draws, K, 1]`.
    """

    gain: Tensor  # h_kᴴ f_k
    received_power: Tensor  # |h_kᴴ f_i|²
    beam_power: Tensor  # ‖f_k‖²
    estimate_power: Tensor  # ‖ĥ_k‖²


@dataclass(frozen=True)
class Transmission(Batched):
    """How the base station serves its users: the precoder, the direction and the noise."""

    precoder: str
    uplink: bool
    together: Tensor  # 1 where two users are served at the same time, [1, K, K]
    noise: Tensor  # σ² over the data power, [cases, 1]

    @classmethod
    def of(cls, csi: StatisticalCSI, space: Space, precoder: str, uplink: bool) -> Self:
        noise = normalized_gains(csi).data_noise(uplink)
        together = space.served_together(csi.side)[None]
        return cls(precoder, uplink, together.to(csi.device), noise.to(csi.device))

    def terms_of(self, draws: ChannelDraws, shares: Tensor | None) -> DrawTerms:
        """Precode on the estimates of each draw, and return what the users then receive."""
        channel, estimate = draws
        together, noise = self.together[0], self.noise
        beams = precoding_vectors(estimate, self.precoder, together, noise, self.uplink, shares)
        received = channel.conj() @ beams.mT
        estimate_power = _squared_norm(estimate)
        gain, received_power = received.diagonal(dim1=-2, dim2=-1)[..., None], abs2(received)
        beam_power = estimate_power if beams is estimate else _squared_norm(beams)
        return DrawTerms(gain, received_power, beam_power, estimate_power)

    def sinr(self, mean: DrawTerms, shares: Tensor | None) -> Tensor:
        """Return the SINRs `[..., K]` from the means of the terms over the draws."""
        signal = abs2(mean.gain[..., 0])
        T = (mean.received_power - torch.diag_embed(signal)).clamp_min(0)
        moments = BeamMoments(signal, T, mean.beam_power[..., 0], mean.estimate_power[..., 0])
        return bound_sinr(moments, shares, self.together[0], self.noise, self.uplink)


def _squared_norm(vectors: Tensor) -> Tensor:
    parts = torch.view_as_real(vectors).flatten(-2)
    return (parts * parts).sum(-1, keepdim=True)
