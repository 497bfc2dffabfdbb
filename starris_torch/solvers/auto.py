"""The methods `global` and `auto`.

`global` finds the optimum of the paper form, with an upper bound; global_search.py has the method.
`auto` does the same where that applies and reaches the bound. Elsewhere it searches more widely
than `lbfgs`, and also starts from the best design of each smaller space.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.errors import InputError, check_count
from starris_torch.rate.base import Cost
from starris_torch.rate.fast.side_gains import SideGainKernel
from starris_torch.solvers import global_search
from starris_torch.solvers.block_size import block_starts
from starris_torch.solvers.discrete import refined
from starris_torch.solvers.local_search import LbfgsSearch, evaluated, from_each_start
from starris_torch.solvers.multistart import Lbfgs, MultiStart, from_given_start
from starris_torch.solvers.power import with_best_users
from starris_torch.solvers.problem import PreparedProblem, Problem
from starris_torch.solvers.result import Result, best_of
from starris_torch.solvers.solver import DEFAULT_STARTS, MultiStartSolver, Solver
from starris_torch.solvers.starts import halving_for
from starris_torch.surface.baselines import SplitSurface
from starris_torch.surface.protocols import EnergySplitting
from starris_torch.surface.space import Space

# The best design of all gets at most this many iterations at the kernel's fine tolerance.
_FINAL_ITERATIONS = 60


@dataclass(frozen=True, kw_only=True)
class Global(Solver):
    """The global optimum of the paper form. `starts` counts only if that needs a local search."""

    starts: int = DEFAULT_STARTS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("starts", self.starts, 1, limits.STARTS)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        limits.check_starts(self.starts, problem.csi.num_elements)
        if reason := global_search.unsupported_reason(problem):
            raise InputError(f"the method global does not apply: {reason}; use auto or lbfgs")

    def search(self, problem: PreparedProblem) -> tuple[Result, Tensor]:
        return _towards_the_bound(problem, self.starts, self.seed, None)


@dataclass(frozen=True, kw_only=True)
class Auto(MultiStartSolver):
    """The best method that applies. A given `start` is searched from beside all the others."""

    @property
    def has_several_starts(self) -> bool:
        return True

    @property
    def quicker(self) -> Solver:
        """Its seed differs, so that its starts add to those of this solver."""
        return replace(Lbfgs(**vars(self)), seed=self.seed ^ 1)

    def search(self, problem: PreparedProblem) -> tuple[Result, Tensor | None]:
        local, starts = self.local, self.starts or DEFAULT_STARTS
        fixed_power = replace(problem.space, optimize_power=False)
        stated = Problem(
            problem.statistics(), problem.rate, problem.objective, fixed_power, problem.one_design
        )
        found = bound = None
        if not global_search.unsupported_reason(stated):
            found, bound = _towards_the_bound(
                problem.with_space(fixed_power), starts, self.seed, local
            )
        if found is None or problem.space.optimize_power:
            halving = halving_for(problem, starts, self.seed, wide=True)
            hint = None if found is None else found.point
            search = _NestedSearch(problem, local, starts, self.seed, halving, hint=hint)
            found = with_best_users(problem, search.best_of_nested(problem.space), local)
            found, bound = _finished(problem, found, local), None
        if (start := self.given_start(problem)) is not None:
            found = best_of([found, from_given_start(problem, start, local)], problem.num_rows)
        return found, bound


@dataclass
class _NestedSearch(MultiStart):
    """Also starts from the best designs of smaller spaces, so a larger one never scores lower.

    Attributes:
        hint: coefficients `[cases, 4N]` that are one more start in every space.
    """

    hint: Tensor | None = None
    _nested: dict[Space, Result] = field(default_factory=dict)

    def best_of_nested(self, space: Space) -> Result:
        """Return the best design found in `space`, for each case. Each space is solved once."""
        if space not in self._nested:
            problem, starts = self.problem.with_space(space), self._from_smaller_spaces(space)
            if space.optimize_power and not problem.objective.is_general:
                fixed_power = self.best_of_nested(replace(space, optimize_power=False))
                starts.append(problem.with_default_power(problem.re_im(fixed_power.point)))
            if space.phase_bits:
                continuous = self.best_of_nested(replace(space, phase_bits=None))
                starts.append(problem.project(continuous.point))
            if self.hint is not None:
                starts.append(problem.with_default_power(space.project(problem.re_im(self.hint))))
            found = [self.best(space)]
            if starts:
                found.append(refined(problem, torch.stack(starts), self.local))
            self._nested[space] = best_of(found, problem.num_rows)
        return self._nested[space]

    def _from_smaller_spaces(self, space: Space) -> list[Tensor]:
        """Return starts `[cases, D]` taken from the best designs of smaller spaces.

        For an ideal surface under a rate that is not cheap, those spaces are skipped, because
        its own starts nearly always end higher. The exception is an optimum that serves one side
        alone, so the two one-sided surfaces are still tried unless beam starts cover them.
        Random starts do poorly on an objective that is not smooth, so there nothing is skipped.
        """
        problem = self.problem
        is_cheap = problem.rate.cost(problem.statistics()) is Cost.LOW
        random_starts_suffice = self.halving is not None or problem.objective.is_smooth
        if not space.is_ideal or is_cheap or not random_starts_suffice:
            return [self.best_of_nested(smaller).point for smaller in space.smaller_spaces]
        if self.halving is not None or space.optimize_power:
            return []
        split = problem.with_space(SplitSurface(element=space.element))
        sizes = torch.tensor([[0], [problem.num_elements]], device=problem.device)
        one_sided = from_each_start(split, block_starts(split, sizes, 0, self.seed), self.local)
        return [one_sided.best_per_case(problem.num_rows).point]


def _finished(problem: PreparedProblem, found: Result, local: LbfgsSearch) -> Result:
    """Take the best design on to the kernel's fine tolerance, unless it has reached that."""
    kernel = problem.kernel
    is_fine = kernel.fine_tolerance == kernel.tolerance or not problem.objective.is_smooth
    if is_fine or local.tolerance is not None:
        return found
    finer = replace(local, tolerance=kernel.fine_tolerance).for_refining(_FINAL_ITERATIONS)
    last = from_each_start(problem, found.point[None], finer)
    return found.followed_by(last)._replace(stop=found.stop)


