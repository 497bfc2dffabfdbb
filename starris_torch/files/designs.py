"""Design files, and the table that a surface's controller reads."""

import csv
import io
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from starris_torch.channel.statistics import SIDES, StatisticalCSI, checked_surface_shape
from starris_torch.errors import InputError, blaming
from starris_torch.files import arrays, layout, versions
from starris_torch.files.atomic import check_writable, write_text
from starris_torch.surface.design import Design, constraint_of
from starris_torch.surface.planes import TURN, wrapped
from starris_torch.tensors import as_numbers

EXPORT_SUFFIXES = (".csv", ".png", ".pdf")
_SHARES = ("power_share", "time_share")
_OPTIONS = ("protocol", "made_for", "coupled", "phase_bits")
_VARIABLES = ("amplitude", "phase", "batch_size", *_OPTIONS, *_SHARES)


def save_design(path: str | PathLike[str], design: Design) -> None:
    """Write a .npz or .mat design file, which gives the same SE when it is read back."""
    design = _checked(design)
    content: dict[str, Any] = {
        "amplitude": design.amplitude,
        "phase": wrapped(design.phase),
        "protocol": design.protocol,
        "made_for": design.made_for,
        "coupled": int(design.coupled) or None,
        "phase_bits": design.phase_bits,
        "batch_size": design.batch_shape[0] if design.batch_shape else None,
    } | {name: getattr(design, name) for name in _SHARES}
    arrays.write_arrays(Path(path), {k: v for k, v in content.items() if v is not None})


def load_design(path: str | PathLike[str], csi: StatisticalCSI | None = None) -> Design:
    """Read a design file and check that it is feasible, and that it fits `csi` if given."""
    with blaming(path):
        stored = {k: v for k, v in arrays.read_arrays(Path(path), _VARIABLES).items() if v.size}
        missing = [name for name in ("amplitude", "phase") if name not in stored]
        if missing:
            raise InputError(f"a design file needs {' and '.join(missing)}, which this one lacks")
        design = Design(**_arrays(stored, csi), **_options(stored))
        if design.phase.abs().max() > 4 * TURN:
            raise InputError(
                f"phase reaches {design.phase.abs().max():.4g} (degrees?); give it in radians"
            )
        design.check(csi)
        return design


def _arrays(stored: arrays.Arrays, csi: StatisticalCSI | None) -> dict[str, Any]:
    elements, users = (None, None) if csi is None else (csi.num_elements, csi.num_users)
    shapes = {
        "amplitude": (2, elements),
        "phase": (2, elements),
        "power_share": (users,),
        "time_share": (2,),
    }
    values = layout.settled(
        {
            name: layout.readings(name, stored[name], shapes[name])
            for name in shapes
            if name in stored
        }
    )
    batch = {v.shape[0] for name, v in values.items() if v.ndim > len(shapes[name])}
    if not batch and layout.is_batch_of_one(stored):
        batch = {1}
    return {
        name: np.broadcast_to(value, (*batch, *value.shape[-len(shapes[name]) :]))
        for name, value in values.items()
    }


def _options(stored: arrays.Arrays) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name, example in (("protocol", "'es'"), ("made_for", "'paper'")):
        if name in stored:
            options[name] = "".join(layout.text_of(name, stored[name], example))
    for name in ("coupled", "phase_bits"):
        if name in stored:
            number = as_numbers(name, stored[name])
            if number.numel() != 1 or number % 1 != 0:
                raise InputError(f"{name} must be one whole number")
            options[name] = int(number)
    return options


def export_design(
    path: str | PathLike[str], design: Design, surface_shape: tuple[int, int] | None = None
) -> None:
    """Write a controller's table (.csv), or a picture of a single case (.png or .pdf).

    `surface_shape` is (rows, columns), as in `csi.surface_shape`; without it there is one row.
    """
    path, design = Path(path), _checked(design)
    check_writable(path, EXPORT_SUFFIXES)
    shape = checked_surface_shape(surface_shape, design.num_elements) or (1, design.num_elements)
    if path.suffix.lower() == ".csv":
        write_text(path, _controller_table(design, shape[1]))
        return
    check_one_picture(path, design.batch_shape)
    from starris_torch.files.pictures import save_figure, surface_figure

    save_figure(path, surface_figure(design[0] if design.batch_shape else design, shape))


def check_one_picture(path: Path, batch_shape: tuple[int, ...]) -> None:
    if path.suffix.lower() != ".csv" and batch_shape > (1,):
        raise InputError(
            f"{path}: a picture shows one case, but there are {batch_shape[0]}; export a .csv, "
            "or pick a case with `starris export --case`"
        )


def _checked(design: Design) -> Design:
    design = design.detach().to("cpu", torch.float64)
    design.check()
    return design


def _controller_table(design: Design, columns: int) -> str:
    amplitudes = design.amplitude.reshape(-1, 2, design.num_elements)
    phases = wrapped(design.phase).reshape_as(amplitudes)
    codes = constraint_of(design).phase_code(phases).tolist()
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(
        ("row", "column", "side", "amplitude", "phase", "phase_code", "case", versions.KEY)
    )
    for case, (amplitude, phase) in enumerate(
        zip(amplitudes.tolist(), phases.tolist(), strict=True)
    ):
        for element in range(design.num_elements):
            for side, letter in enumerate(SIDES):
                code = codes[case][side][element] if design.phase_bits else ""
                setting = (amplitude[side][element], phase[side][element], code)
                table.writerow(
                    (*divmod(element, columns), letter, *setting, case, versions.CURRENT)
                )
    return text.getvalue()
