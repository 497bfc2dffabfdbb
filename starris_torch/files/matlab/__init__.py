"""MATLAB's files, v4 to v7.3, and Octave's text files, as plain arrays in MATLAB's axis order.

Text becomes an array of strings, a cell array the stack of its cells, and a sparse matrix a full
one. The variables may lie at the top of the file, inside structs, or in a struct array of cases.
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from starris_torch import limits
from starris_torch.errors import InputError
from starris_torch.files.matlab import octave_text, v5, v73
from starris_torch.files.matlab.gathering import gathered
from starris_torch.files.matlab.workspace import Scope, other_format


def read_mat(path: Path, names: Collection[str]) -> tuple[list[tuple[str, np.ndarray]], list[str]]:
    """The variables whose lower-case names are in `names`, as `gathered` gives them."""
    return gathered(_workspace(path, names))


def write_mat(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    """Write v5, which MATLAB, Octave and SciPy all read. Whole numbers become doubles."""
    plain = {name: a.astype(float) if a.dtype.kind in "iu" else a for name, a in arrays.items()}
    scipy.io.savemat(file, plain, oned_as="row")


def _workspace(path: Path, names: Collection[str]) -> Scope:
    if h5py.is_hdf5(path):
        return v73.read(path, names)
    with path.open("rb") as file:
        head = file.read(v5.HEADER_BYTES)
        file.seek(0)
        if head.startswith(b"Octave-1-"):
            raise other_format("is in Octave's binary format")
        if head.startswith(b"\x1f\x8b"):
            raise other_format("is compressed with gzip, as by Octave's save -zip")
        if head.startswith((b"PK\x03\x04", b"\x93NUMPY")):
            raise InputError("is a zip or NumPy file; if np.savez wrote it, end its name in .npz")
        if head.removeprefix(b"\xef\xbb\xbf").startswith((b"#", b"%")):
            return octave_text.read(file, names)
        if head.strip() and not head.translate(None, b"0123456789+-.eE, \t\r\n"):
            raise other_format("holds numbers with no names, as save -ascii writes them")
        if b"\0" not in head[:4]:
            return v5.read(file, names)
    return _read_v4(path, names)


def _read_v4(path: Path, names: Collection[str]) -> Scope:
    listed = {n: s for n, s, _ in scipy.io.whosmat(path, appendmat=False) if n.lower() in names}
    for name, shape in listed.items():
        limits.check_stored(name, shape)
    found = scipy.io.loadmat(path, appendmat=False, variable_names=list(listed))
    return {k: v.toarray() if scipy.sparse.issparse(v) else v for k, v in found.items()}
