"""Running a request: the cases in chunks, each by its method, joined into one Solution."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from starris_torch.channel.statistics import StatisticalCSI, beyond_the_paper, cases_of
from starris_torch.errors import InputError
from starris_torch.networks.interface import proposals, trained_goal
from starris_torch.rate.prepared import blocks
from starris_torch.solvers import baselines, pgam
from starris_torch.solvers.auto import best_known
from starris_torch.solvers.problem import Problem, for_each_row, unmoved
from starris_torch.solvers.race import race_for
from starris_torch.solvers.request import FIXED_SURFACES, Request
from starris_torch.solvers.result import Result, best_of, stacked
from starris_torch.solvers.search import Search, by_pgam, from_start, polished
from starris_torch.solvers.solution import REASONS, Solution
from starris_torch.surface.constraints import ModeSwitching, ReflectOnly
from starris_torch.surface.design import Design, joined, mapped
from starris_torch.tensors import chunks


def run(
    csi: StatisticalCSI, request: Request, progress: Callable[[int], None] | None = None
) -> Solution:
    """Under a sampled rate, its scores are those of the design's own draws."""
    csi = csi.detach()
    if (goal := request.goal.resolved(csi)) is not request.goal:
        request = replace(request, goal=goal)
    request.check(csi)
    # Inference mode is the faster, but no gradient can be taken inside it.
    with torch.inference_mode(_is_analytic(csi, request)), torch.set_grad_enabled(False):
        results, designs, scores, bounds = zip(*_chunks(csi, request, progress), strict=True)
        found, case = stacked(results), slice(None) if csi.batch_shape else 0
        design, sum_se = joined(designs), torch.cat(scores)
    if request.method == "pgam":
        pgam.note_coarse_tolerance(found.value, request.options.tolerance)
    if request.network is not None and not request.refine:
        trained = trained_goal(request.network)
        unknown = {"made_for": None, "precoder": None, "phase_noise_deg": None}
        labels = unknown | (trained.labels() if trained else {})
        design = design.replace(**labels | {"uplink": design.uplink})
    # The copies are ordinary tensors, which can take part in a user's backward pass.
    return Solution(
        mapped(design, lambda values: values[case].clone()),
        sum_se[case].clone(),
        found.value[case].clone(),
        found.history[case, : int(found.iterations.max()) + 1].clone(),
        found.iterations[case].clone(),
        tuple(REASONS[code] for code in found.stop.tolist())[case],
        None if bounds[0] is None else torch.cat(bounds)[case].clone(),
    )


def _is_analytic(csi: StatisticalCSI, request: Request) -> bool:
    return (
        request.goal.sinr in ("paper", "exact")
        and not beyond_the_paper(csi)
        and request.network is None
    )


def _chunks(
    csi: StatisticalCSI, request: Request, progress: Callable[[int], None] | None
) -> Iterator[tuple[Result, Design, Tensor, Tensor | None]]:
    for block in blocks(request.goal.rate(), csi):
        stored = cases_of(csi, block)
        whole = Problem(stored, request.goal)
        if request.method in FIXED_SURFACES:
            kind = ModeSwitching if request.method == "split" else ReflectOnly
            whole = whole.changed(constraint=kind(request.goal.phase_bits))
        for part in chunks(stored.num_cases, max(whole.rate.entries, 16 * csi.num_elements)):
            cases = cases_of(stored, part)
            problem = whole if cases is stored else whole.select(part)
            numbers = range(block.start + part.start, block.start + part.stop)
            found, bound = _solved(cases, problem, numbers, request)
            design, sum_se = problem.design(found.point)
            # Points take twice the room of designs, and are not needed again.
            yield found._replace(point=found.value), design, sum_se, bound
            if progress:
                progress(len(numbers))


def _solved(
    csi: StatisticalCSI, problem: Problem, numbers: range, request: Request
) -> tuple[Result, Tensor | None]:
    method, options, cases, start = request.method, request.options, len(numbers), request.start
    if start is not None and start.batch_shape > (1,):
        start = start[numbers.start : numbers.stop]
    if method == "pgam":
        return by_pgam(problem, cases, options, start), None
    if method == "random":
        return baselines.random_design(problem, numbers, options.seed), None
    if request.network is not None:
        return _by_network(csi, problem, request.network, request), None
    if method in FIXED_SURFACES:
        return _fixed_surface(problem, cases, request), None

    found, bound = [], None
    if method != "lbfgs":
        best, bound = best_known(csi, problem, options, search_further=method == "auto")
        found.append(best)
    elif (count := options.starts - (start is not None)) > 0:
        others = replace(options, starts=count)
        search = Search(problem, cases, others, race_for(csi, problem.goal, others, wide=False))
        found.append(search.direct(problem.constraint, problem.optimize_power))
    if start is not None:
        found.append(from_start(problem, problem.point_of(start, cases), options))
    return (found[0] if len(found) == 1 else best_of(found, cases)), bound


def _by_network(
    csi: StatisticalCSI, problem: Problem, network: nn.Module, request: Request
) -> Result:
    designs = proposals(network, csi, several=request.refine > 0)
    goal, first = problem.goal, designs[0]
    if (first.protocol == "ts") != (goal.protocol == "ts"):
        raise InputError(
            f"the model gives {first.protocol} designs, which cannot be made {goal.protocol} ones; "
            f"ask for the protocol {first.protocol}"
        )
    if (
        goal.optimize_power
        and not request.refine
        and (first.power_share is None or first.uplink != goal.uplink)
    ):
        raise InputError(
            "the model gives no power shares; add --refine STEPS, or train one with "
            "--set design.optimize_power=true"
        )
    starts = torch.stack([problem.point_of(design, csi.num_cases) for design in designs])
    if not request.refine:
        return for_each_row(problem, starts, unmoved)
    return polished(problem, starts, request.options, request.refine)


def _fixed_surface(problem: Problem, cases: int, request: Request) -> Result:
    options, count = request.options, request.elements
    if request.method == "none":
        return baselines.no_surface(problem, cases, options)
    if request.method == "split" and count is None:
        return baselines.best_split(problem, cases, options)
    if request.method == "split":
        transmitting, used = count or 0, problem.elements
    else:
        transmitting, used = 0, problem.elements if count is None else count
    counts = torch.full((1, cases), transmitting, device=problem.device)
    return baselines.blocks(problem, counts, used, options.starts - 1, options).best(cases)
