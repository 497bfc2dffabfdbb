"""Carries out `starris evaluate`."""

from pathlib import Path
from typing import Any

from starris_torch import names
from starris_torch.cli import output
from starris_torch.cli.inputs import read_problem
from starris_torch.cli.results import case_results, note_poor_approximation, print_results
from starris_torch.errors import InputError, check_choice, error_prefix
from starris_torch.files.designs import load_design
from starris_torch.rate.base import Rate
from starris_torch.rate.exact import is_closed_form
from starris_torch.rate.precoding import PRECODERS
from starris_torch.stored import recorded_rate_options
from starris_torch.surface.design import Design, check_sizes


def run_evaluate(
    source: str,
    path: Path,
    changes: dict[str, Any],
    device: str | None,
    draws: int | None,
    as_json: bool,
) -> None:
    """Score the design at `path`. With `draws`, also simulate that many coherence blocks."""
    # Here --sinr says what the design was made for, which need not be what it is scored by.
    made_for = changes.pop("design.sinr", None)
    problem, config, _ = read_problem(source, changes, device)
    csi = problem.csi
    asked = config.design.precoder if "design.precoder" in changes else "mr"
    is_new = asked != "mr" and not (path.is_file() and load_design(path, csi).precoder == asked)
    if draws is None and is_new:
        raise InputError(f"--precoder {asked} has no closed form; add --monte-carlo DRAWS")
    design = load_design(path, csi)
    if made_for is not None:
        stated = names.problem_for(csi, {"sinr": str(made_for).lower()})
        design = design.replace(made_for=stated.rate.name)
    rate, simulation = _rate_to_score_by(design, problem.rate, changes), None
    count = rate.report_draws() if draws is None else draws
    if count is not None:
        with output.progress_bars() as progress_bar, error_prefix("--monte-carlo"):
            advance = progress_bar("simulating", count * max((1, *check_sizes(csi, design))))
            simulation = rate.simulated(csi, design, count, config.seed, advance)
    results = case_results(csi, design, rate, None, simulation, as_simulated=draws is not None)
    note_poor_approximation(csi, design, results)
    if as_json:
        output.print_json({"results": results})
        return
    title = f"{path} on the uplink" if rate.uplink else str(path)
    if simulation is not None:
        link = names.OFF | rate.option_values()
        noise = (
            f" and {link['phase_noise_deg']:g}° of phase noise" if link["phase_noise_deg"] else ""
        )
        title += f", simulated with {link['precoder']}{noise} on {count:,} draws"
    print_results(title, csi, results)


def _rate_to_score_by(design: Design, asked: Rate, changes: dict[str, Any]) -> Rate:
    """Return the rate that the design was made for, with the options that flags have changed.

    A rate that the config asks for takes its place, unless that is only a closed form.
    """
    check_choice("the design's precoder", design.precoder or "mr", PRECODERS)
    recorded = {
        k: v for k, v in recorded_rate_options(design).items() if f"design.{k}" not in changes
    }
    is_replaced = is_closed_form(asked) and design.made_for in names.RATES
    choice = {"sinr": design.made_for if is_replaced else asked.name}
    keywords = names.merge_keywords(choice, asked.option_values() | recorded)
    return names.rate_for(keywords | {"sinr": keywords["sinr"] or "exact"})
