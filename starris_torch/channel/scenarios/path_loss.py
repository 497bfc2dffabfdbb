"""Path-loss models between two isotropic antennas, without shadow fading.

The street canyon (UMi) and the indoor office (InH) are those of 3GPP TR 38.901, Table 7.4.1-1. The
higher end of a link takes the role of the base station.
"""

import math

import torch
from torch import Tensor

from starris_torch.channel.geometry import SPEED_OF_LIGHT
from starris_torch.errors import InputError

_ENVIRONMENT_HEIGHT_M = 1.0


def path_loss_db(
    model: str, one_end_m: Tensor, other_end_m: Tensor, carrier_ghz: float, exponent: float
) -> Tensor:
    """Return the path loss in dB, `[...]`, between two positions `[..., 3]` in metres.

    `free_space` is 20 log10(4πd/λ). `power_law` equals it up to 1 m, and then grows by 10 ·
    `exponent` dB for each decade of distance; no other model uses `exponent`. As in the standard,
    an NLOS loss is never below the LOS loss.
    """
    log_d = (one_end_m - other_end_m).norm(dim=-1).log10()
    log_f = math.log10(carrier_ghz)
    if model in ("free_space", "power_law"):
        at_one_metre = 20 * math.log10(4 * math.pi * carrier_ghz * 1e9 / SPEED_OF_LIGHT)
        excess_db = 0 if model == "free_space" else 10 * (exponent - 2) * log_d.clamp_min(0)
        return at_one_metre + 20 * log_d + excess_db
    if model.startswith("indoor"):
        los_db = 32.4 + 17.3 * log_d + 20 * log_f
        nlos_db = 17.3 + 38.3 * log_d + 24.9 * log_f
    else:
        high_m = torch.maximum(one_end_m[..., 2], other_end_m[..., 2])
        low_m = torch.minimum(one_end_m[..., 2], other_end_m[..., 2])
        if (low_m <= _ENVIRONMENT_HEIGHT_M).any():
            raise InputError(
                f"{model} needs both ends over {_ENVIRONMENT_HEIGHT_M:g} m high, but one is at "
                f"{low_m.min():g} m; give its position a third coordinate, such as 1.5"
            )
        height_product = (high_m - _ENVIRONMENT_HEIGHT_M) * (low_m - _ENVIRONMENT_HEIGHT_M)
        breakpoint_m = 4 * height_product * carrier_ghz * 1e9 / SPEED_OF_LIGHT
        ground_m = (one_end_m - other_end_m)[..., :2].norm(dim=-1)
        far_db = 40 * log_d - 9.5 * (breakpoint_m.square() + (high_m - low_m).square()).log10()
        los_db = 32.4 + 20 * log_f + torch.where(ground_m <= breakpoint_m, 21 * log_d, far_db)
        nlos_db = 22.4 + 35.3 * log_d + 21.3 * log_f - 0.3 * (low_m - 1.5)
    return torch.maximum(los_db, nlos_db) if model.endswith("_nlos") else los_db
