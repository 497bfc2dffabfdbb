"""The methods `global` and `auto`: the bound where it applies, and search where it is not met."""

from dataclasses import replace

from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.goal import Goal
from starris_torch.solvers import global_search
from starris_torch.solvers.problem import Problem, unmoved
from starris_torch.solvers.search import Effort, Search
from starris_torch.solvers.solution import Climb, best_of
from starris_torch.surface.constraints import EnergySplitting


def best_known(
    csi: StatisticalCSI, problem: Problem, goal: Goal, effort: Effort, *, search_further: bool
) -> tuple[Climb, Tensor | None]:
    """The best design for each case, and the upper bound if there is one."""
    space = (problem.constraint, problem.optimize_power)
    if global_search.obstacle(csi, goal):
        hint = None
        if not global_search.obstacle(csi, fixed_goal := replace(goal, optimize_power=False)):
            fixed = problem.changed(optimize_power=False)
            hint = best_known(csi, fixed, fixed_goal, effort, search_further=True)[0].point
        return Search(problem, csi.num_cases, effort, hint).thorough(*space), None

    bound = global_search.upper_bound(csi, problem)
    found = bound.on_edge
    rows = global_search.falls_short(found, bound.value)
    if len(rows):
        chosen = problem.select(rows)
        free = chosen.changed(constraint=EnergySplitting())
        aimed = global_search.aimed_search(free, bound.gains[rows], effort.starts, effort.seed)
        nearest = (
            aimed
            if free.constraint == chosen.constraint
            else unmoved(chosen, chosen.project(aimed.point))
        )
        found = found.patched(rows, best_of([found.take(rows), nearest], len(rows)))
        short = global_search.falls_short(found.take(rows), bound.value[rows])
        if search_further and len(short):
            rows, hint = rows[short], aimed.point[short]
            searched = Search(problem.select(rows), len(rows), effort, hint).thorough(*space)
            found = found.patched(rows, best_of([found.take(rows), searched], len(rows)))
    return global_search.judged(found, bound.value), bound.value
