"""The paper's scenario. The values, and a comment on each, are in configs/paper.yaml."""

from typing import Annotated, Literal

from pydantic import Field

from starris_torch import limits
from starris_torch.settings.common import CaseCounts, CommonConfig, UserCounts
from starris_torch.settings.values import (
    AnyCase,
    Coefficient,
    Count,
    DecibelRange,
    Decibels,
    Number,
    Positive,
    Range,
    Section,
    Spread,
)


class BaseStation(Section):
    antennas: Count
    position_m: tuple[Number, Number]
    spacing_wavelengths: Positive
    correlation: Annotated[Literal["finite_angles", "exponential", "uncorrelated"], AnyCase]
    coefficient: Coefficient


class Surface(Section):
    rows: Count
    columns: Count
    spacing_wavelengths: Positive
    element_area_m2: Positive | None
    position_m: tuple[Number, Number]
    height_m: Number
    correlation: Annotated[Literal["isotropic", "exponential", "uncorrelated"], AnyCase]
    coefficient: Coefficient


class Users(UserCounts):
    line_length_m: Positive
    surface_spread_deg: Spread | None
    bs_spread_deg: Spread | None


class Link(Section):
    snr_db: Decibels
    direct: bool
    direct_loss_db: Decibels
    pilot_power_dbm: Decibels
    pilot_length: Count | None
    coherence_length: Count
    wavelength_m: Positive
    path_loss_exponent: Annotated[Number, Field(ge=0, le=10)]
    bandwidth_hz: Positive
    noise_density_dbm_per_hz: Decibels


class Cases(CaseCounts):
    x_m: Range
    transmit_y_m: Range
    reflect_y_m: Range
    snr_db: DecibelRange
    direct_loss_db: DecibelRange
    pilot_power_dbm: DecibelRange


class Sweep(Section):
    """What `starris reproduce` varies; each figure reads the keys that its config sets."""

    elements_per_row: Annotated[tuple[Count, ...], Field(min_length=1)]
    antennas: Annotated[tuple[Count, ...], Field(min_length=1)]
    spacings_wavelengths: tuple[Positive, ...]
    snr_db: Annotated[tuple[Decibels, ...], Field(min_length=1)]
    pilot_power_dbm: Annotated[tuple[Decibels, ...], Field(min_length=1)]
    starts: Annotated[Count, Field(le=limits.STARTS)]
    draws: Annotated[Count, Field(ge=2)]
    blocks: Annotated[Count, Field(ge=2)]


class PaperConfig(CommonConfig):
    scenario: Annotated[Literal["paper"], AnyCase]
    bs: BaseStation
    surface: Surface
    users: Users
    link: Link
    cases: Cases
    sweep: Sweep
