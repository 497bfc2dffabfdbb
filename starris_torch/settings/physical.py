"""The config schema of physical scenarios, which have a carrier, powers in dBm and a 3-D geometry.

configs/street.yaml gives the default and the meaning of each key.
"""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from starris_torch import limits
from starris_torch.settings.common import CaseCounts, CommonConfig, UserCounts
from starris_torch.values import (
    AnyCase,
    Coefficient,
    Count,
    DecibelRange,
    Decibels,
    NaturalRange,
    Number,
    Positive,
    Range,
    Section,
    Spread,
    as_pair,
)

PATH_LOSSES = Literal[
    "free_space", "power_law", "street_los", "street_nlos", "indoor_los", "indoor_nlos"
]


def _check_three_coordinates(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("a position is [x, y, z] in metres, with decimal points")
    return value


def _with_zero_elevation(value: Any) -> Any:
    """Read a single angle as an azimuth, with an elevation of zero."""
    return value if isinstance(value, list | tuple) else (value, 0)


def _infinity_as_300_db(value: Any) -> Any:
    """Replace an infinite Rician factor by 300 dB, which is as good and which JSON can hold."""
    return 300 if value in (math.inf, "inf", "Inf") else value


Metres = Annotated[Number, Field(ge=-1e7, le=1e7)]
Position = Annotated[tuple[Metres, Metres, Metres], BeforeValidator(_check_three_coordinates)]
Facing = Annotated[
    tuple[Annotated[Number, Field(ge=-360, le=360)], Annotated[Number, Field(ge=-90, le=90)]],
    BeforeValidator(_with_zero_elevation),
]
AntennaGain = Annotated[Number, Field(ge=-100, le=100)]
Spreads = Annotated[tuple[Spread, Spread], BeforeValidator(as_pair)]


class BaseStation(Section):
    """The section `bs`: a uniform planar array, which is linear if it has one row."""

    antennas: Count
    rows: Count
    spacing_wavelengths: Positive
    position_m: Position
    facing_deg: Facing
    gain_dbi: AntennaGain

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        if self.antennas % self.rows:
            raise ValueError(
                f"bs.antennas is {self.antennas}, which does not fill bs.rows of {self.rows}; "
                "set bs.rows to 1 for a linear array"
            )
        return self


class Surface(Section):
    """The section `surface`: the size, the position and the orientation of the STAR-RIS."""

    rows: Count
    columns: Count
    spacing_wavelengths: Positive
    element_area_m2: Positive | None
    position_m: Position
    facing_deg: Facing


class Users(UserCounts):
    """The section `users`. If `positions_m` is given, the counts of the two sides are ignored."""

    positions_m: (
        Annotated[tuple[Position, ...], Field(min_length=1, max_length=limits.USERS)] | None
    )
    gain_dbi: AntennaGain


class Link(Section):
    """The section `link`: the carrier, the powers, the noise and the pilots."""

    # The upper bound catches a carrier that is given in megahertz or hertz.
    carrier_ghz: Annotated[Number, Field(ge=0.01, le=3000)]
    bandwidth_hz: Positive
    downlink_power_dbm: Decibels
    pilot_power_dbm: Decibels
    uplink_power_dbm: Decibels | None
    noise_density_dbm_per_hz: Decibels
    noise_figure_db: Annotated[Number, Field(ge=0, le=100)]
    pilot_length: Count | None
    coherence_length: Count
    direct: bool
    known_channels: bool
    wavefront: Annotated[Literal["auto", "plane", "spherical"], AnyCase]
    scattered_paths: Annotated[Count, Field(le=limits.LOW_RANK)]


class Propagation(Section):
    """The path loss, Rician factor and angular spreads of one link, as in `ris_user` and `direct`.

    The spreads are those of azimuth and elevation, at the end that sends in the downlink. A
    `rician_db` of None means that the link has no line of sight.
    """

    path_loss: Annotated[PATH_LOSSES, AnyCase]
    exponent: Annotated[Number, Field(ge=0, le=10)]
    blockage_db: Annotated[Number, Field(ge=0, le=300)]
    rician_db: Annotated[Decibels | None, BeforeValidator(_infinity_as_300_db)]
    spread_deg: Spreads

    @model_validator(mode="after")
    def _check_exponent(self) -> Self:
        if self.exponent != 2 and self.path_loss != "power_law":
            raise ValueError(f"exponent belongs to the path_loss power_law, not {self.path_loss}")
        return self


class BsRisPropagation(Propagation):
    """The section `bs_ris`. This link has an array at each end, and so a second pair of spreads."""

    arrival_spread_deg: Spreads


class Cases(CaseCounts):
    """The section `cases`: where users are dropped, and the ranges of what else is random."""

    regions_m: Annotated[tuple[tuple[Range, Range, Range], ...], Field(min_length=1)]
    power_offset_db: DecibelRange
    pilot_offset_db: DecibelRange
    blockage_offset_db: DecibelRange
    rician_offset_db: DecibelRange
    los_probability: Coefficient
    rays_probability: Coefficient
    shared_pilots_probability: Coefficient
    spread_factor: Range
    antennas: NaturalRange | None
    elements: NaturalRange | None

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        for name, most in (("antennas", limits.ANTENNAS), ("elements", limits.GRID_ELEMENTS)):
            low, high = getattr(self, name) or (1, 1)
            if low < 1 or high > most:
                raise ValueError(f"cases.{name} must lie from 1 to {most}")
        if self.spread_factor[0] < 0:
            raise ValueError("cases.spread_factor must not be negative")
        return self


class PhysicalConfig(CommonConfig):
    """A complete config of a physical scenario."""

    scenario: Annotated[Literal["physical"], AnyCase]
    bs: BaseStation
    surface: Surface
    users: Users
    link: Link
    bs_ris: BsRisPropagation
    ris_user: Propagation
    direct: Propagation
    cases: Cases
