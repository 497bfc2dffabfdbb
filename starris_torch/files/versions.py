"""The format version that every written file carries. A file that a user made needs none.

A file is stamped with the lowest version that holds all of it. Readers pass over variables that
they do not know, so a higher stamp is what keeps an earlier release from misreading a new file.
Configs refuse unknown keys by themselves, and stay at the first version, as tables do.
"""

from typing import Any

from starris_torch.errors import InputError

KEY = "format_version"
FIRST, LATEST = 1, 2


def check_version(version: Any, latest: int = LATEST) -> None:
    if version is None:
        return
    try:
        number = float(version)
    except (TypeError, ValueError):
        number = 0
    if not number >= 1 or number % 1:
        raise InputError(f"{KEY} is {version!r}, but must be a whole number from 1")
    if number > latest:
        raise InputError(
            f"{KEY} is {number:g}, but this release reads up to {latest}; upgrade starris-torch"
        )
