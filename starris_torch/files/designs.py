"""Design files."""

from os import PathLike
from pathlib import Path
from typing import Any

import torch

from starris_torch.channel import layout
from starris_torch.channel.checks import PRINTING
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, error_prefix, note
from starris_torch.files import arrays, versions
from starris_torch.surface.coefficients import TURN, wrapped
from starris_torch.surface.design import Design, constraint_of, re_im_of
from starris_torch.surface.shares import normalized_shares, served_together
from starris_torch.tensors import as_numbers

_SHARES = ("power_share", "time_share")
_TEXTS = {"protocol": "'es'", "made_for": "'paper'", "precoder": "'rzf'"}
_WHOLE_NUMBERS = ("coupled", "phase_bits", "uplink")
_VARIABLES = (
    "amplitude",
    "phase",
    "batch_size",
    "phase_noise_deg",
    *_TEXTS,
    *_WHOLE_NUMBERS,
    *_SHARES,
)


def save_design(path: str | PathLike[str], design: Design) -> None:
    """Write a .npz or .mat design file, which gives the same SE when it is read back.

    >>> st.save_design("design.mat", st.solve(st.load("paper")).design)
    """
    design = feasible_on_cpu(design)
    first: dict[str, Any] = {
        "amplitude": design.amplitude,
        "phase": wrapped(design.phase),
        "protocol": design.protocol,
        "made_for": design.made_for,
        "coupled": int(design.coupled) or None,
        "phase_bits": design.phase_bits,
        "batch_size": design.batch_shape[0] if design.batch_shape else None,
    } | {name: getattr(design, name) for name in _SHARES}
    later = {
        "uplink": int(design.uplink) or None,
        "precoder": design.precoder,
        "phase_noise_deg": design.phase_noise_deg,
    }
    content = {name: value for name, value in (first | later).items() if value is not None}
    arrays.write_arrays(Path(path), content, 2 if content.keys() & later.keys() else versions.FIRST)


def feasible_on_cpu(design: Design) -> Design:
    if not isinstance(design, Design):
        raise InputError(f"a Design is needed, not {type(design).__name__}; a solution has .design")
    design = design.detach().to("cpu", torch.float64)
    design.check()
    return design


def load_design(path: str | PathLike[str], csi: StatisticalCSI | None = None) -> Design:
    """Read a design file and check that it is feasible, and that it fits `csi` if given.

    >>> st.save_design("design.npz", st.solve(st.load("paper")).design)
    >>> st.load_design("design.npz").made_for
    'paper'
    """
    with error_prefix(path):
        stored = arrays.without_empty(arrays.read_arrays(Path(path), _VARIABLES))
        missing = [name for name in ("amplitude", "phase") if name not in stored]
        if missing:
            raise InputError(f"a design file needs {' and '.join(missing)}, which this one lacks")
        design = Design(**_arrays(stored, csi), **_options(stored))
        if design.phase.abs().max() > 4 * TURN:
            raise InputError(
                f"phase reaches {design.phase.abs().max():.4g} (degrees?); give it in radians"
            )
        try:
            design.check(csi)
        except InputError:
            design = _without_rounding(design, csi)
            design.check(csi)
        return design


def _without_rounding(design: Design, csi: StatisticalCSI | None) -> Design:
    """The nearest feasible design, if printing a few digits explains the distance to it."""
    constraint, re_im = constraint_of(design), re_im_of(design)
    nearest = constraint.project(re_im)
    amplitude, phase = constraint.polar(nearest)
    mended, distance = (
        {"amplitude": amplitude, "phase": phase},
        float((nearest - re_im).abs().max()),
    )
    for name in _SHARES:
        shares = getattr(design, name)
        if shares is None or (name == "power_share" and design.uplink):
            continue
        groups = shares.new_ones(shares.shape[-1], shares.shape[-1])
        if name == "power_share" and design.protocol == "ts":
            if csi is None or csi.num_users != shares.shape[-1]:
                continue
            groups = served_together(csi.side, "ts")
        mended[name] = normalized_shares(shares.clamp_min(0), groups)
        distance = max(distance, float((mended[name] - shares).abs().max()))
    if not 1e-9 < distance <= PRINTING or design.amplitude.min() < 0:
        return design
    note(
        f"amplitude, phase or the shares are off a feasible design by {distance:.1g}; that was "
        "taken for rounding to a few digits and removed. Save them in full precision to avoid this"
    )
    return design.replace(**mended)


def _arrays(stored: arrays.Arrays, csi: StatisticalCSI | None) -> dict[str, Any]:
    elements, users = (None, None) if csi is None else (csi.num_elements, csi.num_users)
    shapes = {
        "amplitude": (2, elements),
        "phase": (2, elements),
        "power_share": (users,),
        "time_share": (2,),
    }
    choices = {
        name: layout.readings(name, as_numbers(name, stored[name]), shape)
        for name, shape in shapes.items()
        if name in stored
    }
    values = {name: readings[0].array for name, readings in layout.settled(choices).items()}
    batch = {v.shape[0] for name, v in values.items() if v.ndim > len(shapes[name])}
    if not batch and (cases := arrays.stated_cases(stored)):
        batch = {cases}
    return {
        name: value.expand(*batch, *value.shape[-len(shapes[name]) :]).contiguous()
        for name, value in values.items()
    }


def _options(stored: arrays.Arrays) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name, example in _TEXTS.items():
        if name in stored:
            joint = " " if name == "made_for" else ""
            options[name] = joint.join(arrays.text_of(name, stored[name], example))
    for name in (*_WHOLE_NUMBERS, "phase_noise_deg"):
        if name in stored:
            number, whole = as_numbers(name, stored[name]), name in _WHOLE_NUMBERS
            if number.numel() != 1 or (whole and number % 1 != 0):
                raise InputError(f"{name} must be one {'whole ' * whole}number")
            options[name] = int(number) if whole else float(number)
    return options
