"""Carries out `starris solve`."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from starris_torch import names
from starris_torch.cli import output
from starris_torch.cli.inputs import read_problem
from starris_torch.cli.results import case_results, note_poor_approximation, print_results
from starris_torch.errors import InputError
from starris_torch.files import arrays
from starris_torch.files.atomic import check_writable
from starris_torch.files.designs import save_design
from starris_torch.files.exports import EXPORT_SUFFIXES, check_picture_has_one_case, export_design
from starris_torch.networks.interface import trained_for
from starris_torch.solvers.problem import Problem
from starris_torch.stored import stored_form


def run_solve(
    source: str,
    changes: dict[str, Any],
    device: str | None,
    model_path: Path | None,
    network_class: str | None,
    method: str,
    options: dict[str, Any],
    out: Path | None,
    exports: list[Path],
    as_json: bool,
) -> None:
    """Solve, write the files, and print the scores.

    `options` are keywords of `st.solve`. `out` is the design file, and `exports` are pictures or
    tables for a controller. The other arguments are those of `read_problem`.
    """
    problem, config, network = read_problem(source, changes, device, model_path, network_class)
    csi = problem.csi
    if out is not None:
        check_writable(out, arrays.SUFFIXES)
        if out.resolve() == Path(source).resolve():
            raise InputError(f"{out}: is the input, which would be lost; choose another --out")
    for path in exports:
        check_writable(path, EXPORT_SUFFIXES)
        check_picture_has_one_case(path, csi.batch_shape)
    solver, problem = names.method_for(method, problem, model=network, seed=config.seed, **options)
    with output.progress_bars() as progress_bar:
        began = time.perf_counter()
        solution = solver(problem, progress_bar("solving", csi.num_cases))
        seconds = time.perf_counter() - began
    design = solution.design
    if out is not None:
        save_design(out, design)
    for path in exports:
        export_design(path, design, csi.surface_shape, csi.element_order)
    simulation = solver.on_unseen_draws(problem, solution)
    results = case_results(csi, design, problem.rate, solution, simulation)
    if not problem.space.has_no_surface:
        note_poor_approximation(csi, design, results)
    if network is not None and not options["refine"] and (trained := trained_for(network)):
        _note_other_training(problem, trained)
    if as_json:
        output.print_json({"results": results, "seconds": seconds})
        return
    rate = "an unknown rate" if design.made_for is None else design.made_for
    if design.precoder:
        rate += f" with {design.precoder}"
    if design.uplink:
        rate += " on the uplink"
    print_results(f"Designed for {rate} in {seconds:.2f} s", csi, results, problem.objective.label)
    output.print_written([out, *exports] if out else exports)


def _note_other_training(problem: Problem, trained: Mapping[str, Any]) -> None:
    """Give a note if the network was trained for another rate or objective than the problem has."""
    asked = stored_form(problem.rate, problem.objective, problem.space)
    for choice in ("sinr", "objective"):
        for key in (choice, *sorted(names.option_keys(choice) - {"draws"})):
            had, wanted = (values.get(key, names.OFF.get(key)) for values in (trained, asked))
            if had != wanted:
                output.note(
                    f"the model was trained for {key} {had}, not {wanted}, and its design is for "
                    "that; add --refine STEPS, or train another"
                )
