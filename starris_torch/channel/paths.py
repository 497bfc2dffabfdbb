"""Statistics from the paths that a ray tracer gives."""

from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel import plausibility
from starris_torch.channel.checks import checked_side
from starris_torch.channel.fields import one_spelling
from starris_torch.channel.geometry import (
    array_response,
    checked_positions,
    direction,
    present_paths,
)
from starris_torch.channel.matrices import Correlation
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, error_prefix


class Paths(NamedTuple):
    """One link's paths as one array sees them: linear gains, and directions away from it.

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
    """One case from paths, whose phases are taken as independent and uniform.

    Args:
        bs_positions, surface_positions: `[M, 3]` and `[N, 3]`, in wavelengths.
        bs_ris_at_bs, bs_ris_at_surface: the link from base station to surface, at each end.
        users_at_surface: for each user, the paths that leave the surface for it.
        users_at_bs: for each user, its direct paths. Left out, direct links are blocked.
            `None` blocks one user's link, and paths with a gain of NaN are padding.
        side: `"t"` or `"r"` for each user.
        link: the powers, lengths and `surface_shape` of `StatisticalCSI`.

    The result is Rayleigh fading, in which a line of sight fades too; `statistics_from_rays`
    keeps it.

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
    bs_name, at_bs = one_spelling({"bs_ris_at_bs": bs_ris_at_bs, "feed_at_bs": feed_at_bs})
    surface_name, at_surface = one_spelling(
        {"bs_ris_at_surface": bs_ris_at_surface, "feed_at_surface": feed_at_surface}
    )
    feed_bs = _tables(bs_name, [at_bs], 1)
    feed_surface = _tables(surface_name, [at_surface], 1)
    onward = _tables("users_at_surface", users_at_surface, len(sides))
    unaided = [] if users_at_bs is None else _tables("users_at_bs", users_at_bs, len(sides))
    _, azimuth, elevation = map(
        torch.cat, zip(*feed_bs, *feed_surface, *onward, *unaided, strict=True)
    )
    plausibility.note_angles("the paths' angles", azimuth, elevation)
    plausibility.note_positions("bs_positions", antennas)
    plausibility.note_positions("surface_positions", elements)

    (feed_gain,), array = _seen(antennas, feed_bs)
    (same_gain,), surface = _seen(elements, feed_surface)
    if not torch.allclose(feed_gain, same_gain, rtol=1e-4, atol=0):
        raise InputError(f"{bs_name} and {surface_name} are one link, but their total gains differ")
    user_gain, users = _seen(elements, onward)
    direct: dict[str, Any] = {"gain_direct": torch.zeros(len(sides))}
    if unaided:
        direct_gain, own_array = _seen(antennas, unaided)
        direct = {"gain_direct": direct_gain, "R_bs_users": own_array}
    return StatisticalCSI(
        R_bs=array[0],
        R_ris=surface[0].conj(),
        R_ris_users=users,
        side=sides,
        gain_cascade=feed_gain * user_gain,
        **direct | link,
    )


def _tables(name: str, links: Sequence[Paths | None], count: int) -> list[tuple[Tensor, ...]]:
    if len(links) != count:
        raise InputError(f"{name}: {len(links)} users are given, but side names {count}")
    tables = []
    for user, paths in enumerate(links):
        with error_prefix(f"{name}, user {user}" if name.startswith("users") else name):
            given = Paths([], []) if paths is None else Paths(*paths)
            tables.append(present_paths(**given._asdict()))
            if (tables[-1][0] < 0).any():
                raise InputError("a path's gain is negative (decibels?); give 10^(dB/10)")
    return tables


def _seen(positions: Tensor, tables: Sequence[tuple[Tensor, ...]]) -> tuple[Tensor, Tensor]:
    """Each link's total gain, and its Σ p·a·aᴴ with a unit diagonal."""
    limits.check_dense("the correlation", len(positions))
    matrices = []
    for gain, azimuth, elevation in tables:
        response = array_response(positions, direction(azimuth, elevation))
        matrices.append((response * gain) @ response.mH)
    sums = Correlation(torch.stack(matrices))
    return sums.scale, sums.unit
