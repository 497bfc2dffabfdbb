"""What all figures share: sizes and styles for a two-column paper, and the numbers behind them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import rc_context, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from starris_torch.errors import InputError

# The widths of a column and of the page in IEEE's journals, in inches.
COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16
_FONTS = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7.5}
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = ("o", "s", "^", "v", "D", "x", "+", "<", ">", "p", "*", "h")
_LEGEND: dict[str, Any] = {"handlelength": 3.2, "labelspacing": 0.3}
# The attributes of a plot's first axes that hold its numbers, and its legend if that is outside.
_NUMBERS, _BELOW = "_starris_numbers", "_starris_legend"
# Where a plot is drawn. An empty Figure is filled without pyplot, for writing to a file.
Target = Axes | Sequence[Axes] | Figure | None


def curve_style(index: int) -> dict[str, Any]:
    """Return the keywords of a curve. Its dashes and its open marker tell it apart in grey."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linewidth": 1.1,
        "markersize": 4.5,
        "markeredgewidth": 0.8,
        "fillstyle": "none",
    }


@contextmanager
def panels_in(
    target: Target, count: int, columns: int, inches: tuple[float, float], **options: Any
) -> Iterator[list[Axes]]:
    """Yield `count` axes to draw in. `options` are those of `Figure.add_subplot`.

    Without a target, they are those of a new pyplot figure of this size, with a paper's fonts. A
    single Axes becomes the first panel, and shares its place with the others.
    """
    rows = math.ceil(count / columns)
    if not is_own_figure(target):
        yield _given_panels(target, count, rows, columns)
        return
    figure: Any = target
    if figure is None:
        # Importing pyplot chooses a back end, which writing a file does not need.
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(inches)
    figure.set_layout_engine("constrained")
    with rc_context(_FONTS):  # type: ignore[arg-type]
        panels = [figure.add_subplot(rows, columns, 1 + i, **options) for i in range(count)]
        yield panels
        for axes in figure.findobj(Axes):
            axes.tick_params(labelsize=rcParams["font.size"] - 0.5)


def is_own_figure(target: Target) -> bool:
    """Whether the plot has the whole figure, and not only axes that the user has given."""
    return target is None or isinstance(target, Figure)


def _given_panels(target: Any, count: int, rows: int, columns: int) -> list[Axes]:
    panels = [*np.ravel(np.array(target, dtype=object))]
    if not all(isinstance(panel, Axes) for panel in panels):
        raise InputError(f"ax must be matplotlib axes, not {type(target).__name__}")
    if len(panels) == count:
        return panels
    if len(panels) != 1 or (place := panels[0].get_subplotspec()) is None:
        raise InputError(f"this plot has {count} panels; give ax that many axes, or one subplot")
    grid = place.subgridspec(rows, columns)
    panels[0].set_subplotspec(grid[0])
    return panels + [panels[0].figure.add_subplot(grid[index]) for index in range(1, count)]


def curves_in(axes: Axes) -> list[Line2D]:
    """Return the lines that have a name, even one that starts with an underscore."""
    names = ((line, str(line.get_label())) for line in axes.lines)
    return [line for line, name in names if name and not name.startswith(("_child", "_nolegend"))]


def legend_inside(axes: Axes, **options: Any) -> None:
    lines = {str(line.get_label()): line for line in curves_in(axes)}
    axes.legend(lines.values(), lines, **_LEGEND | options)


def legend_below(panels: Sequence[Axes], columns: int, **options: Any) -> None:
    lines = {str(line.get_label()): line for axes in panels for line in curves_in(axes)}
    place: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    if has_legend_below(panels[0]):
        earlier = vars(panels[0])[_BELOW]
        place["prop"] = earlier.prop
        earlier.remove()
    legend = panels[0].figure.legend(lines.values(), lines, **_LEGEND | place | options)
    vars(panels[0])[_BELOW] = legend


def has_legend_below(axes: Axes) -> bool:
    return _BELOW in vars(axes)


def rows_of_columns(columns: Mapping[str, Tensor]) -> list[dict[str, Any]]:
    lists = (values.flatten().tolist() for values in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def keep_numbers(axes: Axes, rows: Iterable[Mapping[str, Any]]) -> None:
    """Add rows to the table behind a plot, which stays with its first axes."""
    vars(axes).setdefault(_NUMBERS, []).extend(rows)


def kept_numbers(panels: Iterable[Axes]) -> list[dict[str, Any]]:
    rows = itertools.chain.from_iterable(vars(axes).get(_NUMBERS, ()) for axes in panels)
    return [dict(row) for row in rows]


def as_text(text: str) -> str:
    """Escape dollar signs, since matplotlib reads what stands between them as mathematics."""
    return text.replace("$", r"\$")
