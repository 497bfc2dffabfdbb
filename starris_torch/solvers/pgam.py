"""The method `pgam`: the paper's Algorithm 1, projected gradient ascent with backtracking.

The gradient is the kernel's, which for the paper form is the analytic one of Lemma 2.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from starris_torch.errors import InputError
from starris_torch.solvers.local_search import StagedSearch, evaluated, from_each_start
from starris_torch.solvers.problem import PreparedProblem
from starris_torch.solvers.progress import report_iteration
from starris_torch.solvers.result import ActiveRows, Result, best_of
from starris_torch.solvers.solution import StopReason
from starris_torch.solvers.solver import MultiStartSolver
from starris_torch.solvers.starts import random_starts
from starris_torch.surface import coefficients as cf

MAX_ITERATIONS = 200
# The paper stops at a gain in bit/s/Hz. That is too early where the SE itself is small.
RELATIVE_TOLERANCE, PAPER_TOLERANCE = 1e-6, 1e-5
_FIRST_STEP, _LEAST_SIZE = 1e4, 1e-12
_BACKTRACKS = 60


@dataclass(frozen=True, kw_only=True)
class Pgam(MultiStartSolver):
    """Algorithm 1 from several starts. A discrete space is relaxed, and the results are rounded.

    Attributes:
        step_growth: the step is multiplied by this after each iteration. The paper's is 1.
    """

    step_growth: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.step_growth <= 10:
            raise InputError(f"step_growth must be from 1 to 10, not {self.step_growth}")

    def search(self, problem: PreparedProblem) -> tuple[Result, None]:
        relaxed, cases = problem.with_space(problem.space.relaxed), problem.num_rows
        given = self.given_start(relaxed)
        starts = [] if given is None else [relaxed.as_start(given)[None]]
        if self.own_starts:
            starts.append(random_starts(relaxed, self.own_starts, self.seed, vary_split=False))
        found = [from_each_start(relaxed, torch.cat(starts), self._ascent)]
        if problem.space.is_discrete:
            nearest = problem.project(found[0].as_starts(cases))
            rounded = from_each_start(problem, nearest, evaluated)
            found = [found[0]._replace(point=rounded.point, value=rounded.value)]
        if (given := self.given_start(problem)) is not None:
            # Rounding, or shifting the power, may have lost more than the ascent won.
            found.append(evaluated(problem, given))
        return best_of(found, cases), None

    def improve(self, problem: PreparedProblem, point: Tensor) -> Result:
        """In a discrete space, the ascent moves only what is continuous."""
        return from_each_start(problem, point[None], self._ascent)

    @property
    def _ascent(self) -> "GradientAscent":
        tolerance = RELATIVE_TOLERANCE if self.tolerance is None else self.tolerance
        return GradientAscent(self.max_iterations or MAX_ITERATIONS, tolerance, self.step_growth)


class _Coefficients:
    """The variables of the ascent when they are the complex coefficients v themselves.

    The methods convert between a solver's point and these variables, project the variables, and
    turn the gradient at a point into the gradient for the variables.
    """

    def variables(self, problem: PreparedProblem, point: Tensor) -> Tensor:
        return point

    def point(self, problem: PreparedProblem, variables: Tensor) -> Tensor:
        return variables

    def project(self, problem: PreparedProblem, variables: Tensor) -> Tensor:
        return problem.project(variables)

    def gradient(self, problem: PreparedProblem, variables: Tensor, at_point: Tensor) -> Tensor:
        return at_point

    def step_factor(self, problem: PreparedProblem, variables: Tensor) -> Tensor:
        """The paper steps complex variables along ∂f/∂v*, which is half the real gradient."""
        return variables.new_full(variables.shape[-1:], 0.5)


class _PhasesAndAmplitudes(_Coefficients):
    """The paper's variables, v = β θ: unit phasors θ, and real amplitudes β that may be negative.

    A row holds a point whose coefficients are θ, followed by β.
    """

    def variables(self, problem: PreparedProblem, point: Tensor) -> Tensor:
        re_im = problem.re_im(point)
        phasors = problem.with_re_im(point, cf.normalized(re_im, cf.RE_IM_AXIS))
        return torch.cat((phasors, cf.amplitude_of(re_im).flatten(-2)), -1)

    def point(self, problem: PreparedProblem, variables: Tensor) -> Tensor:
        phasors, amplitudes = self._split(problem, variables)
        return problem.with_re_im(phasors, problem.re_im(phasors) * amplitudes)

    def project(self, problem: PreparedProblem, variables: Tensor) -> Tensor:
        phasors, amplitudes = self._split(problem, variables)
        unit_phasors = cf.normalized(problem.re_im(phasors), cf.RE_IM_AXIS)
        unit_amplitudes = cf.normalized(amplitudes, cf.SIDE_AXIS).flatten(-3)
        return torch.cat((problem.with_feasible_shares(phasors, unit_phasors), unit_amplitudes), -1)

    def gradient(self, problem: PreparedProblem, variables: Tensor, at_point: Tensor) -> Tensor:
        """Lemma 2 gives β · ∂f/∂v* for the phases, and 2 Re(θ* · ∂f/∂v*) for the amplitudes."""
        phasors, amplitudes = self._split(problem, variables)
        re_im = problem.re_im(at_point)
        for_amplitudes = (problem.re_im(phasors) * re_im).sum(cf.RE_IM_AXIS).flatten(-2)
        return torch.cat((problem.with_re_im(at_point, re_im * amplitudes), for_amplitudes), -1)

    def step_factor(self, problem: PreparedProblem, variables: Tensor) -> Tensor:
        factor = super().step_factor(problem, variables)
        factor[-2 * problem.num_elements :] = 1
        return factor

    def _split(self, problem: PreparedProblem, variables: Tensor) -> tuple[Tensor, Tensor]:
        count = 2 * problem.num_elements
        return variables[:, :-count], variables[:, -count:].unflatten(-1, (2, 1, -1))


@dataclass(frozen=True)
class GradientAscent(StagedSearch):
    """Algorithm 1 from one start for each row.

    Each row has its own step, which backtracking halves. A row stops when one iteration gains less
    than the share `tolerance` of the objective.

    Attributes:
        separate: use the paper's separate phases and amplitudes, if the surface is ideal.
        is_absolute: as in the paper, the tolerance and the first step ignore the objective's size.
    """

    max_iterations: int = MAX_ITERATIONS
    tolerance: float = RELATIVE_TOLERANCE
    step_growth: float = 1.0
    separate: bool = True
    is_absolute: bool = False

    def run_stage(self, problem: PreparedProblem, start: Tensor) -> Result:
        separate = self.separate and problem.space.is_ideal
        form = _PhasesAndAmplitudes() if separate else _Coefficients()
        point, variables = start, form.variables(problem, start)
        value, gradient = problem.value_and_gradient(point)
        step = _FIRST_STEP / self._size(value).clamp(_LEAST_SIZE, 1)
        # Near a constraint the step must be tiny, so it has to be able to grow again.
        growth = max(self.step_growth, 2 if problem.objective.is_general else 1)
        active = ActiveRows(point, value)
        for iteration in range(self.max_iterations):
            report_iteration(iteration)
            previous = value
            variables, value, gradient, step = _backtrack(
                problem, form, variables, value, gradient, step
            )
            point, step = form.point(problem, variables), step * growth
            active.record(value)
            done = value - previous <= self.tolerance * self._size(value)
            if done.any():
                moved = value > previous
                stop = torch.where(moved, StopReason.CONVERGED.code, StopReason.NO_ASCENT.code)
                kept = active.retire(done, point, stop)
                point, variables, value, gradient, step = (
                    state[kept] for state in (point, variables, value, gradient, step)
                )
                if not len(kept):
                    break
                problem = problem.select(kept)
        return active.close(point)

    def _size(self, value: Tensor) -> Tensor:
        return torch.ones_like(value) if self.is_absolute else value.abs()


def _backtrack(
    problem: PreparedProblem,
    form: _Coefficients,
    variables: Tensor,
    value: Tensor,
    gradient: Tensor,
    step: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Take one step in every row for which backtracking finds one. The others do not move."""
    slope = form.gradient(problem, variables, gradient)
    factor = form.step_factor(problem, variables)
    variables, value, gradient, step = (t.clone() for t in (variables, value, gradient, step))
    rows = torch.arange(len(value), device=value.device)
    for _ in range(_BACKTRACKS):
        here, uphill, length = variables[rows], slope[rows], step[rows]
        trial = form.project(problem, here + length[:, None] * factor * uphill)
        trial_value, trial_gradient = problem.value_and_gradient(form.point(problem, trial))
        move = trial - here
        model_gain = (uphill * move).sum(-1) - move.square().sum(-1) / length
        # The paper's quadratic model can lie below the present value, so a step must beat both.
        accepted = trial_value - value[rows] > model_gain.clamp_min(0)
        improved = rows[accepted]
        variables[improved], gradient[improved] = trial[accepted], trial_gradient[accepted]
        value[improved] = trial_value[accepted]
        waiting = (~accepted).nonzero()[:, 0]
        if not len(waiting):
            break
        rows, problem = rows[waiting], problem.select(waiting)
        step[rows] /= 2
    return variables, value, gradient, step
