"""Whole searches: which starts are tried, and how their results are combined."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from starris_torch.solvers import baselines
from starris_torch.solvers.discrete import round_gradually, with_moves
from starris_torch.solvers.options import Options
from starris_torch.solvers.problem import Problem, for_each_row, unmoved
from starris_torch.solvers.race import Race
from starris_torch.solvers.result import Result, best_of, stacked
from starris_torch.surface import coefficients as cf
from starris_torch.surface.constraints import Constraint, EnergySplitting, ModeSwitching
from starris_torch.surface.design import Design

# Small discrete problems have many local optima and cost little: this many starts over N.
_RESTART_BUDGET = 384
_FEW_ELEMENTS = 32
# A design that is already good wants a short first step.
CAUTIOUS_MOVE = 0.04


def by_pgam(problem: Problem, cases: int, options: Options, start: Design | None) -> Result:
    """The paper's method: climb the continuous problem, then round."""
    relaxed = problem.changed(constraint=problem.constraint.relaxed)
    starts = [] if start is None else [relaxed.movable(relaxed.point_of(start, cases))[None]]
    if options.starts > len(starts):
        count = options.starts - len(starts)
        starts.append(relaxed.random_starts(count, cases, options.seed, vary_split=False))
    found = for_each_row(relaxed, torch.cat(starts), options.pgam())
    if problem.constraint.is_discrete:
        points = problem.project(found.point).unflatten(0, (-1, cases))
        rounded = for_each_row(problem, points, unmoved)
        found = found._replace(point=rounded.point, value=rounded.value)
    if start is not None:
        # Rounding, or moving off the power cap, may have lost more than the climb won.
        given = for_each_row(problem, problem.point_of(start, cases)[None], unmoved)
        found = stacked([found, given])
    return found.best(cases)


def polished(
    problem: Problem, starts: Tensor, options: Options, steps: int | None = None
) -> Result:
    """The best of good designs `[S, cases, D]`, each after L-BFGS and discrete moves."""
    if steps is None:
        optimizer = with_moves(options.lbfgs())
    else:
        climb = options.at_most(steps).lbfgs(first_move=CAUTIOUS_MOVE)
        optimizer = with_moves(climb, max_moves=steps, rounds=1)
    found = for_each_row(problem, problem.movable(starts), optimizer)
    if problem.optimize_power and problem.goal.uplink:
        found = stacked([found, for_each_row(problem, starts, unmoved)])
    return found.best(starts.shape[1])


def from_start(problem: Problem, point: Tensor, options: Options) -> Result:
    """A climb from a user's designs; on a discrete set, also by way of the continuous one."""
    starts = point[None]
    if problem.constraint.is_discrete:
        relaxed = problem.changed(constraint=problem.constraint.relaxed)
        freed = polished(relaxed, starts, options).point[None]
        starts = torch.cat((starts, for_each_row(problem, freed, round_gradually).point[None]))
    return polished(problem, starts, options)


@dataclass
class Search:
    """L-BFGS and discrete search over related design spaces, each of which is solved once."""

    problem: Problem
    cases: int
    options: Options
    race: Race | None = None  # takes the place of the random starts
    hint: Tensor | None = None  # designs `[cases, 4N]` to start from in every space
    _continuous: dict[tuple[Constraint, bool], Result] = field(default_factory=dict)
    _thorough: dict[tuple[Constraint, bool], Result] = field(default_factory=dict)

    def direct(self, constraint: Constraint, power: bool) -> Result:
        """The method `lbfgs`: several starts; on a discrete set, rounding and moves after them."""
        relaxed = self._relaxed_results(constraint.relaxed, power)
        if not constraint.is_discrete:
            return relaxed.best(self.cases)
        problem, options = self._space(constraint, power), self.options
        nearest = problem.project(relaxed.best(self.cases).point)[None]
        if options.only_round:
            found = for_each_row(problem, nearest, unmoved)
            return relaxed.best(self.cases)._replace(point=found.point, value=found.value)
        rounded = for_each_row(problem, relaxed.by_start(self.cases), round_gradually)
        starts = [nearest, rounded.by_start(self.cases)]
        if constraint.protocol == "ms":
            starts.append(baselines.best_split(problem, self.cases, options).point[None])
        if problem.elements <= _FEW_ELEMENTS:
            count = _RESTART_BUDGET // max(6, problem.elements)
            starts.append(self._scattered(problem, count))
        return polished(problem, torch.cat(starts), options)

    def thorough(self, constraint: Constraint, power: bool) -> Result:
        """The method `auto`: `direct`, and a climb from the best design of each smaller space.

        So a freer space does not score lower than one that it contains.
        """
        if (constraint, power) not in self._thorough:
            problem = self._space(constraint, power)
            starts = self._from_smaller_spaces(constraint, power)
            if power:
                fixed = self.thorough(constraint, False).point
                starts.append(problem.point(problem.re_im(fixed)))
            if constraint.phase_bits:
                continuous = self.thorough(type(constraint)(), power).point
                starts.append(problem.project(continuous))
            if self.hint is not None:
                starts.append(problem.point(constraint.project(problem.re_im(self.hint))))
            found = [self.direct(constraint, power)]
            if starts:
                found.append(polished(problem, torch.stack(starts), self.options))
            self._thorough[constraint, power] = best_of(found, self.cases)
        return self._thorough[constraint, power]

    def _from_smaller_spaces(self, constraint: Constraint, power: bool) -> list[Tensor]:
        """Where those spaces are dear to solve, the unlimited surface takes a short cut.

        Its own starts then end higher than any smaller space's best, unless that is a tie: a
        surface that serves one side alone.
        """
        problem = self.problem
        form = problem.goal.form
        is_dear = form == "sampled" or (form != "paper" and problem.elements > _FEW_ELEMENTS)
        has_kinks = self.race is None and problem.objective.name == "min"
        if constraint != EnergySplitting() or not is_dear or has_kinks:
            return [self.thorough(smaller, power).point for smaller in constraint.tighter]
        if self.race is not None or power:
            return []
        counts = torch.tensor([[0], [problem.elements]], device=problem.device)
        switching, counts = self._space(ModeSwitching(), False), counts.expand(-1, self.cases)
        one_sided = baselines.blocks(switching, counts, problem.elements, 0, self.options)
        return [one_sided.best(self.cases).point]

    def _space(self, constraint: Constraint, power: bool) -> Problem:
        return self.problem.changed(constraint=constraint, optimize_power=power)

    def _relaxed_results(self, constraint: Constraint, power: bool) -> Result:
        if (constraint, power) not in self._continuous:
            problem, options = self._space(constraint, power), self.options
            if self.race is None:
                starts = problem.random_starts(
                    options.starts, self.cases, options.seed, vary_split=True
                )
                found = for_each_row(problem, starts, options.lbfgs())
            else:
                found = self.race.run(problem, self.cases, options)
            self._continuous[constraint, power] = found
        return self._continuous[constraint, power]

    def _scattered(self, problem: Problem, count: int) -> Tensor:
        """Random feasible points whose elements favour either side at random."""
        free = problem.changed(constraint=problem.constraint.relaxed)
        points = free.random_starts(count, self.cases, self.options.seed, vary_split=True)
        re_im = problem.re_im(points)
        lengths = cf.phase_of(re_im).roll(1, 0).abs()[..., None, :] ** 2
        return problem.project(problem.with_re_im(points, re_im * lengths))
