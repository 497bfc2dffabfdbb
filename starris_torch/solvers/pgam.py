"""The paper's Algorithm 1: projected gradient ascent with backtracking, on analytic gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from starris_torch.errors import note
from starris_torch.solvers.problem import Problem
from starris_torch.solvers.result import ActiveRows, Result
from starris_torch.solvers.solution import StopReason
from starris_torch.surface import coefficients as cf
from starris_torch.surface.constraints import EnergySplitting

MAX_ITERATIONS = 200
TOLERANCE = 1e-5
_FIRST_STEP = 1e4
_BACKTRACKS = 60


class _Coefficients:
    """One complex variable v for each side of an element, with the nearest-point projection."""

    def variables(self, problem: Problem, point: Tensor) -> Tensor:
        return point

    def point(self, problem: Problem, variables: Tensor) -> Tensor:
        return variables

    def project(self, problem: Problem, variables: Tensor) -> Tensor:
        return problem.project(variables)

    def gradient(self, problem: Problem, variables: Tensor, at_point: Tensor) -> Tensor:
        return at_point

    def step_factor(self, problem: Problem, variables: Tensor) -> Tensor:
        """The paper steps complex variables along ∂f/∂v*, which is half the real gradient."""
        return variables.new_full(variables.shape[-1:], 0.5)


class _PhasesAndAmplitudes(_Coefficients):
    """The paper's variables: a point whose planes are unit phasors θ, then signed amplitudes β."""

    def variables(self, problem: Problem, point: Tensor) -> Tensor:
        re_im = problem.re_im(point)
        phasors = problem.with_re_im(point, cf.normalized(re_im, cf.PART))
        return torch.cat((phasors, cf.amplitude_of(re_im).flatten(-2)), -1)

    def point(self, problem: Problem, variables: Tensor) -> Tensor:
        phasors, amplitudes = self._split(problem, variables)
        return problem.with_re_im(phasors, problem.re_im(phasors) * amplitudes)

    def project(self, problem: Problem, variables: Tensor) -> Tensor:
        phasors, amplitudes = self._split(problem, variables)
        powers = problem.powers(phasors)
        parts = (
            cf.normalized(problem.re_im(phasors), cf.PART).flatten(-3),
            problem.power.project(powers) if problem.optimize_power else powers,
            cf.normalized(amplitudes, cf.SIDE).flatten(-3),
        )
        return torch.cat(parts, -1)

    def gradient(self, problem: Problem, variables: Tensor, at_point: Tensor) -> Tensor:
        """Lemma 2: β · ∂f/∂v* for the phases, and 2 Re(θ* · ∂f/∂v*) for the amplitudes."""
        phasors, amplitudes = self._split(problem, variables)
        re_im = problem.re_im(at_point)
        for_amplitudes = (problem.re_im(phasors) * re_im).sum(cf.PART).flatten(-2)
        return torch.cat((problem.with_re_im(at_point, re_im * amplitudes), for_amplitudes), -1)

    def step_factor(self, problem: Problem, variables: Tensor) -> Tensor:
        factor = super().step_factor(problem, variables)
        factor[-2 * problem.elements :] = 1
        return factor

    def _split(self, problem: Problem, variables: Tensor) -> tuple[Tensor, Tensor]:
        count = 2 * problem.elements
        return variables[:, :-count], variables[:, -count:].unflatten(-1, (2, 1, -1))


@dataclass(frozen=True)
class Pgam:
    """Each row has its own step, halved on backtracking, and stops at a gain under `tolerance`.

    `separate` chooses the paper's variables, which only plain energy splitting has.
    """

    max_iterations: int = MAX_ITERATIONS
    tolerance: float = TOLERANCE
    step_growth: float = 1.0
    separate: bool = True

    def __call__(self, problem: Problem, start: Tensor) -> Result:
        separate = self.separate and problem.constraint == EnergySplitting()
        space = _PhasesAndAmplitudes() if separate else _Coefficients()
        point, variables = start, space.variables(problem, start)
        value, gradient = problem.value_and_gradient(point)
        step = torch.full_like(value, _FIRST_STEP)
        active = ActiveRows(point, value)
        for _ in range(self.max_iterations):
            previous = value
            variables, value, gradient, step = _backtrack(
                problem, space, variables, value, gradient, step
            )
            point, step = space.point(problem, variables), step * self.step_growth
            active.record(value)
            done = value - previous < max(self.tolerance, torch.finfo(value.dtype).tiny)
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


def _backtrack(
    problem: Problem,
    space: _Coefficients,
    variables: Tensor,
    value: Tensor,
    gradient: Tensor,
    step: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One accepted step for every row that has one; the others stay where they are."""
    slope = space.gradient(problem, variables, gradient)
    factor = space.step_factor(problem, variables)
    variables, value, gradient, step = (t.clone() for t in (variables, value, gradient, step))
    rows = torch.arange(len(value), device=value.device)
    for _ in range(_BACKTRACKS):
        here, uphill, length = variables[rows], slope[rows], step[rows]
        trial = space.project(problem, here + length[:, None] * factor * uphill)
        trial_value, trial_gradient = problem.value_and_gradient(space.point(problem, trial))
        move = trial - here
        model_gain = (uphill * move).sum(-1) - move.square().sum(-1) / length
        # The paper's model Q can lie below the present value, so a step must beat both.
        accepted = trial_value - value[rows] > model_gain.clamp_min(0)
        winners = rows[accepted]
        variables[winners], gradient[winners] = trial[accepted], trial_gradient[accepted]
        value[winners] = trial_value[accepted]
        waiting = (~accepted).nonzero()[:, 0]
        if not len(waiting):
            break
        rows, problem = rows[waiting], problem.select(waiting)
        step[rows] /= 2
    return variables, value, gradient, step


def note_coarse_tolerance(values: Tensor, tolerance: float | None) -> None:
    tolerance = TOLERANCE if tolerance is None else tolerance
    # The gain of one step is a small part of the way that is left.
    coarse = (values > 0) & (values < 100 * tolerance)
    if coarse.any():
        note(
            f"PGAM stops at a gain under {tolerance:g}, a tolerance about as large as the SE of "
            f"{values[coarse].min():.2g} itself, so it may have stopped far short; lower tolerance "
            "and raise step_growth, or use lbfgs"
        )
