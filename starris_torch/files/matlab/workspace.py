"""The form in which the MATLAB readers return a file, and the conversions that they share."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Union

import numpy as np
import scipy.sparse

from starris_torch import limits
from starris_torch.errors import InputError

# Structs and cell arrays are searched for variables down to this level of nesting.
MAX_DEPTH = 6


class Structs(NamedTuple):
    """A struct array, with the fields of each element. A single struct has one element."""

    elements: list["Scope"]


class Skipped(NamedTuple):
    """A numeric array that is not wanted, of which only the shape was read."""

    shape: tuple[int, ...]


# A variable that cannot be read is kept as its error, which is raised only if the variable is used.
Node = Union[np.ndarray, Structs, InputError, Skipped]  # noqa: UP007
# The variables of the top level, or the fields of a struct. One of which nothing was read is None.
Scope = dict[str, Node | None]


def unsupported_format(finding: str) -> InputError:
    """Return the error for a format that is recognised but not read. `finding` says which it is."""
    return InputError(
        f"{finding}, which cannot be read here; load it in Octave or MATLAB, and write it with "
        "save -v7"
    )


def unreadable_object(name: str) -> InputError:
    """Return the error for a variable of a MATLAB class, such as `string` or `table`."""
    return InputError(
        f"{name} is a MATLAB object (a string, table or the like), which only MATLAB can read; "
        "save it as numbers, char or cellstr, such as 'ttrr' in single quotes"
    )


def size_error(name: str, shape: Sequence[int]) -> InputError | None:
    """Return the error for an array whose shape exceeds the limits, or None if it fits."""
    if min(shape, default=0) < 0:
        raise ValueError(f"{name} has a negative size")
    try:
        limits.check_stored(name, shape)
        limits.check_array(name, max(shape, default=0))
    except InputError as error:
        return error
    return None


def is_loaded(node: Node | None) -> bool:
    return node is not None and not isinstance(node, Skipped)


def put(scope: Scope, name: str, node: Node | None) -> None:
    """Add a variable to `scope`. A name that is loaded twice holds an error in place of a value."""
    if not is_loaded(scope.get(name)):
        scope[name] = node
    elif is_loaded(node):
        scope[name] = InputError(f"the variable {name} is repeated; keep one of the two")


def from_cells(name: str, cells: Sequence[Node | None], shape: Sequence[int]) -> Node | None:
    """Stack the cells of a cell array, which `cells` lists in column-major order.

    The cell array's own axes come first, without those of length 1. Cells that are all structs
    become a struct array. A cell that was not loaded, or that is an error, becomes the result.
    """
    if cells and all(isinstance(cell, Structs) for cell in cells):
        return Structs([s for cell in cells if isinstance(cell, Structs) for s in cell.elements])
    for cell in cells:
        if isinstance(cell, Skipped):
            return Skipped((*shape, *cell.shape))
        if not isinstance(cell, np.ndarray):
            return cell if not isinstance(cell, Structs) else unreadable_object(name)
    arrays = [cell for cell in cells if isinstance(cell, np.ndarray)]
    if not arrays:
        return np.empty(0)
    if not can_stack(arrays):
        return InputError(f"{name} is a cell array whose cells differ in size or kind")
    axes = [size for size in shape if size != 1] or [1]
    if error := size_error(name, (len(arrays) * arrays[0].size,)):
        return error
    order = np.arange(math.prod(axes)).reshape(axes, order="F")
    return np.stack([arrays[index] for index in order.flat]).reshape(*axes, *arrays[0].shape)


def can_stack(arrays: Sequence[np.ndarray]) -> bool:
    """Return whether the arrays have one shape, and are either all text or all numbers."""
    return len({(array.shape, array.dtype.kind == "U") for array in arrays}) == 1


def from_chars(chars: np.ndarray) -> np.ndarray:
    """Return one string for each row of a char array of UTF-16 units or code points."""
    rows = np.atleast_2d(chars).swapaxes(1, -1)
    rows = rows.reshape(-1, rows.shape[-1]) if rows.size else rows.reshape(0, 0)
    texts = [row.astype("<u4").tobytes().decode("utf-32-le", "replace") for row in rows]
    return np.array(texts, str)


def from_sparse(
    values: np.ndarray, rows: np.ndarray, starts: np.ndarray, shape: Sequence[int]
) -> np.ndarray:
    """Return the full matrix of compressed sparse columns, where `starts` indexes each column."""
    count = int(starts[-1])
    parts = (values[:count], rows[:count].astype(np.int64), starts.astype(np.int64))
    sparse = scipy.sparse.csc_array(parts, shape=tuple(shape))
    sparse.check_format()
    return np.asarray(sparse.toarray())
