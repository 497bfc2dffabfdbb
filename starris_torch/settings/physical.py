"""Physical scenarios. The values, and a comment on each, are in configs/street.yaml."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from starris_torch import limits
from starris_torch.settings.common import CaseCounts, CommonConfig, UserCounts
from starris_torch.settings.values import (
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
)

PATH_LOSSES = Literal[
    "free_space", "power_law", "street_los", "street_nlos", "indoor_los", "indoor_nlos"
]


def _three_coordinates(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("a position is [x, y, z] in metres, with decimal points")
    return value


def _pair(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


def _level(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, 0)


def _at_most_300(value: Any) -> Any:
    """A pure line of sight is 300 dB to every digit, and unlike infinity, JSON can hold it."""
    return 300 if value in (math.inf, "inf", "Inf") else value


Metres = Annotated[Number, Field(ge=-1e7, le=1e7)]
Position = Annotated[tuple[Metres, Metres, Metres], BeforeValidator(_three_coordinates)]
Facing = Annotated[
    tuple[Annotated[Number, Field(ge=-360, le=360)], Annotated[Number, Field(ge=-90, le=90)]],
    BeforeValidator(_level),
]
Spreads = Annotated[tuple[Spread, Spread], BeforeValidator(_pair)]


class BaseStation(Section):
    antennas: Count
    rows: Count
    spacing_wavelengths: Positive
    position_m: Position
    facing_deg: Facing

    @model_validator(mode="after")
    def _whole_rows(self) -> Self:
        if self.antennas % self.rows:
            raise ValueError(
                f"bs.antennas is {self.antennas}, which does not fill bs.rows of {self.rows}; "
                "set bs.rows to 1 for a linear array"
            )
        return self


class Surface(Section):
    rows: Count
    columns: Count
    spacing_wavelengths: Positive
    element_area_m2: Positive | None
    position_m: Position
    facing_deg: Facing


class Users(UserCounts):
    positions_m: (
        Annotated[tuple[Position, ...], Field(min_length=1, max_length=limits.USERS)] | None
    )


class Link(Section):
    # Past 3,000 GHz, a carrier was given in megahertz or hertz.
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
    wavefront: Annotated[Literal["auto", "plane", "spherical"], AnyCase]
    scattered_paths: Annotated[Count, Field(le=limits.LOW_RANK)]


class Propagation(Section):
    path_loss: Annotated[PATH_LOSSES, AnyCase]
    exponent: Annotated[Number, Field(ge=0, le=10)]
    blockage_db: Annotated[Number, Field(ge=0, le=300)]
    rician_db: Annotated[Decibels | None, BeforeValidator(_at_most_300)]
    spread_deg: Spreads

    @model_validator(mode="after")
    def _exponent_is_used(self) -> Self:
        if self.exponent != 2 and self.path_loss != "power_law":
            raise ValueError(f"exponent belongs to the path_loss power_law, not {self.path_loss}")
        return self


class Feed(Propagation):
    arrival_spread_deg: Spreads


class Cases(CaseCounts):
    regions_m: Annotated[tuple[tuple[Range, Range, Range], ...], Field(min_length=1)]
    power_offset_db: DecibelRange
    blockage_offset_db: DecibelRange
    rician_offset_db: DecibelRange
    sight_probability: Coefficient
    spread_factor: Range
    antennas: NaturalRange | None
    elements: NaturalRange | None

    @model_validator(mode="after")
    def _sizes(self) -> Self:
        for name, most in (("antennas", limits.ANTENNAS), ("elements", limits.GRID_ELEMENTS)):
            low, high = getattr(self, name) or (1, 1)
            if low < 1 or high > most:
                raise ValueError(f"cases.{name} must lie from 1 to {most}")
        if self.spread_factor[0] < 0:
            raise ValueError("cases.spread_factor must not be negative")
        return self


class PhysicalConfig(CommonConfig):
    scenario: Annotated[Literal["physical"], AnyCase]
    bs: BaseStation
    surface: Surface
    users: Users
    link: Link
    feed: Feed
    onward: Propagation
    direct: Propagation
    cases: Cases
