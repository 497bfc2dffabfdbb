"""The bodies of `solve`, `evaluate` and `compare`."""

import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.cli import output
from starris_torch.cli.results import Record, case_results, print_results
from starris_torch.errors import InputError, blaming, check_choice
from starris_torch.experiments.compare import compare, every_method, network_entries
from starris_torch.experiments.scores import approximation_caution
from starris_torch.files import arrays
from starris_torch.files.atomic import check_writable
from starris_torch.files.config import read_config, stated_values
from starris_torch.files.designs import (
    EXPORT_SUFFIXES,
    check_one_picture,
    export_design,
    load_design,
    save_design,
)
from starris_torch.files.models import load_network
from starris_torch.files.statistics import is_statistics_file, load
from starris_torch.goal import Goal
from starris_torch.networks.network import DesignNetwork
from starris_torch.rate.simulation import PRECODERS, simulate
from starris_torch.solvers.solve import solve
from starris_torch.surface.design import Design, check_sizes


@dataclass(frozen=True)
class Job:
    source: str
    csi: StatisticalCSI
    goal: Goal
    seed: int
    network: DesignNetwork | None


def on_device(csi: StatisticalCSI, device: str | None) -> StatisticalCSI:
    if device is None:
        return csi
    try:
        torch.zeros(1, device=device).cpu()
        return csi.to(device, torch.float32 if device == "mps" else torch.float64)
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"--device {device}: no such device on this machine; use cpu") from None


def read_job(
    source: str, changes: dict[str, Any], device: str | None, model: Path | None = None
) -> Job:
    """Flags come first; then what the config asks for; then what the model was trained for."""
    csi = on_device(load(source, changes), device)
    config_source = "paper" if is_statistics_file(source) else source
    config, stated = read_config(config_source, changes), stated_values(config_source) | changes
    output.note_unused(changes, ("cases", "network", "training", "sweep"))
    network = None if model is None else load_network(model).to(csi.device)
    asked = {name: value for name, value in config.design if f"design.{name}" in stated}
    goal = (Goal() if network is None else network.spec.goal).updated(**asked)
    return Job(source, csi, goal, config.seed, network)


def _note_caution(csi: StatisticalCSI, design: Design, results: list[Record]) -> None:
    scores = {
        form: torch.tensor([r["sum_se"][form] for r in results], dtype=torch.float64)
        for form in results[0]["sum_se"]
    }
    output.note(approximation_caution([csi], scores, design.made_for))


def _note_other_goal(asked: Goal, trained: Goal) -> None:
    for name in ("sinr", "objective", "weights"):
        if getattr(asked, name) != getattr(trained, name):
            output.note(
                f"the model was trained for {name} {getattr(trained, name)}, and designs for that; "
                "add --refine STEPS, or train another"
            )


def run_solve(
    job: Job, out: Path | None, exports: list[Path], as_json: bool, **options: Any
) -> None:
    if out is not None:
        check_writable(out, arrays.SUFFIXES)
        if out.resolve() == Path(job.source).resolve():
            raise InputError(f"{out}: is the input, which would be lost; choose another --out")
    for path in exports:
        check_writable(path, EXPORT_SUFFIXES)
        check_one_picture(path, job.csi.batch_shape)
    with output.progress_bars() as track:
        began = time.perf_counter()
        advance = track("solving", job.csi.num_cases)
        solution = solve(
            job.csi,
            model=job.network,
            seed=job.seed,
            progress=advance,
            **asdict(job.goal),
            **options,
        )
        seconds = time.perf_counter() - began
    if out is not None:
        save_design(out, solution.design)
    for path in exports:
        export_design(path, solution.design, job.csi.surface_shape)
    results = case_results(job.csi, solution.design, solution=solution)
    if options["method"] != "none":
        _note_caution(job.csi, solution.design, results)
    if job.network is not None and not options["refine"]:
        _note_other_goal(job.goal, job.network.spec.goal)
    if as_json:
        output.print_json({"results": results, "seconds": seconds})
        return
    title = f"Designed for {solution.design.made_for} in {seconds:.2f} s"
    print_results(
        title, job.csi, results, output.objective_label(job.goal.objective, job.goal.weights)
    )
    for path in [out, *exports] if out else exports:
        print(f"Wrote {path}")


def run_evaluate(
    job: Job, path: Path, draws: int | None, precoder: str, form_given: bool, as_json: bool
) -> None:
    check_choice("--precoder", precoder, PRECODERS)
    if draws is None and precoder != "mr":
        raise InputError(f"--precoder {precoder} has no closed form; add --monte-carlo DRAWS")
    design = load_design(path, job.csi)
    if form_given:
        design = design.replace(made_for=job.goal.sinr)
    simulation = None
    if draws is not None:
        cases = max((1, *check_sizes(job.csi, design)))
        with output.progress_bars() as track, blaming("--monte-carlo"):
            advance = track("simulating", draws * cases)
            simulation = simulate(
                job.csi, design, draws, precoder=precoder, seed=job.seed, progress=advance
            )
    results = case_results(job.csi, design, simulation=simulation)
    _note_caution(job.csi, design, results)
    if as_json:
        output.print_json({"results": results})
    else:
        simulated = f", simulated with {precoder} on {draws:,} draws" if draws else ""
        print_results(f"{path}{simulated}", job.csi, results)


def run_compare(job: Job, refine: int, starts: int, as_json: bool) -> None:
    if refine and job.network is None:
        raise InputError("--refine polishes a network's design; add --model DIR")
    entries = {**network_entries(job.network, job.goal, refine), **every_method(job.csi, job.goal)}
    with output.progress_bars() as track:
        rows = compare([job.csi], job.goal, entries, track, starts=starts, seed=job.seed)
    output.note(next(row for row in rows if row.method == "auto").caution())
    summaries = [row.summary() for row in rows]
    if as_json:
        output.print_json({"cases": job.csi.num_cases, "sinr": job.goal.sinr, "methods": summaries})
        return
    scope = f", mean of {job.csi.num_cases} cases" if job.csi.num_cases > 1 else ""
    title = f"Sum SE in bit/s/Hz{scope}, designed for {job.goal.sinr}"
    output.print_methods(
        title, summaries, output.objective_label(job.goal.objective, job.goal.weights)
    )
