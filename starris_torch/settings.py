"""What a config may contain. The values, and a comment on each, are in configs/paper.yaml."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from starris_torch import limits


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


def _whole(value: Any) -> Any:
    """Let 1e3, which YAML reads as text, stand for a whole number."""
    return float(value) if isinstance(value, str) and not value.isdigit() else _not_a_flag(value)


def _as_range(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value, value)


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError("it should be [low, high]")
    return bounds


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


AnyCase = BeforeValidator(_lower)
Number = Annotated[float, BeforeValidator(_not_a_flag)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Decibels = Annotated[Number, Field(ge=-300, le=300)]
Coefficient = Annotated[Number, Field(ge=0, le=1)]
Spread = Annotated[Number, Field(ge=0, le=180)]
Natural = Annotated[int, BeforeValidator(_whole), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Seed = Annotated[int, BeforeValidator(_whole), Field(ge=0, le=limits.SEED)]
Range = Annotated[tuple[Number, Number], BeforeValidator(_as_range), AfterValidator(_ordered)]
DecibelRange = Annotated[
    tuple[Decibels, Decibels], BeforeValidator(_as_range), AfterValidator(_ordered)
]
NaturalRange = Annotated[
    tuple[Natural, Natural], BeforeValidator(_as_range), AfterValidator(_ordered)
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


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


class Users(Section):
    transmit: Natural
    reflect: Natural
    line_length_m: Positive
    surface_spread_deg: Spread | None
    bs_spread_deg: Spread | None

    @model_validator(mode="after")
    def _someone(self) -> Self:
        if self.transmit + self.reflect == 0:
            raise ValueError("users.transmit and users.reflect are both 0; one user is the least")
        return self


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


class Cases(Section):
    users_per_side: NaturalRange
    x_m: Range
    transmit_y_m: Range
    reflect_y_m: Range
    snr_db: DecibelRange
    direct_loss_db: DecibelRange
    pilot_power_dbm: DecibelRange

    @model_validator(mode="after")
    def _someone(self) -> Self:
        if not 1 <= self.users_per_side[1] <= limits.USERS // 2:
            raise ValueError(f"cases.users_per_side must end from 1 to {limits.USERS // 2}")
        return self


class DesignGoal(Section):
    sinr: Annotated[Literal["paper", "exact"], AnyCase]
    protocol: Annotated[Literal["es", "ms", "ts"], AnyCase]
    coupled: bool
    phase_bits: Count | None
    objective: Annotated[Literal["sum", "min", "proportional"], AnyCase]
    weights: tuple[NonNegative, ...] | None
    optimize_power: bool


class Network(Section):
    width: Annotated[Count, Field(le=4096)]
    depth: Annotated[Natural, Field(le=32)]


class Training(Section):
    steps: Count
    batch_size: Count
    learning_rate: Positive
    validate_every: Count
    checkpoint_every: Count
    validation_cases: Count
    test_cases: Count
    held_out_fraction: Annotated[Number, Field(gt=0, lt=1)]
    accelerator: Annotated[Literal["cpu", "cuda", "mps", "auto"], AnyCase]
    devices: Count
    nodes: Count
    precision: Annotated[Literal["float32", "float64"], AnyCase]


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


class Config(Section):
    seed: Seed
    bs: BaseStation
    surface: Surface
    users: Users
    link: Link
    cases: Cases
    design: DesignGoal
    network: Network
    training: Training
    sweep: Sweep

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        limits.check_system(
            self.bs.antennas,
            self.surface.rows * self.surface.columns,
            self.users.transmit + self.users.reflect,
        )
        return self
