"""The body of `starris evaluate`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from starris_torch.cli import output
from starris_torch.cli.job import read_job
from starris_torch.cli.results import case_results, note_caution, print_results
from starris_torch.errors import InputError, check_choice, error_prefix
from starris_torch.files.designs import load_design
from starris_torch.goal import Goal
from starris_torch.rate.precoding import PRECODERS
from starris_torch.rate.simulation import simulate
from starris_torch.solvers.held_out import REPORT_DRAWS
from starris_torch.surface.design import Design, check_sizes


def run_evaluate(
    source: str,
    path: Path,
    changes: dict[str, Any],
    device: str | None,
    draws: int | None,
    as_json: bool,
) -> None:
    # Here --sinr says what the design was made for, which need not be what it is scored by.
    made_for = changes.pop("design.sinr", None)
    job = read_job(source, changes, device)
    asked = job.goal.precoder if "design.precoder" in changes else "mr"
    if (
        draws is None
        and asked != "mr"
        and not (path.is_file() and load_design(path, job.csi).precoder == asked)
    ):
        raise InputError(f"--precoder {asked} has no closed form; add --monte-carlo DRAWS")
    design = load_design(path, job.csi)
    if made_for is not None:
        design = design.replace(made_for=Goal(str(made_for).lower()).resolved(job.csi).form)
    goal = _scored_as(design, job.goal, changes)
    simulation = None
    if draws is not None or goal.sinr == "sampled":
        count = max(REPORT_DRAWS, goal.draws or 0) if draws is None else draws
        with output.progress_bars() as track, error_prefix("--monte-carlo"):
            simulation = simulate(
                job.csi,
                design,
                count,
                precoder=goal.precoder,
                seed=job.config.seed,
                progress=track("simulating", count * max((1, *check_sizes(job.csi, design)))),
                uplink=goal.uplink,
                phase_noise_deg=goal.phase_noise_deg,
            )
    results = case_results(job.csi, design, goal, None, simulation, as_simulated=draws is not None)
    note_caution(job.csi, design, results)
    if as_json:
        output.print_json({"results": results})
        return
    title = str(path) + " on the uplink" * goal.uplink
    if simulation is not None:
        noise = f" and {goal.phase_noise_deg:g}° of phase noise" * bool(goal.phase_noise_deg)
        title += f", simulated with {goal.precoder}{noise} on {count:,} draws"
    print_results(title, job.csi, results)


def _scored_as(design: Design, goal: Goal, changes: dict[str, Any]) -> Goal:
    """What the design remembers, where no flag says otherwise."""
    check_choice("the design's precoder", design.precoder or "mr", PRECODERS)
    remembered: dict[str, Any] = {
        name: getattr(design, name)
        for name in ("precoder", "phase_noise_deg", "uplink")
        if getattr(design, name) and f"design.{name}" not in changes
    }
    sampled = "sampled" in (design.made_for, goal.sinr)
    return replace(goal, sinr="sampled" if sampled else "exact", **remembered)
