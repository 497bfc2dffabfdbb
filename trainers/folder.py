"""A run's folder: claiming a new one, or reopening one to resume."""

import hashlib
import json
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import torch

from starris_torch import __version__
from starris_torch.errors import InputError, error_prefix
from starris_torch.files import versions
from starris_torch.files.atomic import PARTIAL_SUFFIX, check_writable_folder, write_text
from starris_torch.files.config import config_text, flat_values, read_config
from starris_torch.settings import Config

_PACKAGES = ("torch", "lightning", "numpy", "scipy", "tensorboard")
# These leave the network, the goal and the held-out cases as they are.
_CHANGEABLE = tuple(
    f"training.{key}"
    for key in (
        *("steps", "batch_size", "learning_rate", "validate_every", "checkpoint_every"),
        *("test_cases", "accelerator", "devices", "nodes"),
    )
)


_LOCK = ".lock"


class Origin(NamedTuple):
    """What a run's config does not say."""

    data: Path | None
    digest: str | None
    test_room: int  # of FileCases
    network_class: str | None  # only ever shown and compared, never imported
    own_rate: bool


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def record(self) -> Path:
        return self.path / "run.json"

    @property
    def checkpoint(self) -> Path:
        return self.path / "last.ckpt"

    @property
    def results(self) -> Path:
        return self.path / "results.json"

    @property
    def events(self) -> Path:
        return self.path / "tensorboard"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Held by the process that writes the run. The system frees it if that is killed."""
        self.events.mkdir(exist_ok=True)
        try:
            lock = filelock.FileLock(self.events / _LOCK).acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(
                f"{self.path}: this run is still going; stop it first, or wait until it ends"
            ) from None
        with lock:
            yield

    def is_free(self) -> bool:
        if not self.path.is_dir():
            return not self.path.exists()
        return all(entry.name.endswith(PARTIAL_SUFFIX) for entry in self.path.iterdir())

    def claim(self, config: Config, origin: Origin) -> None:
        check_writable_folder(self.path)
        taken = InputError(
            f"{self.path}: is not empty, and train never overwrites; choose another --out, "
            "or add --resume to continue the run there"
        )
        if not self.is_free():
            raise taken
        record = {
            versions.KEY: versions.FIRST,
            "seed": config.seed,
            "data": origin.data
            and {
                "path": str(origin.data.resolve()),
                "sha256": origin.digest,
                "test_room": origin.test_room,
            },
            "network_class": origin.network_class,
            "own_rate": origin.own_rate,
            "versions": {"starris-torch": __version__, "python": platform.python_version()}
            | {name: metadata.version(name) for name in _PACKAGES},
        }
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            # Of two runs that start together, only one can make this folder.
            self.events.mkdir()
        except FileExistsError:
            raise taken from None
        write_text(self.record, json.dumps(record, indent=2) + "\n")
        self._write_config(config, origin)

    def release_if_half_claimed(self) -> bool:
        """Empty a folder whose run was killed before it had written its config."""
        events = self.events
        if not events.is_dir() or any(events.iterdir()) or self.config.exists():
            return False
        self.record.unlink(missing_ok=True)
        events.rmdir()
        return True

    def stored(self) -> tuple[Config, Origin]:
        if not (self.config.is_file() and self.record.is_file()):
            raise InputError(f"{self.path}: holds no run to resume; check --out, or drop --resume")
        with error_prefix(self.record):
            try:
                record = json.loads(self.record.read_bytes())
                versions.check_version(record[versions.KEY])
                data = record["data"] or {}
                origin = Origin(
                    Path(data["path"]) if data else None,
                    data.get("sha256"),
                    int(data.get("test_room", 0)),
                    record.get("network_class"),
                    bool(record.get("own_rate")),
                )
            except (json.JSONDecodeError, UnicodeError, LookupError, TypeError, AttributeError):
                raise InputError("is damaged; restore it, or start a new run") from None
        return read_config(self.config), origin

    def resumed_changes(self, config: Config, origin: Origin) -> dict[str, str]:
        """What `config` changes in the stored run, in words by key. What cannot is refused."""
        stored, first = self.stored()
        if origin.digest != first.digest:
            source = f"{first.data} as it was then" if first.data else "random cases"
            raise InputError(f"{self.path}: was trained on {source}; its data cannot change")
        if origin.network_class != first.network_class:
            mend = (
                f"add --network FILE.py:{first.network_class}"
                if first.network_class
                else "leave out --network"
            )
            raise InputError(
                f"{self.path}: is a run of {first.network_class or 'our network'}; {mend}"
            )
        if origin.own_rate != first.own_rate:
            raise InputError(
                f"{self.path}: resume it with the rate that it began with, as train's sinr"
            )
        before, after = flat_values(stored), flat_values(config)
        changes = {
            key: f"{key} from {before[key]} to {after.get(key)}"
            for key in before
            if before[key] != after.get(key)
        }
        refused = [text for key, text in changes.items() if key not in _CHANGEABLE]
        if refused:
            raise InputError(
                f"{self.path}: a resumed run cannot change {', '.join(refused)}; leave out CONFIG "
                "and these keys to use the run's own, or start a new run"
            )
        return changes

    def reopen(self, config: Config, origin: Origin) -> None:
        for leftover in self.path.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        self._write_config(config, origin)

    def _write_config(self, config: Config, origin: Origin) -> None:
        header = "# This run trained on the statistics file that run.json names.\n" * bool(
            origin.data
        )
        write_text(self.config, header + config_text(config, with_scenario=origin.data is None))


def read_checkpoint(path: Path) -> dict[str, Any]:
    with error_prefix(path):
        try:
            checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
            version = checkpoint[versions.KEY]
        except Exception:
            # torch raises a different error for each way in which an archive can be damaged.
            raise InputError("is damaged or not a checkpoint; delete it to start over") from None
        versions.check_version(version)
    return checkpoint


def default_folder(name: str, resume: bool) -> RunFolder:
    """runs/NAME, then runs/NAME-2 and so on: the next one, or to resume, the latest."""
    pattern = re.compile(rf"{re.escape(name)}(?:-([1-9][0-9]*))?")
    found = (pattern.fullmatch(path.name) for path in Path("runs").glob("*"))
    latest = max((int(match[1] or 1) for match in found if match), default=0)
    number = latest if resume else latest + 1
    return RunFolder(Path("runs", name if number <= 1 else f"{name}-{number}"))


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
