"""`solve`: one entry to every method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.statistics import StatisticalCSI, cases_of
from starris_torch.errors import InputError, check_choice, check_count
from starris_torch.goal import Goal
from starris_torch.networks.network import DesignNetwork
from starris_torch.rate.loss import model_chunks
from starris_torch.solvers import baselines, global_search
from starris_torch.solvers.auto import best_known
from starris_torch.solvers.problem import Problem
from starris_torch.solvers.search import Effort, Search, by_network, by_pgam
from starris_torch.solvers.solution import REASONS, Climb, Solution, stacked
from starris_torch.surface.constraints import ModeSwitching, ReflectOnly
from starris_torch.surface.design import Design, joined
from starris_torch.tensors import chunks

METHODS = ("auto", "pgam", "lbfgs", "global", "network", "random", "split", "reflect", "none")
_FIXED_SURFACES = ("split", "reflect", "none")
_DEFAULT_GOAL = Goal()
_CLIMBING = ("auto", "pgam", "lbfgs", *_FIXED_SURFACES)


@dataclass(frozen=True)
class _Request:
    method: str
    goal: Goal
    effort: Effort
    network: DesignNetwork | None
    refine: int
    elements: int | None


def solve(
    csi: StatisticalCSI,
    method: str = "auto",
    *,
    model: DesignNetwork | str | PathLike[str] | None = None,
    refine: int = 0,
    starts: int = 5,
    sinr: str | EllipsisType = ...,
    protocol: str | EllipsisType = ...,
    phase_bits: int | EllipsisType | None = ...,
    coupled: bool | EllipsisType = ...,
    objective: str | EllipsisType = ...,
    weights: Sequence[float] | Tensor | EllipsisType | None = ...,
    optimize_power: bool | EllipsisType = ...,
    elements: int | None = None,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    step_growth: float = 1.0,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: Callable[[int], None] | None = None,
) -> Solution:
    """Design a surface for each case. docs/solvers.md describes the methods.

    Args:
        method: `auto` (the best that applies; `network` if a model is given), `pgam`, `lbfgs`,
            `global`, `network`, or a baseline: `random`, `split`, `reflect`, `none`.
        model: a network, a run's folder or a model file.
        refine: solver steps that polish the network's design.
        starts: random starting points.
        sinr, protocol, phase_bits, coupled, objective, weights, optimize_power: what to design
            for. The defaults are `"paper"`, `"es"`, ideal elements, `"sum"` and the paper's
            equal power; with a model, they are what it was trained for.
        elements: how many elements transmit under `split`, or are present under `reflect`.
        max_iterations, tolerance: when a climb stops. For PGAM 200, and a gain of 1e-5; for
            L-BFGS 1000, and a relative gain of 1e-7.
        step_growth: PGAM multiplies its step by this after each iteration; the paper's is 1.
        progress: called with the number of cases just finished.
    """
    check_choice("method", method, METHODS)
    if isinstance(model, str | PathLike):
        from starris_torch.files.models import load_network

        model = load_network(model)
    goal = (_DEFAULT_GOAL if model is None else model.spec.goal).updated(
        sinr=sinr,
        protocol=protocol,
        phase_bits=phase_bits,
        coupled=coupled,
        objective=objective,
        weights=weights,
        optimize_power=optimize_power,
    )
    request = _Request(
        "network" if method == "auto" and model is not None else method,
        goal,
        Effort(starts, seed, max_iterations, tolerance, step_growth),
        model,
        refine,
        elements,
    )
    _check_numbers(csi, request)
    _check_combination(csi, request)
    with torch.inference_mode():
        solution = _solve_in_chunks(csi if device is None else csi.to(device), request, progress)
    # Inference mode is faster, but its tensors could not take part in a user's backward pass.
    return Solution(**{name: _ordinary(value) for name, value in vars(solution).items()})


def _ordinary(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor | Design) else value


def _check_numbers(csi: StatisticalCSI, request: _Request) -> None:
    effort = request.effort
    check_count("starts", effort.starts, 1, limits.STARTS)
    check_count("seed", effort.seed, 0, limits.SEED)
    check_count("refine", request.refine, 0)
    if effort.max_iterations is not None:
        check_count("max_iterations", effort.max_iterations, 1)
    if effort.tolerance is not None and not 0 <= effort.tolerance < math.inf:
        raise InputError(f"tolerance must be finite and not negative, not {effort.tolerance}")
    if not 1 <= effort.step_growth <= 10:
        raise InputError(f"step_growth must be from 1 to 10, not {effort.step_growth}")
    if request.elements is not None:
        check_count("elements", request.elements, 0, csi.num_elements)
    limits.check_array("the designs", 2 * csi.num_cases * csi.num_elements)
    limits.check_array("one case's starts", 16 * effort.starts * csi.num_elements)
    if request.goal.sinr == "exact":
        limits.check_exact(csi.num_elements)


def _check_combination(csi: StatisticalCSI, request: _Request) -> None:
    method, goal, network = request.method, request.goal, request.network
    for option, given, owners in (
        ("model", network is not None, ("network",)),
        ("refine", request.refine > 0, ("network",)),
        ("elements", request.elements is not None, ("split", "reflect")),
        ("step_growth", request.effort.step_growth != 1, ("pgam",)),
        ("max_iterations", request.effort.max_iterations is not None, _CLIMBING),
        ("tolerance", request.effort.tolerance is not None, _CLIMBING),
    ):
        if given and method not in owners:
            raise InputError(f"{option} belongs to the method {' or '.join(owners)}, not {method}")
    if method == "global" and (reason := global_search.obstacle(csi, goal)):
        raise InputError(f"the method global does not apply: {reason}; use auto or lbfgs")
    if method in _FIXED_SURFACES and goal.protocol == "ts":
        raise InputError(f"the method {method} serves all users at once, so it cannot use ts")
    if method == "random" and goal.optimize_power:
        raise InputError("the method random optimises nothing; leave out optimize_power")
    if method != "network":
        return
    if network is None:
        raise InputError("the method network needs a model: give a run's folder with --model")
    trained = network.spec.goal
    if (trained.protocol == "ts") != (goal.protocol == "ts"):
        raise InputError(
            f"the model was trained for protocol {trained.protocol}, and cannot give "
            f"{goal.protocol} designs; train one with --set design.protocol={goal.protocol}"
        )
    if goal.optimize_power and not (trained.optimize_power or request.refine):
        raise InputError(
            "the model gives no power shares; add --refine STEPS, or train one with "
            "--set design.optimize_power=true"
        )


def _solve_in_chunks(
    csi: StatisticalCSI, request: _Request, progress: Callable[[int], None] | None
) -> Solution:
    climbs: list[Climb] = []
    designs: list[Design] = []
    scores: list[Tensor] = []
    bounds: list[Tensor] = []
    for block in model_chunks(csi):
        stored = cases_of(csi, block)
        whole = _problem(stored, request)
        entries = max(whole.model.entries, 16 * csi.num_elements)
        for part in chunks(stored.num_cases, entries):
            cases = cases_of(stored, part)
            problem = whole if cases is stored else whole.select(part)
            numbers = range(block.start + part.start, block.start + part.stop)
            found, bound = _run(cases, problem, numbers, request)
            design, sum_se = problem.design(found.point)
            # Points take twice the room of designs, and are not needed again.
            climbs.append(found._replace(point=torch.empty_like(found.value)))
            designs.append(design)
            scores.append(sum_se)
            bounds += [] if bound is None else [bound]
            if progress:
                progress(len(numbers))
    found = stacked(climbs)
    reasons = tuple(REASONS[code] for code in found.stop.tolist())
    case = slice(None) if csi.batch_shape else 0
    return Solution(
        joined(designs)[case],
        torch.cat(scores)[case],
        found.value[case],
        found.history[case, : int(found.iterations.max()) + 1],
        found.iterations[case],
        reasons[case],
        torch.cat(bounds)[case] if bounds else None,
    )


def _problem(csi: StatisticalCSI, request: _Request) -> Problem:
    problem, bits = Problem(csi, request.goal), request.goal.phase_bits
    if request.network is not None and not request.refine:
        return problem.changed(made_for=request.network.spec.goal.sinr)
    if request.method not in _FIXED_SURFACES:
        return problem
    return problem.changed(
        constraint=(ModeSwitching if request.method == "split" else ReflectOnly)(bits)
    )


def _run(
    csi: StatisticalCSI, problem: Problem, numbers: range, request: _Request
) -> tuple[Climb, Tensor | None]:
    method, effort, cases = request.method, request.effort, len(numbers)
    if method in ("auto", "global"):
        return best_known(csi, problem, request.goal, effort, search_further=method == "auto")
    if method == "lbfgs":
        found = Search(problem, cases, effort).direct(problem.constraint, problem.optimize_power)
    elif method == "pgam":
        found = by_pgam(problem, cases, effort)
    elif method == "random":
        found = baselines.random_design(problem, numbers, effort.seed)
    elif request.network is not None:
        found = by_network(problem, csi, request.network, request.refine)
    else:
        found = _fixed_surface(problem, cases, request)
    return found, None


def _fixed_surface(problem: Problem, cases: int, request: _Request) -> Climb:
    effort, count = request.effort, request.elements
    if request.method == "none":
        return baselines.no_surface(problem, cases, effort.lbfgs())
    if request.method == "split" and count is None:
        return baselines.best_split(problem, cases, effort.starts, effort.seed, effort.lbfgs())
    if request.method == "split":
        transmitting, used = count or 0, problem.elements
    else:
        transmitting, used = 0, problem.elements if count is None else count
    counts = torch.full((1, cases), transmitting, device=problem.model.cascade.device)
    climbs = baselines.blocks(problem, counts, used, effort.starts - 1, effort.seed, effort.lbfgs())
    return climbs.best(cases)
