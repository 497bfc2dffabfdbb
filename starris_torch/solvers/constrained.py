"""The search under constraints, by an interior-point method around any solver.

1. The solver looks for a feasible design. If it finds none, the nearest one is the result.
2. From there, a local search under a logarithmic barrier shows how large the objective and the
   slacks are near an optimum.
3. The solver does its whole search under a barrier with those sizes.
4. The better design is searched on as the barrier's weight falls.

barrier.py has the formulas. Only a design that was seen to be feasible is ever kept.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from starris_torch.rate.constraints import Constrained
from starris_torch.rate.outcome import Outcome
from starris_torch.solvers.barrier import Barrier, Feasibility
from starris_torch.solvers.problem import PreparedProblem
from starris_torch.solvers.result import Result, best_of, without_steps
from starris_torch.solvers.solution import StopReason
from starris_torch.solvers.starts import random_starts
from starris_torch.tensors import tiny_for

_SHARPNESSES = (2.0, 16.0, 128.0, 2048.0)
# The barrier's weight is the first of these in steps 2 and 3, and each of the others in step 4.
_WEIGHTS = (3e-2, 3e-3, 3e-4, 3e-5)
_SIZING_ROUNDS, _SAMPLING_ROUNDS = 12, 4
# A shortfall below this share of its scale is worth the solver's widest search.
_NEARLY_FEASIBLE = 0.3


class Searcher(Protocol):
    """What this file needs of a solver; see solver.py."""

    @property
    def seed(self) -> int: ...
    @property
    def has_several_starts(self) -> bool: ...
    @property
    def quicker(self) -> "Searcher": ...
    def search(self, problem: PreparedProblem) -> tuple[Result, Tensor | None]: ...
    def improve(self, problem: PreparedProblem, point: Tensor) -> Result: ...
    def given_start(self, problem: PreparedProblem) -> Tensor | None: ...


def search_constrained(solver: Searcher, problem: PreparedProblem) -> Result:
    """Return the best feasible design found for each case, or else the nearest."""
    scale = _slack_scale(problem)
    found = _nearest(solver, problem, scale)
    found = without_steps(found.point, problem.value(found.point))._replace(stop=found.stop)
    rows = _is_feasible(problem, found.point).nonzero()[:, 0]
    if len(rows):
        path = _Path(solver, problem.select(rows), scale[rows], 0 * scale[rows])
        found = found.with_rows(rows, path.best_from(found.select(rows)))
    stop = found.stop.where(_is_feasible(problem, found.point), StopReason.INFEASIBLE.code)
    return found._replace(stop=stop)


def _constrained(problem: PreparedProblem) -> Constrained:
    assert isinstance(problem.objective, Constrained)
    return problem.objective


def _slack(problem: PreparedProblem, point: Tensor, seed: int | None = None) -> Tensor:
    """Return each constraint's slack `[rows, C]`; for one design, the least among its cases."""
    return problem.measure(point, _constrained(problem).slack, seed).amin(-2)


def _is_feasible(problem: PreparedProblem, point: Tensor) -> Tensor:
    return _slack(problem, point).amin(-1) >= 0


def _slack_scale(problem: PreparedProblem) -> Tensor:
    """Return the mean modulus of each slack over a few random designs, `[rows, C]`.

    All users get the same SE for this, so that equal floors have equal scales.
    """

    def slack(outcome: Outcome) -> Tensor:
        se = outcome.se.mean(-1, keepdim=True).expand_as(outcome.se)
        return _constrained(problem).slack(replace(outcome, se=se))

    trials = random_starts(problem, 3, 0)
    scale = problem.measure(trials, slack).abs().nan_to_num(posinf=0).mean((0, -2))
    return scale.where(scale > tiny_for(scale), 1.0)


def feasibility_stages(problem: PreparedProblem, scale: Tensor | None = None) -> list[Feasibility]:
    scale = _slack_scale(problem) if scale is None else scale
    return [Feasibility(_constrained(problem), scale, p) for p in _SHARPNESSES]


def _nearest(solver: Searcher, problem: PreparedProblem, scale: Tensor) -> Result:
    """Return designs that are feasible or, failing that, whose largest shortfall is least.

    The value of the result is the least of the slacks over their scales.
    """
    stages = feasibility_stages(problem, scale)

    def scored(result: Result, rows: Tensor) -> Result:
        return result._replace(
            value=(_slack(problem.select(rows), result.point) / scale[rows]).amin(-1)
        )

    def searched(searcher: Searcher, rows: Tensor, first: int) -> Result:
        chosen = problem.with_objective(stages[first]).select(rows)
        best = last = scored(searcher.search(chosen)[0], rows)
        for stage in stages[first + 1 :]:
            if not len(short := (best.value < 0).nonzero()[:, 0]):
                break
            chosen = problem.with_objective(stage).select(rows[short])
            further = scored(solver.improve(chosen, last.point[short]), rows[short])
            last = last.with_rows(short, further)
            best = best_of([last, best], len(rows))
        return best

    every_row = torch.arange(problem.num_rows, device=problem.device)
    found = searched(solver.quicker, every_row, 0)
    if solver.has_several_starts:
        for searcher, reach in ((solver.quicker, torch.inf), (solver, _NEARLY_FEASIBLE)):
            rows = ((found.value < 0) & (found.value > -reach)).nonzero()[:, 0]
            if len(rows) and (
                searcher is not solver or reach == torch.inf or solver.quicker is not solver
            ):
                found = found.with_rows(
                    rows, best_of([found.select(rows), searched(searcher, rows, 1)], len(rows))
                )
    return found


