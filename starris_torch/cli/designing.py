"""The body of `starris solve`."""

import time
from pathlib import Path
from typing import Any

from starris_torch.cli import output
from starris_torch.cli.job import Job
from starris_torch.cli.results import case_results, note_caution, print_results
from starris_torch.errors import InputError
from starris_torch.experiments.comparison import objective_label
from starris_torch.files import arrays
from starris_torch.files.atomic import check_writable
from starris_torch.files.designs import save_design
from starris_torch.files.exports import EXPORT_SUFFIXES, check_one_picture, export_design
from starris_torch.goal import Goal
from starris_torch.networks.interface import trained_goal
from starris_torch.solvers.held_out import checked_on_fresh_draws
from starris_torch.solvers.methods import run
from starris_torch.solvers.options import Options
from starris_torch.solvers.request import Request
from starris_torch.solving import method_for


def run_solve(
    job: Job,
    out: Path | None,
    exports: list[Path],
    as_json: bool,
    method: str,
    refine: int,
    elements: int | None,
    **options: Any,
) -> None:
    csi = job.csi
    if out is not None:
        check_writable(out, arrays.SUFFIXES)
        if out.resolve() == Path(job.source).resolve():
            raise InputError(f"{out}: is the input, which would be lost; choose another --out")
    for path in exports:
        check_writable(path, EXPORT_SUFFIXES)
        check_one_picture(path, csi.batch_shape)
    request = Request(
        method_for(method, job.network),
        job.goal,
        Options(seed=job.config.seed, **options),
        job.network,
        refine,
        elements,
    )
    with output.progress_bars() as track:
        began = time.perf_counter()
        solution = run(csi, request, track("solving", csi.num_cases))
        seconds = time.perf_counter() - began
    design = solution.design
    if out is not None:
        save_design(out, design)
    for path in exports:
        export_design(path, design, csi.surface_shape, csi.element_order)
    fresh = checked_on_fresh_draws(csi, request, solution)
    results = case_results(csi, design, job.goal, solution, fresh)
    if method != "none":
        note_caution(csi, design, results)
    if job.network is not None and not refine and (trained := trained_goal(job.network)):
        _note_other_goal(job.goal, trained)
    if as_json:
        output.print_json({"results": results, "seconds": seconds})
        return
    rate = "an unknown rate" if design.made_for is None else design.made_for
    rate += f" with {design.precoder}" * bool(design.precoder) + " on the uplink" * design.uplink
    print_results(
        f"Designed for {rate} in {seconds:.2f} s", csi, results, objective_label(job.goal)
    )
    output.print_written([out, *exports] if out else exports)


def _note_other_goal(asked: Goal, trained: Goal) -> None:
    for name in ("sinr", "precoder", "phase_noise_deg", "uplink", "objective", "weights"):
        if getattr(asked, name) != getattr(trained, name):
            output.note(
                f"the model was trained for {name} {getattr(trained, name)}, and designs for that; "
                "add --refine STEPS, or train another"
            )
