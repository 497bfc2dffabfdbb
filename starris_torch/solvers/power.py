"""Searches over the users' power shares: for a fixed surface, and over which users are served.

The sum SE is often highest with some users at zero power, where no gradient brings them back. Each
set of served users is then a local optimum, so the search also starts from other sets.
"""

from itertools import combinations

import torch
from torch import Tensor

from starris_torch.solvers.local_search import LbfgsSearch, evaluated, from_each_start
from starris_torch.solvers.problem import PreparedProblem
from starris_torch.solvers.result import Result, best_of

# A user with less than the first share of the largest power is not served. One that is left out of
# a start gets the second, so that the search can still bring it back.
_UNSERVED, _LEFT_OUT = 1e-3, 1e-6
_ROUNDS = 8
# Another set of users is taken if it raises the objective by this share.
_LEAST_GAIN = 1e-4
# The best other sets get a few iterations each, before one is searched to the end.
_TRIALS, _TRIAL_ITERATIONS = 24, 15
# With more users than these, there are too many sets of them to score, and too many pairs.
_MAX_USERS_FOR_ALL_SETS, _MAX_USERS_FOR_PAIRS = 8, 32


def best_power(problem: PreparedProblem, point: Tensor, local: LbfgsSearch) -> Result:
    """Keep the surfaces of points `[cases, D]`, and optimise the shares that are free."""
    if not problem.has_shares:
        return from_each_start(problem, point[None], evaluated)
    held = problem.with_surface_held()
    return with_best_users(held, from_each_start(held, point[None], local), local)


def with_best_users(problem: PreparedProblem, found: Result, local: LbfgsSearch) -> Result:
    """Improve each case's result by serving other users, for as long as that helps."""
    applies = problem.rate.selects_users and problem.objective.may_starve_users
    applies = applies and problem.space.optimize_power and not problem.one_design
    if not (applies and problem.num_users > 1):
        return found
    rows = torch.arange(problem.num_rows, device=problem.device)
    for _ in range(_ROUNDS):
        chosen, here = problem.select(rows), found.select(rows)
        single, starts = chosen.in_single_precision(), _other_sets(chosen, here.point)
        if len(starts) > _TRIALS:
            scored = from_each_start(single, starts, evaluated)
            starts = scored.top_per_case(_TRIALS, len(rows)).as_starts(len(rows))
        trial = from_each_start(single, starts, local.at_most(_TRIAL_ITERATIONS))
        best = from_each_start(chosen, trial.best_per_case(len(rows)).point[None], local)
        found = found.with_rows(rows, best_of([here, best], len(rows)))
        rows = rows[best.value > here.value + _LEAST_GAIN * here.value.abs()]
        if not len(rows):
            break
    return found


def favouring_starts(problem: PreparedProblem, point: Tensor) -> list[Tensor]:
    """Return starts `[rows, D]` in which one side has most of the time, or one user the power.

    Under floors, each choice of who gets more than its floor can be a local optimum.
    """
    shares, time_share, users = problem.shares(point), problem.time_share(point), problem.num_users
    if problem.one_design:
        return []

    def favoured(values: Tensor) -> Tensor:
        each = torch.eye(values.shape[-1]).to(values)[:, None]
        return 0.7 * each * values.sum(-1, keepdim=True) + 0.3 * values

    choices = [] if time_share is None else [(shares, x) for x in favoured(time_share)]
    if shares is not None and problem.rate.selects_users and 1 < users <= _MAX_USERS_FOR_ALL_SETS:
        choices += [(x, time_share) for x in favoured(shares)]
    return [problem.point(problem.re_im(point), *choice) for choice in choices]


def _other_sets(problem: PreparedProblem, point: Tensor) -> Tensor:
    """Return starts `[S, rows, D]` in which some users change between served and not."""
    shares, users = problem.shares(point), problem.num_users
    assert shares is not None
    served = shares > _UNSERVED * shares.amax(-1, keepdim=True)
    one = torch.eye(users, dtype=torch.bool, device=point.device)
    most = users if users <= _MAX_USERS_FOR_ALL_SETS else 1 + (users <= _MAX_USERS_FOR_PAIRS)
    groups = ([*combinations(range(users), size)] for size in range(1, most + 1))
    changes = [one[torch.tensor(group)].any(1) for group in groups]
    weights = torch.where(served ^ torch.cat(changes)[:, None], 1.0, _LEFT_OUT).to(shares.dtype)
    re_im = problem.re_im(point).expand(len(weights), -1, -1, -1, -1)
    return problem.point(re_im, weights, problem.time_share(point))
