"""Rayleigh-fading statistics from the gains and directions of traced paths.

rays.py also uses the paths' phases, and keeps the lines of sight.
"""

from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel import plausibility
from starris_torch.channel.checks import checked_side
from starris_torch.channel.fields import resolve_alias
from starris_torch.channel.geometry import (
    array_response,
    checked_positions,
    direction,
    paths_without_padding,
)
from starris_torch.channel.matrices import Correlation
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, error_prefix


class Paths(NamedTuple):
    """The paths of one link at one array: their linear gains, and directions away from the array.

    Each field is a vector with an entry for each path. Angles are in degrees, as for `Rays`.

    >>> gain, azimuth_deg, elevation_deg = st.Paths([4e-6, 5e-7], azimuth_deg=[40, 10])
    """

    gain: Any
    azimuth_deg: Any
    elevation_deg: Any = 0.0


def statistics_from_paths(
    *,
    bs_positions: Any,
    surface_positions: Any,
    bs_ris_at_bs: Paths | EllipsisType = ...,
    bs_ris_at_surface: Paths | EllipsisType = ...,
    users_at_surface: Sequence[Paths | None],
    users_at_bs: Sequence[Paths | None] | None = None,
    side: Iterable[str],
    feed_at_bs: Paths | EllipsisType = ...,
    feed_at_surface: Paths | EllipsisType = ...,
    **link: Any,
) -> StatisticalCSI:
    """Make the statistics of one case from paths whose phases are independent and uniform.

    Args:
        bs_positions, surface_positions: `[M, 3]` and `[N, 3]`, in wavelengths.
        bs_ris_at_bs, bs_ris_at_surface: the paths from base station to surface, at each end. Both
            are required, and their total gains must agree.
        users_at_surface: for each user, the paths from the surface to it.
        users_at_bs: for each user, its direct paths. By default all direct links are blocked.
            `None` blocks one user's link, and paths with a gain of NaN are ignored as padding.
        side: `"t"` or `"r"` for each user.
        feed_at_bs, feed_at_surface: other names for `bs_ris_at_bs` and `bs_ris_at_surface`.
        link: the powers, lengths and `surface_shape` of `StatisticalCSI`.

    The result is Rayleigh fading, in which a line of sight fades like any other path. Use
    `statistics_from_rays` to keep it fixed.

    >>> st.statistics_from_paths(
    ...     bs_positions=st.correlation.linear_array(8),
    ...     surface_positions=st.correlation.planar_array(4, 4, 0.5),
    ...     bs_ris_at_bs=st.Paths([4e-6], [40]), bs_ris_at_surface=st.Paths([4e-6], [-140]),
    ...     users_at_surface=[st.Paths([2e-6, 3e-7], [60, 110], [-20, -35])], side="t",
    ...     noise_power_w=1e-12, pilot_power_w=0.1, downlink_power_w=1.0, pilot_length=1,
    ...     coherence_length=200).R_ris_users.shape
    torch.Size([1, 16, 16])
    """
    sides = checked_side(side)
    antennas = checked_positions("bs_positions", bs_positions)
    elements = checked_positions("surface_positions", surface_positions)
    bs_name, at_bs = resolve_alias({"bs_ris_at_bs": bs_ris_at_bs, "feed_at_bs": feed_at_bs})
    spellings = {"bs_ris_at_surface": bs_ris_at_surface, "feed_at_surface": feed_at_surface}
    surface_name, at_surface = resolve_alias(spellings)
    bs_tables = _tables(bs_name, [at_bs], 1)
    surface_tables = _tables(surface_name, [at_surface], 1)
    user_tables = _tables("users_at_surface", users_at_surface, len(sides))
    direct_tables = [] if users_at_bs is None else _tables("users_at_bs", users_at_bs, len(sides))
    tables = (*bs_tables, *surface_tables, *user_tables, *direct_tables)
    _, azimuth, elevation = map(torch.cat, zip(*tables, strict=True))
    plausibility.note_angles("the paths' angles", azimuth, elevation)
    plausibility.note_positions("bs_positions", antennas)
    plausibility.note_positions("surface_positions", elements)

    (bs_ris_gain,), R_bs = _gains_and_correlations(antennas, bs_tables)
    (gain_at_surface,), conjugate_R_ris = _gains_and_correlations(elements, surface_tables)
    if not torch.allclose(bs_ris_gain, gain_at_surface, rtol=1e-4, atol=0):
        raise InputError(f"{bs_name} and {surface_name} are one link, but their total gains differ")
    user_gain, R_ris_users = _gains_and_correlations(elements, user_tables)
    direct: dict[str, Any] = {"gain_direct": torch.zeros(len(sides))}
    if direct_tables:
        direct_gain, R_bs_users = _gains_and_correlations(antennas, direct_tables)
        direct = {"gain_direct": direct_gain, "R_bs_users": R_bs_users}
    return StatisticalCSI(
        R_bs=R_bs[0],
        R_ris=conjugate_R_ris[0].conj(),
        R_ris_users=R_ris_users,
        side=sides,
        gain_cascade=bs_ris_gain * user_gain,
        **direct | link,
    )


def _tables(name: str, links: Sequence[Paths | None], count: int) -> list[tuple[Tensor, ...]]:
    """Check `count` links, and return the vectors (gain, azimuth, elevation) of each."""
    if len(links) != count:
        raise InputError(f"{name}: {len(links)} users are given, but side names {count}")
    tables = []
    for user, paths in enumerate(links):
        with error_prefix(f"{name}, user {user}" if name.startswith("users") else name):
            given = Paths([], []) if paths is None else Paths(*paths)
            tables.append(paths_without_padding(**given._asdict()))
            if (tables[-1][0] < 0).any():
                raise InputError("a path's gain is negative (decibels?); give 10^(dB/10)")
    return tables


def _gains_and_correlations(
    positions: Tensor, tables: Sequence[tuple[Tensor, ...]]
) -> tuple[Tensor, Tensor]:
    """Return each link's total gain Σ p, and its correlation Σ p·a·aᴴ / Σ p.

    p is a path's gain and a its array response. The shapes are `[links]` and `[links, n, n]`.
    """
    limits.check_dense("the correlation", len(positions))
    matrices = []
    for gain, azimuth, elevation in tables:
        response = array_response(positions, direction(azimuth, elevation))
        matrices.append((response * gain) @ response.mH)
    sums = Correlation(torch.stack(matrices))
    return sums.scale, sums.unit
