"""Solvers that give a design without searching for it: a trained network, and random phases."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import nn

from starris_torch.errors import InputError, check_count, note
from starris_torch.networks.interface import network_designs
from starris_torch.solvers.discrete import refined
from starris_torch.solvers.local_search import LbfgsSearch, evaluated, from_each_start
from starris_torch.solvers.power import best_power
from starris_torch.solvers.problem import PreparedProblem, Problem
from starris_torch.solvers.result import Result
from starris_torch.solvers.solution import Solution
from starris_torch.solvers.solver import Solver
from starris_torch.solvers.starts import with_equal_power
from starris_torch.surface import coefficients as cf
from starris_torch.surface.design import Design, space_of
from starris_torch.tensors import generator


@dataclass(frozen=True, kw_only=True)
class FromNetwork(Solver):
    """The design of a network, projected onto the problem's space.

    Attributes:
        model: any module from statistics to a design.
        refine: this many L-BFGS steps improve the network's design.
        labels: the keywords of Design that name the rate which the network was trained for.
            A design that is not refined gets these, since it was not made for the problem's rate.
        notes: what the user is told about a design that is not refined.
    """

    model: nn.Module
    refine: int = 0
    labels: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    optimises = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("refine", self.refine, 0)

    def needs_autograd(self, problem: Problem) -> bool:
        """A user's network may take gradients in its forward pass."""
        return True

    def __call__(self, problem: Problem, progress: Callable[[int], None] | None = None) -> Solution:
        solution = super().__call__(problem, progress)
        if self.refine:
            return solution
        for text in self.notes:
            note(text)
        return replace(solution, design=solution.design.replace(**self.labels))

    def search(self, problem: PreparedProblem) -> tuple[Result, None]:
        designs = network_designs(self.model, problem.statistics(), with_extra=self.refine > 0)
        self._check_output(problem, designs[0])
        starts = torch.stack([problem.point_of(design) for design in designs])
        if not self.refine:
            return from_each_start(problem, starts, evaluated), None
        return refined(problem, starts, LbfgsSearch(), self.refine), None

    def _check_output(self, problem: PreparedProblem, design: Design) -> None:
        wanted = problem.space
        if space_of(design).in_turns != wanted.in_turns:
            raise InputError(
                f"the model was trained for protocol {design.protocol}, and cannot give "
                f"{wanted.name} designs; ask for the protocol {design.protocol}, or train one with "
                f"--set design.protocol={wanted.name}"
            )
        if wanted.optimize_power and not (self.refine or problem.rate.can_use_power_of(design)):
            raise InputError(
                "the model gives no power shares; add --refine STEPS, or train one with "
                "--set design.optimize_power=true"
            )


@dataclass(frozen=True, kw_only=True)
class RandomPhases(Solver):
    """Uniformly random phases, new for each case, with the amplitudes of `Space.random_split`.

    If the problem's power is free, it is optimised for those phases.
    """

    optimises = False

    def search(self, problem: PreparedProblem) -> tuple[Result, None]:
        streams = [generator(self.seed, case, 0) for case in problem.case_numbers()]
        draws = torch.stack(
            [torch.rand(3, problem.num_elements, dtype=torch.float64, generator=x) for x in streams]
        )
        split = problem.space.random_split(draws[:, 2])
        re_im = cf.from_polar(torch.stack((split, 1 - split), 1).sqrt(), cf.TWO_PI * draws[:, :2])
        points = problem.project(with_equal_power(problem, re_im[None]))
        return best_power(problem, points[0], LbfgsSearch()), None
