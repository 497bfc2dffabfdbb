"""The format version that every written file carries. A file that a user made needs none.

A file carries the lowest version that holds all of it. Readers ignore variables that
they do not know, so only a higher version keeps an earlier release from misreading a new file.
Configs refuse unknown keys by themselves, and stay at the first version, as tables of results do.
"""

from collections.abc import Iterable
from typing import Any

from starris_torch import names
from starris_torch.errors import InputError

KEY = "format_version"
FIRST = 1
# The keywords of names.py, the names in its tables and the kinds of network that each released
# version added.
_ADDED_BY_VERSION = (
    {"sinr", "paper", "exact", "protocol", "es", "ms", "ts", "coupled", "phase_bits"}
    | {"objective", "sum", "min", "proportional", "weights", "optimize_power"},
    {"sampled", "own rate", "precoder", "draws", "phase_noise_deg", "uplink", "mr", "zf", "rzf"}
    | {"size_free", "own"},
)


def version_for(words: Iterable[str]) -> int:
    """Return the lowest version that has all these keywords and names.

    A word that no release has belongs to the next version.
    """
    unknown = set(words)
    for version, added in enumerate(_ADDED_BY_VERSION, FIRST):
        if not (unknown := unknown - added):
            return version
    return len(_ADDED_BY_VERSION) + 1


LATEST = version_for(names.all_keywords().union(*names.TABLES.values()))


def check_version(version: Any, latest: int = LATEST) -> None:
    """Raise InputError if a file has a version that this release cannot read. None passes."""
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
