"""The file in which a sweep keeps each part's results as they come, so that it can resume.

Each line is a JSON object: the settings of a run, or the result of one part. A result is filed
under the fingerprint of its point, so one that was made with other settings is never found.
"""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from starris_torch.experiments.sweeps.means import Mean
from starris_torch.files import migrate
from starris_torch.files.atomic import unwritable


class Key(NamedTuple):
    """The fingerprint of a point, and the cases of one of its parts."""

    point: str
    start: int
    stop: int


class PartResult(NamedTuple):
    """A part's number of cases, its means by column, and the class and text of its warnings."""

    cases: int
    means: dict[str, Mean]
    notes: list[tuple[str, str]]


class Store:
    """The results of parts by their keys. Without a path, they are held in memory only."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.results: dict[Key, PartResult] = {}
        self.last_settings: dict[str, str] | None = None
        if path is not None and path.is_file():
            with path.open("rb") as file:
                for line in file:
                    # A line that an interruption has cut short is passed over.
                    with suppress(ValueError, KeyError, TypeError, AttributeError):
                        self._read(json.loads(line))

    def _read(self, line: dict[str, Any]) -> None:
        if "settings" in line:
            self.last_settings = dict(line["settings"])
            return
        means = {name: Mean(*values) for name, values in line["means"].items()}
        notes = [(kind, text) for kind, text in line["notes"]]
        self.results[Key(*line["key"])] = PartResult(line["cases"], means, notes)

    def begin(self, settings: dict[str, str]) -> list[str]:
        """Record the fingerprints of a run's settings, and name those that the last run had not."""
        last = self.last_settings
        if settings != last:
            self._append({migrate.KEY: migrate.VERSION, "settings": settings})
        if last is None:
            return []
        return [name for name in settings | last if settings.get(name) != last.get(name)]

    def add(self, key: Key, result: PartResult) -> None:
        self.results[key] = result
        self._append({"key": key, **result._asdict()})

    def _append(self, line: dict[str, Any]) -> None:
        if self.path is None:
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                # The line break comes first, so that a line that was cut short spoils no other.
                file.write(b"\n" * bool(file.tell()) + json.dumps(line).encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise unwritable(self.path, error) from None
