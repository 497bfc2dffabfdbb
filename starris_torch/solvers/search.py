"""Whole searches: which starts are tried, and how their results are combined."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from starris_torch.channel.statistics import SIDES, StatisticalCSI
from starris_torch.networks.network import DesignNetwork
from starris_torch.solvers import baselines, lbfgs, pgam
from starris_torch.solvers.discrete import round_gradually, with_moves
from starris_torch.solvers.problem import Climber, Problem, for_each_row, in_stages, unmoved
from starris_torch.solvers.solution import Climb, best_of
from starris_torch.surface import planes as pl
from starris_torch.surface.constraints import Constraint

# Small discrete problems have many local optima and cost little: this many starts over N.
_RESTART_BUDGET = 384
_FEW_ELEMENTS = 32
# A design that is already good wants a short first step.
_CAUTIOUS_MOVE = 0.04


@dataclass(frozen=True)
class Effort:
    """How hard to search. None leaves a solver its own default."""

    starts: int = 5
    seed: int = 0
    max_iterations: int | None = None
    tolerance: float | None = None
    step_growth: float = 1.0

    def _limits(self) -> dict[str, Any]:
        given = {"max_iterations": self.max_iterations, "tolerance": self.tolerance}
        return {name: value for name, value in given.items() if value is not None}

    def lbfgs(self, **options: Any) -> Climber:
        return in_stages(partial(lbfgs.lbfgs, **self._limits(), **options))

    def pgam(self) -> Climber:
        return in_stages(pgam.Pgam(step_growth=self.step_growth, **self._limits()))


def by_pgam(problem: Problem, cases: int, effort: Effort) -> Climb:
    """The paper's method: climb the continuous problem, then round."""
    relaxed = problem.changed(constraint=problem.constraint.relaxed)
    starts = relaxed.random_starts(effort.starts, cases, effort.seed, vary_split=False)
    found = for_each_row(relaxed, starts, effort.pgam())
    if problem.constraint.is_discrete:
        points = problem.project(found.point).unflatten(0, (-1, cases))
        rounded = for_each_row(problem, points, unmoved)
        found = found._replace(point=rounded.point, value=rounded.value)
    return found.best(cases)


def by_network(problem: Problem, csi: StatisticalCSI, network: DesignNetwork, steps: int) -> Climb:
    """The network's design, after at most `steps` L-BFGS iterations and as many discrete moves.

    The rate is the same with the sides' names exchanged, but the network is not quite. Refinement
    climbs from that second opinion too.
    """

    def start(case: StatisticalCSI) -> Tensor:
        return problem.point_of(network(case).to(csi.device, csi.dtype), csi.num_cases)

    if not steps:
        return for_each_row(problem, start(csi)[None], unmoved)
    exchanged = start(csi.replace(side=[SIDES[letter == "t"] for letter in csi.side]))
    starts = (start(csi), problem.with_planes(exchanged, problem.planes(exchanged).flip(pl.SIDE)))
    polish = Effort(max_iterations=steps).lbfgs(first_move=_CAUTIOUS_MOVE)
    climber = with_moves(polish, max_moves=steps, rounds=1)
    return for_each_row(problem, torch.stack(starts), climber).best(csi.num_cases)


@dataclass
class Search:
    """L-BFGS and discrete search over related design spaces, each of which is solved once."""

    problem: Problem
    cases: int
    effort: Effort
    hint: Tensor | None = None  # designs `[cases, 4N]` to start from in every space
    _continuous: dict[tuple[Constraint, bool], Climb] = field(default_factory=dict)
    _thorough: dict[tuple[Constraint, bool], Climb] = field(default_factory=dict)

    def direct(self, constraint: Constraint, power: bool) -> Climb:
        """The method `lbfgs`: several starts; on a discrete set, rounding and moves after them."""
        relaxed = self._relaxed_climbs(constraint.relaxed, power)
        if not constraint.is_discrete:
            return relaxed.best(self.cases)
        problem, effort = self._space(constraint, power), self.effort
        points = self._by_start(relaxed.point)
        starts = [
            problem.project(relaxed.best(self.cases).point)[None],
            self._by_start(for_each_row(problem, points, round_gradually).point),
        ]
        if constraint.protocol == "ms":
            split = baselines.best_split(
                problem, self.cases, effort.starts, effort.seed, effort.lbfgs()
            )
            starts.append(split.point[None])
        if problem.elements <= _FEW_ELEMENTS:
            count = _RESTART_BUDGET // max(6, problem.elements)
            starts.append(self._scattered(problem, count))
        return self._polished(problem, torch.cat(starts))

    def thorough(self, constraint: Constraint, power: bool) -> Climb:
        """The method `auto`: `direct`, and a climb from the best design of each smaller space.

        So a freer space never scores lower than one that it contains.
        """
        if (constraint, power) not in self._thorough:
            problem = self._space(constraint, power)
            starts = [self.thorough(tighter, power).point for tighter in constraint.tighter]
            if power:
                fixed = self.thorough(constraint, False).point
                starts.append(problem.point(problem.planes(fixed)))
            if constraint.phase_bits:
                continuous = self.thorough(type(constraint)(), power).point
                starts.append(problem.project(continuous))
            if self.hint is not None:
                starts.append(problem.point(constraint.project(problem.planes(self.hint))))
            found = [self.direct(constraint, power)]
            if starts:
                found.append(self._polished(problem, torch.stack(starts)))
            self._thorough[constraint, power] = best_of(found, self.cases)
        return self._thorough[constraint, power]

    def _space(self, constraint: Constraint, power: bool) -> Problem:
        return self.problem.changed(constraint=constraint, optimize_power=power)

    def _by_start(self, points: Tensor) -> Tensor:
        return points.unflatten(0, (-1, self.cases))

    def _relaxed_climbs(self, constraint: Constraint, power: bool) -> Climb:
        if (constraint, power) not in self._continuous:
            problem, effort = self._space(constraint, power), self.effort
            starts = problem.random_starts(effort.starts, self.cases, effort.seed, vary_split=True)
            self._continuous[constraint, power] = for_each_row(problem, starts, effort.lbfgs())
        return self._continuous[constraint, power]

    def _scattered(self, problem: Problem, count: int) -> Tensor:
        """Random feasible points whose elements favour either side at random."""
        free = problem.changed(constraint=problem.constraint.relaxed)
        points = free.random_starts(count, self.cases, self.effort.seed, vary_split=True)
        planes = problem.planes(points)
        lengths = pl.phase_of(planes).roll(1, 0).abs()[..., None, :] ** 2
        return problem.project(problem.with_planes(points, planes * lengths))

    def _polished(self, problem: Problem, starts: Tensor) -> Climb:
        return for_each_row(problem, starts, with_moves(self.effort.lbfgs())).best(self.cases)
