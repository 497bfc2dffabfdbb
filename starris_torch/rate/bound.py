"""The use-and-then-forget bound on the SINR, the paper's (15) to (17), for any precoder.

User k has the channel h_k and the precoding vector f_k. The bound needs three kinds of moment:

    μ_k = E[h_kᴴ f_k]        T_ki = E|h_kᴴ f_i|² − [i = k] |μ_k|²        π_k = E‖f_k‖²

    downlink:  SINR_k = η_k |μ_k|² / (Σ_i η_i T_ki + σ²/ρ),   with η_i = s_i / π_i
    uplink:    SINR_k = s_k |μ_k|² / (Σ_i s_i T_ik + π_k σ²/p)

The sums run over the users that are served together with user k. σ² is the noise power, ρ the base
station's power, p each user's power limit, and s_i a power share. By default, the downlink's shares
are in proportion to the power E‖ĥ_i‖² of the channel estimates, and the uplink's are 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.scaling import data_noise
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.surface.design import Design, power_share_of, space_of
from starris_torch.tensors import reciprocal_or_zero, to_device


class BeamMoments(NamedTuple):
    """The moments that the bound needs. They are `[..., K]`, except for T."""

    signal: Tensor  # |μ_k|², [..., K]
    T: Tensor  # [..., K, K]
    beam_power: Tensor  # π_k
    estimate_power: Tensor  # E‖ĥ_k‖²


def bound_sinr(
    moments: BeamMoments, shares: Tensor | None, together: Tensor, noise: Tensor, uplink: bool
) -> Tensor:
    """Return the SINRs `[..., K]`.

    `together` is `[K, K]`, as from `served_together`. `noise` is σ²/ρ or σ²/p, `[..., 1]`.
    """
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
    """Return `bound_sinr` for moments in SI units, in the precision and on the device of `csi`.

    The noise is multiplied by `noise_factor`, since the paper's form has K σ²/ρ.
    """
    shares = power_share_of(design.to("cpu", torch.float64), uplink)
    noise = noise_factor * data_noise(csi, uplink)[..., None]
    sinr = bound_sinr(moments, shares, space_of(design).served_together(csi.side), noise, uplink)
    return to_device(sinr, csi.device, csi.dtype)
