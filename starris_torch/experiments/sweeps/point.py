"""Point: one method on the cases of one setting. It is solved and measured part by part."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from starris_torch import names
from starris_torch.channel.stacking import stack
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError
from starris_torch.experiments.algorithms import Algorithm, common_keywords, output_of
from starris_torch.experiments.compare import (
    RANDOM_DESIGNS,
    Entry,
    algorithm_entries,
    design_entry,
    entry_for,
    network_entries,
    row_of,
)
from starris_torch.experiments.comparison import MethodResult
from starris_torch.experiments.sweeps.cases import Cases
from starris_torch.experiments.sweeps.means import Mean
from starris_torch.rate.energy import transmit_power
from starris_torch.rate.objective import Objective, SumSE
from starris_torch.rate.outcome import DesignFunction
from starris_torch.solvers.problem import Problem
from starris_torch.solvers.solver import DEFAULT_STARTS
from starris_torch.solving import on_device
from starris_torch.surface.design import Design, expanded
from starris_torch.tensors import CHUNK_ENTRIES, as_double, chunks

# A point is split into this many parts, so that jobs can share it. A part has more cases if it
# would otherwise be too small to solve efficiently, and never more than the last number.
_PARTS, _LEAST_ENTRIES, _MOST_CASES = 8, 2**16, 256


class Method(NamedTuple):
    """What makes the designs of a curve, and its name in the rows."""

    name: str
    value: str | nn.Module | Design | Algorithm
    refine: int = 0


class Plan(NamedTuple):
    """What is known of a point before it is solved.

    Attributes:
        identity: all that decides its results. Points that agree in it are solved once.
        cost: a rough rank of the time that a case takes.
    """

    identity: object
    parts: list[slice]
    cost: tuple[bool, int]
    objective: Objective
    uplink: bool


@dataclass(frozen=True)
class Point:
    """One method on some cases. `layers` are those of `problem_for`."""

    cases: Cases
    layers: tuple[names.Keywords, ...]
    method: Method
    seed: int
    starts: int = DEFAULT_STARTS
    device: torch.device | str | None = None
    quantities: Mapping[str, DesignFunction] = field(default_factory=dict)

    def planned(self) -> Plan:
        """Check all that can be checked on a few cases, and split the cases into parts."""
        count = len(self.cases)
        try:
            problem = self._problem(slice(0, min(count, 2)))
        except InputError:
            # A user's function may hold data for each case, and so need them all.
            if not any(callable(self.layers[-1].get(x)) for x in ("objective", "subject_to")):
                raise
            problem = self._problem(slice(0, count))
        self.cases.note_if_weak(problem.csi)
        entries = problem.rate.entries_per_case(problem.csi[:1] if count > 1 else problem.csi)
        size = max(math.ceil(count / _PARTS), _LEAST_ENTRIES // entries)
        size = min(size, _MOST_CASES, 4 * CHUNK_ENTRIES // entries)
        if problem.one_design or problem.objective.needs_all_cases:
            size = count
        solved: tuple[Any, Problem] = ((self.method[1:], self.layers, self.seed), problem)
        optimises = True
        if isinstance(self.method.value, str | nn.Module):
            solved = self._solver(problem)
            solved[0].check(solved[1])
            optimises = solved[0].optimises and not solved[1].space.has_no_surface
        task = (solved[0], problem.rate, problem.objective, solved[1].space, problem.one_design)
        identity = (self.cases.identity, task, str(self.device), self.quantities)
        parts = [*chunks(count, 1, size)]
        return Plan(identity, parts, (optimises, entries), problem.objective, problem.rate.uplink)

    def for_part(self, part: slice) -> "Point":
        """Return what a job needs to solve this part."""
        return replace(self, cases=self.cases.for_part(part))

    def solved(self, part: slice) -> tuple[Problem, MethodResult]:
        """Return the problem of a part, and the method's results for it."""
        problem, (name, value, refine) = self._problem(part), self.method
        csi = problem.csi
        if isinstance(value, Design):
            own = value[part] if value.batch_shape > (1,) else value
            entry = design_entry(own, problem, self.seed)
        elif isinstance(value, str | nn.Module):
            entry = self._solver(problem)
            if value == "random" and not csi.batch_shape:
                csi = stack([csi] * RANDOM_DESIGNS)
        else:
            output = output_of(name, value, csi)
            # As in `compare`, the function's limits and power hold unless others are stated.
            shown = {k: v for k, v in common_keywords([output]).items() if k != "uplink"}
            problem = self._problem(part, shown, csi)
            entry = [*algorithm_entries(name, output, problem, refine, self.seed).values()][-1]
        with torch.no_grad():
            return problem, row_of(name, [csi], problem, entry)

    def measured(self, part: slice) -> tuple[int, dict[str, Mean]]:
        """Return a part's number of cases, and each column's mean over the feasible ones."""
        problem, row = self.solved(part)
        ((csi, design),), (se,) = row.designs, row.user_se
        values = {
            "sum_se": se.sum(-1),
            "least_se": row.least_se,
            "objective_value": row.objective,
            "power_w": transmit_power(csi, design),
        }
        design = expanded(design, len(se)) if csi.batch_shape else design
        own_se = se.to(csi.device).view(*csi.batch_shape, -1)
        with torch.no_grad():
            for name, function in self.quantities.items():
                values[name] = _one_for_each_case(name, function(csi, design, own_se), csi)
        means = {
            name: Mean.of(each.detach().cpu().reshape(-1)[row.feasible])
            for name, each in values.items()
        }
        if len(se) == 1 and row.sampling_error is not None and row.feasible.all():
            error = {"sampling_error": float(row.sampling_error)}
            for name in ["sum_se", *["objective_value"] * (problem.objective == SumSE())]:
                means[name] = means[name]._replace(**error)  # type: ignore[arg-type]
        return len(se), means

    def _problem(
        self, part: slice, shown: names.Keywords | None = None, csi: StatisticalCSI | None = None
    ) -> Problem:
        if csi is None:
            csi = self.cases[part]
            csi = csi if self.device is None else on_device(csi, self.device)
        problem = names.problem_for(csi, shown or {}, *self.layers, seed=self.seed)
        one_design = problem.one_design and bool(csi.batch_shape)
        return replace(problem, one_design=one_design, first_case=part.start)

    def _solver(self, problem: Problem) -> Any:
        name, value, refine = self.method
        entry: Entry
        if isinstance(value, nn.Module):
            entry = [*network_entries(name, value, problem, refine, self.seed).values()][-1]
        else:
            entry = entry_for(str(value), problem, starts=self.starts, seed=self.seed)
        return entry


def _one_for_each_case(name: str, values: Any, csi: StatisticalCSI) -> Tensor:
    numbers = as_double(f"the quantity {name}", values)
    if numbers.shape != csi.batch_shape:
        raise InputError(
            f"the quantity {name} returned the shape {tuple(numbers.shape)}, but must return one "
            f"number for each case, {csi.batch_shape}, as se.sum(-1) does"
        )
    return numbers
