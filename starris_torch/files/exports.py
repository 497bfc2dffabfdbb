"""Writes a design as a table for the surface's controller, or as a picture."""

import csv
import io
from os import PathLike
from pathlib import Path

import torch

from starris_torch.channel.checks import checked_element_order, checked_surface_shape
from starris_torch.channel.fields import SIDES
from starris_torch.errors import InputError
from starris_torch.files import versions
from starris_torch.files.atomic import check_writable, write_text
from starris_torch.files.designs import checked_cpu_copy
from starris_torch.surface.coefficients import wrap_phase
from starris_torch.surface.design import Design, space_of

EXPORT_SUFFIXES = (".csv", ".png", ".pdf")


def export_design(
    path: str | PathLike[str],
    design: Design,
    surface_shape: tuple[int, int] | None = None,
    element_order: str = "rows",
) -> None:
    """Write a controller's table (.csv), or a picture of a single case (.png or .pdf).

    `surface_shape` is (rows, columns), as in `csi.surface_shape`; without it there is one row.
    `element_order` is `csi.element_order`. The table always goes row by row.

    >>> csi = st.load("paper")
    >>> st.export_design("surface.csv", st.solve(csi).design, csi.surface_shape)
    """
    path, design = Path(path), checked_cpu_copy(design)
    check_writable(path, EXPORT_SUFFIXES)
    shape = checked_surface_shape(surface_shape, design.num_elements) or (1, design.num_elements)
    checked_element_order(element_order, surface_shape)
    design = row_by_row(design, shape, element_order)
    if path.suffix.lower() == ".csv":
        write_text(path, _controller_table(design, shape[1]))
        return
    check_picture_has_one_case(path, design.batch_shape)
    # matplotlib takes a second to import.
    from starris_torch.files.pictures import save_figure, surface_figure

    save_figure(path, surface_figure(design[0] if design.batch_shape else design, shape))


def row_by_row(design: Design, shape: tuple[int, int] | None, element_order: str) -> Design:
    """Return the design with its elements numbered row by row, as tables and pictures have them."""
    if shape is None or element_order == "rows":
        return design
    order = torch.arange(design.num_elements).view(shape[::-1]).T.flatten()
    return design.replace(amplitude=design.amplitude[..., order], phase=design.phase[..., order])


def check_picture_has_one_case(path: Path, batch_shape: tuple[int, ...]) -> None:
    """Raise InputError if `path` is a picture, and the batch has more than one case."""
    if path.suffix.lower() != ".csv" and batch_shape > (1,):
        raise InputError(
            f"{path}: a picture shows one case, but there are {batch_shape[0]}; export a .csv, "
            "or pick a case with `starris export --case`"
        )


def _controller_table(design: Design, columns: int) -> str:
    """Return CSV text with one line for each side of each element of each case."""
    amplitudes = design.amplitude.reshape(-1, 2, design.num_elements)
    phases = wrap_phase(design.phase).reshape_as(amplitudes)
    codes = space_of(design).phase_code(phases).tolist()
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    header = ("row", "column", "side", "amplitude", "phase", "phase_code", "case", versions.KEY)
    table.writerow(header)
    cases = zip(amplitudes.tolist(), phases.tolist(), strict=True)
    for case, (amplitude, phase) in enumerate(cases):
        for element in range(design.num_elements):
            for side, letter in enumerate(SIDES):
                code = codes[case][side][element] if design.phase_bits else ""
                setting = (amplitude[side][element], phase[side][element], code)
                table.writerow((*divmod(element, columns), letter, *setting, case, versions.FIRST))
    return text.getvalue()
