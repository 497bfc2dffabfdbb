"""A run's folder: claiming a new one, or reopening one to resume."""

import hashlib
import json
import platform
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from starris_torch import __version__
from starris_torch.errors import InputError, blaming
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

    def is_free(self) -> bool:
        if not self.path.is_dir():
            return not self.path.exists()
        return all(entry.name.endswith(PARTIAL_SUFFIX) for entry in self.path.iterdir())

    def claim(self, config: Config, data: Path | None) -> None:
        check_writable_folder(self.path)
        taken = InputError(
            f"{self.path}: is not empty, and train never overwrites; choose another --out, "
            "or add --resume to continue the run there"
        )
        if not self.is_free():
            raise taken
        record = {
            versions.KEY: versions.CURRENT,
            "seed": config.seed,
            "data": data and {"path": str(data.resolve()), "sha256": _digest(data)},
            "versions": {"starris-torch": __version__, "python": platform.python_version()}
            | {name: metadata.version(name) for name in _PACKAGES},
        }
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            # Of two runs that start together, only one can make this folder.
            (self.path / "tensorboard").mkdir()
        except FileExistsError:
            raise taken from None
        write_text(self.record, json.dumps(record, indent=2) + "\n")
        write_text(self.config, config_text(config, with_scenario=data is None))

    def release_if_half_claimed(self) -> bool:
        """Empty a folder whose run was killed before it had written its config."""
        events = self.path / "tensorboard"
        if not events.is_dir() or any(events.iterdir()) or self.config.exists():
            return False
        self.record.unlink(missing_ok=True)
        events.rmdir()
        return True

    def stored(self) -> tuple[Config, Mapping[str, Any] | None]:
        """The run's config, and the path and digest of its statistics file if it has one."""
        if not (self.config.is_file() and self.record.is_file()):
            raise InputError(f"{self.path}: holds no run to resume; check --out, or drop --resume")
        with blaming(self.record):
            try:
                record = json.loads(self.record.read_bytes())
                versions.check_version(record[versions.KEY])
                return read_config(self.config), record["data"]
            except (json.JSONDecodeError, UnicodeError, LookupError, TypeError):
                raise InputError("is damaged; restore it, or start a new run") from None

    def resumed_changes(self, config: Config, data: Path | None) -> list[str]:
        """What `config` changes in the stored run, in words. What cannot change is refused."""
        stored, stored_data = self.stored()
        if (data and _digest(data)) != (stored_data and stored_data["sha256"]):
            source = stored_data["path"] + " as it was then" if stored_data else "random cases"
            raise InputError(f"{self.path}: was trained on {source}; its data cannot change")
        before, after = flat_values(stored), flat_values(config)
        changes = {
            key: f"{key} from {before[key]} to {after[key]}"
            for key in before
            if before[key] != after[key]
        }
        refused = [text for key, text in changes.items() if key not in _CHANGEABLE]
        if refused:
            raise InputError(
                f"{self.path}: a resumed run cannot change {', '.join(refused)}; leave out CONFIG "
                "and these keys to use the run's own, or start a new run"
            )
        return list(changes.values())

    def reopen(self, config: Config, data: Path | None) -> None:
        check_writable_folder(self.path)
        for leftover in self.path.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        write_text(self.config, config_text(config, with_scenario=data is None))


def default_folder(name: str, resume: bool) -> RunFolder:
    """runs/NAME, then runs/NAME-2 and so on: the next one, or to resume, the latest."""
    pattern = re.compile(rf"{re.escape(name)}(?:-([1-9][0-9]*))?")
    found = (pattern.fullmatch(path.name) for path in Path("runs").glob("*"))
    latest = max((int(match[1] or 1) for match in found if match), default=0)
    number = latest if resume else latest + 1
    return RunFolder(Path("runs", name if number <= 1 else f"{name}-{number}"))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
