"""Physical scenarios: from a carrier, powers in dBm and a geometry in metres to statistics.

A link is a line of sight and some scattered paths around it. Its correlations are kept as thin
factors, so the cost grows with the number of elements and not with its cube.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.fields import LINKS
from starris_torch.channel.geometry import array_response, direction
from starris_torch.channel.matrices import FactoredCorrelation
from starris_torch.channel.scaling import from_decibels, watts
from starris_torch.channel.scenarios import placement
from starris_torch.channel.scenarios.path_loss import path_loss_db
from starris_torch.channel.scenarios.placement import Panel, Users
from starris_torch.channel.statistics import StatisticalCSI, generated_statistics
from starris_torch.errors import error_prefix
from starris_torch.settings import PhysicalConfig, Propagation
from starris_torch.tensors import generator, phasor

# The deviation of the scattered paths' powers.
_SHADOWING_DB = 5.0


class _Offsets(NamedTuple):
    """What a random case adds to the config's values, in dB, `[cases]`."""

    power: Tensor
    direct_blockage: Tensor
    rician: Tensor  # [cases, links, K]; −∞ takes the line of sight away
    spread_factor: Tensor  # [cases, links]; not in dB


class _Link(NamedTuple):
    """Tensors lead with `[cases, far ends]`."""

    gain: Tensor
    sight: Tensor  # [..., elements at the near end, elements at the far end]


def nominal_users(config: PhysicalConfig) -> Users:
    counts = (config.users.transmit, config.users.reflect)
    return placement.dropped(config, 1, counts, generator(config.seed, 0))


def nominal_case(config: PhysicalConfig) -> StatisticalCSI:
    """The users of `users.positions_m`, or else one drop. The seed decides the scattered paths."""
    zeros = torch.zeros(1, len(LINKS), dtype=torch.float64)
    offsets = _Offsets(zeros[:, 0], zeros[:, 0], zeros[..., None], zeros + 1)
    return _statistics(config, nominal_users(config), offsets, generator(config.seed, 1))[0]


def random_cases(
    config: PhysicalConfig, count: int, users: tuple[int, int], random: torch.Generator
) -> StatisticalCSI:
    _check_size(config, count, sum(users))

    def uniform(bounds: tuple[float, float], *shape: int) -> Tensor:
        draws = torch.rand(count, *shape, dtype=torch.float64, generator=random)
        return bounds[0] + (bounds[1] - bounds[0]) * draws

    cases, links = config.cases, len(LINKS)
    # Half of the scatter of κ is common to a link's users, and half is each user's own.
    rician = (
        uniform(cases.rician_offset_db, links, 1)
        + uniform(cases.rician_offset_db, links, sum(users))
    ) / 2
    in_sight = uniform((0, 1), links, 1) < cases.sight_probability
    offsets = _Offsets(
        uniform(cases.power_offset_db),
        uniform(cases.blockage_offset_db),
        rician.where(in_sight, -math.inf),
        uniform(cases.spread_factor, links),
    )
    return _statistics(config, placement.dropped(config, count, users, random), offsets, random)


def _check_size(config: PhysicalConfig, count: int, users: int) -> None:
    elements, paths = config.surface.rows * config.surface.columns, config.link.scattered_paths
    limits.check_factors("the scattered paths", users, elements, paths)
    limits.check_array(
        f"{count:,} cases", count * elements * max(config.bs.antennas, users * paths)
    )


