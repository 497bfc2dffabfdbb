"""Small tensor helpers that every layer shares."""

import copy
from collections.abc import Iterator
from typing import Any, NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.errors import InputError, check_count

Rows = Tensor | slice

# Numbers that one chunk of work may hold in each of its temporaries: 8 MB, which stays in cache.
CHUNK_ENTRIES = 2**20

# glibc hands freed blocks back to the system until it has seen a larger one freed, and faulting
# them in again doubles the time of every evaluation. This block is never touched, so it is free.
torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


class Immutable:
    """Refuses assignment. Subclasses fill `__dict__` once, when they are made."""

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable; use replace({name}=...)")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable")


class CaseWise:
    """An object whose tensors all lead with a case axis, of length 1 where cases agree."""

    def select(self, rows: Rows) -> Self:
        """The same object for the given cases, which may repeat."""
        chosen = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, CaseWise):
                vars(chosen)[name] = value.select(rows)
            elif isinstance(value, Tensor) and value.shape[0] > 1:
                vars(chosen)[name] = value[rows]
        return chosen


def chunks(count: int, entries_each: int, budget: int = CHUNK_ENTRIES) -> Iterator[slice]:
    """Slices of `range(count)`, each within `budget` entries unless one item alone is past it."""
    size = max(1, budget // max(1, entries_each))
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def times_matrix(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix` for a case-wise matrix; one common to all cases takes a single product."""
    return rows @ (matrix[0] if matrix.shape[0] == 1 else matrix)


def negligible(like: Tensor) -> float:
    """Below this, the square of a reciprocal overflows, and with it a gradient."""
    return float(torch.finfo(like.dtype).tiny ** 0.5)


def reciprocal_or_zero(values: Tensor) -> Tensor:
    """1 / values, but 0 (with a finite gradient) where they vanish."""
    floor = negligible(values)
    return (values > floor) / values.clamp_min(floor)


def as_numbers(name: str, value: Any, *, allow_complex: bool = False) -> Tensor:
    """A finite float64 (or complex128) copy of `value` on the CPU."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().resolve_conj().numpy()
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; give a regular array") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not text or objects")
    if not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or infinity; every entry must be finite")
    if array.dtype.kind == "c" and array.imag.any():
        if not allow_complex:
            raise InputError(f"{name} is complex, but must be real")
        return torch.from_numpy(np.array(array, dtype=np.complex128, order="C"))
    return torch.from_numpy(np.array(array.real, dtype=np.float64, order="C"))


def placement(
    dtype: torch.dtype, device: torch.device, *args: Any, **kwargs: Any
) -> tuple[torch.dtype, torch.device]:
    """Where `Tensor.to(*args, **kwargs)` would move a tensor of this dtype and device."""
    moved = torch.empty(0, dtype=dtype, device=device).to(*args, **kwargs)
    if moved.dtype not in (torch.float32, torch.float64):
        raise InputError(f"the precision must be float32 or float64, not {moved.dtype}")
    return moved.dtype, moved.device


def generator(seed: int, *stream: int) -> torch.Generator:
    """A private CPU generator. Different `stream` numbers give independent draws."""
    check_count("seed", seed, 0, limits.SEED)
    state = np.random.SeedSequence(int(seed), spawn_key=stream).generate_state(1, np.uint64)
    return torch.Generator().manual_seed(int(state[0]))


def real_trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)
