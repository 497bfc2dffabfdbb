"""How the users' rates add up to one number. Each objective is in bit/s/Hz."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from starris_torch.errors import InputError, check_choice
from starris_torch.surface.shares import default_time_share
from starris_torch.tensors import as_numbers, negligible

OBJECTIVES = ("sum", "min", "proportional")
_SHARPNESS_LADDER = (4.0, 32.0, 256.0, 2048.0, 16384.0)


@dataclass(frozen=True)
class Objective:
    """`sum`: Σ w_k r_k. `min`: the least r_k. `proportional`: the geometric mean of the r_k.

    The fair two leave out users with no channel at all (`counted` is 0), whom nothing can help.
    A finite `sharpness` p smooths `min` to (Σ r_k^−p)^(−1/p), which lies below it.
    """

    name: str = "sum"
    weights: tuple[float, ...] | None = None
    sharpness: float = math.inf

    def value(self, rates: Tensor, counted: Tensor) -> Tensor:
        if self.name == "sum":
            return rates.sum(-1) if self.weights is None else rates @ self._weights(rates)
        anyone = counted.amax(-1)
        logs = _floored(rates).log()
        if self.name == "proportional":
            return anyone * ((logs * counted).sum(-1) / counted.sum(-1).clamp_min(1)).exp()
        if self.sharpness == math.inf:
            return rates.where(_or_everyone(counted), torch.inf).amin(-1)
        return anyone * (-self._exponents(logs, counted).logsumexp(-1) / self.sharpness).exp()

    def slope(self, rates: Tensor, counted: Tensor, value: Tensor) -> Tensor:
        """∂value/∂rates; for the unsmoothed `min`, that of the sharpest smoothing."""
        if self.name == "sum":
            return rates.new_ones(()) if self.weights is None else self._weights(rates)
        rates = _floored(rates)
        if self.name == "proportional":
            portions = counted / counted.sum(-1, keepdim=True).clamp_min(1)
        else:
            portions = self._exponents(rates.log(), counted).softmax(-1)
        return value[..., None] * portions / rates

    def stages(self) -> tuple["Objective", ...]:
        """The smooth objectives to climb, one after another."""
        if self.name != "min":
            return (self,)
        return tuple(replace(self, sharpness=sharpness) for sharpness in _SHARPNESS_LADDER)

    def time_share(self, rates: Tensor, counted: Tensor, member: Tensor) -> Tensor:
        """Time shares `[..., 2]` under ts, from the rates that each side has while it is served.

        `sum` keeps the sides' shares of the users. The fair objectives have their optimum in
        closed form, so a gradient taken with the shares held fixed is the whole gradient.
        """
        if self.name == "sum":
            return default_time_share(member).expand(*rates.shape[:-1], 2)
        present = member * _or_everyone(counted)[..., None, :]
        if self.name == "proportional":
            return default_time_share(present).expand(*rates.shape[:-1], 2)
        weakness = -_floored(rates).log()[..., None, :].where(present > 0, torch.inf)
        if self.sharpness == math.inf:
            return weakness.amax(-1).softmax(-1)
        return ((self.sharpness * weakness).logsumexp(-1) / (self.sharpness + 1)).softmax(-1)

    def _exponents(self, logs: Tensor, counted: Tensor) -> Tensor:
        sharpness = min(self.sharpness, _SHARPNESS_LADDER[-1])
        return (-sharpness * logs).where(_or_everyone(counted), -torch.inf)

    def _weights(self, rates: Tensor) -> Tensor:
        weights = rates.new_tensor(self.weights)
        if len(weights) != rates.shape[-1]:
            raise InputError(
                f"weights has {len(weights)} entries, but there are {rates.shape[-1]} users"
            )
        return weights


def _floored(rates: Tensor) -> Tensor:
    return rates.clamp_min(negligible(rates))


def _or_everyone(counted: Tensor) -> Tensor:
    return (counted > 0) | (counted.amax(-1, keepdim=True) == 0)


def objective_for(name: str, weights: Sequence[float] | Tensor | None = None) -> Objective:
    check_choice("objective", name, OBJECTIVES)
    if weights is None:
        return Objective(name)
    if name != "sum":
        raise InputError(f"weights belong to the objective sum; {name} treats all users alike")
    values = as_numbers("weights", weights)
    if values.ndim != 1 or (values < 0).any() or not (values > 0).any():
        raise InputError("weights must be one number for each user, none negative, not all zero")
    return Objective(name, tuple(values.tolist()))
