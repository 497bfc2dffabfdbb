"""Reads MAT-files of level 5, which `save`, `save -v6` and `save -v7` write, and appends to them.

SciPy's reader loads every field of a struct, fails on some text, and can crash on a damaged file.
This one reads a stream and skips what is not wanted. The terms are those of MathWorks' "MAT-File
Format".
"""

import io
import math
import struct
import zlib
from collections.abc import Collection
from functools import partial
from typing import BinaryIO

import numpy as np

from starris_torch import limits
from starris_torch.files.matlab import workspace
from starris_torch.files.matlab.workspace import MAX_DEPTH, Node, Scope, Skipped, Structs
from starris_torch.files.spool import SpooledArray

HEADER_BYTES = 128
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED, _UTF8 = 1, 5, 6, 9, 14, 15, 16
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMBERS |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHAR, _SPARSE, _DOUBLE_CLASS, _OPAQUE = 1, 2, 4, 5, 6, 17
_NUMERIC = range(6, 16)
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200
_CHUNK_BYTES, _LONGEST_HEADER = 2**20, 2**20


class _Stream:
    """The bytes of one top-level variable, decompressed in chunks as they are read.

    Memory is allocated only for bytes that are in the file, whatever size a damaged header claims.
    """

    def __init__(self, file: BinaryIO, size: int, is_compressed: bool) -> None:
        self.file, self.unread, self.position = file, size, 0
        self.decompressor = zlib.decompressobj() if is_compressed else None
        self.buffer = io.BytesIO()

    def read(self, count: int) -> bytes:
        """Return exactly `count` bytes, or raise EOFError."""
        pieces, self.position = [], self.position + count
        while count > 0:
            pieces.append(self.buffer.read(count))
            count -= len(pieces[-1])
            if count and not self._refill():
                raise EOFError("a variable ends too soon")
        return b"".join(pieces)

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(_CHUNK_BYTES, position - self.position))

    def verify_checksum(self) -> None:
        """Decompress the rest of the variable, so that zlib reaches its checksum and checks it."""
        while self.decompressor is not None and not self.decompressor.eof:
            if not self._refill():
                raise EOFError("a compressed variable ends too soon")

    def _refill(self) -> bool:
        """Replace the buffer by the next chunk. Return False at the end of the variable."""
        if self.decompressor and self.decompressor.eof:
            return False
        stored = self.decompressor.unconsumed_tail if self.decompressor else b""
        if not stored:
            stored = self.file.read(min(self.unread, 2**16))
            self.unread -= len(stored)
        piece = self.decompressor.decompress(stored, _CHUNK_BYTES) if self.decompressor else stored
        self.buffer = io.BytesIO(piece)
        return bool(stored or piece)


