"""Where the arrays and the users of a physical scenario stand, and which side each user is on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.geometry import SPEED_OF_LIGHT, direction
from starris_torch.errors import InputError
from starris_torch.settings import PhysicalConfig

# Nearer than this, in metres, is in the same place, or in the plane.
_TOUCHING_M = 1e-6
_DROPS_PER_ROUND, _ROUNDS = 4, 200


class Panel(NamedTuple):
    """An array: its centre and its normal `[3]`, and its elements `[n, 3]` from the centre."""

    centre_m: Tensor
    normal: Tensor
    offsets_m: Tensor

    @property
    def extent_m(self) -> Tensor:
        return 2 * self.offsets_m.norm(dim=-1).max()


class Users(NamedTuple):
    places_m: Tensor  # [cases, K, 3]
    side: str


def wavelength_m(config: PhysicalConfig) -> float:
    return SPEED_OF_LIGHT / (config.link.carrier_ghz * 1e9)


def base_station(config: PhysicalConfig) -> Panel:
    bs = config.bs
    spacing_m = bs.spacing_wavelengths * wavelength_m(config)
    return _panel(bs.position_m, bs.facing_deg, bs.rows, bs.antennas // bs.rows, spacing_m)


def surface(config: PhysicalConfig) -> Panel:
    """Its normal points to the base station's side, which is the side that it reflects to."""
    ris = config.surface
    spacing_m = ris.spacing_wavelengths * wavelength_m(config)
    panel = _panel(ris.position_m, ris.facing_deg, ris.rows, ris.columns, spacing_m)
    to_bs = _tensor(config.bs.position_m) - panel.centre_m
    if to_bs.norm() < _TOUCHING_M:
        raise InputError("bs.position_m and surface.position_m are one place; move one of them")
    if (to_bs @ panel.normal).abs() < _TOUCHING_M:
        raise InputError(
            "bs.position_m lies in the surface's plane, where its elements receive nothing; move "
            "it or surface.position_m, or turn surface.facing_deg"
        )
    return panel._replace(normal=panel.normal * (to_bs @ panel.normal).sign())


def placed_by_hand(config: PhysicalConfig) -> Users:
    places, panel = _tensor(config.users.positions_m), surface(config)
    depth = (places - panel.centre_m) @ panel.normal
    others = {"surface.position_m": panel.centre_m, "bs.position_m": _tensor(config.bs.position_m)}
    for user, place in enumerate(places):
        for name, other in (others | {f"user {k}": places[k] for k in range(user)}).items():
            if (place - other).norm() < _TOUCHING_M:
                raise InputError(f"users.positions_m: user {user} and {name} are in one place")
        if depth[user].abs() < _TOUCHING_M:
            raise InputError(
                f"users.positions_m: user {user} lies in the surface's plane, and so on neither "
                "side; move it, or turn surface.facing_deg"
            )
    return Users(places[None], "".join("r" if ahead else "t" for ahead in depth > 0))


def dropped(
    config: PhysicalConfig, count: int, users: tuple[int, int], random: torch.Generator
) -> Users:
    """Each user in one of the regions, uniformly within it, until each side has its number."""
    if config.users.positions_m:
        by_hand = placed_by_hand(config)
        return by_hand._replace(places_m=by_hand.places_m.expand(count, -1, -1))
    regions, panel, places = _tensor(config.cases.regions_m), surface(config), []
    for letter, sign, number in zip("tr", (-1, 1), users, strict=True):
        # A stream for each side, so that one side's rejections do not move the other's users.
        own = torch.Generator().manual_seed(int(torch.randint(2**62, (), generator=random)))
        found = torch.empty(0, 3, dtype=torch.float64)
        for _ in range(_ROUNDS):
            if len(found) >= count * number:
                break
            draws = torch.rand(
                _DROPS_PER_ROUND * count * number, 4, dtype=torch.float64, generator=own
            )
            low, high = regions[(draws[:, 3] * len(regions)).long()].unbind(-1)
            points = low + (high - low) * draws[:, :3]
            apart = (points - _tensor(config.bs.position_m)).norm(dim=-1) > _TOUCHING_M
            on_side = sign * (points - panel.centre_m) @ panel.normal > _TOUCHING_M
            found = torch.cat((found, points[on_side & apart]))
        if len(found) < count * number:
            name = {"t": "transmit", "r": "reflect"}[letter]
            raise InputError(
                f"cases.regions_m has next to no room on the surface's {name} side; add a region "
                f"there, check surface.position_m and surface.facing_deg, or set users.{name} to 0"
            )
        places.append(found[: count * number].view(count, number, 3))
    return Users(torch.cat(places, 1), "t" * users[0] + "r" * users[1])


def _panel(
    position_m: tuple[float, ...],
    facing_deg: tuple[float, float],
    rows: int,
    columns: int,
    spacing_m: float,
) -> Panel:
    """Rows go upwards; columns go to the right for one who faces the panel's front."""
    normal, azimuth = direction(*_tensor(facing_deg)), math.radians(facing_deg[0])
    across = _tensor((-math.sin(azimuth), math.cos(azimuth), 0))
    up = torch.linalg.cross(normal, across)
    row, column = (torch.arange(n, dtype=torch.float64) - (n - 1) / 2 for n in (rows, columns))
    offsets = row[:, None, None] * up + column[:, None] * across
    return Panel(_tensor(position_m), normal, spacing_m * offsets.view(-1, 3))


def _tensor(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)
