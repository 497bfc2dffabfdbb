"""The types of the values in options and configs, as pydantic checks them."""

import re
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from starris_torch import limits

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


class Section(BaseModel):
    """The base of all sections. It is immutable, and refuses unknown keys, infinity and NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def cause_of(error: ValidationError, key: str, value: object) -> str:
    """Say why a key cannot have this value."""
    cause = error.errors()[0]["msg"].removeprefix("Value error, ")
    return f"{key} cannot be {value!r}: {cause.replace('Input', 'it', 1)}"
