"""Path loss in dB between two isotropic antennas. There is no shadow fading.

The street canyon (UMi) and the indoor office (InH) are those of 3GPP TR 38.901, Table 7.4.1-1,
with the higher end of a link as the base station.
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
    """For ends `[..., 3]`. Only `power_law` reads `exponent`; it is free space up to 1 m."""
    decades = (one_end_m - other_end_m).norm(dim=-1).log10()
    band = math.log10(carrier_ghz)
    if model in ("free_space", "power_law"):
        at_one_metre = 20 * math.log10(4 * math.pi * carrier_ghz * 1e9 / SPEED_OF_LIGHT)
        further = 0 if model == "free_space" else 10 * (exponent - 2) * decades.clamp_min(0)
        return at_one_metre + 20 * decades + further
    if model.startswith("indoor"):
        clear = 32.4 + 17.3 * decades + 20 * band
        obstructed = 17.3 + 38.3 * decades + 24.9 * band
    else:
        high_m = torch.maximum(one_end_m[..., 2], other_end_m[..., 2])
        low_m = torch.minimum(one_end_m[..., 2], other_end_m[..., 2])
        if (low_m <= _ENVIRONMENT_HEIGHT_M).any():
            raise InputError(
                f"{model} needs both ends over {_ENVIRONMENT_HEIGHT_M:g} m high, but one is at "
                f"{low_m.min():g} m; give its position a third coordinate, such as 1.5"
            )
        clearance = (high_m - _ENVIRONMENT_HEIGHT_M) * (low_m - _ENVIRONMENT_HEIGHT_M)
        breakpoint_m = 4 * clearance * carrier_ghz * 1e9 / SPEED_OF_LIGHT
        ground_m = (one_end_m - other_end_m)[..., :2].norm(dim=-1)
        beyond = 40 * decades - 9.5 * (breakpoint_m.square() + (high_m - low_m).square()).log10()
        clear = 32.4 + 20 * band + torch.where(ground_m <= breakpoint_m, 21 * decades, beyond)
        obstructed = 22.4 + 35.3 * decades + 21.3 * band - 0.3 * (low_m - 1.5)
    return torch.maximum(clear, obstructed) if model.endswith("_nlos") else clear
