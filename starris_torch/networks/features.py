"""What a network sees of the statistics. Nothing here depends on the order of the users."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.matrices import Correlation
from starris_torch.channel.scaling import normalized_gains
from starris_torch.channel.statistics import StatisticalCSI, correlations
from starris_torch.surface.coefficients import from_complex

# What each of a user's features describes, for warnings; None is never out of range.
FEATURE_SOURCES = (
    "gain_direct (or the downlink power)",
    "gain_cascade (or the downlink power)",
    "gain_direct (or the pilot power)",
    "gain_cascade (or the pilot power)",
    None,
    "R_bs",
    "R_ris",
    "R_bs_users",
    "R_bs_users",
    "R_ris_users",
    None,
    "the number of users",
    "the number of users",
)
_WATCHED_MATRICES = ("R_bs", "R_ris", "R_bs_users", "R_ris_users")
WATCHED_SOURCES = FEATURE_SOURCES + tuple(name for name in _WATCHED_MATRICES for _ in range(4))
# Ratios far below 1 all mean "lost in the noise", and a blocked link must stay finite.
_FLOOR = 1e-3
_STRONG_PILOT = 1e4


class Features(NamedTuple):
    """Scalars `[cases, K, F]`, and for per-user surfaces, signatures `[cases, K, 2, 2, N]`.

    A user's signatures are the middle columns of its R_ris,k and of R_ris, as planes. They hold
    the phase profile of the arriving wave and how fast it decorrelates.
    """

    scalars: Tensor
    signatures: Tensor | None


def features_of(csi: StatisticalCSI, uplink: bool = False) -> Features:
    units, matrices = normalized_gains(csi), correlations(csi)
    noise = units.uplink_noise if uplink else units.downlink_noise
    array, surface = matrices["R_bs"], matrices["R_ris"]
    gains = torch.broadcast_tensors(units.direct, units.cascade * csi.num_elements)
    links = csi.num_antennas * torch.stack(gains, -1)
    own_array, own_surface = matrices.get("R_bs_users"), matrices.get("R_ris_users")
    shared_array, shared_surface = array.concentration[..., None], surface.concentration[..., None]
    structure = torch.broadcast_tensors(
        shared_array,
        shared_surface,
        shared_array if own_array is None else own_array.concentration,
        shared_array if own_array is None else _alignment(own_array, array),
        shared_surface if own_surface is None else own_surface.concentration,
    )
    pilot_ratios = links / units.pilot_noise[..., None] + _FLOOR
    groups = (
        (links / noise[..., None] + _FLOOR).log(),
        pilot_ratios.clamp_max(_STRONG_PILOT * csi.num_antennas).log(),
        links[..., 1:] / (links[..., :1] + links[..., 1:]).clamp_min(math.ulp(0.0)),
        torch.stack(structure, -1),
        torch.tensor([_company(letter, csi.side) for letter in csi.side], dtype=torch.float64),
    )
    shape = (csi.num_cases, csi.num_users)
    scalars = torch.cat([group.expand(*shape, -1) for group in groups], -1)
    if own_surface is None:
        return Features(scalars, None)
    own = own_surface.middle_column
    common = surface.middle_column[..., None, :].expand_as(own)
    return Features(
        scalars, from_complex(torch.stack((own, common), -2)).expand(*shape, -1, -1, -1)
    )


def _company(letter: str, side: tuple[str, ...]) -> tuple[float, float, float]:
    """A user's side, and the logarithms of how many are on it and on the other."""
    own = side.count(letter)
    return float(letter == "t"), math.log(own), math.log1p(len(side) - own)


def _alignment(users: Correlation, array: Correlation) -> Tensor:
    """log(1 + tr(R_k R) / n) for unit diagonals: how much of a user's energy R shares."""
    overlap = (users.unit * array.unit[..., None, :, :].conj()).sum((-2, -1)).real
    return (overlap.clamp_min(0) / array.size).log1p()


def watched_values(csi: StatisticalCSI, scalars: Tensor) -> Tensor:
    """`[2, len(WATCHED_SOURCES)]`: the least and the largest of all that is checked for range.

    Beside the features, these are the correlations of neighbours, which turn with direction.
    """
    matrices = correlations(csi)
    flat = scalars.flatten(0, -2)
    least, largest = [flat.amin(0)], [flat.amax(0)]
    for name in _WATCHED_MATRICES:
        values = matrices.get(name, matrices[name.removesuffix("_users")]).with_neighbours
        least.append(values if values.ndim == 1 else values.flatten(0, -2).amin(0))
        largest.append(values if values.ndim == 1 else values.flatten(0, -2).amax(0))
    return torch.cat(least + largest).view(2, -1)
