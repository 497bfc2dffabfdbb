"""bound.py with its gradient, where each user's beam is the LMMSE estimate from its own pilot.

The mean gain μ_k then equals the beam's power π_k.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from starris_torch.tensors import Batched, reciprocal_or_zero

# From the derivatives for the SINRs to those for T, π and the power shares.
_Backward = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True)
class MatchedBound(Batched):
    noise: Tensor  # [cases, 1]
    together: Tensor  # [1, K, K]
    uplink: bool
    in_turns: bool

    def __call__(self, T: Tensor, pi: Tensor, shares: Tensor | None) -> tuple[Tensor, _Backward]:
        """T is zero for users that are not served together."""
        return (self._uplink if self.uplink else self._downlink)(T, pi, shares)

    def _downlink(self, T: Tensor, pi: Tensor, shares: Tensor | None) -> tuple[Tensor, _Backward]:
        per_share = reciprocal_or_zero(self._group_total(pi) if shares is None else pi)
        eta = per_share if shares is None else shares * per_share
        interference = (T * eta.unsqueeze(-2)).sum(-1) + self.noise
        radiated = eta * pi
        sinr = radiated * pi / interference

        def backward(d_sinr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            # (∇S − SINR·∇I)/I: the quotient rule's I² would overflow float32.
            d_signal = d_sinr / interference
            d_interference = (-d_signal * sinr).unsqueeze(-1)
            d_eta = d_signal * pi * pi + (d_interference * T).sum(-2)
            d_log_eta = d_eta * eta
            if shares is None:
                d_log_eta = self._group_total(d_log_eta)
            d_pi = 2 * d_signal * radiated - d_log_eta * per_share
            return d_interference * eta.unsqueeze(-2), d_pi, d_eta * per_share

        return sinr, backward

    def _uplink(self, T: Tensor, pi: Tensor, shares: Tensor | None) -> tuple[Tensor, _Backward]:
        p = torch.ones_like(pi) if shares is None else shares
        per_beam = reciprocal_or_zero(pi)
        interference = (p.unsqueeze(-1) * T).sum(-2) * per_beam
        sinr = p * pi / (interference + self.noise)

        def backward(d_sinr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            d_signal = d_sinr / (interference + self.noise)
            d_sum = -d_signal * sinr * per_beam
            d_p = d_signal * pi + (T * d_sum.unsqueeze(-2)).sum(-1)
            return p.unsqueeze(-1) * d_sum.unsqueeze(-2), d_signal * p - d_sum * interference, d_p

        return sinr, backward

    def _group_total(self, values: Tensor) -> Tensor:
        """For each user, the sum over those served with it."""
        if self.in_turns:
            return values @ self.together[0]
        return values.sum(-1, keepdim=True).expand_as(values)
