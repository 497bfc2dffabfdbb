"""Writes MATLAB's file versions, cell arrays and struct arrays, for the tests of the readers."""

import h5py
import numpy as np
import scipy.io
import scipy.sparse


def cells(items, shape=None):
    """Return a cell array of `items` in column-major order. By default it is one row."""
    table = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        table[index] = item
    return table.reshape(shape or (1, -1), order="F")


def struct_array(cases):
    """Return a struct array with one element for each dict in `cases`."""
    table = np.empty(len(cases), dtype=[(name, object) for name in cases[0]])
    for index, case in enumerate(cases):
        for name, value in case.items():
            table[name][index] = value
    return table


def save_hdf5(path, variables):
    """Write a v7.3 file in MATLAB's layout.

    The axes are reversed, complex numbers are a compound type, and cell arrays and struct arrays
    hold references.
    """

    def packed(values):
        if values.dtype.kind != "c":
            return values
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    def references(group, name, table):
        hidden, table = group.file.require_group("#refs#"), np.atleast_2d(table).T
        links = [[put(hidden, str(len(hidden)), item).ref for item in row] for row in table]
        return group.create_dataset(name, data=links, dtype=h5py.ref_dtype)

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, inner in value.items():
                put(node, key, inner)
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), np.uint16)[:, None]
            node, kind = group.create_dataset(name, data=codes), "char"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"], node["ir"], node["jc"] = packed(value.data), value.indices, value.indptr
        elif np.asarray(value).dtype.names:
            node, kind = group.create_group(name), "struct"
            for key in value.dtype.names:
                references(node, key, value[key])
        elif np.asarray(value).dtype.kind in "OU":
            group[name] = 0  # This reserves the name while the cells are written.
            node, kind = references(group.file, None, value), "cell"
            del group[name]
            group[name] = node
        else:
            node, kind = group.create_dataset(name, data=packed(np.atleast_2d(value).T)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "v5": scipy.io.savemat,
    "v7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v7.3": save_hdf5,
}
