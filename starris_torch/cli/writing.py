"""The bodies of the commands whose product is files: `sample`, `export` and `reproduce`."""

from pathlib import Path
from typing import Any

from starris_torch.cli import output
from starris_torch.cli.designing import on_device
from starris_torch.errors import check_count
from starris_torch.files import arrays
from starris_torch.files.atomic import check_writable, check_writable_folder
from starris_torch.files.config import stated_values
from starris_torch.files.designs import export_design, load_design
from starris_torch.files.models import load_network
from starris_torch.files.statistics import load, sample, save_statistics


def _report(paths: list[Path], as_json: bool, **more: Any) -> None:
    if as_json:
        output.print_json({"files": [str(path) for path in paths]} | more)
    else:
        print(*(f"Wrote {path}" for path in paths), sep="\n")


def run_sample(source: str, count: int, out: Path, changes: dict[str, Any], as_json: bool) -> None:
    check_count("--count", count, 1)
    check_writable(out, arrays.SUFFIXES)
    save_statistics(out, sample(source, count, changes))
    output.note_nominal_keys(stated_values(source) | changes)
    output.note_unused(changes, ("design", "network", "training", "sweep"))
    _report([out], as_json, cases=count)


def run_export(
    source: str, path: Path, out: Path, case: int | None, changes: dict[str, Any], as_json: bool
) -> None:
    csi = load(source, changes)
    design = load_design(path, csi)
    if case is not None:
        check_count("--case", case, 0, max((1, *design.batch_shape)) - 1)
        design = design[case] if design.batch_shape else design
    export_design(out, design, csi.surface_shape)
    _report([out], as_json)


def run_reproduce(
    names: list[str],
    out: Path,
    model: Path | None,
    changes: dict[str, Any],
    device: str | None,
    as_json: bool,
) -> None:
    from starris_torch.experiments.reproduce import figure_configs, reproduce

    configs = figure_configs(names, changes)
    check_writable_folder(out)
    network = None if model is None else load_network(model)
    paths = []
    with output.progress_bars() as track:
        for name, config in configs.items():
            paths += reproduce(
                name, config, out, network, lambda csi: on_device(csi, device), track
            )
            output.note(f"finished {name}")
    _report(paths, as_json)
