"""Writes the fixed test sets. Others' scores rest on them, so a released one must not change."""

import argparse
import json
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import torch

import starris_torch as st
from starris_torch.experiments.fixed_sets import SETS, cases_of_set, check_value
from starris_torch.resolver import problem_for
from starris_torch.solvers.methods import method_for
from starris_torch.surface.design import concatenated

_FAIR = {"precoder": "rzf", "objective": "proportional", "optimize_power": True}
_OPTIMAL = {"precoder": "mmse", "optimize_power": True}
_SETS: dict[str, dict[str, Any]] = {
    "paper": {"cases": 256, "sinr": "paper"},
    "exact": {"cases": 96, "sinr": "exact"},
    "directional": {"cases": 96, "sinr": "exact"},
    "indoor": {"cases": 64, "sinr": "exact"},
    "shopfront": {"cases": 64, "sinr": "ergodic", "design": _FAIR},
    "known": {"cases": 256, "sinr": "ergodic", "design": _OPTIMAL},
}
_SEED, _STARTS, _RANDOM_DESIGNS = 20_240, 10, 32
# The sets with power shares have more local optima, so `lbfgs` also runs with each of these numbers
# of starts, from a seed of its own. Under a rate with draws, the best design is then improved.
_FURTHER_STARTS, _MORE_DRAWS = (1, 2, 3, 5) * 3, 2048


def record_for(name: str) -> dict[str, object]:
    record = {"format_version": 1, "config": name, "seed": _SEED} | _SETS[name]
    cases = cases_of_set(record)

    def solved(method: str, draws: int | None = None, **options: Any) -> st.Solution:
        """Every design is scored on the draws that `score` uses."""
        problem = problem_for(cases, {"draws": draws} if draws else {})
        solver, problem = method_for(method, problem, **options)
        return replace(solver, seed=0).reported(problem, solver(problem))[0]

    found = [solved("auto", starts=_STARTS)]
    found_by = f"starris solve --sinr {record['sinr']} --starts {_STARTS}"
    if "design" in record:
        found += [solved("lbfgs", starts=n, seed=seed) for seed, n in enumerate(_FURTHER_STARTS)]
        found_by = f"that of auto with {_STARTS} starts and {len(_FURTHER_STARTS)} runs of lbfgs"
    best, winner = torch.stack([x.objective for x in found]).max(0)
    if found[0].sum_se_error is not None:
        start = concatenated([found[x].design[[case]] for case, x in enumerate(winner.tolist())])
        best = best.maximum(solved("lbfgs", _MORE_DRAWS, start=start).objective)
        found_by += f", improved on {_MORE_DRAWS} draws"
    random = [solved("random", seed=seed).objective for seed in range(_RANDOM_DESIGNS)]
    return record | {
        "check": check_value(cases, record["sinr"]),
        "torch": torch.__version__.partition("+")[0],
        "best_found_by": found_by,
        "best_se": best.tolist(),
        "random_se": torch.stack(random).mean(0).tolist(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=SETS)
    for name in parser.parse_args().names:
        path = Path(str(resources.files("starris_torch") / "test_sets" / f"{name}.json"))
        if path.exists():
            print(f"{path} exists, and is kept")
        else:
            path.write_text(json.dumps(record_for(name)) + "\n")
