"""Limited-memory BFGS ascent on a manifold, for many rows at once.

Every pass evaluates each live row once. A row whose trial fails only shortens its own step, so no
row waits for another's line search, and a row that has converged leaves the batch.
"""

from typing import Protocol, Self

import torch
from torch import Tensor

from starris_torch.solvers.solution import Climb, Ledger, StopReason
from starris_torch.tensors import Rows, negligible

MAX_ITERATIONS = 1000
TOLERANCE = 1e-7
_MEMORY = 8
_SUFFICIENT_GAIN = 1e-4
_SHORTEST_STEP, _LARGEST_SCALE = 1e-8, 1e12
# The root mean square change of a coordinate in the first step, and in the longest.
_FIRST_MOVE, _LONGEST_MOVE = 0.25, 1.0


class Landscape(Protocol):
    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]: ...
    def tangent(self, point: Tensor, direction: Tensor) -> Tensor: ...
    def project(self, point: Tensor) -> Tensor: ...
    def select(self, rows: Rows) -> Self: ...


class _Curvature:
    """Recent steps S and gradient changes Y, as an inverse Hessian in compact form.

    With R the upper triangle of S Yᵀ, the two-loop recursion is two products with R⁻¹. That
    inverse is kept directly: dropping the oldest pair deletes its row and column, and a new pair
    adds a column. The pairs can therefore sit in a ring, and nothing is ever shifted.

    It only proposes directions, so single precision is enough, and halves the memory traffic.
    Gradients are measured in units of the first one, to stay within its range.
    """

    def __init__(self, gradient: Tensor, first_move: float) -> None:
        rows, size = gradient.shape
        self.unit = 1 / _norm(gradient)[:, None]
        self.gradient = (gradient * self.unit).float()
        self.steps = self.gradient.new_zeros(rows, _MEMORY, size)
        self.changes = self.gradient.new_zeros(rows, _MEMORY, size)
        self.inverse = self.gradient.new_zeros(rows, _MEMORY, _MEMORY)
        self.diagonal = self.gradient.new_zeros(rows, 1, _MEMORY)
        self.along_steps = self.gradient.new_zeros(rows, 1, _MEMORY)
        self.scale = self.gradient.new_full((rows,), first_move * size**0.5)

    def keep(self, rows: Tensor) -> None:
        """Most rows stay where they are, and only the others are copied."""
        holes = (rows != torch.arange(len(rows), device=rows.device)).nonzero()[:, 0]
        sources = rows[holes]
        for name, value in vars(self).items():
            vars(self)[name] = value.index_copy_(0, holes, value[sources])[: len(rows)]

    def learn(self, slot: int, step: Tensor, gradient: Tensor, moved: Tensor) -> None:
        step, gradient = step.float(), (gradient * self.unit).float()
        change = self.gradient - gradient
        curvature, length = _dot(step, change), _dot(change, change)
        usable = moved & (torch.minimum(curvature, length) > negligible(step))
        reciprocal = torch.where(usable, 1 / curvature, 0.0)
        self.steps[:, slot], self.changes[:, slot] = step, change
        along_steps = gradient[:, None] @ self.steps.mT
        self.inverse[:, slot] = 0
        self.inverse[:, :, slot] = 0
        column = (self.inverse * (along_steps - self.along_steps)).sum(-1)
        self.inverse[:, :, slot] = column * reciprocal[:, None]
        self.inverse[:, slot, slot] = reciprocal
        self.diagonal[:, 0, slot] = curvature
        self.gradient, self.along_steps = gradient, along_steps
        # Where the objective curves upwards, a longer step is the only lesson.
        longer = (self.scale * (1 + moved)).clamp_max(_LARGEST_SCALE)
        self.scale = torch.where(usable, curvature / length, longer)

    def direction(self) -> Tensor:
        first = (self.along_steps * self.inverse).sum(-1)[:, None]
        rest = torch.baddbmm(self.gradient[:, None], first, self.changes, alpha=-1)
        rest *= self.scale[:, None, None]
        second = ((self.diagonal * first - rest @ self.changes.mT).mT * self.inverse).sum(-2)
        return rest.baddbmm_(second[:, None], self.steps)[:, 0]


def lbfgs(
    landscape: Landscape,
    point: Tensor,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    first_move: float = _FIRST_MOVE,
) -> Climb:
    """Climb from feasible points `[rows, D]`, never downhill.

    A row stops when the gains of its recent steps, each weighted half as much as the next, add
    up to less than `tolerance` times its value.
    """
    tolerance = max(tolerance, 2 * torch.finfo(point.dtype).eps)
    value, gradient = landscape.value_and_gradient(point)
    gradient = landscape.tangent(point, gradient)
    ledger, curvature = Ledger(point, value), _Curvature(gradient, first_move)
    length, recent_gain = torch.ones_like(value), torch.zeros_like(value)
    for iteration in range(max_iterations):
        direction = curvature.direction()
        length = torch.minimum(length, _LONGEST_MOVE * point.shape[1] ** 0.5 / _norm(direction))
        promised = length * _dot(direction, curvature.gradient) / curvature.unit[:, 0]
        trial = landscape.project(torch.addcmul(point, length[:, None], direction.to(point.dtype)))
        trial_value, trial_gradient = landscape.value_and_gradient(trial)
        trial_gradient = landscape.tangent(trial, trial_gradient)
        gain = trial_value - value
        moved = gain > _SUFFICIENT_GAIN * promised.abs()
        if not moved.all():
            stuck = (~moved).nonzero()[:, 0]
            for new, old in ((trial, point), (trial_value, value), (trial_gradient, gradient)):
                new[stuck] = old[stuck]
        curvature.learn(iteration % _MEMORY, trial - point, trial_gradient, moved)
        point, value, gradient = trial, trial_value, trial_gradient
        ledger.record(value)

        length = torch.where(moved, 1.0, length * _shrinkage(gain, promised))
        recent_gain = recent_gain / 2 + torch.where(moved, gain, promised.abs())
        converged = recent_gain <= tolerance * value.abs()
        done = converged | ~(length > _SHORTEST_STEP)
        if done.any():
            stop = torch.where(converged, StopReason.CONVERGED.code, StopReason.NO_ASCENT.code)
            kept = ledger.retire(done, point, stop)
            point, value, gradient, length, recent_gain = (
                state.index_select(0, kept)
                for state in (point, value, gradient, length, recent_gain)
            )
            if not len(kept):
                break
            landscape = landscape.select(kept)
            curvature.keep(kept)
    return ledger.close(point)


def _shrinkage(gain: Tensor, promised: Tensor) -> Tensor:
    """The part of a failed step at which the parabola through it peaks."""
    return (promised / (2 * (promised - gain))).nan_to_num(0.1).clamp(0.1, 0.5)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1)


def _norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1).clamp_min(negligible(vectors))
