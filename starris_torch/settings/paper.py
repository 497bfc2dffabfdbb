"""The config schema of the paper's scenario, which has Rayleigh fading and a planar geometry.

configs/paper.yaml gives the default and the meaning of each key.
"""

from typing import Annotated, Literal

from pydantic import Field

from starris_torch import limits
from starris_torch.settings.common import CaseCounts, CommonConfig, UserCounts
from starris_torch.values import (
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
    """The section `bs`: a uniform linear array, and the model of its correlation R_bs."""

    antennas: Count
    position_m: tuple[Number, Number]
    spacing_wavelengths: Positive
    correlation: Annotated[Literal["finite_angles", "exponential", "uncorrelated"], AnyCase]
    coefficient: Coefficient


class Surface(Section):
    """The section `surface`: a grid of elements, and the model of its correlation R_ris."""

    rows: Count
    columns: Count
    spacing_wavelengths: Positive
    element_area_m2: Positive | None
    position_m: tuple[Number, Number]
    height_m: Number
    correlation: Annotated[Literal["isotropic", "exponential", "uncorrelated"], AnyCase]
    coefficient: Coefficient


class Users(UserCounts):
    """The section `users`. An angular spread gives each user a correlation matrix of its own."""

    line_length_m: Positive
    surface_spread_deg: Spread | None
    bs_spread_deg: Spread | None


class Link(Section):
    """The section `link`: the powers, the path loss and the pilots."""

    snr_db: Decibels
    direct: bool
    known_channels: bool
    direct_loss_db: Decibels
    pilot_power_dbm: Decibels
    pilot_length: Count | None
    coherence_length: Count
    wavelength_m: Positive
    path_loss_exponent: Annotated[Number, Field(ge=0, le=10)]
    bandwidth_hz: Positive
    noise_density_dbm_per_hz: Decibels


class Cases(CaseCounts):
    """The section `cases`: the ranges from which random cases are drawn uniformly."""

    x_m: Range
    transmit_y_m: Range
    reflect_y_m: Range
    snr_db: DecibelRange
    direct_loss_db: DecibelRange
    pilot_power_dbm: DecibelRange


class Sweep(Section):
    """The section `sweep`: the values that `starris reproduce` varies in the paper's figures."""

    elements_per_row: Annotated[tuple[Count, ...], Field(min_length=1)]
    antennas: Annotated[tuple[Count, ...], Field(min_length=1)]
    spacings_wavelengths: tuple[Positive, ...]
    snr_db: Annotated[tuple[Decibels, ...], Field(min_length=1)]
    pilot_power_dbm: Annotated[tuple[Decibels, ...], Field(min_length=1)]
    starts: Annotated[Count, Field(le=limits.STARTS)]
    draws: Annotated[Count, Field(ge=2)]
    blocks: Annotated[Count, Field(ge=2)]


class PaperConfig(CommonConfig):
    """A complete config of the paper's scenario."""

    scenario: Annotated[Literal["paper"], AnyCase]
    bs: BaseStation
    surface: Surface
    users: Users
    link: Link
    cases: Cases
    sweep: Sweep
