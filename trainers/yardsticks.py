"""What a run's network is measured against: while it trains, and at the end."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from torch import nn

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputWarning, OutOfRangeWarning
from starris_torch.experiments.compare import (
    Tracker,
    compared,
    network_entries,
    row_of,
    yardsticks,
)
from starris_torch.experiments.comparison import Comparison, Row
from starris_torch.solvers.options import Options
from starris_torch.solvers.request import Request

from .task import Task

_REFINE_STEPS = 20
# A sampled rate is dear, so its solvers get fewer draws, and PGAM one short climb.
_SOLVER_DRAWS, _VALIDATION_DRAWS = 128, 256
_BRIEF_PGAM = Options(starts=1, max_iterations=30)


class Validation:
    """The fixed validation cases, with the solvers' and the baselines' rows on them."""

    def __init__(self, task: Task, track: Tracker) -> None:
        self.groups, self.plain = task.cases.validation(), _plain(task)
        count = sum(group.num_cases for group in self.groups)
        self.rows = {
            name: self._row(request, track(f"{name} on validation cases", count))
            for name, request in _yardsticks(self.groups[0], self.plain).items()
        }

    def of(self, network: nn.Module) -> Row:
        return self._row(replace(self.plain, method="network", network=network), None)

    def _row(self, request: Request, advance: Callable[[int], None] | None) -> Row:
        with _without_notes():
            return row_of("", self.groups, self.plain.goal, request, advance, _VALIDATION_DRAWS)


def closing_comparison(network: nn.Module, task: Task, track: Tracker) -> Comparison:
    groups, plain = task.cases.test(), _plain(task)
    entries = network_entries("network", network, groups[0], plain, _REFINE_STEPS)
    with _without_notes():
        return compared(groups, plain.goal, entries | _yardsticks(groups[0], plain), track)


def _plain(task: Task) -> Request:
    goal = task.goal
    if goal.sinr == "sampled":
        goal = replace(goal, draws=max(_SOLVER_DRAWS, goal.draws or 0))
    return Request("auto", goal, Options(seed=task.config.seed))


def _yardsticks(csi: StatisticalCSI, plain: Request) -> dict[str, Request]:
    requests = yardsticks(csi, plain)
    if plain.goal.sinr == "sampled":
        brief = replace(_BRIEF_PGAM, seed=plain.options.seed)
        requests["pgam"] = replace(requests["pgam"], options=brief)
    return requests


@contextmanager
def _without_notes() -> Iterator[None]:
    """They would ask for flags of `solve`, about cases that the user did not choose."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OutOfRangeWarning)
        warnings.simplefilter("ignore", InputWarning)
        yield
