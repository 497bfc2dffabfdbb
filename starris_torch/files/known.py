"""Finds the axes of known channels in a file. MATLAB code often has the cases on the last one."""

from contextlib import suppress
from typing import Any

import numpy as np

from starris_torch.channel.known import check_shapes
from starris_torch.errors import InputError, note


def with_cases_first(
    channels: dict[str, np.ndarray], users: int, is_documented: bool
) -> dict[str, Any]:
    """Return G, q and any d with their cases, if they have several, on the first axis.

    If both orders fit, the cases are taken to be first already. That gets a note, unless the file
    says that it has the layout which `is_documented`.
    """
    first = {name: np.atleast_2d(array) for name, array in channels.items()}
    last = {name: np.moveaxis(x, -1, 0) if x.ndim == 3 else x for name, x in first.items()}
    first = _with_antenna_axis(first, users)
    fit_of_first, fit_of_last = _fit(first, users), _fit(last, users)
    if is_documented or fit_of_first > fit_of_last:
        return first
    if fit_of_last > fit_of_first:
        return last
    if all(fit_of_first) and any(array.ndim == 3 and array.size > 1 for array in first.values()):
        note(
            "the axes of G and q are ambiguous; the cases were taken to be on the first. If they "
            "are on the last, move them to the first; if not, add format_version = 3 to the file"
        )
    return first


def _with_antenna_axis(channels: dict[str, np.ndarray], users: int) -> dict[str, np.ndarray]:
    """Give d its last axis back if there is one antenna, since MATLAB drops such an axis."""
    d = channels.get("d")
    if d is None or channels["G"].shape[-2] != 1 or d.ndim != 2 or d.shape[1] != users:
        return channels
    return channels | {"d": d[..., None] if len(d) > 1 else d.T}


def _fit(channels: dict[str, np.ndarray], users: int) -> tuple[bool, bool]:
    """Return whether the matrices' shapes agree, and whether their numbers of cases do too."""
    with suppress(InputError):
        check_shapes({name: array.shape for name, array in channels.items()}, users)
        return True, len({len(array) for array in channels.values() if array.ndim == 3}) <= 1
    return False, False
