"""Reads Octave's text format, which its `save` writes by default.

A variable consists of the lines `# name:` and `# type:`, further such lines that give its size, and
then its values. A cell array or a struct states how many such variables it holds.
"""

import math
import re
from collections.abc import Collection, Iterator
from typing import BinaryIO

import numpy as np

from starris_torch.files.matlab import workspace
from starris_torch.files.matlab.workspace import MAX_DEPTH, Node, Scope, Skipped, Structs

_KEYWORD = re.compile(rb"[#%] *([a-z]+): *(.*?)\s*")
_SEPARATORS = bytes.maketrans(b"(),", b"   ")
_NUMERIC = ("scalar", "matrix", "bool", "range")


class _Parser:
    """Parses a file line by line. `line` is the next line that has not been consumed."""

    def __init__(self, file: BinaryIO, names: Collection[str]) -> None:
        self.file, self.names = file, names
        self.line = file.readline().removeprefix(b"\xef\xbb\xbf")

    def skip_to_variable(self) -> bool:
        """Skip to the next `# name:` line. Return False if the file ends first."""
        for _ in self._value_lines():
            pass
        return bool(self.line)

    def variable(self, depth: int, cell_of: str | None = None) -> tuple[str, Node | None]:
        """Read the next variable, and return its name and, if it is wanted, its value.

        A cell has no name of its own, and takes the name `cell_of`.
        """
        if not self.skip_to_variable():
            raise EOFError("a cell or a struct ends too soon")
        name = self._keyword("name")
        name, kind = cell_of or name, self._keyword("type").removeprefix("global ")
        is_wanted = name.lower() in self.names and depth <= MAX_DEPTH
        if kind.endswith("string"):
            rows = self._text()
            return name, rows if is_wanted else None
        if kind in ("cell", "struct", "scalar struct"):
            return name, self._container(name, kind, depth + 1, is_wanted)
        if not kind.endswith(_NUMERIC):
            self._skip_object(depth)
            return name, workspace.unreadable_object(name) if is_wanted else None
        if is_wanted:
            return name, self._numbers(name, kind)
        return name, Skipped(self._shape()) if self._is_at("rows") or self._is_at("ndims") else None

    def _container(self, name: str, kind: str, depth: int, is_wanted: bool) -> Node | None:
        """Read a cell array, a single struct or a struct array."""
        shape = self._shape()
        if kind == "cell":
            cells = [self.variable(depth, name)[1] for _ in range(math.prod(shape))]
            return workspace.from_cells(name, cells, shape) if cells or is_wanted else None
        elements: dict[int, Scope] = {}
        for _ in range(int(self._keyword("length"))):
            if kind == "scalar struct":
                workspace.put(elements.setdefault(0, {}), *self.variable(depth))
                continue
            # In an array of structs, each field is a cell array with a cell for each element.
            self.skip_to_variable()
            field, _ = self._keyword("name"), self._keyword("type")
            for index in range(math.prod(self._shape())):
                workspace.put(elements.setdefault(index, {}), *self.variable(depth, field))
        return Structs(list(elements.values()))

    def _skip_object(self, depth: int) -> None:
        """Skip a function handle or an object, with the variables that it holds."""
        lengths = [
            found[2]
            for line in self._value_lines()
            if (found := _KEYWORD.fullmatch(line)) and found[1] == b"length"
        ]
        for _ in range(int(lengths[0]) if lengths else 0):
            self.variable(depth + MAX_DEPTH + 1)

    def _numbers(self, name: str, kind: str) -> Node:
        """Read a scalar, a range, or a full, diagonal or sparse matrix, as a full array.

        Octave lists a matrix row by row, but an array with an `ndims` line in column-major order.
        """
        if "permutation" in kind:
            return workspace.unsupported_format(f"{name} is in Octave's format for permutations")
        if "sparse" in kind:
            self._keyword("nnz")
        by_row = self._is_at("rows")
        shape = self._shape() if by_row or self._is_at("ndims") else (1, 1)
        if error := workspace.size_error(name, shape):
            return error
        values = np.concatenate([np.empty(0), *map(_parse_numbers, self._value_lines())])
        if "range" in kind:
            base, limit, step = values[:3]
            count = max(0, math.floor((limit - base) / step + 1e-10) + 1)
            return workspace.size_error(name, (count,)) or base + step * np.arange(count)[None]
        if "sparse" in kind:
            return _from_triplets(values.reshape(-1, 4 if "complex" in kind else 3), shape)
        values = values.view(np.complex128) if "complex" in kind else values
        if "diagonal" in kind:
            full = np.zeros(shape, values.dtype)
            np.fill_diagonal(full, values.reshape(min(shape)))
            return full
        return values.reshape(shape, order="C" if by_row else "F")

    def _text(self) -> np.ndarray:
        """Read text by its stated length, since it may hold lines that look like keywords."""
        if self._is_at("ndims"):
            shape = self._shape()
            return workspace.from_chars(self._chars(math.prod(shape)).reshape(shape, order="F"))
        count = int(self._keyword("elements"))
        rows = [self._chars(int(self._keyword("length"))) for _ in range(count)]
        return np.array([row.tobytes().decode(errors="replace") for row in rows], str)

    def _chars(self, count: int) -> np.ndarray:
        """Consume `count` bytes of text, which may span several lines, and the next line end."""
        text = self.line
        while len(text) <= count:
            if not (line := self.file.readline()):
                raise EOFError("a text ends too soon")
            text += line
        self.line = self.file.readline()
        return np.frombuffer(text[:count], np.uint8)

    def _shape(self) -> tuple[int, ...]:
        if self._is_at("rows"):
            return int(self._keyword("rows")), int(self._keyword("columns"))
        self._keyword("ndims")
        shape, self.line = tuple(map(int, self.line.split())), self.file.readline()
        return shape

    def _is_at(self, keyword: str) -> bool:
        found = self.line[:1] in b"#%" and _KEYWORD.fullmatch(self.line)
        return bool(found and found[1] == keyword.encode())

    def _keyword(self, keyword: str) -> str:
        """Consume the line `# keyword: value`, and return the value."""
        if not self._is_at(keyword):
            raise ValueError(f"the line '# {keyword}:' of a variable is missing")
        value, self.line = self.line.partition(b":")[2], self.file.readline()
        return value.decode(errors="replace").strip()

    def _value_lines(self) -> Iterator[bytes]:
        """Consume and yield the lines before the next variable."""
        while self.line and not self._is_at("name"):
            line, self.line = self.line, self.file.readline()
            yield line


def read(file: BinaryIO, names: Collection[str]) -> Scope:
    """Return the file's top level, and load the variables whose lower-case names are in `names`."""
    parser = _Parser(file, names)
    if not parser.skip_to_variable():
        raise ValueError("it is text, but holds no variable of Octave's")
    scope: Scope = {}
    while parser.skip_to_variable():
        workspace.put(scope, *parser.variable(0))
    return scope


def _parse_numbers(line: bytes) -> np.ndarray:
    """Return the numbers on a line. A complex number, written (re,im), gives two."""
    if line[:1] in b"#%":
        return np.empty(0)
    if line.strip() and not line.endswith(b"\n"):
        raise EOFError("its last number may be cut short")
    return np.array([float(x) for x in line.translate(_SEPARATORS).replace(b"NA", b"NaN").split()])


def _from_triplets(table: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the full matrix of rows (row, column, real[, imaginary]), with indices from 1."""
    values = table[:, 2] if table.shape[1] == 3 else table[:, 2] + 1j * table[:, 3]
    full = np.zeros(shape, values.dtype)
    full.flat[np.ravel_multi_index(tuple(table[:, :2].T.astype(int) - 1), shape)] = values
    return full
