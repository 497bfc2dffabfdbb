"""Writing a Sheet as PNG, PDF and CSV, with the config that made it."""

from pathlib import Path

from starris_torch.experiments.drawing import draw
from starris_torch.experiments.sheet import SE_LABEL, Sheet
from starris_torch.files import tables, versions
from starris_torch.files.atomic import write_text
from starris_torch.files.config import config_text
from starris_torch.files.pictures import save_figure
from starris_torch.settings import Config

SUFFIXES = ("csv", "yaml", "png", "pdf")


def publish(sheet: Sheet, config: Config, folder: Path, name: str) -> list[Path]:
    table, resolved, *pictures = paths = [folder / f"{name}.{suffix}" for suffix in SUFFIXES]
    write_text(table, tables.csv_text(_rows(sheet)))
    write_text(resolved, config_text(config))
    figure = draw(sheet)
    for path in pictures:
        save_figure(path, figure)
    return paths


def _rows(sheet: Sheet) -> list[tuple[object, ...]]:
    rows: list[tuple[object, ...]] = [
        ("panel", "curve", "x", "y", "standard_error", "x_label", "y_label", versions.KEY)
    ]
    for panel, curve in dict.fromkeys((point.panel, point.curve) for point in sheet.points):
        labels = (sheet.x_label, sheet.y_labels.get(panel, SE_LABEL), versions.FIRST)
        for _, _, x, y, error in sheet.curve(panel, curve):
            rows.append(
                (panel, curve, sheet.x_names[int(x)] if sheet.x_names else x, y, error, *labels)
            )
    return rows
