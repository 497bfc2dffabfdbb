"""The format version that every written file carries. A file that a user made needs none."""

from typing import Any

from starris_torch.errors import InputError

KEY = "format_version"
CURRENT = 1


def check_version(version: Any) -> None:
    if version is None:
        return
    try:
        number = float(version)
    except (TypeError, ValueError):
        number = 0
    if not number >= 1 or number % 1:
        raise InputError(f"{KEY} is {version!r}, but must be a whole number from 1")
    if number > CURRENT:
        raise InputError(
            f"{KEY} is {number:g}, but this release reads up to {CURRENT}; upgrade starris-torch"
        )
