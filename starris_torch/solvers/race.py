"""Racing many starts, and which starts race for which statistics."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.goal import Goal
from starris_torch.solvers.options import Options
from starris_torch.solvers.problem import Problem, for_each_row, unmoved
from starris_torch.solvers.result import Result, stacked
from starris_torch.solvers.starts import beam_starts, forms_beams, mirror_start

_SCREENED_PER_START = 10
_MOST_ELEMENTS_FOR_BYES = 4096


@dataclass(frozen=True)
class Race:
    """Successive halving: `entrants` starts climb briefly, and only the leaders go on.

    The entrants are the best of `candidates`, planes `[S, cases or 1, 2, 2, N]`, as they stand,
    and `random` random starts. Each stage is (iterations, how many go on). `byes` further random
    starts skip the stages: they rise slowly, but at times to a peak that no beam leads to.
    """

    candidates: Tensor
    entrants: int
    random: int
    stages: tuple[tuple[int, int], ...] = ()
    byes: int = 0

    def run(self, problem: Problem, cases: int, options: Options) -> Result:
        starts = problem.project(problem.points_with_equal_shares(self.candidates, cases))
        coarse = problem.coarse()
        if len(starts) > self.entrants:
            screened = for_each_row(coarse, starts, unmoved)
            starts = screened.leading(self.entrants, cases).by_start(cases)
        count = self.random + self.entrants - len(starts)
        if count:
            random = problem.random_starts(count, cases, options.seed, vary_split=True)
            starts = torch.cat((starts, random))
        so_far = None
        for iterations, survivors in self.stages:
            stage = for_each_row(coarse, starts, options.at_most(iterations).lbfgs())
            so_far = (stage if so_far is None else so_far.then(stage)).leading(
                min(survivors, len(starts)), cases
            )
            starts = so_far.by_start(cases)
        if self.byes and so_far is not None:
            fresh = problem.random_starts(count + self.byes, cases, options.seed, vary_split=True)
            so_far = stacked([so_far, for_each_row(coarse, fresh[count:], unmoved)])
            starts = so_far.by_start(cases)
        last = for_each_row(problem, starts, options.lbfgs())
        return last if so_far is None else so_far.then(last).ending_at(last.value)


def race_for(csi: StatisticalCSI, goal: Goal, options: Options, *, wide: bool) -> Race | None:
    """None where random starts do as well. `wide` is for `auto`, which may take longer."""
    starts = options.starts
    beams = partial(beam_starts, csi, options.seed, _SCREENED_PER_START * starts * (1 + wide))
    if goal.sinr == "sampled":
        # An evaluation is dear, so the field is small.
        stages = ((8, 2), (16, 1)) if starts > 1 else ()
        if forms_beams(csi):
            return Race(beams(), starts * (1 + wide), 0, stages)
        return Race(mirror_start(csi, options.seed), 1, starts - 1, stages)
    if not forms_beams(csi):
        return None
    if not wide:
        return Race(beams(), starts, 0)
    byes = (starts + 1) // 2 if csi.num_elements <= _MOST_ELEMENTS_FOR_BYES else 0
    return Race(beams(), 4 * starts, 0, ((20, 2 * starts + 2), (30, starts + 1), (70, 1)), byes)
