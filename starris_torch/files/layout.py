"""Working out which axis of a user's array is which, from sizes and Hermitian symmetry."""

import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from starris_torch.channel.matrices import is_hermitian
from starris_torch.errors import InputError
from starris_torch.tensors import as_numbers


class Reading(NamedTuple):
    """An array in the documented layout, and its number of cases if it has a batch axis."""

    array: np.ndarray
    cases: int | None


def readings(
    name: str, array: np.ndarray, shape: tuple[int | None, ...], *, hermitian: bool = False
) -> list[Reading]:
    """Every way to read `array` as `shape` after an optional batch axis, the documented first.

    None in `shape` is a free size, the same wherever it stands. Axes of length 1 mean nothing,
    since MATLAB adds and drops them freely.
    """
    core, found = array.squeeze(), []
    free_sizes = sorted({1, *core.shape}, key=lambda size: size not in array.shape[-1:])
    for free in free_sizes if None in shape else [1]:
        sizes = tuple(free if size is None else size for size in shape)
        long = tuple(size for size in sizes if size != 1)
        extra = core.ndim - len(long)
        # A plain vector is likelier to be eigenvalues than a batch of 1×1 matrices.
        vector_for_matrices = hermitian and extra and array.ndim <= 2
        if extra not in (0, 1) or not core.size or vector_for_matrices:
            continue
        for order in itertools.permutations(range(core.ndim)):
            # Swapping a matrix's own two axes would conjugate it.
            if hermitian and sizes[-1] > 1 and order[-1] != order[-2] + 1:
                continue
            moved = core.transpose(order)
            if moved.shape[extra:] == long:
                cases = moved.shape[0] if extra else None
                found.append(Reading(moved.reshape(moved.shape[:extra] + sizes), cases))
    if not found:
        wanted = "×".join("N" if size is None else str(size) for size in shape) or "a scalar"
        raise InputError(
            f"{name} has shape {array.shape}, but the other sizes call for {wanted}, "
            "with an optional batch axis"
        )
    if hermitian and len(found) > 1:
        symmetric = [
            r for r in found if is_hermitian(as_numbers(name, r.array, allow_complex=True))
        ]
        return symmetric or found
    return found


def settled(choices: Mapping[str, list[Reading]]) -> dict[str, np.ndarray]:
    """One reading of each variable, such that all batch axes agree."""
    counts = [reading.cases for options in choices.values() for reading in options]
    for cases in dict.fromkeys((None, *counts)):
        fitting = {
            name: [reading.array for reading in options if reading.cases in (None, cases)]
            for name, options in choices.items()
        }
        if all(fitting.values()):
            return {name: arrays[0] for name, arrays in fitting.items()}
    sizes = ", ".join(f"{name} has {r[0].cases}" for name, r in choices.items() if r[0].cases)
    raise InputError(f"the numbers of cases differ: {sizes}")


def text_of(name: str, array: np.ndarray, example: str) -> list[str]:
    """The words of a text variable, in lower case."""
    if array.dtype.kind not in "US":
        raise InputError(f"{name} is numeric, which is ambiguous; write it as text, like {example}")
    items = (x.decode(errors="replace") if isinstance(x, bytes) else x for x in array.flat)
    return [word for item in items for word in re.findall(r"[^\s,;]+", item.lower())]


def is_batch_of_one(stored: Mapping[str, np.ndarray]) -> bool:
    """A batch of one looks like a row vector, so files written here say which it is."""
    return np.array_equal(np.ravel(stored.get("batch_size", 0)), [1])
