"""Named arrays in .npz and .mat files. Nothing is ever unpickled."""

import re
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from starris_torch import limits
from starris_torch.errors import InputError
from starris_torch.files import versions
from starris_torch.files.atomic import atomic_file, check_writable

SUFFIXES = (".npz", ".mat")
Arrays = dict[str, np.ndarray]


def read_arrays(path: Path, wanted: Collection[str]) -> Arrays:
    """Those of the `wanted` variables that the file has, whatever the case of their names."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"unknown kind of file; its name must end in {' or '.join(SUFFIXES)}")
    names = {name.lower(): name for name in (*wanted, versions.KEY)}
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    try:
        if path.suffix.lower() == ".npz":
            found = _read_npz(path, names)
        else:
            from starris_torch.files.matlab import read_mat

            found = read_mat(path, names)
    except InputError:
        raise
    except Exception as error:
        # Each reader has its own zoo of errors for damaged input.
        raise InputError(
            f"is truncated, damaged or not a {path.suffix} file ({error}); save it again"
        ) from None
    arrays: Arrays = {}
    exact = {name for name, _ in found} & set(names.values())
    for name, value in found:
        if name not in exact and names[name.lower()] in exact:
            continue
        if names[name.lower()] in arrays:
            raise InputError(f"the variable {names[name.lower()]} is repeated; keep one of the two")
        arrays[names[name.lower()]] = value
    version = arrays.get(versions.KEY)
    if version is not None:
        versions.check_version(version.item() if version.size == 1 else version.tolist())
    return arrays


def write_arrays(path: Path, arrays: Mapping[str, Any], version: int) -> None:
    check_writable(path, SUFFIXES)
    content = {versions.KEY: np.array(version)} | {
        name: np.asarray(value) for name, value in arrays.items()
    }
    with atomic_file(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, allow_pickle=False, **content)
        else:
            from starris_torch.files.matlab import write_mat

            write_mat(file, content)


def text_of(name: str, array: np.ndarray, example: str) -> list[str]:
    """The words of a text variable, in lower case."""
    if array.dtype.kind not in "US":
        raise InputError(f"{name} is numeric, which is ambiguous; write it as text, like {example}")
    items = (x.decode(errors="replace") if isinstance(x, bytes) else x for x in array.flat)
    return [word for item in items for word in re.findall(r"[^\s,;]+", item.lower())]


def is_batch_of_one(stored: Mapping[str, np.ndarray]) -> bool:
    """A batch of one looks like a row vector, so files written here say which it is."""
    return np.array_equal(np.ravel(stored.get("batch_size", 0)), [1])


def _read_npz(path: Path, names: Collection[str]) -> list[tuple[str, np.ndarray]]:
    found = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name.lower() not in names:
                continue
            with archive.open(member) as file:
                old = npy.read_magic(file) == (1, 0)
                read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shape, _, dtype = read_header(file)
                if dtype.hasobject:
                    raise InputError(
                        f"{name} holds Python objects, which would have to be unpickled; "
                        "save it as a plain array of numbers or strings"
                    )
                limits.check_stored(name, shape)
                file.seek(0)
                found.append((name, npy.read_array(file, allow_pickle=False)))
    return found
