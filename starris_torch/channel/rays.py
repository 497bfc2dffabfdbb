"""Rician-fading statistics from traced rays, which have complex amplitudes and directions.

Each correlation is stored as a factor with one column for each path, so no N×N matrix is built. The
symbols are defined in channel/__init__.py.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel import factors, plausibility, tracers
from starris_torch.channel.checks import check_not_derived, checked_side
from starris_torch.channel.fields import Link, resolve_alias
from starris_torch.channel.geometry import (
    array_response,
    checked_positions,
    direction,
    paths_without_padding,
)
from starris_torch.channel.matrices import PathCorrelation
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, error_prefix
from starris_torch.tensors import abs2, as_numbers, reciprocal_or_zero, safe_sqrt


@dataclass(frozen=True, eq=False)
class Rays:
    """The paths of one link. Each argument is a vector with an entry for each path.

    Args:
        amplitude: complex, with the carrier's phase; its squared modulus is the path's gain.
            NaN marks padding, and a link with no path is blocked.
        departure_azimuth_deg, departure_elevation_deg: at the end nearer the base station,
            pointing away from it. Azimuth is from x towards y, elevation from the horizontal.
        arrival_azimuth_deg, arrival_elevation_deg: at the other end, pointing away from it. Only
            the link from base station to surface needs them.
        line_of_sight: True for each path that keeps its phase. All others fade.

    >>> st.Rays([1e-4, 2e-5j], [30, 80], [-10, -25], line_of_sight=[True, False]).amplitude[1]
    2e-05j
    """

    amplitude: Any
    departure_azimuth_deg: Any
    departure_elevation_deg: Any
    arrival_azimuth_deg: Any = None
    arrival_elevation_deg: Any = None
    line_of_sight: Any = None

    @classmethod
    def from_sionna(cls, paths: Any, rx: int = 0, tx: int = 0) -> "Rays":
        """Read one link of Sionna RT's `Paths`, from transmitter `tx` to receiver `rx`.

        The transmitter must be the link's end nearer the base station. Trace with one isotropic
        antenna at each end.
        """
        return cls(**tracers.read_sionna(paths, rx, tx))

    @classmethod
    def from_deepmimo(cls, dataset: Any, user: int = 0) -> "Rays":
        """Read the link to one receiver from a DeepMIMO `Dataset` of a single transmitter."""
        return cls(**tracers.read_deepmimo(dataset, user))


class _Table(NamedTuple):
    """The P checked rays of a link. The angles are (azimuth, elevation) in degrees, `[P, 2]`."""

    amplitude: Tensor
    is_los: Tensor
    departure: Tensor
    arrival: Tensor


class _Link(NamedTuple):
    """A link split into its line of sight and its scattered paths."""

    gain: Tensor  # the total of line of sight and scattering
    rician: Tensor  # κ
    los_response: Tensor  # the line-of-sight response, with entries of mean square 1
    weights: Tensor  # the root of each scattered path's share of the scattered power
    scattered: Tensor  # True for each scattered path, [P]


def statistics_from_rays(
    *,
    bs_positions: Any,
    surface_positions: Any,
    bs_ris: Rays | EllipsisType | None = ...,
    users: Sequence[Rays | None],
    direct: Sequence[Rays | None] | None = None,
    side: Iterable[str],
    element_area_wavelengths2: float | None = None,
    feed: Rays | EllipsisType | None = ...,
    **link: Any,
) -> StatisticalCSI:
    """Make the statistics of one case from rays.

    Lines of sight keep their phase, and every other path has a uniform random phase. The closed
    forms treat the scattered paths as Gaussian. The statistics keep the paths, so `simulate` and
    `SampledRate` draw them one by one.

    Args:
        bs_positions, surface_positions: `[M, 3]` and `[N, 3]`, in wavelengths, relative to the
            points that were traced and along the tracer's axes.
        bs_ris: the rays from the base station to the surface. It is required; `None` blocks it.
        users: for each user, the rays from the surface to it.
        direct: for each user, the rays from the base station to it. `None` blocks one link, or all.
        side: `"t"` or `"r"` for each user.
        element_area_wavelengths2: an element's area A/λ², such as 0.25. Give it if the trace
            treated the surface as one isotropic antenna. Each path to or from the surface then gets
            the gain 4πA·cos θ/λ², where θ is its angle to the surface's normal.
        feed: another name for `bs_ris`.
        link: the powers, lengths, `pilot_index` and `surface_shape` of `StatisticalCSI`.

    >>> csi = st.statistics_from_rays(
    ...     bs_positions=st.correlation.linear_array(8),
    ...     surface_positions=st.correlation.planar_array(4, 4, 0.5),
    ...     bs_ris=st.Rays([2e-3, 5e-4], [40, 10], [-10, -15], [-140, -100], [10, -15], [1, 0]),
    ...     users=[st.Rays([1e-3, 4e-4], [60, 110], [-20, -35], line_of_sight=[1, 0])],
    ...     side="t", noise_power_w=1e-12, pilot_power_w=0.1, downlink_power_w=1.0,
    ...     pilot_length=1, coherence_length=200)
    >>> round(float(csi.rician_bs_ris))
    16
    """
    sides = checked_side(side)
    antennas = checked_positions("bs_positions", bs_positions)
    elements = checked_positions("surface_positions", surface_positions)
    limits.check_system(len(antennas), len(elements), len(sides))
    limits.check_array("los_feed", len(antennas) * len(elements))
    spelling, bs_ris_rays = resolve_alias({"bs_ris": bs_ris, "feed": feed})
    with error_prefix(spelling):
        bs_ris_table = _table(bs_ris_rays, needs_arrivals=True)
    ris_user_tables = _tables("users", users, len(sides))
    direct_tables = [] if direct is None else _tables("direct", direct, len(sides))
    max_paths = max(len(table.amplitude) for table in (bs_ris_table, *ris_user_tables))
    limits.check_factors("the rays", len(sides), len(elements), max_paths)
    tables = (bs_ris_table, *ris_user_tables, *direct_tables)
    angles = torch.cat([bs_ris_table.arrival, *(table.departure for table in tables)])
    plausibility.note_angles("the rays' angles", *angles.T)
    plausibility.note_positions("bs_positions", antennas)
    plausibility.note_positions("surface_positions", elements)
    plausibility.note_amplitudes(table.amplitude for table in tables)
    if element_area_wavelengths2 is not None:
        aperture = _aperture(elements, element_area_wavelengths2)
        bs_ris_table = aperture(bs_ris_table, bs_ris_table.arrival)
        ris_user_tables = [aperture(table, table.departure) for table in ris_user_tables]

    at_bs = _response(antennas, bs_ris_table.departure)
    at_surface = _response(elements, bs_ris_table.arrival)
    los_matrix = (at_bs * bs_ris_table.amplitude * bs_ris_table.is_los) @ at_surface.T
    bs_ris_link = _link(bs_ris_table, los_matrix)
    variables = _user_variables(
        elements, ris_user_tables, "gain_cascade", "R_ris_users", Link.RIS_USER
    )
    variables["gain_cascade"] = bs_ris_link.gain * variables["gain_cascade"]
    variables["R_bs"] = PathCorrelation(_factor(at_bs, bs_ris_link))
    variables["R_ris"] = PathCorrelation(_factor(at_surface.conj(), bs_ris_link))
    if bs_ris_link.rician > 0:
        variables |= {"los_feed": bs_ris_link.los_response, "rician_feed": bs_ris_link.rician}
    variables["gain_direct"] = 0.0
    if direct_tables:
        variables |= _user_variables(
            antennas, direct_tables, "gain_direct", "R_bs_users", Link.DIRECT
        )
    check_not_derived(link, variables, "rays")
    return StatisticalCSI(side=sides, **variables, **link)


def _tables(name: str, links: Sequence[Rays | None], count: int) -> list[_Table]:
    """Check the rays of `count` users, and return a table for each. Errors mention `name`."""
    if isinstance(links, Rays) or len(links) != count:
        raise InputError(f"{name} must be a list with one Rays for each of side's {count} users")
    tables = []
    for user, rays in enumerate(links):
        with error_prefix(f"{name}, user {user}"):
            tables.append(_table(rays, needs_arrivals=False))
    return tables


def _table(rays: Rays | None, needs_arrivals: bool) -> _Table:
    """Check a link's rays and drop the padding. A blocked link gives an empty table."""
    rays = Rays([], [], [], [], []) if rays is None else rays
    if not isinstance(rays, Rays):
        raise InputError(f"must be Rays, or None if it is blocked, not {type(rays).__name__}")
    arrivals = (rays.arrival_azimuth_deg, rays.arrival_elevation_deg) if needs_arrivals else (0, 0)
    if any(angles is None for angles in arrivals):
        raise InputError("needs arrival_azimuth_deg and arrival_elevation_deg, seen at the surface")
    amplitude, is_los, *angles = paths_without_padding(
        amplitude=rays.amplitude,
        line_of_sight=False if rays.line_of_sight is None else rays.line_of_sight,
        departure_azimuth_deg=rays.departure_azimuth_deg,
        departure_elevation_deg=rays.departure_elevation_deg,
        arrival_azimuth_deg=arrivals[0],
        arrival_elevation_deg=arrivals[1],
    )
    if ((is_los != 0) & (is_los != 1)).any():
        raise InputError("line_of_sight must be True or False for each path, not a path's number")
    ends = torch.stack(angles, -1)
    return _Table(amplitude.to(torch.complex128), is_los > 0, ends[:, :2], ends[:, 2:])


