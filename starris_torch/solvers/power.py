"""The users' power shares as variables of a solver, one for each user.

Both kinds are scaled by √N, which gives them a curvature like one element's, so that one step
length suits all variables.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from starris_torch.surface.shares import normalized_shares


@dataclass(frozen=True)
class DownlinkPower:
    """A share is x²/N, with the x of the users who are served together on one sphere."""

    elements: int
    together: Tensor

    def shares(self, x: Tensor) -> Tensor:
        return x.square() / self.elements

    def variables(self, weights: Tensor) -> Tensor:
        return (self.elements * normalized_shares(weights, self.together)).sqrt()

    def gradient(self, x: Tensor, d_shares: Tensor) -> Tensor:
        return d_shares * x * (2 / self.elements)

    def project(self, x: Tensor) -> Tensor:
        return self.variables(x.square()).copysign(x)

    def tangent(self, x: Tensor, direction: Tensor) -> Tensor:
        return direction - x * ((x * direction) @ self.together / self.elements)

    def movable(self, x: Tensor) -> Tensor:
        return x


@dataclass(frozen=True)
class UplinkPower:
    """A share of the cap is sin²(x/√N), so every x is feasible."""

    elements: int

    def shares(self, x: Tensor) -> Tensor:
        return (x / math.sqrt(self.elements)).sin().square()

    def variables(self, weights: Tensor) -> Tensor:
        return math.sqrt(self.elements) * weights.clamp(0, 1).sqrt().asin()

    def gradient(self, x: Tensor, d_shares: Tensor) -> Tensor:
        return d_shares * (2 * x / math.sqrt(self.elements)).sin() / math.sqrt(self.elements)

    def project(self, x: Tensor) -> Tensor:
        return x

    def tangent(self, x: Tensor, direction: Tensor) -> Tensor:
        return direction

    def movable(self, x: Tensor) -> Tensor:
        """No gradient leads away from the cap itself, so a climb starts just below it."""
        return self.variables(torch.clamp(self.shares(x), 0.02, 0.9))
