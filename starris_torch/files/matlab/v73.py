"""Reads MAT-files of version 7.3, which are HDF5 files with MATLAB's classes as attributes."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from starris_torch.files.matlab import workspace
from starris_torch.files.matlab.workspace import MAX_DEPTH, Node, Scope, Skipped, Structs


def read(path: Path, names: Collection[str]) -> Scope:
    """Return the file's top level, and load the variables whose lower-case names are in `names`."""
    with h5py.File(path, "r") as file:
        members = _members(file)
        if any("OCTAVE_NEW_FORMAT" in node.attrs for node in members.values()):
            raise workspace.unsupported_format("is in Octave's own HDF5 format (save -hdf5)")
        return _scope(members, names, 0)


def _members(group: h5py.Group) -> dict[str, Any]:
    """Return a group's members, without MATLAB's internal groups and soft or external links."""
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
    """Convert an HDF5 group or dataset by its MATLAB class, and load it if it is wanted."""
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    is_object = "MATLAB_object_decode" in node.attrs or kind == "string"
    is_sparse, is_wanted = "MATLAB_sparse" in node.attrs, name.lower() in names
    if depth > MAX_DEPTH:
        return None
    if is_object:
        return workspace.unreadable_object(name) if is_wanted else None
    if isinstance(node, h5py.Group) and not is_sparse:
        return _structs(_members(node), names, depth + 1)
    if not is_sparse and h5py.check_ref_dtype(node.dtype):
        return _cells(name, node, names, depth + 1)
    if not is_wanted:
        is_numeric = not (is_sparse or kind == "char" or node.attrs.get("MATLAB_empty", 0))
        return Skipped(tuple(node.shape or ())[::-1]) if is_numeric else None
    if is_sparse:
        return _sparse(name, node)
    if node.attrs.get("MATLAB_empty", 0):
        return np.empty(0)
    if error := workspace.size_error(name, node.shape):
        return error
    values = _values(node)
    return workspace.from_chars(values) if kind == "char" else values


def _structs(fields: dict[str, Any], names: Collection[str], depth: int) -> Structs:
    """Read a struct or a struct array.

    In a struct array, each field is a dataset that has no class and holds one reference for each
    element.
    """
    is_array = fields and all(
        isinstance(node, h5py.Dataset)
        and h5py.check_ref_dtype(node.dtype)
        and "MATLAB_class" not in node.attrs
        for node in fields.values()
    )
    if not is_array:
        return Structs([_scope(fields, names, depth)])
    file = next(iter(fields.values())).file
    tables = [_values(node).flatten("F") for node in fields.values()]
    elements = []
    for links in zip(*tables, strict=True):
        members = {name: file[link] for name, link in zip(fields, links, strict=True)}
        elements.append(_scope(members, names, depth))
    return Structs(elements)


def _cells(name: str, node: h5py.Dataset, names: Collection[str], depth: int) -> Node | None:
    """Read a cell array, which is a dataset of references. Stop at a cell that is not wanted."""
    cells = []
    for link in _values(node).flatten("F"):
        cells.append(_node(name, node.file[link], names, depth))
        if not workspace.is_loaded(cells[-1]):
            break
    return workspace.from_cells(name, cells, node.shape[::-1])


def _sparse(name: str, node: h5py.Group) -> Node:
    """Read a sparse matrix, which is a group of compressed sparse columns, as a full matrix."""
    shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
    if error := workspace.size_error(name, shape):
        return error
    if "data" not in node:
        return np.zeros(shape)
    values, rows, starts = (_values(node[part]) for part in ("data", "ir", "jc"))
    return workspace.from_sparse(values, rows, starts, shape)


def _values(node: h5py.Dataset) -> np.ndarray:
    """Return a dataset's values with MATLAB's order of axes, which HDF5 stores in reverse.

    Without the transpose, a Hermitian matrix would silently be read as its conjugate.
    """
    if node.external or node.is_virtual:
        raise ValueError(f"{node.name} is stored in another file")
    if node.dtype.itemsize > 256 or workspace.size_error("", node.shape):
        raise ValueError(f"{node.name} is larger than its variable")
    values = np.asarray(node[()]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
