"""Objective: the one number that is maximised, and the objectives of the users' SEs alone.

Throughout, `se` holds the spectral efficiencies (SEs) `[..., K]` in bit/s/Hz. `has_channel`
broadcasts against it, and is 0 for a user that no design of the protocol reaches, else 1. The fair
objectives leave such a user out, since no design can help it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError
from starris_torch.rate.outcome import Outcome, Trials
from starris_torch.stored import OWN_FUNCTIONS, Named, objective_in_words
from starris_torch.surface.shares import default_time_share
from starris_torch.tensors import Rows, as_numbers, tiny_for

# The values of p for which a solver maximises SoftMinSE, one after another, in place of MinSE.
_SHARPNESSES = (4.0, 32.0, 256.0, 2048.0, 16384.0)


class Objective(Named, ABC):
    """The base of all objectives. A subclass needs only `of`; options are dataclass fields.

    Attributes:
        unit: of the `shown` value, for tables and axis labels.
        is_linear: whether the value is a weighted sum of the users' SEs.
        is_constrained: whether it is a `Constrained`, which has `slack`.
        is_general: whether it may read more than the SEs. Solvers then use autograd, search for
            the time shares, and may leave some of the power unused.
        may_starve_users: whether the best design may give some users no power or no time.
        learns_time_share: whether the fixed-size network gives time shares of its own.
        needs_power, needs_constraints: whether it means nothing with fixed power, or with none.
        has_user_function: whether it calls a user's function, which no file can hold.
        spans_decades: whether it is better optimised as its `logarithm`. It never changes sign.
    """

    name = OWN_FUNCTIONS["objective"]
    unit: ClassVar[str] = "bit/s/Hz"
    is_linear: ClassVar[bool] = False
    is_constrained: ClassVar[bool] = False
    is_general: ClassVar[bool] = True
    may_starve_users: ClassVar[bool] = True
    learns_time_share: ClassVar[bool] = True
    needs_power: ClassVar[bool] = False
    needs_constraints: ClassVar[bool] = False
    has_user_function: ClassVar[bool] = False
    spans_decades: ClassVar[bool] = False

    @abstractmethod
    def of(self, outcome: Outcome) -> Tensor:
        """Return the value to maximise, `[...]`."""

    def is_met(self, outcome: Outcome) -> Tensor:
        """Return whether each design meets the constraints, `[...]`."""
        return torch.ones_like(outcome.se[..., 0], dtype=torch.bool)

    @property
    def label(self) -> str | None:
        """The name of the value in tables and plots; None if it is the plain sum SE."""
        return self.name

    @property
    def heading(self) -> str | None:
        """The label with its unit, unless that is the SE's."""
        return self.label if self.unit in ("", Objective.unit) else f"{self.label} ({self.unit})"

    @property
    def record(self) -> str | None:
        """What a design that was made for it records as `Design.objective`."""
        return objective_in_words(self) if self.is_general else None

    def shown(self, value: float) -> float:
        """Return a value, or a mean of values, as tables and plots give it."""
        return value

    @property
    def user_weights(self) -> tuple[float, ...] | None:
        """One weight for each user, if the objective treats the users differently."""
        return None

    def smooth_stages(self) -> tuple["Objective", ...]:
        """Return the smooth objectives that a solver maximises in turn, in place of this one."""
        return (self,)

    @property
    def needs_all_cases(self) -> bool:
        """Whether a user's function has data of its own for each case; see `UserFunction`."""
        return False

    @property
    def is_smooth(self) -> bool:
        return self.smooth_stages()[0] is self

    def default_tolerance(self, of_the_rate: float) -> float:
        """Return the relative gain at which L-BFGS stops, given the one that the rate asks for."""
        return of_the_rate

    def select(self, rows: Rows) -> Self:
        """Return the objective for some of a solver's rows. Most are the same for all rows."""
        return self

    def tried_on(self, csi: StatisticalCSI, trials: Trials) -> Self:
        """Check any function of a user on random designs; see `UserFunction.tried_on`."""
        return self

    def training_value(self, outcome: Outcome) -> Tensor:
        """Return what a network is trained to maximise, `[...]`."""
        return self.of(outcome)

    def logarithm(self, value: Tensor) -> Tensor:
        """Return ±log |value|, with the sign for which it rises with the value."""
        return (value + tiny_for(value)).log()


class SEObjective(Objective):
    """A function of the SEs alone, whose gradient and best time shares are known by formula."""

    is_general = False
    may_starve_users = False
    learns_time_share = False

    @abstractmethod
    def value(self, se: Tensor, has_channel: Tensor) -> Tensor:
        """Return the objective, `[...]`."""

    @abstractmethod
    def gradient(self, se: Tensor, has_channel: Tensor, value: Tensor) -> Tensor:
        """Return ∂value/∂se, which broadcasts against `se`."""

    @abstractmethod
    def time_share(self, se: Tensor, has_channel: Tensor, on_side: Tensor) -> Tensor:
        """Return the best time shares `[..., 2]` for sides that are served in turn.

        Here `se` is what each user gets while it is served, and `on_side` is the `side_matrix`.
        """

    def of(self, outcome: Outcome) -> Tensor:
        return self.value(outcome.se, outcome.has_channel)


