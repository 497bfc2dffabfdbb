"""MATLAB files, v5 to v7.3, as plain arrays in MATLAB's own axis order.

Text becomes an array of strings, a cell array the stack of its cells, and a sparse matrix a full
one. The variables may lie at the top of the file or inside one struct.
"""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from starris_torch import limits
from starris_torch.errors import InputError

Found = list[tuple[str, np.ndarray]]


def read_mat(path: Path, names: Collection[str]) -> Found:
    """The variables whose lower-case names are in `names`."""
    return _read_hdf5(path, names) if h5py.is_hdf5(path) else _read_v5(path, names)


def write_mat(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    """Write v5, which MATLAB, Octave and SciPy all read. Whole numbers become doubles."""
    plain = {name: a.astype(float) if a.dtype.kind in "iu" else a for name, a in arrays.items()}
    scipy.io.savemat(file, plain, oned_as="row")


def _gathered(
    top: Mapping[str, Any],
    structs: Mapping[str, Mapping[str, Any]],
    names: Collection[str],
    convert: Callable[[str, Any], np.ndarray],
) -> Found:
    """Convert the wanted variables of whichever scope, the top or one struct, has the most."""
    scopes = {"the top level": top, **structs}
    counts = {where: sum(key.lower() in names for key in scope) for where, scope in scopes.items()}
    best = [where for where, count in counts.items() if count == max(counts.values())]
    if len(best) > 1 and counts[best[0]]:
        raise InputError(f"{' and '.join(best)} each hold the variables; save only one of them")
    scope = scopes[best[0]]
    chosen = {key: scope[key] for key in scope if key.lower() in names}
    if scope is not top:
        lowered = {key.lower() for key in chosen}
        chosen |= {key: top[key] for key in top if key.lower() in set(names) - lowered}
    return [(key, convert(key, value)) for key, value in chosen.items()]


def _stacked_cells(name: str, cells: Sequence[np.ndarray]) -> np.ndarray:
    if (
        len({cell.shape for cell in cells}) > 1
        or len({cell.dtype.kind == "U" for cell in cells}) > 1
    ):
        raise InputError(f"{name} is a cell array whose cells differ in size or kind")
    limits.check_array(name, sum(cell.size for cell in cells))
    return np.stack(cells) if cells else np.empty(0)


def _unreadable(name: str) -> InputError:
    return InputError(
        f"{name} is a MATLAB object (a string, table or the like), which only MATLAB can read; "
        "save it as numbers, char or cellstr"
    )


def _read_v5(path: Path, names: Collection[str]) -> Found:
    try:
        listing = scipy.io.whosmat(path, appendmat=False)
    except TypeError:
        # SciPy cannot list a file that holds an object, such as a string or a table.
        listing = []
    for name, shape, _ in listing:
        if name.lower() in names:
            limits.check_stored(name, shape)
            if [other for other, _, _ in listing].count(name) > 1:
                raise InputError(f"the variable {name} is repeated; keep one of the two")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        top = scipy.io.loadmat(path, appendmat=False)
    structs = {}
    for name, value in list(top.items()):
        if isinstance(value, scipy.io.matlab.MatlabOpaque):
            # SciPy files an object under "None", and keeps its real name in the first field.
            stated = value.flat[0][0]
            top[stated.decode() if isinstance(stated, bytes) and stated else name] = value
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            structs[name] = {field: value[field].flat[0] for field in value.dtype.names}
    return _gathered(top, structs, names, _from_v5)


def _from_v5(name: str, value: Any) -> np.ndarray:
    limits.check_stored(name, value.shape)
    if scipy.sparse.issparse(value):
        return np.asarray(value.toarray())
    if value.dtype.names:
        raise _unreadable(name)
    if value.dtype.hasobject:
        return _stacked_cells(name, [_from_v5(name, cell) for cell in value.flatten(order="F")])
    return np.asarray(value)


def _read_hdf5(path: Path, names: Collection[str]) -> Found:
    with h5py.File(path, "r") as file:
        top = _members(file)
        structs = {
            name: _members(node)
            for name, node in top.items()
            if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs
        }
        return _gathered(top, structs, names, _from_hdf5)


def _members(group: h5py.Group) -> dict[str, Any]:
    """A group's own members: not MATLAB's bookkeeping, and no link into another file."""
    return {
        name: group[name]
        for name in group
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
    }


def _from_hdf5(name: str, node: Any) -> np.ndarray:
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        limits.check_stored(name, shape)
        if "data" not in node:
            return np.zeros(shape)
        parts = (_as_complex(node["data"][()]), node["ir"][()], node["jc"][()])
        sparse = scipy.sparse.csc_array(parts, shape=shape)
        sparse.check_format()
        return np.asarray(sparse.toarray())
    if isinstance(node, h5py.Group) or "MATLAB_object_decode" in node.attrs or kind == "string":
        raise _unreadable(name)
    if node.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    limits.check_stored(name, node.shape)
    # HDF5 holds MATLAB's axes in reverse. Left so, a Hermitian matrix would read as its conjugate.
    values = np.asarray(node[()]).T
    if h5py.check_ref_dtype(node.dtype):
        cells = [_from_hdf5(name, node.file[cell]) for cell in values.flatten(order="F")]
        return _stacked_cells(name, cells)
    if kind == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
    return _as_complex(values)


def _as_complex(values: np.ndarray) -> np.ndarray:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
