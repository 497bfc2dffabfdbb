"""Named arrays in .npz and .mat files. Nothing is ever unpickled."""

import math
import re
import zipfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from starris_torch import limits
from starris_torch.channel import plausibility
from starris_torch.errors import InputError, InputWarning
from starris_torch.files import versions
from starris_torch.files.atomic import atomic_file, check_writable

SUFFIXES = (".npz", ".mat")
Arrays = dict[str, np.ndarray]
# Lists the variables whose first axis is known to count the cases: those of a struct array.
BY_CASE = "<by case>"


class _Wanted(dict[str, str]):
    """Names by their lower case. It remembers the others that a reader has asked about."""

    def __init__(self, names: Iterable[str]) -> None:
        super().__init__((name.lower(), name) for name in names)
        self.passed_over: set[str] = set()

    def __contains__(self, name: object) -> bool:
        is_wanted = super().__contains__(name)
        if not is_wanted:
            self.passed_over.add(str(name))
        return is_wanted


def read_arrays(path: Path, wanted: Collection[str]) -> Arrays:
    """Those of the `wanted` variables that the file has, whatever the case of their names."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"unknown kind of file; its name must end in {' or '.join(SUFFIXES)}")
    names = _Wanted((*wanted, versions.KEY))
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    try:
        if path.suffix.lower() == ".npz":
            found, by_case = _read_npz(path, names), list[str]()
        else:
            from starris_torch.files.matlab import read_mat

            with np.errstate(all="ignore"):
                found, by_case = read_mat(path, names)
    except (InputError, InputWarning):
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
    absent = {key: name for key, name in names.items() if name not in arrays}
    plausibility.note_misspelt(names.passed_over, absent)
    if by_case:
        arrays = _with_cases(arrays, {names[name.lower()] for name in by_case})
    version = arrays.get(versions.KEY)
    if version is not None:
        versions.check_version(version.item() if version.size == 1 else version.tolist())
    return arrays


def _with_cases(arrays: Arrays, stacked: set[str]) -> Arrays:
    """What all cases of a struct array agree on is common to them, and is kept once."""
    stacked &= arrays.keys()
    if not stacked:
        return arrays
    count = len(arrays[min(stacked)])
    common = {name: arrays[name][0] for name in stacked if (arrays[name] == arrays[name][0]).all()}
    marks = {BY_CASE: np.array(sorted(stacked - common.keys()), str), "batch_size": np.array(count)}
    return arrays | common | marks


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


def without_empty(stored: Arrays, required: Collection[str] = ()) -> Arrays:
    """MATLAB users write [] for an option that they do not use."""
    return {name: x for name, x in stored.items() if x.size or name in (*required, BY_CASE)}


def stated_cases(stored: Mapping[str, np.ndarray]) -> int | None:
    """The number of cases, where the arrays may not show it: a batch of one looks like a row."""
    if BY_CASE in stored:
        return int(stored["batch_size"])
    return 1 if np.array_equal(np.ravel(stored.get("batch_size", 0)), [1]) else None


def _read_npz(path: Path, names: Collection[str]) -> list[tuple[str, np.ndarray]]:
    found = []
    with path.open("rb") as file:
        head = file.read(6)
    if head == npy.MAGIC_PREFIX:
        raise InputError("holds one array with no name, as np.save writes it; use np.savez")
    if head == b"MATLAB":
        raise InputError("is a MATLAB file; end its name in .mat")
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name.lower() not in names:
                continue
            with archive.open(member) as entry:
                old = npy.read_magic(entry) == (1, 0)
                read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shape, _, dtype = read_header(entry)
                if dtype.hasobject:
                    raise InputError(
                        f"{name} holds Python objects, which would have to be unpickled; "
                        "save it as a plain array of numbers or strings"
                    )
                limits.check_stored(name, shape)
                if math.prod(shape) * dtype.itemsize > min(member.file_size, 2**32):
                    raise EOFError(f"{name} is shorter than its header says")
                entry.seek(0)
                found.append((name, npy.read_array(entry, allow_pickle=False)))
    return found