def _towards_the_bound(
    problem: PreparedProblem, starts: int, seed: int, local: LbfgsSearch | None
) -> tuple[Result, Tensor]:
    """Return the best design found for each case, and the upper bound.

    Each step is taken only for the cases that are still below their bound:

    1. Equal phases, with the best common split of the energy.
    2. A local search for a design that has the side gains at which the bound is reached.
    3. If `local` is given, the whole search of `auto`.
    """
    element = problem.space.element
    power_gain = (element and element.power_gain) or 1.0
    kernel = SideGainKernel.of(problem.statistics(), problem.kernel, power_gain)
    bound = global_search.upper_bound(problem, kernel)
    found = bound.equal_phases
    rows = global_search.below_bound(found, bound.value).nonzero()[:, 0]
    if len(rows):
        chosen = problem.select(rows)
        matched = global_search.match_gains(
            chosen.with_space(EnergySplitting(element=element)),
            kernel.select(rows),
            bound.gains[rows],
            starts,
            seed,
        )
        nearest = matched
        if not problem.space.is_ideal:
            nearest = evaluated(chosen, chosen.project(matched.point))
        found = found.with_rows(rows, best_of([found.select(rows), nearest], len(rows)))
        below = global_search.below_bound(found.select(rows), bound.value[rows]).nonzero()[:, 0]
        if local is not None and len(below):
            rows, hint = rows[below], matched.point[below]
            search = _NestedSearch(problem.select(rows), local, starts, seed, hint=hint)
            searched = search.best_of_nested(problem.space)
            found = found.with_rows(rows, best_of([found.select(rows), searched], len(rows)))
    return global_search.with_stop_reasons(found, bound.value), bound.value
