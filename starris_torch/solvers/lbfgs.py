"""Limited-memory BFGS ascent on a manifold, for many rows at once.

Symbols are those of Byrd, Nocedal and Schnabel's compact form (Mathematical Programming 63, 1994).
Every pass evaluates each active row once. A row whose trial fails only shortens its own step, so
no row waits for another's line search, and a row that has converged leaves the batch.
"""

from typing import Protocol, Self

import torch
from torch import Tensor

from starris_torch.solvers.result import ActiveRows, Result
from starris_torch.solvers.solution import StopReason
from starris_torch.tensors import Rows, negligible

MAX_ITERATIONS = 1000
TOLERANCE = 1e-7
MEMORY = 8
_ARMIJO = 1e-4
_SHORTEST_STEP, _LARGEST_SCALE = 1e-8, 1e12
# The root mean square change of a coordinate in the first step, and in the longest.
_FIRST_MOVE, _LONGEST_MOVE = 0.25, 1.0


class ManifoldProblem(Protocol):
    """A function to maximise. `project` is the retraction, and `tangent` makes a gradient's."""

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]: ...
    def tangent(self, point: Tensor, direction: Tensor) -> Tensor: ...
    def project(self, point: Tensor) -> Tensor: ...
    def select(self, rows: Rows) -> Self: ...


class _InverseHessian:
    """Recent steps S and gradient changes Y, with R the upper triangle of S Yᵀ and D its diagonal.

    The two-loop recursion is two products with R⁻¹. That inverse is kept directly: dropping the
    oldest pair deletes its row and column, and a new pair adds a column. The pairs can therefore
    sit in a ring, and nothing is ever shifted.

    It only proposes directions, so single precision is enough, and halves the memory traffic.
    The gradient g is measured in units of the first one, to stay within that range.
    """

    def __init__(self, gradient: Tensor, first_move: float, memory: int) -> None:
        rows, size = gradient.shape
        self.first_norm = _norm(gradient)[:, None]
        self.g = (gradient * (1 / self.first_norm)).float()
        self.S = self.g.new_zeros(rows, memory, size)
        self.Y = self.g.new_zeros(rows, memory, size)
        self.R_inverse = self.g.new_zeros(rows, memory, memory)
        self.D = self.g.new_zeros(rows, 1, memory)
        self.Sg = self.g.new_zeros(rows, 1, memory)
        self.gamma = self.g.new_full((rows,), first_move * size**0.5)

    def keep(self, rows: Tensor) -> None:
        """Most rows stay where they are, and only the others are copied."""
        holes = (rows != torch.arange(len(rows), device=rows.device)).nonzero()[:, 0]
        sources = rows[holes]

        def kept(state: Tensor) -> Tensor:
            return state.index_copy_(0, holes, state[sources])[: len(rows)]

        self.first_norm, self.g, self.gamma = map(kept, (self.first_norm, self.g, self.gamma))
        self.S, self.Y, self.Sg = map(kept, (self.S, self.Y, self.Sg))
        self.R_inverse, self.D = map(kept, (self.R_inverse, self.D))

    def update(self, slot: int, step: Tensor, gradient: Tensor, moved: Tensor) -> None:
        s, g = step.float(), (gradient * (1 / self.first_norm)).float()
        y = self.g - g
        sy, yy = _dot(s, y), _dot(y, y)
        usable = moved & (torch.minimum(sy, yy) > negligible(s))
        rho = torch.where(usable, 1 / sy, 0.0)
        self.S[:, slot], self.Y[:, slot] = s, y
        Sg = g[:, None] @ self.S.mT
        self.R_inverse[:, slot] = 0
        self.R_inverse[:, :, slot] = 0
        self.R_inverse[:, :, slot] = (self.R_inverse * (Sg - self.Sg)).sum(-1) * rho[:, None]
        self.R_inverse[:, slot, slot] = rho
        self.D[:, 0, slot] = sy
        self.g, self.Sg = g, Sg
        # Where the objective curves upwards, a longer step is the only lesson.
        longer = (self.gamma * (1 + moved)).clamp_max(_LARGEST_SCALE)
        self.gamma = torch.where(usable, sy / yy, longer)

    def times_gradient(self) -> Tensor:
        alpha = (self.Sg * self.R_inverse).sum(-1)[:, None]
        r = torch.baddbmm(self.g[:, None], alpha, self.Y, alpha=-1)
        r *= self.gamma[:, None, None]
        beta = ((self.D * alpha - r @ self.Y.mT).mT * self.R_inverse).sum(-2)
        return r.baddbmm_(beta[:, None], self.S)[:, 0]

    def slope_along(self, direction: Tensor) -> Tensor:
        return _dot(direction, self.g) * self.first_norm[:, 0]


def lbfgs(
    problem: ManifoldProblem,
    point: Tensor,
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float = TOLERANCE,
    first_move: float = _FIRST_MOVE,
    memory: int = MEMORY,
) -> Result:
    """Climb from feasible points `[rows, D]`, never downhill.

    A row stops when the gains of its recent steps, each weighted half as much as the next, add
    up to less than `tolerance` times its value.
    """
    tolerance = max(tolerance, 2 * torch.finfo(point.dtype).eps)
    memory = min(memory, max(MEMORY, max_iterations))
    value, gradient = _value_and_tangent_gradient(problem, point)
    active, hessian = ActiveRows(point, value), _InverseHessian(gradient, first_move, memory)
    length, recent_gain = torch.ones_like(value), torch.zeros_like(value)
    for iteration in range(max_iterations):
        direction = hessian.times_gradient()
        length = torch.minimum(length, _LONGEST_MOVE * point.shape[1] ** 0.5 / _norm(direction))
        predicted = length * hessian.slope_along(direction)
        trial = problem.project(torch.addcmul(point, length[:, None], direction.to(point.dtype)))
        trial_value, trial_gradient = _value_and_tangent_gradient(problem, trial)
        gain = trial_value - value
        accepted, length = _armijo_test(gain, predicted, length)
        if not accepted.all():
            rejected = (~accepted).nonzero()[:, 0]
            for new, old in ((trial, point), (trial_value, value), (trial_gradient, gradient)):
                new[rejected] = old[rejected]
        hessian.update(iteration % memory, trial - point, trial_gradient, accepted)
        point, value, gradient = trial, trial_value, trial_gradient
        active.record(value)

        recent_gain = recent_gain / 2 + torch.where(accepted, gain, predicted.abs())
        converged = recent_gain <= tolerance * value.abs()
        done = converged | ~(length > _SHORTEST_STEP)
        if done.any():
            stop = torch.where(converged, StopReason.CONVERGED.code, StopReason.NO_ASCENT.code)
            kept = active.retire(done, point, stop)
            point, value, gradient, length, recent_gain = (
                state.index_select(0, kept)
                for state in (point, value, gradient, length, recent_gain)
            )
            if not len(kept):
                break
            problem = problem.select(kept)
            hessian.keep(kept)
    return active.close(point)


def _value_and_tangent_gradient(problem: ManifoldProblem, point: Tensor) -> tuple[Tensor, Tensor]:
    value, gradient = problem.value_and_gradient(point)
    return value, problem.tangent(point, gradient)


def _armijo_test(gain: Tensor, predicted: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """Which steps pass, and the next lengths: 1, or where the parabola through a failure peaks."""
    accepted = gain > _ARMIJO * predicted.abs()
    shrinkage = (predicted / (2 * (predicted - gain))).nan_to_num(0.1).clamp(0.1, 0.5)
    return accepted, torch.where(accepted, 1.0, length * shrinkage)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1)


def _norm(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1).clamp_min(negligible(vectors))
