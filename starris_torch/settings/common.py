"""The types of a config's values, and the sections that both kinds of scenario share.

configs/paper.yaml gives the default and the meaning of each key.
"""

import re
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    PlainValidator,
    Tag,
    model_validator,
)

from starris_torch import limits
from starris_torch.surface.element_options import element_for
from starris_torch.surface.elements import Element
from starris_torch.surface.user_element import UserElement

T = TypeVar("T")


def _check_number(value: Any) -> Any:
    """Refuse a boolean, which pydantic would take for 0 or 1, and text such as 1,5 or 4:6."""
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    if isinstance(value, str) and re.search(r"\d[,:]\d", value):
        raise ValueError("write a decimal point and no separators, and a range as [low, high]")
    return value


def _parse_integer(value: Any) -> Any:
    """Accept 1e3 as an integer, although YAML reads it as text."""
    value = _check_number(value)
    if isinstance(value, str) and re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", value.strip()):
        return value if value.isdigit() else float(value)
    return value


def as_pair(value: Any) -> Any:
    """Repeat a single value, so that x stands for [x, x]."""
    return value if isinstance(value, list | tuple) else (value, value)


def _check_ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError("it should be [low, high]")
    return bounds


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _storable_element(value: Any) -> Element | None:
    element = element_for(value)
    if isinstance(element, UserElement):
        raise ValueError("a config cannot hold a function; give it as the keyword element")
    return element


AnyCase = BeforeValidator(_lower_case)
Number = Annotated[float, BeforeValidator(_check_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Decibels = Annotated[Number, Field(ge=-300, le=300)]
Coefficient = Annotated[Number, Field(ge=0, le=1)]
Spread = Annotated[Number, Field(ge=0, le=180)]
Natural = Annotated[int, BeforeValidator(_parse_integer), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_parse_integer), Field(ge=1)]
Seed = Annotated[int, BeforeValidator(_parse_integer), Field(ge=0, le=limits.SEED)]
# A range is written as [low, high], or as one value for both.
RangeOf = Annotated[tuple[T, T], BeforeValidator(as_pair), AfterValidator(_check_ordered)]
Range = RangeOf[Number]
DecibelRange = RangeOf[Decibels]
NaturalRange = RangeOf[Natural]
# A table is read at once, and a written config holds its numbers, so it needs no other file.
RealElement = Annotated[
    Any, PlainValidator(_storable_element), PlainSerializer(lambda x: x and x.stored())
]
# The tags keep an error to the one form that was meant.
Floors = Annotated[
    Annotated[NonNegative, Tag("one")]
    | Annotated[tuple[NonNegative, ...], Field(min_length=1), Tag("each")],
    Discriminator(lambda value: "each" if isinstance(value, list | tuple) else "one"),
]


class Section(BaseModel):
    """The base of all sections. It is immutable, and refuses unknown keys, infinity and NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class UserCounts(Section):
    """The numbers of users on the transmit side and on the reflect side of the surface."""

    transmit: Natural
    reflect: Natural

    @model_validator(mode="after")
    def _check_number_of_users(self) -> Self:
        if self.transmit + self.reflect == 0:
            raise ValueError("users.transmit and users.reflect are both 0; one user is the least")
        return self


class CaseCounts(Section):
    """The range from which training draws the number of users on each side."""

    users_per_side: NaturalRange

    @model_validator(mode="after")
    def _check_number_of_users(self) -> Self:
        if not 1 <= self.users_per_side[1] <= limits.USERS // 2:
            raise ValueError(f"cases.users_per_side must end from 1 to {limits.USERS // 2}")
        return self


class DesignSection(Section):
    """The section `design`: the keywords from which names.py makes a problem.

    `sinr`, `protocol` and `objective` are checked against the tables there, once the config is
    read.
    """

    sinr: Annotated[str | None, AnyCase]
    precoder: Annotated[Literal["mr", "zf", "rzf", "mmse"] | None, AnyCase]
    draws: Annotated[Count, Field(ge=2, le=limits.DRAWS)] | None
    phase_noise_deg: Annotated[Number, Field(ge=0, le=360)]
    perfect_csi: bool
    uplink: bool
    protocol: Annotated[str, AnyCase]
    coupled: bool
    phase_bits: Count | None
    element: RealElement
    objective: Annotated[str, AnyCase]
    weights: tuple[NonNegative, ...] | None
    fixed_power_w: NonNegative | None
    element_power_w: NonNegative | None
    amplifier_efficiency: Annotated[Number, Field(gt=0, le=1)] | None
    min_se: Floors | None
    optimize_power: bool
    one_design: bool

    @property
    def is_for_each_user(self) -> bool:
        """Whether weights or floors are listed for each user, which fixes the number of users."""
        return bool(self.weights) or isinstance(self.min_se, tuple)


class Network(Section):
    """The section `network`: the architecture and the size of the neural network."""

    kind: Annotated[Literal["fixed", "size_free", "unfolded"] | None, AnyCase]
    width: Annotated[Count, Field(le=4096)]
    depth: Annotated[Natural, Field(le=32)]


class Training(Section):
    """The section `training`: the schedule, the held-out sets and the devices of a run."""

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
    """The part of a config that does not depend on the kind of scenario."""

    seed: Seed
    design: DesignSection
    network: Network
    training: Training

    @model_validator(mode="after")
    def _check_system_size(self: Any) -> Any:
        """Check M, N and K against the limits. Subclasses define `bs`, `surface` and `users`."""
        elements, users = self.surface.rows * self.surface.columns, self.users
        limits.check_system(self.bs.antennas, elements, users.transmit + users.reflect)
        return self
