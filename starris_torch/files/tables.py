"""Tables as text. Whatever a user has named stays text in each of these languages."""

import csv
import html
import io
import re
from collections.abc import Iterable, Sequence

Cells = Sequence[Sequence[str]]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
_LATEX |= {"[": "{[}", "*": "{*}", "\n": " "} | {letter: "\\" + letter for letter in "&%$#_{}"}


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_never_a_formula, row) for row in rows)
    return text.getvalue()


def _never_a_formula(cell: object) -> object:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) else cell


def plain_text(cells: Cells) -> str:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )


def latex(cells: Cells) -> str:
    header, *rows = (
        " & ".join("".join(_LATEX.get(letter, letter) for letter in cell) for cell in row) + r" \\"
        for row in cells
    )
    begin = rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}"
    lines = [begin, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def markdown(cells: Cells) -> str:
    def escaped(cell: str) -> str:
        return re.sub(r"[\\`*_\[\]|\n]", lambda found: f"&#{ord(found[0])};", html.escape(cell))

    header, *rows = ("| " + " | ".join(map(escaped, row)) + " |" for row in cells)
    return "\n".join([header, "|" + " --- |" * len(cells[0]), *rows])