@dataclass(frozen=True)
class SumSE(SEObjective):
    """The sum SE Σ_k w_k SE_k. Without `weights`, every w_k is 1."""

    weights: Sequence[float] | Tensor | None = None
    name = "sum"
    is_linear = True
    may_starve_users = True

    def __post_init__(self) -> None:
        if self.weights is None:
            return
        values = as_numbers("weights", self.weights)
        if values.ndim != 1 or (values < 0).any() or not (values > 0).any():
            raise InputError(
                "weights must be one number for each user, none negative, not all zero"
            )
        object.__setattr__(self, "weights", tuple(values.tolist()))

    def value(self, se: Tensor, has_channel: Tensor) -> Tensor:
        return se.sum(-1) if self.weights is None else se @ self._weights_like(se)

    def gradient(self, se: Tensor, has_channel: Tensor, value: Tensor) -> Tensor:
        return se.new_ones(()) if self.weights is None else self._weights_like(se)

    def time_share(self, se: Tensor, has_channel: Tensor, on_side: Tensor) -> Tensor:
        """The optimum gives all of the time to the side with the larger sum."""
        by_side = (se if self.weights is None else se * self._weights_like(se)) @ on_side.T
        return torch.nn.functional.one_hot(by_side.argmax(-1), 2).to(se.dtype)

    @property
    def label(self) -> str | None:
        return None if self.weights is None else "weighted SE"

    @property
    def user_weights(self) -> tuple[float, ...] | None:
        return None if self.weights is None else tuple(self.weights)

    def _weights_like(self, se: Tensor) -> Tensor:
        weights = se.new_tensor(self.weights)
        if len(weights) != se.shape[-1]:
            raise InputError(
                f"weights has {len(weights)} entries, but there are {se.shape[-1]} users"
            )
        return weights


@dataclass(frozen=True)
class ProportionalFairness(SEObjective):
    """The geometric mean (Π_k SE_k)^(1/K), which has the same optimum as Σ_k log SE_k."""

    name = "proportional"
    label = "geometric mean"

    def value(self, se: Tensor, has_channel: Tensor) -> Tensor:
        mean_log = (_positive(se).log() * has_channel).sum(-1) / has_channel.sum(-1).clamp_min(1)
        return has_channel.amax(-1) * mean_log.exp()

    def gradient(self, se: Tensor, has_channel: Tensor, value: Tensor) -> Tensor:
        exponents = has_channel / has_channel.sum(-1, keepdim=True).clamp_min(1)
        return value[..., None] * exponents / _positive(se)

    def time_share(self, se: Tensor, has_channel: Tensor, on_side: Tensor) -> Tensor:
        """The optimum gives each side its share of the users that count."""
        shares = default_time_share(on_side * _counted(has_channel)[..., None, :])
        return shares.expand(*se.shape[:-1], 2)


@dataclass(frozen=True)
class MinSE(SEObjective):
    """Max-min fairness: the least SE, min_k SE_k. It is not smooth where two users tie."""

    name = "min"
    label = "least SE"
    learns_time_share = True

    def value(self, se: Tensor, has_channel: Tensor) -> Tensor:
        return se.where(_counted(has_channel), torch.inf).amin(-1)

    def gradient(self, se: Tensor, has_channel: Tensor, value: Tensor) -> Tensor:
        """Return the gradient of the closest smooth stage, which credits all users that tie."""
        return SoftMinSE(_SHARPNESSES[-1]).gradient(se, has_channel, value)

    def smooth_stages(self) -> tuple[Objective, ...]:
        return tuple(map(SoftMinSE, _SHARPNESSES))

    def time_share(self, se: Tensor, has_channel: Tensor, on_side: Tensor) -> Tensor:
        """The optimum is in proportion to 1 / (a side's least SE), which makes the two equal."""
        return _minus_log_se_by_side(se, has_channel, on_side).amax(-1).softmax(-1)


@dataclass(frozen=True)
class SoftMinSE(SEObjective):
    """(Σ_k SE_k^−p)^(−1/p), a smooth lower bound of MinSE that tends to it as p grows."""

    sharpness: float  # p

    def value(self, se: Tensor, has_channel: Tensor) -> Tensor:
        log_sum = self._log_terms(se, has_channel).logsumexp(-1)
        return has_channel.amax(-1) * (-log_sum / self.sharpness).exp()

    def gradient(self, se: Tensor, has_channel: Tensor, value: Tensor) -> Tensor:
        return value[..., None] * self._log_terms(se, has_channel).softmax(-1) / _positive(se)

    def time_share(self, se: Tensor, has_channel: Tensor, on_side: Tensor) -> Tensor:
        """The optimum is in proportion to (Σ SE_k^−p)^(1/(p + 1)), summed over a side's users."""
        log_terms = self.sharpness * _minus_log_se_by_side(se, has_channel, on_side)
        return (log_terms.logsumexp(-1) / (self.sharpness + 1)).softmax(-1)

    def _log_terms(self, se: Tensor, has_channel: Tensor) -> Tensor:
        return (-self.sharpness * _positive(se).log()).where(_counted(has_channel), -torch.inf)


def _positive(se: Tensor) -> Tensor:
    return se.clamp_min(tiny_for(se))


def _counted(has_channel: Tensor) -> Tensor:
    """Return which users count: those with a channel or, if none has one, all of them."""
    return (has_channel > 0) | (has_channel.amax(-1, keepdim=True) == 0)


def _minus_log_se_by_side(se: Tensor, has_channel: Tensor, on_side: Tensor) -> Tensor:
    """Return −log SE_k, `[..., 2, K]`, with −∞ for a user that does not count on that side."""
    present = on_side * _counted(has_channel)[..., None, :]
    return -_positive(se).log()[..., None, :].where(present > 0, torch.inf)
