"""Methods side by side on the same cases."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.experiments.scores import approximation_caution, both_scores
from starris_torch.goal import Goal
from starris_torch.networks.network import DesignNetwork
from starris_torch.solvers.global_search import obstacle
from starris_torch.solvers.solve import solve
from starris_torch.surface.design import Design

# Keywords of `solve`, by the name of their row.
Entries = Mapping[str, Mapping[str, Any]]
# Given a label and a total, a function to call with each amount of work done.
Tracker = Callable[[str, int], Callable[[int], None]]


def untracked(label: str, total: int) -> Callable[[int], None]:
    return lambda done: None


@dataclass(frozen=True)
class Row:
    """One method's results; the tensors have one entry for each case."""

    method: str
    sum_se: dict[str, Tensor]
    objective: Tensor
    seconds: float
    designs: list[tuple[StatisticalCSI, Design]]

    def summary(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "sum_se": {form: float(values.mean()) for form, values in self.sum_se.items()},
            "objective": float(self.objective.mean()),
            "seconds_per_case": self.seconds / len(self.objective),
        }

    def caution(self) -> str | None:
        return approximation_caution(
            [csi for csi, _ in self.designs], self.sum_se, self.designs[0][1].made_for
        )


def network_entries(network: DesignNetwork | None, goal: Goal, refine: int) -> Entries:
    if network is None:
        return {}
    # A network without power shares can only be given them by refinement.
    power = goal.optimize_power and network.spec.goal.optimize_power
    entries = {"network": {"model": network, "optimize_power": power}}
    if refine:
        entries[f"network + {refine} steps"] = {"model": network, "refine": refine}
    return entries


def plain_baselines() -> Entries:
    at_once = {"protocol": "es", "coupled": False}
    return {
        "random phases": {"method": "random", "optimize_power": False},
        "no surface": {"method": "none", **at_once},
    }


def every_method(csi: StatisticalCSI, goal: Goal) -> Entries:
    entries: dict[str, Mapping[str, Any]] = {
        name: {"method": name} for name in ("auto", "global", "lbfgs", "pgam")
    }
    if obstacle(csi, goal):
        del entries["global"]
    entries["split"] = {"method": "split", "protocol": "ms"}
    entries["reflect-only"] = {"method": "reflect", "protocol": "ms"}
    if goal.protocol == "es":
        entries["random MS"] = {"method": "random", "protocol": "ms", "optimize_power": False}
    return entries | dict(plain_baselines())


def compare(
    groups: Sequence[StatisticalCSI],
    goal: Goal,
    entries: Entries,
    track: Tracker = untracked,
    **effort: Any,
) -> list[Row]:
    """Run each entry on every group of cases. The time is that of `solve` alone."""
    rows = []
    for label, options in entries.items():
        advance = track(label, sum(group.num_cases for group in groups))
        keywords = asdict(goal) | effort | dict(options)
        began = time.perf_counter()
        solutions = [solve(group, progress=advance, **keywords) for group in groups]
        seconds = time.perf_counter() - began
        designs = [(group, s.design) for group, s in zip(groups, solutions, strict=True)]
        scores = [both_scores(*pair) for pair in designs]
        rows.append(
            Row(
                label,
                {form: torch.cat([score[form] for score in scores]) for form in scores[0]},
                torch.cat([solution.objective.reshape(-1).cpu() for solution in solutions]),
                seconds,
                designs,
            )
        )
    return rows
