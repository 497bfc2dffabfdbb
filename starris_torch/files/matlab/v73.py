"""MAT-files of version 7.3, which are HDF5 files with MATLAB's classes as attributes."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from starris_torch.files.matlab import workspace
from starris_torch.files.matlab.workspace import DEPTH, Node, Scope, Structs


def read(path: Path, names: Collection[str]) -> Scope:
    with h5py.File(path, "r") as file:
        members = _members(file)
        if any("OCTAVE_NEW_FORMAT" in node.attrs for node in members.values()):
            raise workspace.other_format("is in Octave's own HDF5 format (save -hdf5)")
        return _scope(members, names, 0)


def _members(group: h5py.Group) -> dict[str, Any]:
    """A group's own members: not MATLAB's bookkeeping, and no link into another file."""
    return {
        name: group[name]
        for name in group
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
    }


def _scope(members: dict[str, Any], names: Collection[str], depth: int) -> Scope:
    scope: Scope = {}
    for name, node in members.items():
        workspace.put(scope, name, _node(name, node, names, depth))
    return scope


def _node(name: str, node: Any, names: Collection[str], depth: int) -> Node | None:
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    is_object = "MATLAB_object_decode" in node.attrs or kind == "string"
    is_sparse, is_wanted = "MATLAB_sparse" in node.attrs, name.lower() in names
    if depth > DEPTH:
        return None
    if is_object:
        return workspace.unreadable(name) if is_wanted else None
    if isinstance(node, h5py.Group) and not is_sparse:
        return _structs(_members(node), names, depth + 1)
    if not is_sparse and h5py.check_ref_dtype(node.dtype):
        return _cells(name, node, names, depth + 1)
    if not is_wanted:
        return None
    if is_sparse:
        return _sparse(name, node)
    if node.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    if error := workspace.too_large(name, node.shape):
        return error
    values = _values(node)
    return workspace.from_letters(values) if kind == "char" else values


def _structs(fields: dict[str, Any], names: Collection[str], depth: int) -> Structs:
    """In an array of structs, each field is a table of references that has no class."""
    is_array = fields and all(
        isinstance(node, h5py.Dataset)
        and h5py.check_ref_dtype(node.dtype)
        and "MATLAB_class" not in node.attrs
        for node in fields.values()
    )
    if not is_array:
        return Structs([_scope(fields, names, depth)])
    file, tables = (
        next(iter(fields.values())).file,
        [_values(x).flatten("F") for x in fields.values()],
    )
    return Structs(
        [
            _scope(
                {name: file[link] for name, link in zip(fields, links, strict=True)}, names, depth
            )
            for links in zip(*tables, strict=True)
        ]
    )


def _cells(name: str, node: h5py.Dataset, names: Collection[str], depth: int) -> Node | None:
    cells = []
    for link in _values(node).flatten("F"):
        cells.append(_node(name, node.file[link], names, depth))
        if cells[-1] is None:
            break
    return workspace.from_cells(name, cells, node.shape[::-1])


def _sparse(name: str, node: h5py.Group) -> Node:
    shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
    if error := workspace.too_large(name, shape):
        return error
    if "data" not in node:
        return np.zeros(shape)
    values, rows, starts = (_values(node[part]) for part in ("data", "ir", "jc"))
    return workspace.from_columns(values, rows, starts, shape)


def _values(node: h5py.Dataset) -> np.ndarray:
    """HDF5 holds MATLAB's axes in reverse. Left so, a Hermitian matrix would be conjugated."""
    if node.external or node.is_virtual:
        raise ValueError(f"{node.name} is stored in another file")
    if node.dtype.itemsize > 256 or workspace.too_large("", node.shape):
        raise ValueError(f"{node.name} is larger than its variable")
    values = np.asarray(node[()]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