def _aperture(elements: Tensor, area: float) -> Callable[[_Table, Tensor], _Table]:
    """Return a function that gives each ray an element's gain, 4π · area · |cos θ|.

    θ is the ray's angle to the normal of the plane through the positions `elements`.
    """
    area_wavelengths2 = as_numbers("element_area_wavelengths2", area)
    if area_wavelengths2.ndim or area_wavelengths2 <= 0:
        raise InputError(f"element_area_wavelengths2 must be one positive number, not {area}")
    centred = (elements - elements.mean(0)).detach()
    extent, axes = torch.linalg.eigh(centred.T @ centred)
    if not extent[0] <= 1e-8 * extent[2] < extent[1]:
        raise InputError(
            "element_area_wavelengths2 needs surface_positions that span a plane, which gives the "
            "elements' normal; for another shape, scale the rays' amplitudes yourself"
        )

    def with_aperture(table: _Table, angles: Tensor) -> _Table:
        gain = 4 * torch.pi * area_wavelengths2 * (direction(*angles.T) @ axes[:, 0]).abs()
        return table._replace(amplitude=table.amplitude * safe_sqrt(gain))

    return with_aperture


def _response(positions: Tensor, angles: Tensor) -> Tensor:
    return array_response(positions, direction(*angles.T))


