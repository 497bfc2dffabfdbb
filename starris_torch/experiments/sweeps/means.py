"""A mean over cases, with its standard error, which can be joined from parts."""

import math
from typing import NamedTuple

from torch import Tensor


class Mean(NamedTuple):
    """The number of some values, their mean, and the sum of their squared deviations from it.

    `sampling_error` is that of a single value which was itself measured on draws.
    """

    cases: int = 0
    value: float = math.nan
    squares: float = 0.0
    sampling_error: float | None = None

    @classmethod
    def of(cls, values: Tensor) -> "Mean":
        if not len(values):
            return cls()
        mean = values.double().mean()
        return cls(len(values), float(mean), float((values - mean).square().sum()))

    def joined(self, other: "Mean") -> "Mean":
        if not (self.cases and other.cases):
            return self if self.cases else other
        cases, gap = self.cases + other.cases, other.value - self.value
        squares = self.squares + other.squares + gap**2 * self.cases * other.cases / cases
        return Mean(cases, self.value + gap * other.cases / cases, squares)

    @property
    def error(self) -> float | None:
        """The standard error; None where it cannot be measured."""
        if self.cases < 2:
            return self.sampling_error
        return math.sqrt(self.squares / (self.cases - 1) / self.cases)
