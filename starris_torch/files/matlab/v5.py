"""MAT-files of level 5, which `save`, `save -v6` and `save -v7` write.

SciPy's reader loads a struct whole, stops at some text, and can crash on a damaged file. This one
streams, and passes over what is not wanted. Names follow MathWorks' "MAT-File Format".
"""

import io
import math
import struct
import zlib
from collections.abc import Collection
from typing import BinaryIO

import numpy as np

from starris_torch import limits
from starris_torch.files.matlab import workspace
from starris_torch.files.matlab.workspace import DEPTH, Node, Scope, Structs

HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMBERS |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMERIC = range(6, 16)
_IS_COMPLEX = 0x800
_PIECE, _LONGEST_HEADER = 2**20, 2**20


class _Stream:
    """The bytes of one variable, inflated if need be. Nothing is allocated before it is there."""

    def __init__(self, file: BinaryIO, size: int, is_compressed: bool) -> None:
        self.file, self.unread, self.position = file, size, 0
        self.inflater = zlib.decompressobj() if is_compressed else None
        self.buffer = io.BytesIO()

    def read(self, count: int) -> bytes:
        pieces, self.position = [], self.position + count
        while count > 0:
            pieces.append(self.buffer.read(count))
            count -= len(pieces[-1])
            if count and not self._refill():
                raise EOFError("a variable ends too soon")
        return b"".join(pieces)

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(_PIECE, position - self.position))

    def check_to_the_end(self) -> None:
        """The checksum of a compressed variable follows its last byte."""
        while self.inflater is not None and not self.inflater.eof:
            if not self._refill():
                raise EOFError("a compressed variable ends too soon")

    def _refill(self) -> bool:
        if self.inflater and self.inflater.eof:
            return False
        stored = self.inflater.unconsumed_tail if self.inflater else b""
        if not stored:
            stored = self.file.read(min(self.unread, 2**16))
            self.unread -= len(stored)
        piece = self.inflater.decompress(stored, _PIECE) if self.inflater else stored
        self.buffer = io.BytesIO(piece)
        return bool(stored or piece)


class _Parser:
    def __init__(self, stream: _Stream, order: str, names: Collection[str]) -> None:
        self.stream, self.order, self.names = stream, order, names

    def tag(self) -> tuple[int, int]:
        return struct.unpack(f"{self.order}II", self.stream.read(8))

    def variable(self) -> tuple[str, Node | None]:
        flags, shape, name = self._header()
        return name, self._body(name, flags, shape, 0)

    def _header(self) -> tuple[int, tuple[int, ...], str]:
        flags = int(self._numbers(2)[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(self._numbers(64).astype(int).tolist())
        return flags, shape, self._element(_LONGEST_HEADER)[1].decode("latin-1")

    def _inner(self, name: str, depth: int) -> Node | None:
        """A cell or a field."""
        kind, size = self.tag()
        if kind != _MATRIX:
            raise ValueError(f"{name} holds something that is no array")
        end, node = self.stream.position + size, None
        if not size:
            return np.empty(0) if name.lower() in self.names else None
        if depth <= DEPTH:
            node = self._body(name, *self._header()[:2], depth)
        # What was read whole needs no size, and Octave can misstate that of text.
        if not isinstance(node, np.ndarray | Structs):
            self.stream.skip_to(end)
        return node

    def _body(self, name: str, flags: int, shape: tuple[int, ...], depth: int) -> Node | None:
        kind, count, is_wanted = flags & 0xFF, math.prod(shape), name.lower() in self.names
        if kind == _STRUCT:
            return self._structs(count, depth + 1)
        if kind == _CELL:
            cells: list[Node | None] = []
            while len(cells) < count and (not cells or cells[-1] is not None):
                cells.append(self._inner(name, depth + 1))
            return workspace.from_cells(name, cells, shape) if cells or is_wanted else None
        if not is_wanted:
            return None
        if kind not in (_CHAR, _SPARSE, *_NUMERIC):
            return workspace.unreadable(name)
        if error := workspace.too_large(name, shape):
            return error
        if kind == _CHAR:
            return self._text(shape)
        if kind == _SPARSE:
            rows, starts = self._numbers(limits.ARRAY_ENTRIES), self._numbers(shape[1] + 1)
            return workspace.from_columns(self._values(flags, len(rows)), rows, starts, shape)
        return self._values(flags, count).reshape(shape, order="F")

    def _structs(self, count: int, depth: int) -> Structs:
        width, text = int(self._numbers(1)[0]), self._element(_LONGEST_HEADER)[1]
        fields = [
            text[start : start + width].partition(b"\0")[0].decode("latin-1")
            for start in range(0, len(text), max(1, width))
        ]
        elements: list[Scope] = []
        for _ in range(count if fields else 0):
            elements.append({})
            for field in fields:
                workspace.put(elements[-1], field, self._inner(field, depth))
        return Structs(elements)

    def _text(self, shape: tuple[int, ...]) -> np.ndarray:
        kind, data = self._element(4 * math.prod(shape) + 8)
        letters = np.frombuffer(data, self.order + _NUMBERS[kind])
        if kind == _UTF8:
            letters = np.array([ord(letter) for letter in data.decode(errors="replace")], int)
        # Writers disagree on how many letters one beyond the basic plane counts for.
        fits = letters.size == math.prod(shape)
        return workspace.from_letters(letters.reshape(shape, order="F") if fits else letters)

    def _values(self, flags: int, most: int) -> np.ndarray:
        real = self._numbers(most)
        if not flags & _IS_COMPLEX:
            return real
        values = real.astype(np.complex128)
        values.imag = self._numbers(most).reshape(real.shape)
        return values

    def _numbers(self, most: int) -> np.ndarray:
        kind, data = self._element(8 * most)
        return np.frombuffer(data, self.order + _NUMBERS[kind])

    def _element(self, most_bytes: int) -> tuple[int, bytes]:
        tag = self.stream.read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:  # up to four bytes stand in the tag itself
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        if size > most_bytes:
            raise ValueError("an array holds more than its size allows")
        data = self.stream.read(size)
        self.stream.read(-size % 8)
        return kind, data


def read(file: BinaryIO, names: Collection[str]) -> Scope:
    header = file.read(HEADER_BYTES)
    order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
    if (
        order is None
        or len(header) < HEADER_BYTES
        or struct.unpack(f"{order}H", header[-4:-2]) != (0x100,)
    ):
        raise ValueError("it has no header of MATLAB's")
    length, position = file.seek(0, io.SEEK_END), HEADER_BYTES
    scope: Scope = {}
    while position < length:
        file.seek(position)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        position += 8 + size
        if kind not in (_MATRIX, _COMPRESSED) or position > length:
            raise EOFError("a variable ends too soon")
        parser = _Parser(_Stream(file, size, kind == _COMPRESSED), order, names)
        if kind == _COMPRESSED and parser.tag()[0] != _MATRIX:
            raise ValueError("a variable is no array")
        name, node = parser.variable()
        if isinstance(node, np.ndarray | Structs):
            parser.stream.check_to_the_end()
        workspace.put(scope, name, node)
    return scope
