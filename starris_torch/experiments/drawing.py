"""Draws a Sheet. Curves differ in dash and marker as well as colour, to stay readable in grey."""

import itertools
import math
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from starris_torch.experiments.sheet import SE_LABEL, SIMULATED, Sheet

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = ("o", "s", "^", "v", "D", "x", "+", "<", ">", "p", "*", "h")
_PANEL_INCHES, _LONE_INCHES = (3.6, 2.7), (5.4, 3.8)
_MOST_MARKERS = 14


def draw(sheet: Sheet) -> Figure:
    panels = list(dict.fromkeys(point.panel for point in sheet.points))
    names = dict.fromkeys(point.curve.removesuffix(SIMULATED) for point in sheet.points)
    looks = zip(*map(itertools.cycle, (_COLOURS, _DASHES, _MARKERS)), strict=False)
    styles = dict(zip(names, looks, strict=False))
    rows = math.ceil(len(panels) / sheet.columns)
    size = (_PANEL_INCHES[0] * sheet.columns, _PANEL_INCHES[1] * rows + 0.7)
    figure = Figure(figsize=size if len(panels) > 1 else _LONE_INCHES, layout="constrained")
    legend: dict[str, Artist] = {}
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(rows, sheet.columns, index + 1)
        for curve in dict.fromkeys(p.curve for p in sheet.points if p.panel == panel):
            _draw_curve(axes, sheet, panel, curve, styles[curve.removesuffix(SIMULATED)])
        letter = f"({chr(ord('a') + index)}) " if len(panels) > 1 else ""
        axes.set_title(letter + _literal(panel), fontsize=8.5)
        axes.set_xlabel(_literal(sheet.x_label), fontsize=9)
        if sheet.x_names:
            axes.set_xticks(range(len(sheet.x_names)), map(_literal, sheet.x_names))
        axes.set_ylabel(sheet.y_labels.get(panel, SE_LABEL), fontsize=9)
        axes.set_yscale("log" if panel in sheet.log_panels else "linear")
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


def _draw_curve(axes: Axes, sheet: Sheet, panel: str, curve: str, style: tuple[Any, ...]) -> None:
    colour, dashes, marker = style
    points = sheet.curve(panel, curve)
    x, y = [p.x for p in points], [p.y for p in points]
    if curve.endswith(SIMULATED):
        axes.plot(
            x, y, "o", color="0.35", markersize=8.5, fillstyle="none", mew=0.7, label="Monte Carlo"
        )
        return
    if sheet.with_error_bars:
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
        markevery=math.ceil(len(x) / _MOST_MARKERS),
        label=_literal(curve),
    )


def _literal(text: str) -> str:
    """matplotlib reads what stands between dollar signs as mathematics."""
    return text.replace("$", r"\$")