@dataclass(frozen=True)
class _Path:
    """Steps 2 to 4, for rows that have a feasible design. Results hold the objective itself."""

    solver: Searcher
    problem: PreparedProblem
    scale: Tensor
    margin: Tensor

    def select(self, rows: Tensor) -> "_Path":
        return _Path(self.solver, self.problem.select(rows), self.scale[rows], self.margin[rows])

    def best_from(self, feasible: Result) -> Result:
        problem, count = self.problem, self.problem.num_rows
        centred = self._centred(feasible)
        if self.solver.has_several_starts:
            slack = (_slack(problem, centred.point) / self.scale).clamp_min(1e-9)
            knee = 0.3 * self.scale * slack.amin(-1, keepdim=True)
            barrier = self._with_barrier(centred.point, 0, knee)
            other = self.solver.search(barrier)[0]
            better = (other.value > barrier.value(centred.point)).nonzero()[:, 0]
            if len(better):
                other = self.select(better)._after(centred.select(better), other.select(better))
                centred, kept = centred.with_rows(better, other), [centred]
                feasible = self._best([feasible, *kept])
        found = self._best([self._to_the_boundary(centred), feasible])
        if (start := self.solver.given_start(problem)) is not None:
            given = without_steps(start, problem.value(start))._replace(stop=found.stop)
            found = self._best([found, given])
        return (
            found if problem.rate.report_draws(problem.statistics()) is None else self._held(found)
        )

    def _centred(self, found: Result) -> Result:
        """Search under the first barrier, and again if the objective's size has changed much."""
        rows = torch.arange(self.problem.num_rows, device=self.problem.device)
        for _ in range(_SIZING_ROUNDS):
            path, before = self.select(rows), found.select(rows)
            after = path._stage(
                before._replace(point=path.problem.as_start(before.point)), 0, before.point
            )
            found = found.with_rows(rows, after)
            rows = rows[path._size(after.point) < path._size(before.point) / 4]
            if not len(rows):
                break
        return found

    def _to_the_boundary(self, found: Result) -> Result:
        best = found
        for stage in range(1, len(_WEIGHTS)):
            found = self._stage(found, stage, found.point)
            best = self._best([found, best])
        return best

    def _held(self, found: Result) -> Result:
        """Raise the margins until the constraints hold on the draws that are reported, too."""
        rows, margin = (
            torch.arange(len(found.point), device=found.point.device),
            self.margin.clone(),
        )
        for attempt in range(_SAMPLING_ROUNDS):
            problem, here = self.problem.select(rows), found.select(rows)
            unseen = _slack(problem, here.point, self.solver.seed)
            gap = (_slack(problem, here.point) - unseen) * 1.1 * 1.3**attempt
            margin[rows] = margin[rows].maximum(gap.where((unseen < 0) | (gap > 0), 0))
            if not len(rows := rows[unseen.amin(-1) < 0]):
                break
            path = replace(self, margin=margin).select(rows)
            further = path._to_the_boundary(found.select(rows))
            kept = _is_feasible(path.problem, further.point)
            rows, found = rows[kept], found.with_rows(rows[kept], further.select(kept))
            if not len(rows):
                break
        return found

    def _stage(self, found: Result, stage: int, reference: Tensor) -> Result:
        slack = _slack(self.problem, reference) - self.margin
        knee = (1e-3 * slack.abs()).maximum(1e-12 * self.scale)
        barrier = self._with_barrier(reference, stage, knee)
        return self._after(found, self.solver.improve(barrier, found.point))

    def _with_barrier(self, point: Tensor, stage: int, knee: Tensor) -> PreparedProblem:
        constrained = _constrained(self.problem)
        smooth = constrained.objective.smooth_stages()
        objective = smooth[min(stage + 1, len(smooth) - 1)]
        sizes = (self.problem.value(point), self._size(point))
        barrier = Barrier(constrained, objective, *sizes, _WEIGHTS[stage], knee, self.margin)
        return self.problem.with_objective(barrier)

    def _size(self, point: Tensor) -> Tensor:
        """Return the modulus of the objective or, where that is near zero, of its change."""

        def size(outcome: Outcome) -> Tensor:
            value, lower = (
                self.problem.objective.of(replace(outcome, se=factor * outcome.se))
                for factor in (1, 1.01)
            )
            return torch.maximum(value.abs(), 100 * (value - lower).abs())

        found = self.problem.measure(point, size).mean(-1)
        return found.where(found > tiny_for(found), 1.0)

    def _after(self, earlier: Result, later: Result) -> Result:
        """Join two searches. The history has the objective only at the end of each."""
        value = self.problem.value(later.point)
        steps = torch.arange(later.history.shape[1], device=value.device)
        history = value[:, None].where(steps >= later.iterations[:, None], earlier.value[:, None])
        return earlier.followed_by(later._replace(value=value, history=history))

    def _best(self, results: list[Result]) -> Result:
        """Return the feasible result with the highest objective, or the first if there is none."""
        ranked = [
            x._replace(
                value=x.value.where(
                    (_slack(self.problem, x.point) >= self.margin).all(-1), -torch.inf
                )
            )
            for x in results
        ]
        best = best_of(ranked, self.problem.num_rows)
        return best._replace(value=self.problem.value(best.point))
