"""The kinds of value that a config's keys take."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from starris_torch import limits


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    if isinstance(value, str) and re.search(r"\d[,:]\d", value):
        raise ValueError("write a decimal point and no separators, and a range as [low, high]")
    return value


def _whole(value: Any) -> Any:
    """Let 1e3, which YAML reads as text, stand for a whole number."""
    value = _not_a_flag(value)
    if isinstance(value, str) and re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", value.strip()):
        return value if value.isdigit() else float(value)
    return value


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
