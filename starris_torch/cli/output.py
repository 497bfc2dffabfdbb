"""Tables and JSON on standard output; notes and progress on standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from starris_torch.experiments.compare import Tracker

_NOMINAL_ONLY = {
    "link.snr_db": "cases.snr_db",
    "link.direct_loss_db": "cases.direct_loss_db",
    "link.pilot_power_dbm": "cases.pilot_power_dbm",
    "users.line_length_m": "cases.x_m",
}


def note(text: str | None) -> None:
    if text:
        print(f"note: {text}", file=sys.stderr)


def note_nominal_keys(changes: Mapping[str, Any], more: Mapping[str, str] | None = None) -> None:
    """Say so where a changed key shapes the nominal case alone, and not the random ones."""
    for key, instead in (_NOMINAL_ONLY | dict(more or {})).items():
        if key in changes and instead not in changes:
            note(f"{key} sets only the nominal case; random cases follow {instead}")


def note_unused(changes: Mapping[str, Any], sections: Sequence[str]) -> None:
    for key in changes:
        if key.partition(".")[0] in sections:
            note(f"{key} has no effect on this command")


def print_json(document: Mapping[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    print(title)
    width = None if sys.stdout.isatty() else 140
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


def print_methods(
    title: str, summaries: Sequence[Mapping[str, Any]], objective: str | None
) -> None:
    """`objective` names a column for the value maximised, where that is not the sum SE."""
    rows = []
    for summary in summaries:
        row = {"method": summary["method"]}
        row |= {f"SE {form}": f"{value:.4f}" for form, value in summary["sum_se"].items()}
        if objective:
            row[objective] = f"{summary['objective']:.4f}"
        for name, ratio in summary.get("ratio_to_best_solver", {}).items():
            row[f"{name} % of best"] = f"{100 * ratio:.2f}"
        rows.append(row | {"ms per case": f"{1000 * summary['seconds_per_case']:.2f}"})
    print_table(title, list(rows[0]), [list(row.values()) for row in rows])


def objective_label(objective: str, weights: object) -> str | None:
    labels = {"min": "least SE", "proportional": "geometric mean"}
    return "weighted SE" if weights else labels.get(objective)


@contextmanager
def progress_bars() -> Iterator[Tracker]:
    """Bars on a terminal; in a log, a line for each fifth of work that takes a while."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    bars = Progress(
        *columns,
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=False,
    )

    def track(label: str, total: int) -> Callable[[int], None]:
        for finished in [task.id for task in bars.tasks if task.finished]:
            bars.remove_task(finished)
        number = bars.add_task(label, total=total)
        task = bars.tasks[-1]

        def advance(done: int) -> None:
            fifths = task.percentage // 20
            bars.advance(number, done)
            if bars.disable and task.percentage // 20 > fifths and (task.elapsed or 0) > 2:
                print(
                    f"{label}: {task.completed:.0f}/{total}, {task.elapsed:.0f} s", file=sys.stderr
                )

        return advance

    if bars.disable:
        yield track
    else:
        with bars:
            yield track
