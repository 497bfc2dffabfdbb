"""`solve`: from statistics and keywords to a solution, by any method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from types import EllipsisType

import torch
from torch import Tensor, nn

from starris_torch.channel.statistics import StatisticalCSI, check_statistics
from starris_torch.files.models import load_network
from starris_torch.names import method_for, problem_for
from starris_torch.rate.base import RateFunction
from starris_torch.rate.objective import Objective
from starris_torch.solvers.solution import Solution
from starris_torch.surface.design import Design
from starris_torch.surface.space import Space
from starris_torch.tensors import to_device


def solve(
    csi: StatisticalCSI,
    method: str = "auto",
    *,
    model: nn.Module | str | PathLike[str] | None = None,
    refine: int = 0,
    starts: int | None = None,
    start: Design | None = None,
    sinr: str | RateFunction | EllipsisType | None = ...,
    protocol: str | Space | EllipsisType = ...,
    phase_bits: int | EllipsisType | None = ...,
    coupled: bool | EllipsisType = ...,
    objective: str | Objective | EllipsisType = ...,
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
        model: any module from statistics to a design; or a run's folder, a model file, or the
            name of packaged weights.
        refine: how many L-BFGS steps improve the network's design.
        starts: how many starting points; five if left out.
        start: a design to start from. `pgam` and `lbfgs` then take no other start, unless
            `starts` is given. `auto` takes it as one more.
        sinr, protocol, phase_bits, coupled, objective, weights, optimize_power: what to design
            for. `sinr` is a name or a rate, as for `user_sinr`. The other defaults are `"es"`,
            ideal elements, `"sum"` and fixed power; with a model, what it was trained for.
        elements: how many elements transmit under `split`, or are present under `reflect`.
        max_iterations, tolerance: when the search from one start stops. PGAM's defaults are 200
            and a gain of 1e-5. Those of L-BFGS are 1000, and a relative gain that docs/solvers.md
            gives for each rate.
        step_growth: PGAM multiplies its step by this after each iteration; the paper's is 1.
        seed: of the random starts, and of the draws of a sampled rate that is given by name.
        device: where to compute; by default, where the statistics are.
        progress: called with the number of cases just finished.

    >>> solution = st.solve(st.load("paper"), "pgam")
    >>> round(float(solution.sum_se), 2)  # bit/s/Hz
    8.62
    """
    check_statistics(csi)
    if isinstance(model, str | PathLike):
        model = load_network(model)
    csi = csi if device is None else on_device(csi, device)
    keywords = {
        "sinr": sinr,
        "protocol": protocol,
        "phase_bits": phase_bits,
        "coupled": coupled,
        "objective": objective,
        "weights": weights,
        "optimize_power": optimize_power,
    }
    given = {key: value for key, value in keywords.items() if value is not ...}
    solver, problem = method_for(
        method,
        problem_for(csi, given, network=model, seed=seed),
        model=model,
        refine=refine,
        starts=starts,
        start=start,
        elements=elements,
        max_iterations=max_iterations,
        tolerance=tolerance,
        step_growth=step_growth,
        seed=seed,
    )
    solution = solver(problem, progress)
    fresh = solver.on_unseen_draws(problem, solution)
    if fresh is None:
        return solution
    sum_se, error = (
        to_device(x, csi.device, csi.dtype) for x in (fresh.sum_se, fresh.sum_se_error)
    )
    return replace(solution, sum_se=sum_se, sum_se_error=error)


def on_device(csi: StatisticalCSI, device: torch.device | str) -> StatisticalCSI:
    """Move statistics to a device. Apple's mps has no float64, so there they become float32."""
    return csi.to(device, torch.float32 if torch.device(device).type == "mps" else csi.dtype)
