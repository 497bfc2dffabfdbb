"""Reads and writes configs.

A config is a packaged name, such as `paper`, or a YAML file. Its values come from four sources,
each of which overrides those before it: the defaults of its kind of scenario, its chain of `base`
configs, the file itself, and the changes given with `--set` or in Python.
"""

import copy
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from functools import cache
from importlib import resources
from os import PathLike
from os.path import isfile
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from starris_torch import names
from starris_torch.errors import InputError, check_choice, error_prefix, suggestion
from starris_torch.files import versions
from starris_torch.files.config_keys import (
    KEYS_OF,
    MODELS,
    Tree,
    check_key_in_scenario,
    flattened,
    is_scenario_key,
    nested,
)
from starris_torch.files.yaml_text import decode_text, parse_yaml
from starris_torch.settings import Config
from starris_torch.settings.physical import EARLIER_NAMES, both_spellings, respelt

SUFFIXES = (".yaml", ".yml")
_DEFAULT_BASE = "paper"
_ELEMENT = "design.element"
# The packaged config that holds the defaults of each kind of scenario.
_DEFAULTS = {"paper": _DEFAULT_BASE, "physical": "street"}
# The first release refuses these keys, so a written config has them only if they are changed.
_OMITTED_AT_DEFAULT = (
    *("scenario", "network.kind", "design.sinr", "bs.gain_dbi", "users.gain_dbi"),
    *("link.known_channels", "cases.pilot_offset_db", "cases.rays_probability"),
    "cases.shared_pilots_probability",
    *(f"design.{key}" for key in names.all_keywords() if versions.version_for([key]) > 1),
)


def packaged_names() -> list[str]:
    """Return the names of the configs that are installed with the package."""
    files = resources.files("starris_torch.configs").iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


