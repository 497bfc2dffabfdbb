"""The largest problem sizes that the library accepts.

Each check takes only sizes, so it can raise an InputError before the memory is allocated.
"""

import math
from collections.abc import Sequence

from starris_torch.errors import InputError

ANTENNAS = 2048
USERS = 256
GRID_ELEMENTS = 512 * 512  # the elements of any surface
DENSE_ELEMENTS = 4096  # the rows of a correlation that is stored as a full matrix
EXACT_ELEMENTS = 2048  # the elements for the exact form and for draws, unless the rank is low
LOW_RANK = 512  # the largest rank that is searched for in a full matrix
DRAWS = 2**30
PER_USER_ENTRIES = 2**24  # the entries of one matrix for each user, summed over the users
ARRAY_ENTRIES = 2**27  # the entries of any one array
STARTS = 1024
PHASE_BITS = 8
STATES = 1024  # of a measured element
APERTURE = 128  # in wavelengths, of a surface whose coverage or pattern is computed
MAP_POINTS = 1000  # along each edge of a coverage map
SEED = 2**63 - 1
_FULL_MATRICES = ("r_bs", "r_ris", "r_bs_users", "r_ris_users")


def _at_most(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise InputError(f"{what} is {size:,}, past the limit of {limit:,}; {remedy}")


def check_system(antennas: int, elements: int, users: int) -> None:
    """Check the numbers of base station antennas, surface elements and users."""
    _at_most("the number of antennas (R_bs, bs.antennas)", antennas, ANTENNAS, "use fewer")
    _at_most("the number of users (side, users.transmit + reflect)", users, USERS, "use fewer")
    what = "the number of elements (surface.rows × surface.columns)"
    _at_most(what, elements, GRID_ELEMENTS, "use a smaller surface")


def check_dense(name: str, size: int) -> None:
    """Check a correlation that is stored as a full size × size matrix."""
    remedy = "larger surfaces need rays, a physical scenario, or a config's regular grid"
    _at_most(f"the side of {name} as a full matrix", size, DENSE_ELEMENTS, remedy)


def check_per_user(name: str, users: int, size: int) -> None:
    """Check an array that holds a size × size matrix for each user."""
    what = f"the size of {name} ({users} × {size} × {size})"
    _at_most(what, users * size * size, PER_USER_ENTRIES, "use fewer users or a smaller array")


def check_full_rank(elements: int, purpose: str = "the exact form") -> None:
    """Check the number of elements for a computation with full-rank N×N matrices."""
    remedy = (
        f"name the rate paper, or use a smaller surface or correlations of rank up to {LOW_RANK}"
    )
    _at_most(f"the number of elements for {purpose} at full rank", elements, EXACT_ELEMENTS, remedy)


def check_full_matrices(elements: int) -> None:
    """Check the number of elements for a rate's plain formula, which builds N×N matrices."""
    remedy = "use a smaller surface, or do without `plain` and a gradient to the correlations"
    _at_most("the number of elements for a rate's plain formula", elements, EXACT_ELEMENTS, remedy)


def check_starts(starts: int, elements: int) -> None:
    """Check the memory that a search needs for all starting points of one case."""
    check_array("one case's starts", 16 * starts * elements)


def check_states(states: int) -> None:
    _at_most("the number of an element's states", states, STATES, "keep fewer, or fit a function")


def check_aperture(wavelengths: float) -> None:
    what = "for coverage and patterns, the surface's diagonal in wavelengths"
    _at_most(what, math.ceil(wavelengths), APERTURE, "use a smaller surface")


def check_factors(name: str, users: int, elements: int, rank: int) -> None:
    """Check an array that holds an elements × rank factor for each user."""
    what = f"the size of the factors of {name} ({users} × {elements} × {rank})"
    remedy = "use fewer users, paths or elements"
    _at_most(what, users * elements * rank, 2 * PER_USER_ENTRIES, remedy)


def check_array(name: str, entries: int) -> None:
    _at_most(f"the number of entries in {name}", entries, ARRAY_ENTRIES, "use fewer cases at once")


def check_stored(name: str, shape: Sequence[int]) -> None:
    """Check a variable by its name and shape, which a file's header gives before it is read."""
    sizes = sorted(shape)
    if name.lower() in _FULL_MATRICES and len(sizes) > 1:
        check_dense(name, sizes[-2])
    check_array(name, math.prod(sizes))
