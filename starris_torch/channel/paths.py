"""Statistics from the paths that a ray tracer gives."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch

from starris_torch.channel.correlation import from_paths
from starris_torch.channel.matrices import Correlation
from starris_torch.channel.statistics import StatisticalCSI, checked_side
from starris_torch.errors import InputError, blaming


class Paths(NamedTuple):
    """One link's paths as one array sees them: linear gains, and directions away from it."""

    gain: Any
    azimuth_deg: Any
    elevation_deg: Any = 0.0


def statistics_from_paths(
    *,
    bs_positions: Any,
    surface_positions: Any,
    feed_at_bs: Paths,
    feed_at_surface: Paths,
    users_at_surface: Sequence[Paths],
    users_at_bs: Sequence[Paths] | None = None,
    side: Iterable[str],
    **link: Any,
) -> StatisticalCSI:
    """One case from paths, whose phases are taken as independent and uniform.

    Args:
        bs_positions, surface_positions: `[M, 3]` and `[N, 3]`, in wavelengths.
        feed_at_bs, feed_at_surface: the link from base station to surface, seen from each end.
        users_at_surface: for each user, the paths that leave the surface for it.
        users_at_bs: for each user, its direct paths. Left out, direct links are blocked.
        side: `"t"` or `"r"` for each user.
        link: the powers, lengths and `surface_shape` of `StatisticalCSI`.
    """
    sides = checked_side(side)
    array = _seen("feed_at_bs", bs_positions, [feed_at_bs], 1)
    surface = _seen("feed_at_surface", surface_positions, [feed_at_surface], 1)
    if not torch.allclose(array.scale, surface.scale, rtol=1e-4, atol=0):
        raise InputError(
            "feed_at_bs and feed_at_surface are one link, but their total gains differ"
        )
    users = _seen("users_at_surface", surface_positions, users_at_surface, len(sides))
    direct: dict[str, Any] = {"gain_direct": torch.zeros(len(sides))}
    if users_at_bs is not None:
        seen = _seen("users_at_bs", bs_positions, users_at_bs, len(sides))
        direct = {"gain_direct": seen.scale, "R_bs_users": seen.unit}
    return StatisticalCSI(
        R_bs=array.unit[0],
        R_ris=surface.unit[0].conj(),
        R_ris_users=users.unit,
        side=sides,
        gain_cascade=array.scale * users.scale,
        **direct | link,
    )


def _seen(name: str, positions: Any, links: Sequence[Paths], count: int) -> Correlation:
    with blaming(name):
        if len(links) != count:
            raise InputError(f"{len(links)} users are given, but side names {count}")
        return Correlation(torch.stack([from_paths(positions, *paths) for paths in links]))
