"""The surfaces that a design is compared with."""

import math

import torch
from torch import Tensor

from starris_torch.solvers.options import Options
from starris_torch.solvers.problem import Problem, for_each_row, unmoved
from starris_torch.solvers.result import Result, best_of
from starris_torch.surface import coefficients as cf
from starris_torch.tensors import generator

_COUNTS_PER_PASS = 9
_SCREENED_COUNTS = 257


def no_surface(problem: Problem, cases: int, options: Options) -> Result:
    re_im = torch.zeros(1, 1, 2, 2, problem.elements)
    return for_each_row(problem, problem.points_with_equal_shares(re_im, cases), options.lbfgs())


def random_design(problem: Problem, case_numbers: range, seed: int) -> Result:
    """Uniform phases at an equal split; under ms, each element's side by a fair coin."""
    draws = torch.stack(
        [
            torch.rand(3, problem.elements, dtype=torch.float64, generator=generator(seed, case, 0))
            for case in case_numbers
        ]
    )
    split = draws[:, 2].round() if problem.constraint.protocol == "ms" else 0 * draws[:, 2] + 0.5
    re_im = cf.from_polar(torch.stack((split, 1 - split), 1).sqrt(), cf.TURN * draws[:, :2])
    points = problem.points_with_equal_shares(re_im[None], len(draws))
    return for_each_row(problem, problem.project(points), unmoved)


def blocks(
    problem: Problem, transmitting: Tensor, used: int, starts: int, options: Options
) -> Result:
    """The first `transmitting` `[S, cases]` elements transmit, and the rest up to `used` reflect.

    Phases are optimised from nearly equal ones, and from `starts` random sets.
    """
    cases = transmitting.shape[1]
    mask = _block_mask(problem, transmitting, used)
    draws = torch.rand(starts + 1, 1, 2, problem.elements, generator=generator(options.seed))
    phases = cf.TURN * (problem.placed(draws) - 0.5)
    # Exactly equal phases can be a saddle, from which no gradient leads away.
    phases[0] *= 0.02
    re_im = (cf.from_polar(1.0, phases)[:, None] * mask).flatten(0, 1)
    points = problem.project(problem.points_with_equal_shares(re_im, cases))
    return for_each_row(problem, points, options.lbfgs())


def best_split(problem: Problem, cases: int, options: Options) -> Result:
    """The split surface with the best size of transmitting block, found from coarse to fine."""
    elements, device = problem.elements, problem.device

    def tried(counts: Tensor, random_starts: int = 0) -> Result:
        return blocks(problem, counts, elements, random_starts, options).best(cases)

    def count_of(result: Result) -> Tensor:
        return cf.amplitude_of(problem.re_im(result.point))[:, 0].sum(-1).round().long()

    # Equal phases are often the best, and cost one evaluation: screen many sizes with them.
    sizes = torch.linspace(0, elements, min(elements + 1, _SCREENED_COUNTS), device=device)
    mirrors = _block_mask(problem, sizes.round().long()[:, None], elements)
    points = problem.points_with_equal_shares(torch.cat((mirrors, 0 * mirrors), cf.PART), 1)
    best = for_each_row(problem, points.expand(-1, cases, -1), unmoved).best(cases)
    best = best_of([tried(count_of(best)[None]), best], cases)

    centre, reach = torch.full((cases,), elements / 2, device=device), elements / 2
    while True:
        count = min(_COUNTS_PER_PASS, int(2 * reach) + 1)
        offsets = torch.linspace(-reach, reach, count, device=device)[:, None]
        best = best_of([best, tried((centre + offsets).round().long().clamp(0, elements))], cases)
        if 2 * reach <= count - 1:
            return best_of([best, tried(count_of(best)[None], options.starts - 1)], cases)
        centre, reach = count_of(best), math.ceil(reach / 4)


def _block_mask(problem: Problem, transmitting: Tensor, used: int) -> Tensor:
    index = torch.arange(problem.elements, device=transmitting.device)
    transmits = index < transmitting[..., None]
    mask = torch.stack((transmits, ~transmits & (index < used)), -2)[..., None, :]
    return problem.placed(mask)
