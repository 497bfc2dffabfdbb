"""Reading and writing configs: packaged names, YAML files, and KEY=VALUE changes."""

import copy
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from starris_torch.errors import InputError, check_choice, error_prefix, suggestion
from starris_torch.files import versions
from starris_torch.files.config_keys import (
    KEYS_OF,
    MODELS,
    Tree,
    check_belongs,
    flattened,
    nested,
    shapes_the_scenario,
)
from starris_torch.files.yaml_text import decoded, parsed
from starris_torch.settings import Config

SUFFIXES = (".yaml", ".yml")
_ROOT = "paper"
# The packaged config that holds the defaults of each kind of scenario.
_DEFAULTS = {"paper": _ROOT, "physical": "street"}
# Left out of a written config while they have their defaults, so that any release can read it.
_LATER_KEYS = (
    *("scenario", "network.kind", "design.sinr", "design.precoder", "design.draws"),
    *("design.phase_noise_deg", "design.uplink"),
)


def packaged_names() -> list[str]:
    files = resources.files("starris_torch.configs").iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


def read_config(source: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Config:
    """A packaged or a user's config, laid over its base, with dotted keys changed."""
    return _validated(stated_values(source), changes or {}, source)


def with_changes(config: Config, changes: Mapping[str, Any]) -> Config:
    return _validated(flat_values(config), changes, "the config")


def _validated(stated: Tree, changes: Mapping[str, Any], source: object) -> Config:
    overrides = flattened(changes)
    scenario = str((stated | overrides).get("scenario", "paper")).strip().lower()
    check_choice("scenario", scenario, MODELS)
    with error_prefix(source):
        for key in stated:
            check_belongs(key, scenario)
    for key in overrides:
        check_belongs(key, scenario)
    defaults = _packaged(_ROOT)[0] | _packaged(_DEFAULTS[scenario])[0]
    values = {key: defaults[key] for key in KEYS_OF[scenario]} | stated | overrides
    try:
        return MODELS[scenario].model_validate(nested(values))
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(part for part in fault["loc"][:2] if isinstance(part, str))
        cause = fault["msg"].removeprefix("Value error, ")
        if key in values:
            cause = f"{key} cannot be {values[key]!r}: {cause.replace('Input', 'it', 1)}"
            if scenario == "paper" and key.endswith("position_m") and fault["type"] == "too_long":
                cause += "; for three dimensions, start from `base: street`"
        elif key and key not in cause:
            cause = f"{key}.{cause}"
        raise InputError(cause if key in overrides else f"{source}: {cause}") from None


def parse_changes(assignments: Iterable[str]) -> Tree:
    """`KEY=VALUE` strings as values by dotted key; values are YAML. A later one wins."""
    changes: Tree = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        with error_prefix(f"--set {assignment}"):
            if not equals or not text.strip():
                raise InputError("write KEY=VALUE, such as link.snr_db=70")
            changes |= flattened({key.strip(): parsed(decoded(text.encode(errors="replace")))})
    return changes


def config_text(config: Config, with_scenario: bool = True) -> str:
    defaults = _packaged(_ROOT)[0]
    kept = {
        key: value
        for key, value in flattened(config.model_dump(mode="json")).items()
        if (with_scenario or not shapes_the_scenario(key))
        and not (key in _LATER_KEYS and value == defaults[key])
    }
    tree = {versions.KEY: versions.FIRST} | nested(kept)
    return yaml.safe_dump(tree, sort_keys=False, default_flow_style=None, width=100)


def flat_values(config: Config) -> Tree:
    return flattened(config.model_dump())


def stated_values(source: str | PathLike[str], trail: tuple[Path, ...] = ()) -> Tree:
    """What a config and its bases set, apart from the defaults that all configs start from."""
    if source == _ROOT:
        return {}
    path = Path(source)
    with error_prefix(source):
        if path.resolve() in trail:
            raise InputError("base leads back to this file")
        is_packaged = isinstance(source, str) and source in packaged_names()
        values, base = (
            copy.deepcopy(_packaged(str(source))) if is_packaged else _own_values(_file_bytes(path))
        )
        named = base.lower() if base.lower() in packaged_names() else path.parent / base
        return stated_values(named, (*trail, path.resolve())) | values


@cache
def _packaged(name: str) -> tuple[Tree, str]:
    return _own_values((resources.files("starris_torch.configs") / f"{name}.yaml").read_bytes())


def _own_values(data: bytes) -> tuple[Tree, str]:
    """One file's values, and its base."""
    tree = parsed(decoded(data))
    if not isinstance(tree, dict):
        raise InputError("a config must be a mapping of keys, such as 'link: {snr_db: 70}'")
    versions.check_version(tree.pop(versions.KEY, None), versions.FIRST)
    base = str(tree.pop("base", None) or _ROOT)
    return flattened(tree), base


def _file_bytes(path: Path) -> bytes:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(
            "neither a .yaml file nor a packaged config; " + suggestion(str(path), packaged_names())
        )
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', error)})") from None
