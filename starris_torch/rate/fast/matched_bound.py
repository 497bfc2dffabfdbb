"""The use-and-then-forget SINR under maximum ratio, with a hand-derived gradient.

This is `bound_sinr` of rate/bound.py, the paper's (15) to (17), for the case that each user is
precoded with the LMMSE estimate ĥ_k from a pilot of its own. The mean gain E[h_kᴴ ĥ_k] then equals
π_k = E‖ĥ_k‖², and with T_ki = E|h_kᴴ ĥ_i|² − [i = k] π_k²,

    downlink:  SINR_k = η_k π_k² / (Σ_i η_i T_ki + n),      η_i = s_i / π_i
    uplink:    SINR_k = s_k π_k / (Σ_i s_i T_ik / π_k + n)

n is the noise power over the data power, and s holds the power shares. By default
s_i = π_i / Σ_j π_j on the downlink, and s_i = 1 on the uplink. Sums run over the users that are
served at the same time. A name `d_X` is an objective's derivative with respect to X.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from starris_torch.tensors import Batched, reciprocal_or_zero

# Maps an objective's derivatives with respect to the SINRs to those for T, π and the power shares.
_Backward = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True)
class MatchedBound(Batched):
    """Maps T and π to the SINRs of one link direction."""

    noise: Tensor  # n, [cases, 1]
    together: Tensor  # [1, K, K]: 1 where two users are served at the same time
    uplink: bool
    in_turns: bool  # whether the two sides are served at different times

    def __call__(self, T: Tensor, pi: Tensor, shares: Tensor | None) -> tuple[Tensor, _Backward]:
        """Return the SINRs `[..., K]` and their backward pass.

        T is `[..., K, K]`, and must be zero for users that are not served at the same time. `pi`
        and `shares` are `[..., K]`; None selects the default shares.
        """
        return (self._uplink if self.uplink else self._downlink)(T, pi, shares)

    def _downlink(self, T: Tensor, pi: Tensor, shares: Tensor | None) -> tuple[Tensor, _Backward]:
        eta_per_share = reciprocal_or_zero(self._group_total(pi) if shares is None else pi)
        eta = eta_per_share if shares is None else shares * eta_per_share
        interference = (T * eta.unsqueeze(-2)).sum(-1) + self.noise
        radiated = eta * pi
        sinr = radiated * pi / interference

        def backward(d_sinr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            # For SINR = S/I, use (∇S − SINR·∇I)/I, because I² could overflow float32.
            d_signal = d_sinr / interference
            d_interference = (-d_signal * sinr).unsqueeze(-1)
            d_eta = d_signal * pi * pi + (d_interference * T).sum(-2)
            d_log_eta = d_eta * eta
            if shares is None:
                d_log_eta = self._group_total(d_log_eta)
            d_pi = 2 * d_signal * radiated - d_log_eta * eta_per_share
            return d_interference * eta.unsqueeze(-2), d_pi, d_eta * eta_per_share

        return sinr, backward

    def _uplink(self, T: Tensor, pi: Tensor, shares: Tensor | None) -> tuple[Tensor, _Backward]:
        p = torch.ones_like(pi) if shares is None else shares
        inverse_pi = reciprocal_or_zero(pi)
        interference = (p.unsqueeze(-1) * T).sum(-2) * inverse_pi
        sinr = p * pi / (interference + self.noise)

        def backward(d_sinr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            d_signal = d_sinr / (interference + self.noise)
            d_sum = -d_signal * sinr * inverse_pi
            d_p = d_signal * pi + (T * d_sum.unsqueeze(-2)).sum(-1)
            return p.unsqueeze(-1) * d_sum.unsqueeze(-2), d_signal * p - d_sum * interference, d_p

        return sinr, backward

    def _group_total(self, values: Tensor) -> Tensor:
        """Return, for each user, the sum of `values` over the users served at the same time."""
        if self.in_turns:
            return values @ self.together[0]
        return values.sum(-1, keepdim=True).expand_as(values)
