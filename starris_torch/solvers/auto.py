"""The methods `global` and `auto`: the bound where it applies, and search where it is not met."""

from dataclasses import replace

from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.rate.fast.side_gains import SideGainKernel
from starris_torch.solvers import global_search
from starris_torch.solvers.options import Options
from starris_torch.solvers.problem import Problem, for_each_row, unmoved
from starris_torch.solvers.race import race_for
from starris_torch.solvers.result import Result, best_of
from starris_torch.solvers.search import CAUTIOUS_MOVE, Search
from starris_torch.surface.constraints import EnergySplitting

_LAST_STEPS = 60


def best_known(
    csi: StatisticalCSI, problem: Problem, options: Options, *, search_further: bool
) -> tuple[Result, Tensor | None]:
    """The best design for each case, and the upper bound if there is one."""
    goal = replace(problem.goal, optimize_power=False) if problem.optimize_power else problem.goal
    space = (problem.constraint, problem.optimize_power)
    has_bound = not global_search.unsupported(csi, goal)
    if problem.optimize_power or not has_bound:
        hint = None
        if has_bound:
            fixed = problem.changed(optimize_power=False)
            hint = _up_to_the_bound(csi, fixed, options, search_further=True)[0].point
        race = race_for(csi, goal, options, wide=True)
        found = Search(problem, csi.num_cases, options, race, hint).thorough(*space)
        return _finished(problem, found, options), None
    return _up_to_the_bound(csi, problem, options, search_further)


def _finished(problem: Problem, found: Result, options: Options) -> Result:
    """Of all the climbs, only the best is worth taking to the rate's fine resolution."""
    rate = problem.rate
    is_fine = rate.fine_resolution == rate.resolution or problem.objective.name == "min"
    if is_fine or options.tolerance is not None:
        return found
    finer = replace(options, tolerance=rate.fine_resolution).at_most(_LAST_STEPS)
    last = for_each_row(problem, found.point[None], finer.lbfgs(first_move=CAUTIOUS_MOVE))
    return found.then(last)._replace(stop=found.stop)


def _up_to_the_bound(
    csi: StatisticalCSI, problem: Problem, options: Options, search_further: bool
) -> tuple[Result, Tensor]:
    rate = SideGainKernel.of(csi, problem.rate)
    bound = global_search.upper_bound(problem, rate, csi.num_cases)
    found = bound.on_edge
    rows = global_search.falls_short(found, bound.value)
    if len(rows):
        chosen = problem.select(rows)
        free = chosen.changed(constraint=EnergySplitting())
        aimed = global_search.aimed_search(
            free, rate.select(rows), bound.gains[rows], options.starts, options.seed
        )
        nearest = (
            aimed
            if free.constraint == chosen.constraint
            else unmoved(chosen, chosen.project(aimed.point))
        )
        found = found.patched(rows, best_of([found.take(rows), nearest], len(rows)))
        short = global_search.falls_short(found.take(rows), bound.value[rows])
        if search_further and len(short):
            rows, hint = rows[short], aimed.point[short]
            search = Search(problem.select(rows), len(rows), options, hint=hint)
            searched = search.thorough(problem.constraint, False)
            found = found.patched(rows, best_of([found.take(rows), searched], len(rows)))
    return global_search.judged(found, bound.value), bound.value
