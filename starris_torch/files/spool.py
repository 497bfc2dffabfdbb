"""Arrays that arrive in blocks of cases, and wait in temporary files until all have come."""

import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from starris_torch.tensors import chunks


class SpooledArray:
    """An array that grows along its first axis, in a file.

    With `by_columns`, it is read back in MATLAB's order, in which the first axis runs fastest.
    """

    def __init__(self, file: IO[bytes], like: np.ndarray, by_columns: bool) -> None:
        self.dtype, self._rest = like.dtype, like.shape[1:]
        self._file, self._by_columns = file, by_columns
        self._lengths: list[int] = []

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self._lengths), *self._rest)

    def append(self, block: np.ndarray) -> None:
        self._file.write(block.tobytes("F" if self._by_columns else "C"))
        self._lengths.append(len(block))

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield all entries in order, in pieces of a bounded size."""
        count, each = self.shape[0], math.prod(self._rest)
        if not self._by_columns:
            yield from (self._read(x.start, x.stop - x.start) for x in chunks(count * each, 1))
            return
        for columns in chunks(each, count):
            width, first = columns.stop - columns.start, 0
            piece = np.empty((width, count), self.dtype)
            for length in self._lengths:
                part = self._read(first * each + columns.start * length, width * length)
                piece[:, first : first + length] = part.reshape(width, length)
                first += length
            yield piece

    def _read(self, start: int, size: int) -> np.ndarray:
        self._file.seek(start * self.dtype.itemsize)
        return np.frombuffer(self._file.read(size * self.dtype.itemsize), self.dtype)


@contextmanager
def spooled(
    blocks: Iterable[Mapping[str, np.ndarray]], folder: Path, by_columns: bool
) -> Iterator[dict[str, SpooledArray]]:
    """Collect the blocks of some named arrays in `folder`, in files that vanish afterwards."""
    arrays: dict[str, SpooledArray] = {}
    with ExitStack() as stack:
        for block in blocks:
            for name, values in block.items():
                if name not in arrays:
                    file = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                    arrays[name] = SpooledArray(file, values, by_columns)
                arrays[name].append(values)
        yield arrays
