"""Local search on sets with discrete choices: mode switching and phase grids."""

from dataclasses import dataclass

import torch
from torch import Tensor

from starris_torch.solvers.lbfgs import lbfgs
from starris_torch.solvers.problem import Optimizer, Problem, unmoved
from starris_torch.solvers.result import ActiveRows, Result
from starris_torch.solvers.solution import StopReason
from starris_torch.surface.constraints import Constraint
from starris_torch.tensors import Rows, chunks

_PENALTIES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
_STEPS_PER_PENALTY = 15
_ROUNDS = 12
_MOVES_PER_ROUND = 200
# Up to this many single moves are all tried; of more, those that the gradient ranks highest.
_ALL_MOVES, _RANKED_MOVES = 64, 16


@dataclass(frozen=True)
class _Penalized:
    """The relaxed problem, less a penalty on the squared distance to the discrete set."""

    relaxed: Problem
    target: Constraint
    weight: Tensor

    def select(self, rows: Rows) -> "_Penalized":
        return _Penalized(self.relaxed.select(rows), self.target, self.weight[rows])

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.relaxed.value_and_gradient(point)
        nearest = self.target.project(self.relaxed.re_im(point))
        offset = point - self.relaxed.with_re_im(point, nearest)
        penalty = self.weight * offset.square().sum(-1)
        return value - penalty, gradient - 2 * self.weight[:, None] * offset

    def tangent(self, point: Tensor, direction: Tensor) -> Tensor:
        return self.relaxed.tangent(point, direction)

    def project(self, point: Tensor) -> Tensor:
        return self.relaxed.project(point)


def round_gradually(problem: Problem, point: Tensor) -> Result:
    """Draw a relaxed design onto the discrete set, letting it adapt on the way."""
    stages = problem.objective.stages()
    relaxed = problem.changed(
        constraint=problem.constraint.relaxed, objective=stages[min(1, len(stages) - 1)]
    )
    re_im = problem.re_im(point)
    distance = (re_im - problem.constraint.project(re_im)).square().sum((-3, -2, -1))
    # Finer grids are nearer, and need a stiffer pull to matter as much.
    stiffness = relaxed.value(point) / (distance + 1e-3 * problem.elements) / 8
    for penalty in _PENALTIES:
        penalized = _Penalized(relaxed, problem.constraint, penalty * stiffness)
        point = lbfgs(penalized, point, _STEPS_PER_PENALTY).point
    return unmoved(problem, problem.project(point))


def with_moves(
    optimizer: Optimizer, max_moves: int = _MOVES_PER_ROUND, rounds: int = _ROUNDS
) -> Optimizer:
    """Alternate discrete moves with `optimizer` on the continuous rest, until no move helps."""

    def search(problem: Problem, start: Tensor) -> Result:
        result = optimizer(problem, start)
        rows = torch.arange(len(start), device=start.device)
        for _ in range(rounds if problem.constraint.is_discrete else 0):
            here = result.take(rows)
            moved = _take_moves(problem.select(rows), here.point, max_moves)
            helped = (moved.value > moved.history[:, 0]).nonzero()[:, 0]
            if not len(helped):
                break
            rows, moved = rows[helped], here.take(helped).then(moved.take(helped))
            result = result.patched(rows, moved.then(optimizer(problem.select(rows), moved.point)))
        return result

    return search


def _take_moves(problem: Problem, point: Tensor, max_moves: int) -> Result:
    value = problem.value(point)
    active = ActiveRows(point, value)
    for _ in range(max_moves):
        trial, trial_value = _best_neighbour(problem, point)
        better = trial_value > value * (1 + 100 * torch.finfo(value.dtype).eps)
        point, value = trial.where(better[:, None], point), trial_value.where(better, value)
        active.record(value)
        kept = active.retire(~better, point, StopReason.CONVERGED.code)
        point, value = point[kept], value[kept]
        if not len(kept):
            break
        problem = problem.select(kept)
    return active.close(point)


def _best_neighbour(problem: Problem, point: Tensor) -> tuple[Tensor, Tensor]:
    """The best of single moves, and of the 2, 4, 8, ... most promising ones made together."""
    re_im = problem.re_im(point)
    gradient = problem.re_im(problem.value_and_gradient(point)[1])
    moves = problem.constraint.moves(re_im, gradient)
    change = moves - re_im
    promise = (change * gradient).sum((-3, -2))
    promise = promise.masked_fill(change.abs().amax((-3, -2)) < 1e-4, -torch.inf)
    kinds, rows, elements = promise.shape
    count = kinds * elements if kinds * elements <= _ALL_MOVES else _RANKED_MOVES
    singles = promise.transpose(0, 1).flatten(1).topk(count).indices.T[..., None]
    best_promise, best_kind = promise.max(0)
    rank = best_promise.argsort(descending=True).argsort()
    sizes = 2 ** torch.arange(1, (elements - 1).bit_length() + 1, device=point.device)
    touched = torch.cat(
        (
            singles % elements == torch.arange(elements, device=point.device),
            rank < sizes[:, None, None],
        )
    )
    kind = torch.cat(
        ((singles // elements).expand(-1, -1, elements), best_kind.expand(len(sizes), -1, -1))
    )

    def candidates(chosen: Tensor, where: Tensor) -> Tensor:
        moved = moves.gather(0, chosen[:, :, None, None].expand(-1, -1, 2, 2, -1))
        return problem.with_re_im(point, moved.where(where[:, :, None, None], re_im))

    values = torch.cat(
        [
            problem.value(candidates(kind[part], touched[part]))
            for part in chunks(len(kind), rows * problem.rate.entries)
        ]
    )
    value, winner = values.max(0)
    index = torch.arange(rows, device=point.device)
    return candidates(kind[winner, index][None], touched[winner, index][None])[0], value
