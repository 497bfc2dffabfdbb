"""FigureData: the numbers of a figure, and how they are drawn and written to files."""

import itertools
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from starris_torch.files import tables, versions
from starris_torch.files.atomic import write_text
from starris_torch.files.config import config_text
from starris_torch.files.pictures import save_figure
from starris_torch.settings import Config

SE_LABEL = "sum SE (bit/s/Hz)"
# A curve whose name ends in this is drawn as Monte Carlo markers.
SIMULATED_SUFFIX = ", simulated"
SUFFIXES = ("csv", "yaml", "png", "pdf")
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = ("o", "s", "^", "v", "D", "x", "+", "<", ">", "p", "*", "h")
_PANEL_INCHES, _SINGLE_PANEL_INCHES = (3.6, 2.7), (5.4, 3.8)
_LEGEND_INCHES = 0.7
_MAX_MARKERS = 14


class Point(NamedTuple):
    panel: str
    curve: str
    x: float
    y: float
    standard_error: float | None = None
    infeasible: int | None = None  # under constraints, the cases that y leaves out


@dataclass
class FigureData:
    """The points of a figure. Panels and curves appear in the order of their first points.

    Attributes:
        columns: how many panels stand side by side.
        y_labels: the label of each panel's y axis. The default is the sum SE.
        log_panels: the panels with a logarithmic y axis.
        x_names: if the values of x are not numbers, their names. A point's x is then an index.
        with_error_bars: whether the standard errors are drawn.
    """

    x_label: str
    columns: int
    points: list[Point] = field(default_factory=list)
    y_labels: dict[str, str] = field(default_factory=dict)
    log_panels: set[str] = field(default_factory=set)
    x_names: list[str] = field(default_factory=list)
    with_error_bars: bool = False

    def add(
        self,
        panel: str,
        curve: str,
        x: float,
        y: Any,
        error: Any = None,
        infeasible: int | None = None,
    ) -> None:
        error = None if error is None else float(error)
        self.points.append(Point(panel, curve, x, float(y), error, infeasible))

    def curve(self, panel: str, name: str) -> list[Point]:
        """Return the points of one curve, in the order of x."""
        points = (point for point in self.points if (point.panel, point.curve) == (panel, name))
        return sorted(points, key=lambda point: point.x)


def write_figure(data: FigureData, config: Config, folder: Path, name: str) -> list[Path]:
    """Write the numbers as CSV, their config as YAML, and the figure as PNG and PDF."""
    table, config_file, *pictures = paths = [folder / f"{name}.{suffix}" for suffix in SUFFIXES]
    write_text(table, tables.csv_text(_csv_rows(data)))
    write_text(config_file, config_text(config))
    figure = draw(data)
    for path in pictures:
        save_figure(path, figure)
    return paths


def _csv_rows(data: FigureData) -> list[tuple[object, ...]]:
    rows: list[tuple[object, ...]] = [
        ("panel", "curve", "x", "y", "standard_error", "x_label", "y_label", versions.KEY)
    ]
    is_constrained = any(point.infeasible is not None for point in data.points)
    rows[0] += ("infeasible",) * is_constrained
    for panel, curve in dict.fromkeys((point.panel, point.curve) for point in data.points):
        labels = (data.x_label, data.y_labels.get(panel, SE_LABEL), versions.FIRST)
        for _, _, x, y, error, infeasible in data.curve(panel, curve):
            shown_x = data.x_names[int(x)] if data.x_names else x
            rows.append((panel, curve, shown_x, None if math.isnan(y) else y, error, *labels))
            rows[-1] += (infeasible or 0,) * is_constrained
    return rows


def draw(data: FigureData) -> Figure:
    """Draw the figure. Curves differ in dashes and markers too, for printing in grey."""
    panels = list(dict.fromkeys(point.panel for point in data.points))
    names = dict.fromkeys(point.curve.removesuffix(SIMULATED_SUFFIX) for point in data.points)
    # A curve has the same colour, dashes and marker in every panel.
    style_cycle = zip(*map(itertools.cycle, (_COLOURS, _DASHES, _MARKERS)), strict=False)
    styles = dict(zip(names, style_cycle, strict=False))
    rows = math.ceil(len(panels) / data.columns)
    size = (_PANEL_INCHES[0] * data.columns, _PANEL_INCHES[1] * rows + _LEGEND_INCHES)
    figure = Figure(figsize=size if len(panels) > 1 else _SINGLE_PANEL_INCHES, layout="constrained")
    legend: dict[str, Artist] = {}
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, data.columns, index + 1)
        for curve in dict.fromkeys(p.curve for p in data.points if p.panel == panel):
            _draw_curve(axes, data, panel, curve, styles[curve.removesuffix(SIMULATED_SUFFIX)])
        letter = f"({chr(ord('a') + index)}) " if len(panels) > 1 else ""
        axes.set_title(letter + _escape_dollars(panel), fontsize=8.5)
        key = "\nin brackets: infeasible cases, which the mean leaves out"
        key *= any(point.infeasible for point in data.points if point.panel == panel)
        axes.set_xlabel(_escape_dollars(data.x_label) + key, fontsize=9)
        if data.x_names:
            axes.set_xticks(range(len(data.x_names)), map(_escape_dollars, data.x_names))
        axes.set_ylabel(data.y_labels.get(panel, SE_LABEL), fontsize=9)
        axes.set_yscale("log" if panel in data.log_panels else "linear")
        axes.tick_params(labelsize=8)
        axes.grid(color="0.9")
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    figure.legend(
        legend.values(),
        legend,
        loc="outside lower center",
        ncols=3,
        fontsize=8.5,
        frameon=False,
        handlelength=3.5,
    )
    return figure


def _draw_curve(
    axes: Axes, data: FigureData, panel: str, curve: str, style: tuple[Any, ...]
) -> None:
    colour, dashes, marker = style
    points = data.curve(panel, curve)
    x, y = [p.x for p in points], [p.y for p in points]
    if curve.endswith(SIMULATED_SUFFIX):
        axes.plot(
            x, y, "o", color="0.35", markersize=8.5, fillstyle="none", mew=0.7, label="Monte Carlo"
        )
        return
    for point in points:
        if point.infeasible and not math.isnan(point.y):
            place: dict[str, Any] = {"xytext": (3, -8), "textcoords": "offset points"}
            text = f"({point.infeasible})"
            axes.annotate(text, (point.x, point.y), color=colour, fontsize=6.5, **place)
    if data.with_error_bars:
        errors = [point.standard_error or 0 for point in points]
        axes.errorbar(x, y, errors, fmt="none", ecolor=colour, elinewidth=0.8, capsize=2)
    axes.plot(
        x,
        y,
        color=colour,
        linestyle=dashes,
        linewidth=1.2,
        marker=marker,
        markersize=3.5,
        markevery=math.ceil(len(x) / _MAX_MARKERS),
        label=_escape_dollars(curve),
    )


def _escape_dollars(text: str) -> str:
    """Escape dollar signs, since matplotlib reads what stands between them as mathematics."""
    return text.replace("$", r"\$")