def read_config(source: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Config:
    """Return the validated config of a packaged name or a YAML file, with `changes` applied."""
    return build_config(explicit_values(source), changes or {}, source)


def with_changes(config: Config, changes: Mapping[str, Any]) -> Config:
    """Return a validated copy of `config` with some keys changed."""
    return build_config(flat_values(config), changes, "the config")


def build_config(stated: Tree, changes: Mapping[str, Any], source: object) -> Config:
    """Merge the defaults, the `stated` values of a config and the `changes`, and validate them.

    An InputError names the first bad key. It also names `source`, unless that key is one of the
    changes.
    """
    overrides = flattened(changes)
    scenario = str((stated | overrides).get("scenario", "paper")).strip().lower()
    check_choice("scenario", scenario, MODELS)
    with error_prefix(source):
        for key in stated:
            check_key_in_scenario(key, scenario)
    for key in overrides:
        check_key_in_scenario(key, scenario)
    defaults = _read_packaged(_DEFAULT_BASE)[0] | _read_packaged(_DEFAULTS[scenario])[0]
    stated = without_replaced_options(stated, overrides)
    values = {key: defaults[key] for key in KEYS_OF[scenario]} | stated | overrides
    try:
        config = MODELS[scenario].model_validate(nested(values))
    except ValidationError as error:
        first_error = error.errors()[0]
        key = ".".join(part for part in first_error["loc"][:2] if isinstance(part, str))
        cause = first_error["msg"].removeprefix("Value error, ")
        if key in values:
            cause = f"{key} cannot be {values[key]!r}: {cause.replace('Input', 'it', 1)}"
            is_3d_position = key.endswith("position_m") and first_error["type"] == "too_long"
            if scenario == "paper" and is_3d_position:
                cause += "; for three dimensions, start from `base: street`"
        elif key and key not in cause:
            cause = f"{key}.{cause}"
        subject, space, rest = cause.partition(" ")
        cause = both_spellings(subject) + space + rest
        raise InputError(cause if key in overrides else f"{source}: {cause}") from None
    for key, table in names.TABLES.items():
        if (name := getattr(config.design, key)) is not None:
            with nullcontext() if f"design.{key}" in overrides else error_prefix(source):
                check_choice(f"design.{key}", name, table)
    return config


def without_replaced_options(stated: Tree, overrides: Tree) -> Tree:
    """Return the `stated` values without the options of a rate that the overrides replace."""
    old, new = (str(x.get("design.sinr")).lower() for x in (stated, overrides))
    if not {old, new} <= names.RATES.keys():
        return stated
    dropped = {f"design.{name}" for name in names.dropped_options(new) - names.dropped_options(old)}
    return {key: value for key, value in stated.items() if key not in dropped}


def parse_changes(assignments: Iterable[str]) -> Tree:
    """Parse the `KEY=VALUE` strings of `--set` into values by dotted key.

    Each value is YAML. If a key is set twice, the later value is kept.
    """
    changes: Tree = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        with error_prefix(f"--set {assignment}"):
            if not equals or not text.strip():
                raise InputError("write KEY=VALUE, such as link.snr_db=70")
            value = parse_yaml(decode_text(text.encode(errors="replace")))
            changes |= flattened({key.strip(): value})
    return changes


def config_text(config: Config, with_scenario: bool = True) -> str:
    """Return the config as YAML that needs no base, in the spellings that earlier releases read.

    Without `with_scenario`, only the seed and the sections design, network and training are
    written.
    """
    defaults = _read_packaged(_DEFAULTS["physical"])[0] | _read_packaged(_DEFAULT_BASE)[0]
    kept = {
        respelt(key, EARLIER_NAMES): value
        for key, value in flattened(config.model_dump(mode="json")).items()
        if (with_scenario or not is_scenario_key(key))
        and not (key in _OMITTED_AT_DEFAULT and value in (defaults[key], [defaults[key]] * 2))
    }
    tree = {versions.KEY: versions.FIRST} | nested(kept)
    return yaml.safe_dump(tree, sort_keys=False, default_flow_style=None, width=100)


def flat_values(config: Config) -> Tree:
    """Return every value of `config` by its dotted key."""
    return flattened(config.model_dump())


def explicit_values(source: str | PathLike[str], visited: tuple[Path, ...] = ()) -> Tree:
    """Return the values that a config and its bases set, by dotted key.

    The values of `paper` are left out, because they are the defaults of every config. `visited`
    holds the files that led here, so that a cycle of bases is refused.
    """
    if source == _DEFAULT_BASE:
        return {}
    path = Path(source)
    with error_prefix(source):
        if path.resolve() in visited:
            raise InputError("base leads back to this file")
        if isinstance(source, str) and source in packaged_names():
            values, base = copy.deepcopy(_read_packaged(source))
        else:
            values, base = _parse_config(_file_bytes(path))
            # Like a base, an element's table is looked for beside the file that names it.
            if isinstance(table := values.get(_ELEMENT), str) and isfile(path.parent / table):
                values[_ELEMENT] = str(path.parent / table)
        base_source = base.lower() if base.lower() in packaged_names() else path.parent / base
        return explicit_values(base_source, (*visited, path.resolve())) | values


@cache
def _read_packaged(name: str) -> tuple[Tree, str]:
    return _parse_config((resources.files("starris_torch.configs") / f"{name}.yaml").read_bytes())


def _parse_config(data: bytes) -> tuple[Tree, str]:
    """Return the values that one YAML file sets, by dotted key, and the name of its base."""
    tree = parse_yaml(decode_text(data))
    if not isinstance(tree, dict):
        raise InputError("a config must be a mapping of keys, such as 'link: {snr_db: 70}'")
    versions.check_version(tree.pop(versions.KEY, None), versions.FIRST)
    base = str(tree.pop("base", None) or _DEFAULT_BASE)
    return flattened(tree), base


def _file_bytes(path: Path) -> bytes:
    if path.suffix.lower() not in SUFFIXES:
        hint = suggestion(str(path), packaged_names())
        raise InputError(f"neither a .yaml file nor a packaged config; {hint}")
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', error)})") from None
