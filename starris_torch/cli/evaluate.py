"""Carries out `starris evaluate`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from starris_torch.channel.statistics import StatisticalCSI, is_known
from starris_torch.channel.subspace import fits_subspace
from starris_torch.cli import output
from starris_torch.cli.inputs import read_design, read_request
from starris_torch.cli.progress import progress_bars
from starris_torch.cli.results import Record, case_results, exit_if_infeasible, print_results
from starris_torch.errors import InputError, error_prefix
from starris_torch.files.designs import with_its_seed
from starris_torch.rate.averaging import Average, Ergodic, UseAndForget
from starris_torch.rate.base import REPORT_DRAWS, Rate
from starris_torch.rate.ergodic import ErgodicRate
from starris_torch.rate.outcome import Outcome
from starris_torch.rate.sampled import SampledRate
from starris_torch.rate.simulation import Simulation, simulate_averages
from starris_torch.resolver import design_options
from starris_torch.scoring import rate_and_design
from starris_torch.solvers.problem import Problem
from starris_torch.solvers.solution import StopReason
from starris_torch.stored import OWN_FUNCTIONS, rate_in_words
from starris_torch.surface.design import Design, check_sizes

# A file and another order of the sums change an SE by far less than this share.
_ROUNDING = 1e-6
# Beside a closed form, up to this many cases get their ergodic SE without --monte-carlo.
_FEW_CASES = 8


def run_evaluate(
    source: str,
    path: Path,
    changes: dict[str, Any],
    device: str | None,
    draws: int | None,
    as_json: bool,
) -> None:
    """Score the design at `path`. With `draws`, simulate that many coherence blocks."""
    request = read_request(source, with_its_seed(changes, path), device)
    csi, design = request.csi, read_design(path, request)
    recorded = design_options(design)
    # No file holds a user's objective or constraints, so only the floors are checked.
    own = [key for key in ("objective", "subject_to") if recorded.get(key) == OWN_FUNCTIONS[key]]
    problem = request.problem({key: value for key, value in recorded.items() if key not in own})
    rate, design = rate_and_design(csi, design, request.given)
    cases = max((1, *check_sizes(csi, design)))
    count = rate.report_draws(csi) if draws is None else draws
    is_optional = count is None and not is_known(csi)
    if is_optional and cases <= _FEW_CASES and fits_subspace(csi):
        count = REPORT_DRAWS
    measured: dict[str, Simulation] = {}
    if count is not None:
        with progress_bars() as progress_bar, error_prefix("--monte-carlo"):
            advance = progress_bar("simulating", count * cases)
            measured = _simulated(csi, design, rate, count, problem.seed, advance, not is_optional)
    if draws is not None and SampledRate.name in measured:
        measured["simulated"] = measured[SampledRate.name]
        if rate.average is Ergodic or rate.report_draws(csi) is None:
            del measured[SampledRate.name]
    results = case_results(csi, design, rate, None, measured)
    _add_objective(results, problem, design)
    if as_json:
        output.print_json({"results": results, "rate": rate_in_words(rate)})
    else:
        title = f"{path} under {rate_in_words(rate)}"
        title += f", simulated on {count:,} draws" if measured else ""
        print_results(title, csi, results, problem.objective)
        if design.objective:
            unchecked = " Your own functions are not checked here." if own else ""
            print(f"The design was made for: {design.objective}.{unchecked}")
        if is_optional and not measured and fits_subspace(csi):
            print("Add --monte-carlo DRAWS for the ergodic SE of these cases.")
    exit_if_infeasible(results)


def _add_objective(results: list[Record], problem: Problem, design: Design) -> None:
    """Give each case its objective and, under floors, the word on whether it meets them."""
    csi, objective = problem.csi, problem.objective
    se = [result["user_se"][problem.rate.name] for result in results]
    se_tensor = torch.tensor(se, dtype=csi.dtype, device=csi.device)
    values = objective.of(Outcome.of(csi, design, se_tensor))
    are_met = objective.is_met(Outcome.of(csi, design, se_tensor * (1 + _ROUNDING)))
    for result, value, is_met in zip(results, values.tolist(), are_met.tolist(), strict=True):
        result["objective"] = value
        if objective.is_constrained:
            result["stop_reason"] = str(StopReason.NO_SEARCH if is_met else StopReason.INFEASIBLE)


def _simulated(
    csi: StatisticalCSI,
    design: Design,
    rate: Rate,
    draws: int,
    seed: int,
    advance: Callable[[int], None],
    with_bound: bool,
) -> dict[str, Simulation]:
    """Return the ergodic rate and, if asked for, the bound of the same link, by the rate's name."""
    kinds: dict[str, type[Average]] = {SampledRate.name: UseAndForget} if with_bound else {}
    kinds |= {ErgodicRate.name: Ergodic}
    try:
        found = simulate_averages(
            [*kinds.values()], csi, design, draws, seed, advance, **rate.link_options()
        )
    except InputError:
        # Zero forcing with no dimension to spare has an ergodic rate, but no bound.
        if not with_bound or rate.average is not Ergodic:
            raise
        return _simulated(csi, design, rate, draws, seed, advance, with_bound=False)
    return dict(zip(kinds, found, strict=True))
