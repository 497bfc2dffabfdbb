"""`solve`: one entry to every method, with a model by path or name, and honest sampled scores."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from types import EllipsisType

import torch
from torch import Tensor, nn

from starris_torch.channel.statistics import StatisticalCSI, check_statistics
from starris_torch.errors import check_choice
from starris_torch.files.models import load_network
from starris_torch.networks.interface import default_goal
from starris_torch.rate.prepared import Rate
from starris_torch.solvers import methods
from starris_torch.solvers.held_out import checked_on_fresh_draws
from starris_torch.solvers.options import Options
from starris_torch.solvers.request import METHODS, Request
from starris_torch.solvers.solution import Solution
from starris_torch.surface.design import Design
from starris_torch.tensors import to_device


def solve(
    csi: StatisticalCSI,
    method: str = "auto",
    *,
    model: nn.Module | str | PathLike[str] | None = None,
    refine: int = 0,
    starts: int | None = None,
    start: Design | None = None,
    sinr: str | Rate | EllipsisType | None = ...,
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
        model: any module from statistics to a design; or a run's folder, a model file, or the
            name of packaged weights.
        refine: solver steps that polish the network's design.
        starts: how many starting points; five if left out.
        start: a design to climb from. `pgam` and `lbfgs` then take no other, unless `starts` is
            given; `auto` takes it as one more.
        sinr, protocol, phase_bits, coupled, objective, weights, optimize_power: what to design
            for. `sinr` is a name or a rate, as for `user_sinr`. The other defaults are `"es"`,
            ideal elements, `"sum"` and fixed power; with a model, what it was trained for.
        elements: how many elements transmit under `split`, or are present under `reflect`.
        max_iterations, tolerance: when a climb stops. For PGAM 200, and a gain of 1e-5; for
            L-BFGS 1000, and a relative gain that docs/solvers.md gives for each rate.
        step_growth: PGAM multiplies its step by this after each iteration; the paper's is 1.
        progress: called with the number of cases just finished.

    >>> solution = st.solve(st.load("paper"), "pgam")
    >>> round(float(solution.sum_se), 2)  # bit/s/Hz
    8.62
    """
    check_statistics(csi)
    check_choice("method", method, METHODS)
    if isinstance(model, str | PathLike):
        model = load_network(model)
    csi = csi if device is None else on_device(csi, device)
    goal = (
        default_goal(model, csi)
        .updated(
            sinr=sinr,
            protocol=protocol,
            phase_bits=phase_bits,
            coupled=coupled,
            objective=objective,
            weights=weights,
            optimize_power=optimize_power,
            draw_seed=seed,
        )
        .resolved(csi.detach())
    )
    if starts is None:
        starts = 1 if start is not None and method != "auto" else Options.starts
    options = Options(starts, seed, max_iterations, tolerance, step_growth)
    request = Request(method_for(method, model), goal, options, model, refine, elements, start)
    solution = methods.run(csi, request, progress)
    fresh = checked_on_fresh_draws(csi, request, solution)
    if fresh is None:
        return solution
    sum_se, error = (
        to_device(x, csi.device, csi.dtype) for x in (fresh.sum_se, fresh.sum_se_error)
    )
    return replace(solution, sum_se=sum_se, sum_se_error=error)


def method_for(method: str, model: nn.Module | None) -> str:
    return "network" if method == "auto" and model is not None else method


def on_device(csi: StatisticalCSI, device: torch.device | str) -> StatisticalCSI:
    """mps has no float64, so there the precision is float32."""
    return csi.to(device, torch.float32 if torch.device(device).type == "mps" else csi.dtype)
