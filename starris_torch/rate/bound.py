"""The use-and-then-forget bound, the paper's (15) to (17), from the moments of the beams.

User k's beam is f_k. With μ_k = E[h_kᴴ f_k], T_ki = E|h_kᴴ f_i|² − [i = k] |μ_k|², π_k = E‖f_k‖²:

    downlink:  SINR_k = η_k |μ_k|² / (Σ_i η_i T_ki + σ²/ρ),       η_i = s_i / π_i
    uplink:    SINR_k = s_k |μ_k|² / (Σ_i s_i T_ik + π_k σ²/p)

Sums run over the users that are served together. By default, the downlink's shares s_i follow the
power of the estimates, and on the uplink every user sends at its cap p.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.scaling import data_noise
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.surface.design import Design, power_share_of
from starris_torch.surface.shares import served_together
from starris_torch.tensors import reciprocal_or_zero, to_device


class BeamMoments(NamedTuple):
    signal: Tensor  # |μ_k|², [..., K]
    T: Tensor  # [..., K, K]
    beam_power: Tensor  # π_k
    estimate_power: Tensor  # E‖ĥ_k‖²


def bound_sinr(
    moments: BeamMoments, shares: Tensor | None, together: Tensor, noise: Tensor, uplink: bool
) -> Tensor:
    """`together` is `[K, K]`, and `noise` is σ²/ρ or σ²/p, `[..., 1]`."""
    T, per_beam = moments.T * together, reciprocal_or_zero(moments.beam_power)
    if uplink:
        shares = torch.ones_like(per_beam) if shares is None else shares
        interference = (shares[..., :, None] * T).sum(-2)
        return shares * moments.signal * per_beam / (interference * per_beam + noise)
    if shares is None:
        shares = moments.estimate_power * reciprocal_or_zero(moments.estimate_power @ together)
    eta = shares * per_beam
    return eta * moments.signal / ((T * eta[..., None, :]).sum(-1) + noise)


def plain_bound(
    csi: StatisticalCSI, design: Design, moments: BeamMoments, uplink: bool, noise_factor: int = 1
) -> Tensor:
    """`bound_sinr` for moments in SI units, given back in the precision and device of `csi`."""
    shares = power_share_of(design.to("cpu", torch.float64), uplink)
    noise = noise_factor * data_noise(csi, uplink)[..., None]
    sinr = bound_sinr(moments, shares, served_together(csi.side, design.protocol), noise, uplink)
    return to_device(sinr, csi.device, csi.dtype)
