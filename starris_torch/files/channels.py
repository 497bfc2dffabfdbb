"""Reads the files that hold G, q and d: samples if they have pilot variables, else known channels.

A file may be a whole workspace, so it can hold unrelated variables with names much like these.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from starris_torch.channel import known, link_layouts
from starris_torch.channel.fields import CHANNELS, FIELDS, SCALARS
from starris_torch.channel.samples import fitted_statistics
from starris_torch.channel.statistics import StatisticalCSI, content_of
from starris_torch.errors import InputError, listed, note
from starris_torch.files import migrate
from starris_torch.files.arrays import Arrays, read_arrays, stored_batch_size, without_empty

_PILOT_VARIABLES = {*SCALARS, "pilot_index"} - {*known.POWERS}
_BESIDE_SAMPLES = ("side", *(name for name in SCALARS if FIELDS[name].required))
_NAME_OF_DIRECT = re.compile(r"h_?d|.*direct", re.IGNORECASE)
_NAME_OF_CASCADE = re.compile(r"(?!gain).*casc", re.IGNORECASE)


def read_channels(path: Path, stored: Arrays) -> Arrays | None:
    """Return G, q and any d; None if the file has neither G nor q. `stored` is the rest of it."""
    shapes = stored.shapes
    try:
        channels = without_empty(read_arrays(path, CHANNELS))
    except InputError as error:
        if "d" in shapes:
            raise
        channels = without_empty(read_arrays(path, ("G", "q")))
        note(f"D was not taken as d: {error}")
    if "q" not in channels:
        if "G" in channels and (shapes.get("H") or shapes.get("h")):
            raise InputError(
                "H and G look like channels in downlink form, whose G is not ours; save G as H "
                "with its first two axes exchanged, the users' rows of the old G as q, and D as d, "
                "all without a conjugate"
            )
        for name, shape in (shapes if stored and not _statistics_in(stored) else {}).items():
            if shape and (len(shape) == 4 or _NAME_OF_CASCADE.match(name)):
                raise link_layouts.cascaded_error(f"{name} has shape {shape}, and there is no q")
    return channels if {"G", "q"} & channels.keys() else None


def from_channels(
    stored: Arrays, channels: Arrays, read_labels: Callable[[], dict[str, Any]]
) -> StatisticalCSI:
    """Build samples or known channels. `read_labels` gives the sides and the other labels."""
    if unused := _statistics_in(stored):
        raise InputError(
            f"{', '.join(unused)} cannot stand beside G and q, which hold the gains "
            "and the lines of sight; keep one or the other"
        )
    given = {name: channels[name] for name in CHANNELS if name in channels}
    link_layouts.check_not_cascaded({name: array.shape for name, array in given.items()})
    is_samples = bool(_PILOT_VARIABLES & stored.keys())
    needed = ("G", *_BESIDE_SAMPLES) if is_samples else known.REQUIRED
    if missing := [name for name in needed if name not in {**stored, **given}]:
        kind = "samples" if is_samples else "known channels"
        hint = "; known channels have no pilot variables at all" * is_samples
        raise InputError(f"a file of {kind} needs {', '.join(missing)}, which this one lacks{hint}")
    labels = read_labels()
    if "d" in given and (reason := _why_unrelated(given, len(labels["side"]), stored, is_samples)):
        del given["d"]
        note(f"{reason}, so it was not taken as d, and the direct links are blocked")
    is_documented = migrate.KEY in stored or not (is_samples or channels.struct_cases is None)
    csi = (_from_samples if is_samples else _from_known)(stored, given, labels, is_documented)
    if "d" not in given:
        _note_unread_direct(stored, channels, csi)
    return csi


def _statistics_in(stored: Arrays) -> list[str]:
    """Return the file's correlations, gains and lines of sight, by name."""
    return [name for name in FIELDS if name in stored and name not in SCALARS]


def _why_unrelated(
    given: dict[str, np.ndarray], users: int, stored: Arrays, is_samples: bool
) -> str | None:
    """Say why the file's d or D is no direct link; None if it may be one."""
    d, name = given["d"], "d" if "d" in stored.shapes else "D"
    if d.dtype.kind not in "biufc":
        return "D is not numeric" if name == "D" else None
    shapes = {key: array.shape for key, array in given.items()}
    fitting = link_layouts.readings(shapes, users)
    del shapes["d"]
    if not fitting and name == "D" and link_layouts.readings(shapes, users):
        return f"D has shape {d.shape}, which does not fit G and q"
    is_fixed = fitting and not any("S" in reading.letters["d"] for reading in fitting)
    is_real = d.dtype.kind != "c" and given["G"].dtype.kind == "c"
    if is_fixed and is_real and abs(d).max() >= 0.1 and (is_samples or name == "D"):
        return f"{name} is real, fixed and large, as a distance is and a complex channel is not"
    return None


def _from_known(
    stored: Arrays, given: dict[str, Any], labels: dict[str, Any], is_documented: bool
) -> StatisticalCSI:
    del labels["pilot_index"]
    shapes, users = {name: array.shape for name, array in given.items()}, len(labels["side"])
    if not is_documented and known.shape_fault(shapes, users) is None:
        fitting = known.case_readings(shapes, users, labels["surface_shape"])
        usual = [reading for reading in fitting if reading.is_usual]
        if len(usual) > 1 and any(len(shape) == 3 for shape in shapes.values()):
            text = link_layouts.how_it_was_read(usual[0], usual[1], "cases")
            note(f"{text}, or add format_version = 4 to the file")
    powers: dict[str, Any] = {
        name: stored[name].squeeze() for name in known.POWERS if name in stored
    }
    if (cases := stored_batch_size(stored)) and given["G"].ndim <= 2:
        powers["noise_power_w"] = np.broadcast_to(powers["noise_power_w"], cases)
    return known.known_channels(**given, **powers, **labels)


def _from_samples(
    stored: Arrays, given: dict[str, Any], labels: dict[str, Any], is_documented: bool
) -> StatisticalCSI:
    link = {name: stored[name].squeeze() for name in SCALARS if name in stored}
    if several := [name for name, value in link.items() if value.ndim]:
        raise InputError(f"a file of samples is one case, so {several[0]} must be one number")
    side = labels.pop("side")
    return fitted_statistics(given, side, link | labels, is_documented)


def _note_unread_direct(stored: Arrays, channels: Arrays, csi: StatisticalCSI) -> None:
    """Give a note for each unused variable that has the shape of d, in any order of its axes."""
    samples, used = content_of(csi).samples, {name.lower() for name in (*stored, *channels)}
    used.add("user_positions_m")
    count = csi.num_cases if samples is None else len(samples.G)
    one = [csi.num_users, csi.num_antennas]

    def long_axes(shape: Any) -> list[int]:
        return sorted(size for size in shape if size != 1)

    fitting = (long_axes(one), long_axes([count, *one]))

    def fits(name: str, axes: list[int]) -> bool:
        # Any workspace has scalars, so those need a fitting name too. So does one user's link.
        if _NAME_OF_DIRECT.match(name):
            return axes in (*fitting, long_axes([count, csi.num_antennas]))
        return bool(axes) and axes in fitting

    unused = {k: x for k, x in stored.shapes.items() if x is not None and k.lower() not in used}
    found = [name for name, shape in unused.items() if fits(name, long_axes(shape))]
    if found:
        note(
            f"the file has no d, so the direct links are blocked; {listed(found)} has the shape "
            "of d, but was not read. If it is the direct link, name it d"
        )