def _statistics(
    config: PhysicalConfig, users: Users, offsets: _Offsets, random: torch.Generator
) -> StatisticalCSI:
    count, number = users.places_m.shape[:2]
    _check_size(config, count, number)
    bs, surface, link = placement.base_station(config), placement.surface(config), config.link
    hub_m = surface.centre_m.expand(1, 1, 3)
    feed = _link(config, "feed", bs, hub_m, surface)
    onward = _link(config, "onward", surface, users.places_m, None)
    direct = _link(config, "direct", bs, users.places_m, None)

    def scattered(
        name: str, panel: Panel, towards_m: Tensor, spread_deg: tuple[float, float]
    ) -> Tensor:
        factor = offsets.spread_factor[:, LINKS.index(name), None, None]
        spreads = (factor * spread_deg[0], factor * spread_deg[1])
        ends_m = torch.atleast_2d(towards_m).expand(count, -1, -1)
        return _scattered(config, panel, ends_m, spreads, random)

    values: dict[str, Any] = {
        "R_bs": FactoredCorrelation(scattered("feed", bs, hub_m, config.feed.spread_deg)[:, 0]),
        "R_ris": FactoredCorrelation(
            scattered("feed", surface, bs.centre_m, config.feed.arrival_spread_deg)[:, 0]
            .conj()
            .resolve_conj()
        ),
        "R_ris_users": FactoredCorrelation(
            scattered("users", surface, users.places_m, config.onward.spread_deg)
        ),
        "R_bs_users": FactoredCorrelation(
            scattered("direct", bs, users.places_m, config.direct.spread_deg)
        ),
    }
    sights = (
        ("feed", config.feed, feed.sight[0, 0]),
        ("users", config.onward, onward.sight[..., 0]),
        ("direct", config.direct, direct.sight[..., 0]),
    )
    for (name, propagation, sight), offset_db in zip(sights, offsets.rician.unbind(1), strict=True):
        if propagation.rician_db is not None:
            factor = from_decibels(propagation.rician_db + offset_db)
            values[f"los_{name}"] = sight
            values[f"rician_{name}"] = factor[:, 0] if name == "feed" else factor.expand(-1, number)
    pilots = link.pilot_length or number
    if pilots < number:
        values["pilot_index"] = torch.arange(number) % pilots
    if link.uplink_power_dbm is not None:
        values["uplink_power_w"] = watts(link.uplink_power_dbm + offsets.power)
    return generated_statistics(
        side=users.side,
        gain_direct=direct.gain * from_decibels(-offsets.direct_blockage)[:, None] * link.direct,
        gain_cascade=feed.gain * onward.gain,
        noise_power_w=watts(link.noise_density_dbm_per_hz + link.noise_figure_db)
        * link.bandwidth_hz,
        pilot_power_w=watts(link.pilot_power_dbm + offsets.power),
        downlink_power_w=watts(link.downlink_power_dbm + offsets.power),
        pilot_length=pilots,
        coherence_length=link.coherence_length,
        surface_shape=(config.surface.rows, config.surface.columns),
        **values,
    )


def _link(
    config: PhysicalConfig, name: str, near: Panel, far_m: Tensor, far: Panel | None
) -> _Link:
    """From the panel `near` to the points `far_m`, the centre of `far` if there is one."""
    propagation: Propagation = getattr(config, name)
    wavelength_m = placement.wavelength_m(config)
    far_offsets_m = torch.zeros(1, 3, dtype=torch.float64) if far is None else far.offsets_m
    between_m = (far_m - near.centre_m)[..., None, None, :]
    distance_m = between_m.norm(dim=-1)
    within_m = far_offsets_m - near.offsets_m[:, None]
    pairs_m = between_m + within_m

    extent_m = near.extent_m + (0 if far is None else far.extent_m)
    fraunhofer_m = {"auto": 2 * extent_m**2 / wavelength_m, "plane": 0, "spherical": math.inf}
    is_near = distance_m < fraunhofer_m[config.link.wavefront]
    length_m = pairs_m.norm(dim=-1).where(
        is_near, distance_m + (within_m * between_m).sum(-1) / distance_m
    )
    # In the near field each pair of elements has its own distance, and its own angle.
    ray_m = pairs_m.where(is_near[..., None], between_m)
    pair_gain = (distance_m / ray_m.norm(dim=-1)).square()
    surface = far if name == "feed" else near if name == "onward" else None
    if surface is not None:
        cosine = (ray_m @ surface.normal).abs() / ray_m.norm(dim=-1)
        pair_gain = pair_gain * 4 * math.pi * element_area_m2(config) / wavelength_m**2 * cosine
    mean_gain = pair_gain.mean((-2, -1), keepdim=True)
    with error_prefix(f"{name}.path_loss"):
        loss_db = path_loss_db(
            propagation.path_loss,
            near.centre_m,
            far_m,
            config.link.carrier_ghz,
            propagation.exponent,
        )
    return _Link(
        gain=from_decibels(-loss_db - propagation.blockage_db) * mean_gain[..., 0, 0],
        sight=(pair_gain / mean_gain).sqrt() * phasor(-2 * math.pi * length_m / wavelength_m),
    )


def element_area_m2(config: PhysicalConfig) -> float:
    pitch_m = config.surface.spacing_wavelengths * placement.wavelength_m(config)
    return config.surface.element_area_m2 or pitch_m**2


def _scattered(
    config: PhysicalConfig,
    panel: Panel,
    towards_m: Tensor,
    spread_deg: tuple[Tensor, Tensor],
    random: torch.Generator,
) -> Tensor:
    """A factor `[cases, ends, n, paths]`: Gaussian angles around the line, log-normal powers."""
    x, y, z = (towards_m - panel.centre_m)[..., None].unbind(-2)
    shape = (*towards_m.shape[:-1], config.link.scattered_paths)
    across, up, shadowing = torch.randn(3, *shape, dtype=torch.float64, generator=random)
    azimuth = torch.atan2(y, x).rad2deg() + spread_deg[0] * across
    elevation = torch.atan2(z, torch.hypot(x, y)).rad2deg() + spread_deg[1] * up
    shares = from_decibels(_SHADOWING_DB * shadowing)
    weights = (shares / shares.sum(-1, keepdim=True)).sqrt()[..., None, :]
    positions = panel.offsets_m / placement.wavelength_m(config)
    return array_response(positions, direction(azimuth, elevation)) * weights
