"""Solver: anything that takes a Problem and returns a Solution.

A solver is a frozen dataclass whose fields are its options. The base class splits the cases into
batches and joins the results, so a subclass only says how one batch is searched.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.errors import InputError, check_count, note
from starris_torch.rate.base import REPORT_DRAWS
from starris_torch.rate.simulation import Simulation
from starris_torch.solvers.problem import PreparedProblem, Problem
from starris_torch.solvers.result import Result, concatenated_results
from starris_torch.solvers.solution import STOP_REASONS, Solution
from starris_torch.surface.design import Design, check_sizes, concatenated, map_tensors

DEFAULT_STARTS = 5
# A design has overfitted if it does better on its own draws by this share of its SE, and also by
# this many standard errors.
_OVERFIT_SHARE, _OVERFIT_ERRORS = 0.03, 3


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """The base of all solvers.

    Attributes:
        seed: of the random starts, and of the draws on which a sampled rate is reported.
        optimises: whether the solver searches for the best design. A network and random phases
            do not, and a comparison does not count them when it looks for the best result.
    """

    seed: int = 0
    optimises: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0, limits.SEED)

    @abstractmethod
    def search(self, problem: PreparedProblem) -> tuple[Result, Tensor | None]:
        """Return the best point for each case, and an upper bound if one is known."""

    def check(self, problem: Problem) -> None:
        """Raise InputError, with the reason, if this solver cannot take the problem."""
        limits.check_array("the designs", 2 * problem.csi.num_cases * problem.csi.num_elements)

    def needs_autograd(self, problem: Problem) -> bool:
        return problem.rate.needs_autograd(problem.csi)

    def __call__(self, problem: Problem, progress: Callable[[int], None] | None = None) -> Solution:
        """Solve every case. `progress` is called with the number of cases just finished.

        Under a sampled rate, the scores are those on the solver's own draws. Report
        `on_unseen_draws` instead, as `solve` does.
        """
        self.check(problem)
        results, designs, sums, bounds = [], [], [], []
        # Inference mode is faster than no_grad, but autograd cannot be switched on inside it.
        with torch.inference_mode(not self.needs_autograd(problem)), torch.no_grad():
            for batch in problem.prepared_batches():
                found, bound = self.search(batch)
                design, sum_se = batch.design_and_sum_se(found.point)
                # The points take twice the memory of the designs, and are not needed again.
                results.append(found._replace(point=found.value))
                designs.append(design)
                sums.append(sum_se)
                bounds += [] if bound is None else [bound]
                if progress:
                    progress(batch.num_rows)
            found, design = concatenated_results(results), concatenated(designs)
        case = slice(None) if problem.csi.batch_shape else 0
        # A copy made outside inference mode can take part in a user's backward pass.
        return Solution(
            map_tensors(design, lambda values: values[case].clone()),
            torch.cat(sums)[case].clone(),
            found.value[case].clone(),
            found.history[case, : int(found.iterations.max()) + 1].clone(),
            found.iterations[case].clone(),
            tuple(STOP_REASONS[code] for code in found.stop.tolist())[case],
            torch.cat(bounds)[case].clone() if bounds else None,
        )

    def on_unseen_draws(
        self, problem: Problem, solution: Solution, least_draws: int = REPORT_DRAWS
    ) -> Simulation | None:
        """Simulate a solution on new draws, and give a note if it has overfitted its own.

        The result is None if the rate is not sampled.
        """
        csi, draws = problem.csi, problem.rate.report_draws(least_draws)
        if draws is None:
            return None
        fresh = problem.rate.simulated(csi, solution.design, draws, self.seed)
        own, unseen, error = (float(x.mean()) for x in (solution.sum_se, *fresh[:2]))
        margin = max(_OVERFIT_SHARE * unseen, _OVERFIT_ERRORS * error / csi.num_cases**0.5)
        if self.optimises and not problem.space.has_no_surface and own - unseen > margin:
            note(
                f"the design scores {own:.3f} bit/s/Hz on its own draws, but {unseen:.3f} on "
                "others; raise --draws (SampledRate's draws), or with samples of your own, "
                "give more"
            )
        return fresh


@dataclass(frozen=True, kw_only=True)
class MultiStartSolver(Solver):
    """A solver that runs a local search from several starting points, and keeps the best result.

    Attributes:
        starts: how many starting points. None means five, or only `start` if that is given.
        start: a design to start from, or one for each case.
        max_iterations, tolerance: when one local search stops. None is the algorithm's default.
    """

    starts: int | None = None
    start: Design | None = None
    max_iterations: int | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.starts is not None:
            check_count("starts", self.starts, 1, limits.STARTS)
        if self.max_iterations is not None:
            check_count("max_iterations", self.max_iterations, 1)
        if self.tolerance is not None and not 0 <= self.tolerance < math.inf:
            raise InputError(f"tolerance must be finite and not negative, not {self.tolerance}")

    @property
    def own_starts(self) -> int:
        """How many starting points the solver makes itself, beside the given `start`."""
        if self.start is None:
            return self.starts or DEFAULT_STARTS
        return (self.starts or 1) - 1

    def check(self, problem: Problem) -> None:
        super().check(problem)
        csi = problem.csi
        limits.check_starts(self.starts or DEFAULT_STARTS, csi.num_elements)
        if self.start is not None and check_sizes(csi, self.start) > max(csi.batch_shape, (1,)):
            raise InputError(f"start has {len(self.start)} cases, but the statistics have one")

    def given_start(self, problem: PreparedProblem) -> Tensor | None:
        """Return `start` as feasible points `[cases, D]` for one batch; None if there is none."""
        if self.start is None:
            return None
        per_case = self.start.batch_shape > (1,)
        return problem.point_of(self.start[problem.case_numbers()] if per_case else self.start)
