"""Shares of the transmit power, one for each user, and of the time, one for each side.

On the downlink, the users that are served together share the base station's power, so their
shares add up to 1 at most. On the uplink, each user has its own power limit, and its share of that
is any number from 0 to 1. The two time shares add up to 1.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from starris_torch.channel.statistics import side_matrix

_LEAST_SHARE = 1e-18


@dataclass(frozen=True)
class Shares(ABC):
    """A set of feasible shares `[..., K]`, and the variables x by which a solver moves in it.

    Attributes:
        together: `[K, K]`, with 1 where two users are served at the same time.
        elements: N. The variables are scaled by √N, so that the objective is about as curved in
            one of them as in one element's coefficient, and one step length suits both.
    """

    together: Tensor
    elements: int = 1

    @abstractmethod
    def nearest(self, values: Tensor) -> Tensor:
        """Return the Euclidean projection of any `values` onto the set."""

    @abstractmethod
    def from_weights(self, weights: Tensor) -> Tensor:
        """Return feasible shares for any `weights`, with a useful gradient."""

    @abstractmethod
    def from_logits(self, logits: Tensor) -> Tensor:
        """Return feasible shares for the outputs of a network."""

    @abstractmethod
    def totals(self, shares: Tensor) -> Tensor:
        """Return, for each user, the sum that must not exceed 1."""

    @abstractmethod
    def violation(self, shares: Tensor, tolerance: float) -> str | None:
        """Say which rule the shares break; None if they are feasible."""

    @abstractmethod
    def shares(self, x: Tensor) -> Tensor:
        """Return the shares for a solver's variables."""

    @abstractmethod
    def variables(self, weights: Tensor) -> Tensor:
        """Return the variables x for which `shares(x)` is `from_weights(weights)`."""

    @abstractmethod
    def gradient(self, x: Tensor, d_shares: Tensor) -> Tensor:
        """Return ∂f/∂x from ∂f/∂shares."""

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest feasible variables."""
        return x

    def tangent(self, x: Tensor, direction: Tensor) -> Tensor:
        """Return the part of `direction` along which feasible variables stay feasible."""
        return direction

    def as_start(self, x: Tensor) -> Tensor:
        """Return variables near `x` from which a gradient method can move."""
        return x


class SharesOfTotal(Shares):
    """Shares that are not negative, and add up to 1 over the users that are served together.

    A solver's variables give the shares x²/N, so each such group has its x on a sphere.
    """

    def nearest(self, values: Tensor) -> Tensor:
        # All values of a group are lowered by the same amount, and cut off at zero. That amount
        # is the largest, over j, of (the sum of the group's j largest values − 1) / j.
        at_least = (values[..., None, :] >= values[..., :, None]) * self.together
        amounts = ((at_least * values[..., None, :]).sum(-1) - 1) / at_least.sum(-1)
        amount = amounts[..., None, :].where(self.together > 0, -torch.inf).amax(-1)
        return (values - amount).clamp_min(0)

    def from_weights(self, weights: Tensor) -> Tensor:
        """Scale each group to a sum of 1. A group whose weights are all 0 gets equal shares."""
        weights = weights.clamp_min(0)
        weights = weights + (self.totals(weights) == 0)
        return weights / self.totals(weights)

    def from_logits(self, logits: Tensor) -> Tensor:
        by_group = logits[..., None, :].where(self.together > 0, -torch.inf)
        return by_group.softmax(-1).diagonal(dim1=-2, dim2=-1)

    def totals(self, shares: Tensor) -> Tensor:
        return _group_sums(shares, self.together)

    def violation(self, shares: Tensor, tolerance: float) -> str | None:
        if shares.min() >= 0 and (self.totals(shares) - 1).abs().max() <= tolerance:
            return None
        return f"must not be negative, and must sum to 1{self._scope}"

    @property
    def _scope(self) -> str:
        return "" if self.together.all() else " over each side's users"

    def shares(self, x: Tensor) -> Tensor:
        return x.square() / self.elements

    def variables(self, weights: Tensor) -> Tensor:
        return (self.elements * self.from_weights(weights)).sqrt()

    def gradient(self, x: Tensor, d_shares: Tensor) -> Tensor:
        return d_shares * x * (2 / self.elements)

    def project(self, x: Tensor) -> Tensor:
        return self.variables(x.square()).copysign(x)

    def tangent(self, x: Tensor, direction: Tensor) -> Tensor:
        return direction - x * (self.totals(x * direction) / self.elements)


class SharesOfLimit(Shares):
    """Shares of each user's own power limit, each from 0 to 1.

    A solver's variables give the shares sin²(x/√N), so every x is feasible.
    """

    def nearest(self, values: Tensor) -> Tensor:
        return values.clamp(0, 1)

    def from_weights(self, weights: Tensor) -> Tensor:
        return self.nearest(weights)

    def from_logits(self, logits: Tensor) -> Tensor:
        """The offset makes an untrained network start near full power."""
        return (logits + 2).sigmoid()

    def totals(self, shares: Tensor) -> Tensor:
        return shares

    def violation(self, shares: Tensor, tolerance: float) -> str | None:
        feasible = shares.min() >= 0 and shares.max() <= 1 + tolerance
        return None if feasible else "must be from 0 to 1 for each user on the uplink"

    def shares(self, x: Tensor) -> Tensor:
        return (x / math.sqrt(self.elements)).sin().square()

    def variables(self, weights: Tensor) -> Tensor:
        return math.sqrt(self.elements) * self.nearest(weights).sqrt().asin()

    def gradient(self, x: Tensor, d_shares: Tensor) -> Tensor:
        return d_shares * (2 * x / math.sqrt(self.elements)).sin() / math.sqrt(self.elements)

    def as_start(self, x: Tensor) -> Tensor:
        """The gradient for x is zero at the shares 0 and 1, so a start keeps away from both."""
        return self.variables(torch.clamp(self.shares(x), 0.02, 0.9))


class SharesUpToTotal(SharesOfTotal):
    """Shares that are not negative, and add up to 1 at most over the users served together.

    The least power for a user may be a millionth of the total, so a solver's variables are
    logarithmic. With u = 2x/√N, the first K give each user's part, softmax(u), of its group's
    total. The last two give the totals, 1/cosh(u): the second is that of a second group, if any.
    """

    def nearest(self, values: Tensor) -> Tensor:
        positive = values.clamp_min(0)
        return super().nearest(values).where(self.totals(positive) > 1, positive)

    def from_weights(self, weights: Tensor) -> Tensor:
        """Scale down each group whose sum is above 1."""
        weights = weights.clamp_min(0)
        return weights / self.totals(weights).clamp_min(1)

    def from_logits(self, logits: Tensor) -> Tensor:
        """This is a softmax over the group and one more logit, of 0, for the unused power."""
        by_group = logits[..., None, :].where(self.together > 0, -torch.inf)
        return (logits - softplus(by_group.logsumexp(-1))).exp()

    def violation(self, shares: Tensor, tolerance: float) -> str | None:
        if shares.min() >= 0 and self.totals(shares).max() <= 1 + tolerance:
            return None
        return f"must not be negative, and must sum to 1{self._scope}, or to less"

    def shares(self, x: Tensor) -> Tensor:
        u = _logarithms(x, self.elements)
        return super().from_logits(u[..., :-2]) / _group_sums(u[..., -2:], self._groups.T).cosh()

    def variables(self, weights: Tensor) -> Tensor:
        shares = self.from_weights(weights).clamp_min(_LEAST_SHARE)
        totals = _group_sums(shares, self._groups).clamp(_LEAST_SHARE, 1)
        parts = shares / self.totals(shares)
        return torch.cat((parts.log(), (1 / totals).acosh()), -1) * math.sqrt(self.elements) / 2

    def gradient(self, x: Tensor, d_shares: Tensor) -> Tensor:
        u, shares = _logarithms(x, self.elements), self.shares(x)
        d_logs = d_shares * shares
        d_parts = d_logs - shares / self.totals(shares) * self.totals(d_logs)
        d_totals = -_group_sums(d_logs, self._groups) * u[..., -2:].tanh()
        return torch.cat((d_parts, d_totals), -1) * (2 / math.sqrt(self.elements))

    def project(self, x: Tensor) -> Tensor:
        return _bounded(x, self.elements)

    def tangent(self, x: Tensor, direction: Tensor) -> Tensor:
        return direction

    def as_start(self, x: Tensor) -> Tensor:
        return torch.cat((x[..., :-2], _below_full_power(x[..., -2:], self.elements)), -1)

    @property
    def _groups(self) -> Tensor:
        """`[2, K]`: row 0 marks the users that are served with the first, and row 1 the others."""
        return torch.stack((self.together[0], 1 - self.together[0]))


class LogSharesOfLimit(SharesOfLimit):
    """SharesOfLimit with logarithmic variables, which give the shares 1/cosh(2x/√N)."""

    def shares(self, x: Tensor) -> Tensor:
        return 1 / _logarithms(x, self.elements).cosh()

    def variables(self, weights: Tensor) -> Tensor:
        return (1 / weights.clamp(_LEAST_SHARE, 1)).acosh() * math.sqrt(self.elements) / 2

    def gradient(self, x: Tensor, d_shares: Tensor) -> Tensor:
        u = _logarithms(x, self.elements)
        return -d_shares * u.tanh() / u.cosh() * (2 / math.sqrt(self.elements))

    def project(self, x: Tensor) -> Tensor:
        return _bounded(x, self.elements)

    def as_start(self, x: Tensor) -> Tensor:
        return _below_full_power(x, self.elements)


def _group_sums(values: Tensor, groups: Tensor) -> Tensor:
    """Sum `values` `[..., K]` over each row of the zeros and ones `groups` `[G, K]`.

    A product of matrices would keep only three digits on a GPU that uses TF32.
    """
    return (values[..., None, :] * groups).sum(-1)


def _logarithms(x: Tensor, elements: int) -> Tensor:
    return x * (2 / math.sqrt(elements))


def _bounded(x: Tensor, elements: int) -> Tensor:
    """Keep logarithmic variables where no share underflows."""
    limit = -math.log(_LEAST_SHARE) * math.sqrt(elements) / 2
    return x.clamp(-limit, limit)


def _below_full_power(x: Tensor, elements: int) -> Tensor:
    """The gradient of 1/cosh is zero at full power, so a start keeps 2% below it."""
    return x.abs().clamp_min(0.1 * math.sqrt(elements))


def served_together(side: Iterable[str], in_turns: bool) -> Tensor:
    """Return `[K, K]`, with 1 where two users are served at the same time.

    Such users share the base station's power, and interfere with each other. These are all users,
    or those of one side if the sides are served `in_turns`.
    """
    on_side = side_matrix(side)
    same_side = on_side.T @ on_side
    return same_side if in_turns else torch.ones_like(same_side)


def power_shares(
    together: Tensor, uplink: bool, elements: int = 1, *, may_save: bool = False
) -> Shares:
    """Return the set of power shares for one direction of the link.

    Without `may_save`, the downlink uses all of its power, which is best for every user's SE.
    """
    if may_save:
        return (LogSharesOfLimit if uplink else SharesUpToTotal)(together, elements)
    return (SharesOfLimit if uplink else SharesOfTotal)(together, elements)


def time_shares(like: Tensor) -> Shares:
    """Return the set of the two sides' time shares, with the precision and device of `like`."""
    return SharesOfTotal(like.new_ones(2, 2))


def default_time_share(on_side: Tensor) -> Tensor:
    """Return each side's share of the users, `[..., 2]`, from a `side_matrix` `[..., 2, K]`."""
    counts = on_side.sum(-1)
    return counts / counts.sum(-1, keepdim=True)