def _link(table: _Table, los_response: Tensor) -> _Link:
    """Split a link, given the sum `los_response` of its lines of sight at their amplitudes."""
    los, gains = abs2(los_response).mean(), abs2(table.amplitude)
    scattered = (gains * ~table.is_los).sum()
    # With no scattered path, the lines of sight give the correlation, which κ = ∞ then cancels.
    chosen = (gains > 0) & (~table.is_los if scattered > 0 else table.is_los)
    return _Link(
        gain=los + scattered,
        rician=los / scattered if scattered > 0 else los.new_tensor(torch.inf if los else 0),
        los_response=los_response * reciprocal_or_zero(safe_sqrt(los)),
        weights=(gains[chosen] / gains[chosen].sum()).sqrt(),
        scattered=chosen,
    )


def _factor(response: Tensor, link: _Link) -> Tensor:
    """Return a factor of the link's correlation, from all its paths' responses `[n, P]`."""
    if not link.scattered.any():
        return response.new_zeros(len(response), 1)
    return response[:, link.scattered] * link.weights


def _user_variables(
    positions: Tensor, tables: Sequence[_Table], gain: str, correlation: str, link: str
) -> dict[str, Any]:
    """Return the StatisticalCSI arguments of one link for each user, at the array `positions`.

    `gain` and `correlation` are the names of those arguments, and `link` is one of Link.
    """
    links, columns = [], []
    for table in tables:
        response = _response(positions, table.departure)
        links.append(_link(table, response @ (table.amplitude * table.is_los)))
        columns.append(_factor(response, links[-1]))
    variables = {
        gain: torch.stack([each.gain for each in links]),
        correlation: PathCorrelation(factors.stacked(columns)),
    }
    if any(each.rician > 0 for each in links):
        variables[f"los_{link}"] = torch.stack([each.los_response for each in links])
        variables[f"rician_{link}"] = torch.stack([each.rician for each in links])
    return variables
