"""Reads text files and tables in the forms in which editors and spreadsheets save them."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from starris_torch.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The last three stand for two or more spaces, any spaces, and spaces before anything but a bracket.
SEPARATORS = ("\t", ";", ",", "|", r"\s{2,}", r"\s+", r"\s+(?![\s(\[])")
# A row's number in its file, from 1, and its cells.
Row = tuple[int, list[str]]


def decoded(data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, with plain spaces and minus signs."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode(encoding or "cp1252", errors="replace")
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")


def table_text(path: Path, max_bytes: int) -> str:
    """Return the text of a table's file. A larger file than `max_bytes` is not read."""
    try:
        size = path.stat().st_size
        data = path.read_bytes() if size <= max_bytes else None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', error)})") from None
    if data is None:
        raise InputError(f"has {size:,} bytes, past the limit of {max_bytes:,} for such a table")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("is a workbook or an archive, not text; save the sheet as CSV")
    return decoded(data)


def rows_of(text: str, separator: str) -> Iterator[Row]:
    """Yield the rows that are not empty, split at one of SEPARATORS."""
    lines = io.StringIO(text, newline=None)
    split: Iterator[list[str]] = (re.split(separator, line.strip()) for line in lines)
    if len(separator) == 1:
        split = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 0
    try:
        for number, cells in enumerate(split, 1):
            cells = [cell.strip().strip("\"'") for cell in cells]
            if any(cells):
                yield number, cells
    except csv.Error as error:
        raise InputError(f"row {number + 1} cannot be read ({error})") from None


def number_in(cell: str) -> float | None:
    """Return a cell's number, with a decimal point or a decimal comma; None if it has none."""
    text = cell.replace("\N{EN DASH}", "-").replace(",", ".").replace("∞", "inf")
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None
