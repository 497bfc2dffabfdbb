"""The sections that every config has, whatever its scenario."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from starris_torch import limits
from starris_torch.settings.values import (
    AnyCase,
    Count,
    Natural,
    NaturalRange,
    NonNegative,
    Number,
    Positive,
    Section,
    Seed,
)


class UserCounts(Section):
    transmit: Natural
    reflect: Natural

    @model_validator(mode="after")
    def _someone(self) -> Self:
        if self.transmit + self.reflect == 0:
            raise ValueError("users.transmit and users.reflect are both 0; one user is the least")
        return self


class CaseCounts(Section):
    users_per_side: NaturalRange

    @model_validator(mode="after")
    def _someone(self) -> Self:
        if not 1 <= self.users_per_side[1] <= limits.USERS // 2:
            raise ValueError(f"cases.users_per_side must end from 1 to {limits.USERS // 2}")
        return self


class DesignGoal(Section):
    sinr: Annotated[Literal["paper", "exact", "sampled"] | None, AnyCase]
    precoder: Annotated[Literal["mr", "zf", "rzf"], AnyCase]
    draws: Annotated[Count, Field(ge=2, le=limits.DRAWS)] | None
    phase_noise_deg: Annotated[Number, Field(ge=0, le=360)]
    uplink: bool
    protocol: Annotated[Literal["es", "ms", "ts"], AnyCase]
    coupled: bool
    phase_bits: Count | None
    objective: Annotated[Literal["sum", "min", "proportional"], AnyCase]
    weights: tuple[NonNegative, ...] | None
    optimize_power: bool


class Network(Section):
    kind: Annotated[Literal["fixed", "size_free"] | None, AnyCase]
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


class CommonConfig(Section):
    seed: Seed
    design: DesignGoal
    network: Network
    training: Training

    @model_validator(mode="after")
    def _within_limits(self: Any) -> Any:
        """Each kind of scenario has these keys, in sections of its own."""
        elements, users = self.surface.rows * self.surface.columns, self.users
        limits.check_system(self.bs.antennas, elements, users.transmit + users.reflect)
        return self
