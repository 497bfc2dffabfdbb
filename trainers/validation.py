"""Compares a run's network with the solvers and baselines, during training and at its end."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from torch import nn

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputWarning, OutOfRangeWarning
from starris_torch.experiments.compare import (
    Entry,
    ProgressBarFactory,
    network_entries,
    row_of,
    rows_of,
    standard_entries,
)
from starris_torch.experiments.comparison import Comparison, MethodResult
from starris_torch.solvers.methods import method_for
from starris_torch.solvers.pgam import Pgam
from starris_torch.solvers.problem import Problem

from .task import Task

_REFINE_STEPS = 20
# A sampled rate is expensive, so it is optimised and validated on fewer draws than in `solve`.
_SOLVER_DRAWS, _VALIDATION_DRAWS = 128, 256


class Validation:
    """The fixed validation cases. `rows` holds the results of the solvers and baselines on them."""

    def __init__(self, task: Task, progress_bar: ProgressBarFactory) -> None:
        self.groups = task.cases.validation()
        self.problem = _solvers_problem(task, self.groups[0])
        count = sum(group.num_cases for group in self.groups)
        self.rows = {
            name: self._row(entry, progress_bar(f"{name} on validation cases", count))
            for name, entry in _reference_entries(self.problem).items()
        }

    def of(self, network: nn.Module) -> MethodResult:
        """Return the results of the network, with its present weights."""
        return self._row(method_for("network", self.problem, model=network), None)

    def _row(self, entry: Entry, advance: Callable[[int], None] | None) -> MethodResult:
        with _without_notes():
            return row_of("", self.groups, self.problem, entry, advance, _VALIDATION_DRAWS)


def final_comparison(
    network: nn.Module, task: Task, progress_bar: ProgressBarFactory
) -> Comparison:
    """Return the table of the trained network, the solvers and the baselines on the test cases."""
    groups = task.cases.test()
    problem = _solvers_problem(task, groups[0])
    entries = network_entries("network", network, problem, _REFINE_STEPS)
    with _without_notes():
        rows = rows_of(groups, problem, entries | _reference_entries(problem), progress_bar)
        return Comparison.of(rows, problem)


def _solvers_problem(task: Task, csi: StatisticalCSI) -> Problem:
    draws = max(_SOLVER_DRAWS, task.config.design.draws or 0)
    return replace(task.problem, csi=csi, rate=task.problem.rate.with_draws(draws))


def _reference_entries(problem: Problem) -> dict[str, Entry]:
    """Return the rows of every table. Under an expensive rate, PGAM gets one short search."""
    entries = standard_entries(problem)
    if problem.rate.is_costly(problem.csi):
        entries["pgam"] = Pgam(starts=1, max_iterations=30, seed=problem.seed), problem
    return entries


@contextmanager
def _without_notes() -> Iterator[None]:
    """Hide notes, which would suggest flags of `solve` for cases that the user did not choose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OutOfRangeWarning)
        warnings.simplefilter("ignore", InputWarning)
        yield
