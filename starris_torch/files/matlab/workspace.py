"""What every reader makes of a file: its wanted variables, and the structs that hold more."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Union

import numpy as np
import scipy.sparse

from starris_torch import limits
from starris_torch.errors import InputError

# Structs are searched for variables this many levels down. Cells may nest as deep.
DEPTH = 6


class Structs(NamedTuple):
    """A struct, or an array of them."""

    elements: list["Scope"]


# A variable that cannot be read holds the reason, which matters only if it is used.
Node = Union[np.ndarray, Structs, InputError]  # noqa: UP007
Scope = dict[str, Node]


def other_format(finding: str) -> InputError:
    return InputError(
        f"{finding}, which cannot be read here; load it in Octave or MATLAB, and write it with "
        "save -v7"
    )


def unreadable(name: str) -> InputError:
    return InputError(
        f"{name} is a MATLAB object (a string, table or the like), which only MATLAB can read; "
        "save it as numbers, char or cellstr, such as 'ttrr' in single quotes"
    )


def too_large(name: str, shape: Sequence[int]) -> InputError | None:
    if min(shape, default=0) < 0:
        raise ValueError(f"{name} has a negative size")
    try:
        limits.check_stored(name, shape)
        limits.check_array(name, max(shape, default=0))
    except InputError as error:
        return error
    return None


def put(scope: Scope, name: str, node: Node | None) -> None:
    if node is not None:
        repeated = InputError(f"the variable {name} is repeated; keep one of the two")
        scope[name] = repeated if name in scope else node


def from_cells(name: str, cells: Sequence[Node | None], shape: Sequence[int]) -> Node | None:
    """`cells` go down the columns. The cell array's own axes lead; cells of structs are cases."""
    if cells and all(isinstance(cell, Structs) for cell in cells):
        return Structs([s for cell in cells if isinstance(cell, Structs) for s in cell.elements])
    for cell in cells:
        if not isinstance(cell, np.ndarray):
            return cell if not isinstance(cell, Structs) else unreadable(name)
    arrays = [cell for cell in cells if isinstance(cell, np.ndarray)]
    if not arrays:
        return np.empty(0)
    if not are_alike(arrays):
        return InputError(f"{name} is a cell array whose cells differ in size or kind")
    axes = [size for size in shape if size != 1] or [1]
    if error := too_large(name, (len(arrays) * arrays[0].size,)):
        return error
    order = np.arange(math.prod(axes)).reshape(axes, order="F")
    return np.stack([arrays[index] for index in order.flat]).reshape(*axes, *arrays[0].shape)


def are_alike(arrays: Sequence[np.ndarray]) -> bool:
    return len({(array.shape, array.dtype.kind == "U") for array in arrays}) == 1


def from_letters(letters: np.ndarray) -> np.ndarray:
    """One string for each row of a char array, whose entries are UTF-16 units or code points."""
    rows = np.atleast_2d(letters).swapaxes(1, -1)
    rows = rows.reshape(-1, rows.shape[-1]) if rows.size else rows.reshape(0, 0)
    return np.array(
        [row.astype("<u4").tobytes().decode("utf-32-le", "replace") for row in rows], str
    )


def from_columns(
    values: np.ndarray, rows: np.ndarray, starts: np.ndarray, shape: Sequence[int]
) -> np.ndarray:
    """A full matrix from compressed sparse columns."""
    count = int(starts[-1])
    parts = (values[:count], rows[:count].astype(np.int64), starts.astype(np.int64))
    sparse = scipy.sparse.csc_array(parts, shape=tuple(shape))
    sparse.check_format()
    return np.asarray(sparse.toarray())
