"""The two ways to get an SINR from many channel draws: the bound, and the ergodic rate.

`simulate` and the sampled rates both use these. bound.py defines the use-and-then-forget bound and
its symbols, and transmission.py the SINR of one draw.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from starris_torch.channel.drawing import ChannelDraws
from starris_torch.rate.bound import BeamMoments, bound_sinr
from starris_torch.rate.transmission import Transmission
from starris_torch.tensors import abs2, squared_norm


@dataclass(frozen=True)
class Average(Transmission, ABC):
    """An SINR that is a function of the means of some terms over the draws.

    Attributes:
        at_mean_power: whether each beam is scaled by its mean power, and not in each draw.
    """

    at_mean_power: ClassVar[bool] = False

    @abstractmethod
    def terms(self, draws: ChannelDraws, shares: Tensor | None) -> Sequence[Tensor]:
        """Return the terms of each draw, each `[..., draws, K, any]`."""

    @abstractmethod
    def sinr(self, means: Sequence[Tensor], shares: Tensor | None) -> Tensor:
        """Return the SINRs `[..., K]` from the means of the terms."""


class UseAndForget(Average):
    """The use-and-then-forget bound. Its terms are h_kᴴ f_k, |h_kᴴ f_i|², ‖f_k‖² and ‖ĥ_k‖²."""

    at_mean_power = True

    def terms(self, draws: ChannelDraws, shares: Tensor | None) -> Sequence[Tensor]:
        channel, estimate = draws
        beams = (self.beams if self.uses_duality else self.directions)(estimate, shares)
        received = channel.conj() @ beams.mT
        estimate_power = squared_norm(estimate)
        gain, received_power = received.diagonal(dim1=-2, dim2=-1)[..., None], abs2(received)
        beam_power = estimate_power if beams is estimate else squared_norm(beams)
        return gain, received_power, beam_power, estimate_power

    def sinr(self, means: Sequence[Tensor], shares: Tensor | None) -> Tensor:
        gain, received_power, beam_power, estimate_power = means
        signal = abs2(gain[..., 0])
        T = (received_power - torch.diag_embed(signal)).clamp_min(0)
        moments = BeamMoments(signal, T, beam_power[..., 0], estimate_power[..., 0])
        # The dual uplink's shares are not those that are sent; the beams already have their power.
        shares = moments.beam_power if self.uses_duality else shares
        return bound_sinr(moments, shares, self.together[0], self.noise, self.uplink)


class Ergodic(Average):
    """The effective SINR exp(E ln(1 + SINR)) − 1, whose log2(1 + ·) is the ergodic rate."""

    def terms(self, draws: ChannelDraws, shares: Tensor | None) -> Sequence[Tensor]:
        return (self.block_sinr(*draws, shares).log1p()[..., None],)

    def sinr(self, means: Sequence[Tensor], shares: Tensor | None) -> Tensor:
        return means[0][..., 0].expm1()