class _Parser:
    """Parses one top-level variable. `order` is the file's byte order, as `<` or `>`."""

    def __init__(self, stream: _Stream, order: str, names: Collection[str]) -> None:
        self.stream, self.order, self.names = stream, order, names

    def tag(self) -> tuple[int, int]:
        """Read the tag of a data element, and return its type and its size in bytes."""
        return struct.unpack(f"{self.order}II", self.stream.read(8))

    def variable(self) -> tuple[str, Node | None]:
        """Return the variable's name and value. The value is not loaded unless it is wanted."""
        flags, shape, name = self._header()
        return name, self._body(name, flags, shape, 0)

    def _header(self) -> tuple[int, tuple[int, ...], str]:
        """Read an array's flags, shape and name. The flags' lowest byte is the array's class."""
        flags = int(self._numbers(2)[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(self._numbers(64).astype(int).tolist())
        return flags, shape, self._element(_LONGEST_HEADER)[1].decode("latin-1")

    def _nested(self, name: str, depth: int) -> Node | None:
        """Read a cell or a struct's field, and leave the stream at its end."""
        kind, size = self.tag()
        if kind != _MATRIX:
            raise ValueError(f"{name} holds something that is no array")
        end, node = self.stream.position + size, None
        if not size:
            return np.empty(0) if name.lower() in self.names else None
        if depth <= MAX_DEPTH:
            node = self._body(name, *self._header()[:2], depth)
        # Octave can misstate the size of text, so the size is used only to skip what was not read.
        if not isinstance(node, np.ndarray | Structs):
            self.stream.skip_to(end)
        return node

    def _body(self, name: str, flags: int, shape: tuple[int, ...], depth: int) -> Node | None:
        """Read the data after an array's header. Structs are read whatever their name."""
        kind, count, is_wanted = flags & 0xFF, math.prod(shape), name.lower() in self.names
        if kind == _STRUCT:
            return self._structs(count, depth + 1)
        if kind == _CELL:
            cells: list[Node | None] = []
            while len(cells) < count and (not cells or workspace.is_loaded(cells[-1])):
                cells.append(self._nested(name, depth + 1))
            return workspace.from_cells(name, cells, shape) if cells or is_wanted else None
        if not is_wanted:
            return Skipped(shape) if kind in (_SPARSE, *_NUMERIC) else None
        if kind not in (_CHAR, _SPARSE, *_NUMERIC):
            return workspace.unreadable_object(name)
        if error := workspace.size_error(name, shape):
            return error
        if kind == _CHAR:
            return self._text(shape)
        if kind == _SPARSE:
            rows, starts = self._numbers(limits.ARRAY_ENTRIES), self._numbers(shape[1] + 1)
            read = self._truth_values if flags & _IS_LOGICAL else partial(self._values, flags)
            return workspace.from_sparse(read(len(rows)), rows, starts, shape)
        return self._values(flags, count).reshape(shape, order="F")

    def _structs(self, count: int, depth: int) -> Structs:
        """Read the field names of a struct array, and then the fields of its `count` elements."""
        width, text = int(self._numbers(1)[0]), self._element(_LONGEST_HEADER)[1]
        fields = [
            text[start : start + width].partition(b"\0")[0].decode("latin-1")
            for start in range(0, len(text), max(1, width))
        ]
        elements: list[Scope] = []
        for _ in range(count if fields else 0):
            elements.append({})
            for field in fields:
                workspace.put(elements[-1], field, self._nested(field, depth))
        return Structs(elements)

    def _text(self, shape: tuple[int, ...]) -> np.ndarray:
        """Read a char array as one string for each row."""
        kind, data = self._element(4 * math.prod(shape) + 8)
        chars = np.frombuffer(data, self.order + _NUMBERS[kind])
        if kind == _UTF8:
            chars = np.array([ord(letter) for letter in data.decode(errors="replace")], int)
        # Writers disagree on whether a character above U+FFFF counts as one or as two.
        fits = chars.size == math.prod(shape)
        return workspace.from_chars(chars.reshape(shape, order="F") if fits else chars)

    def _values(self, flags: int, max_count: int) -> np.ndarray:
        """Read the real parts and, if the flags say so, the imaginary parts, as a flat array."""
        real = self._numbers(max_count)
        if not flags & _IS_COMPLEX:
            return real
        values = real.astype(np.complex128)
        values.imag = self._numbers(max_count).reshape(real.shape)
        return values

    def _truth_values(self, count: int) -> np.ndarray:
        """Read a logical sparse matrix's values. MATLAB stores bytes, but tags them as doubles."""
        kind, data = self._element(8 * count)
        return np.frombuffer(data, "u1" if len(data) <= count else self.order + _NUMBERS[kind])

    def _numbers(self, max_count: int) -> np.ndarray:
        kind, data = self._element(8 * max_count)
        return np.frombuffer(data, self.order + _NUMBERS[kind])

    def _element(self, max_bytes: int) -> tuple[int, bytes]:
        """Read a data element and its padding, and return its type and its bytes."""
        tag = self.stream.read(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:  # The small format holds up to four bytes of data in the tag itself.
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        if size > max_bytes:
            raise ValueError("an array holds more than its size allows")
        data = self.stream.read(size)
        self.stream.read(-size % 8)
        return kind, data


def read(file: BinaryIO, names: Collection[str]) -> Scope:
    """Return the file's top level, and load the variables whose lower-case names are in `names`."""
    header = file.read(HEADER_BYTES)
    order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
    is_complete = len(header) == HEADER_BYTES
    if order is None or not is_complete or struct.unpack(f"{order}H", header[-4:-2]) != (0x100,):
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
            parser.stream.verify_checksum()
        workspace.put(scope, name, node)
    return scope


def append_doubles(file: BinaryIO, name: str, array: SpooledArray) -> None:
    """Write one matrix of real or complex doubles, piece by piece, which SciPy cannot do."""

    def element(kind: int, data: bytes) -> bytes:
        return struct.pack("II", kind, len(data)) + data + bytes(-len(data) % 8)

    shape = array.shape if len(array.shape) > 1 else (1, *array.shape)
    parts = (np.real, np.imag) if array.dtype.kind == "c" else (np.real,)
    flags = _DOUBLE_CLASS | _IS_COMPLEX * (len(parts) - 1)
    head = element(_UINT32, struct.pack("II", flags, 0))
    head += element(_INT32, struct.pack(f"{len(shape)}i", *shape)) + element(_INT8, name.encode())
    size = 8 * math.prod(shape)
    file.write(struct.pack("II", _MATRIX, len(head) + len(parts) * (8 + size)) + head)
    for part in parts:
        file.write(struct.pack("II", _DOUBLE, size))
        file.writelines(part(piece).tobytes() for piece in array.pieces())
