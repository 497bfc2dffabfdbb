"""Carries out `starris sample` and `starris export`, which only write files."""

from pathlib import Path
from typing import Any

from starris_torch.cli import output
from starris_torch.cli.inputs import read_design
from starris_torch.errors import check_count
from starris_torch.files import arrays
from starris_torch.files.atomic import check_is_not, check_writable
from starris_torch.files.config import explicit_values, read_config
from starris_torch.files.exports import export_design
from starris_torch.files.inputs import load_with_config, write_sample


def run_sample(source: str, count: int, out: Path, changes: dict[str, Any], as_json: bool) -> None:
    check_count("--count", count, 1)
    check_writable(out, arrays.SUFFIXES)
    write_sample(out, source, count, changes)
    if read_config(source, changes).scenario == "paper":
        output.note_nominal_keys(explicit_values(source) | changes)
    output.note_unused(
        changes, ("design", "network", "training", "sweep", "cases.antennas", "cases.elements")
    )
    output.report_files([out], as_json, cases=count)


def run_export(
    source: str,
    path: Path,
    out: Path,
    case: int | None,
    order: dict[str, str],
    changes: dict[str, Any],
    as_json: bool,
) -> None:
    """`order` holds the keywords of `export_design` that say how the controller counts."""
    csi, config, _ = load_with_config(source, changes)
    design = read_design(path, csi, config)
    check_is_not(out, path, "the design")
    if case is not None:
        check_count("--case", case, 0, max((1, *design.batch_shape)) - 1)
        design = design[case] if design.batch_shape else design
    export_design(out, design, csi.surface_shape, csi.element_order, **order)
    output.report_files([out], as_json)
