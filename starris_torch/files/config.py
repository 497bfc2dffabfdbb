"""Reading and writing configs: packaged names, YAML files, and KEY=VALUE changes."""

import codecs
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from starris_torch.errors import InputError, blaming, suggestion
from starris_torch.files import versions
from starris_torch.settings import Config

SUFFIXES = (".yaml", ".yml")
Tree = dict[str, Any]
_ROOT = "paper"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Loader(yaml.SafeLoader):
    """Lowers the case of keys, refuses repeated ones, and reads 010 as ten, not as octal."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key_node, _ in node.value:
            if isinstance(key_node, yaml.ScalarNode) and key_node.value != "<<":
                key_node.value = key_node.value.strip().lower()
                if key_node.value in seen:
                    raise InputError(
                        f"the key {key_node.value} is repeated on line "
                        f"{key_node.start_mark.line + 1}; keep one of the two"
                    )
                seen.add(key_node.value)
        return super().construct_mapping(node, deep)


def _decimal(loader: _Loader, node: yaml.ScalarNode) -> int | str:
    try:
        return int(node.value)
    except ValueError:
        return str(node.value)


_Loader.add_constructor("tag:yaml.org,2002:int", _decimal)


def packaged_names() -> list[str]:
    files = resources.files("starris_torch.configs").iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))


def read_config(source: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> Config:
    """A packaged or a user's config, laid over its base, with dotted keys changed."""
    return _validated(_own_values(_ROOT)[0] | stated_values(source), changes or {}, source)


def _validated(values: Tree, changes: Mapping[str, Any], source: object) -> Config:
    overrides = _flattened(changes)
    try:
        return Config.model_validate(_nested(values | overrides))
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(part for part in fault["loc"] if isinstance(part, str))
        cause = fault["msg"].removeprefix("Value error, ")
        if key in values:
            value = (values | overrides)[key]
            cause = f"{key} cannot be {value!r}: {cause.replace('Input', 'it', 1)}"
        raise InputError(cause if key in overrides else f"{source}: {cause}") from None


def parse_changes(assignments: Iterable[str]) -> Tree:
    """`KEY=VALUE` strings as a mapping; values are YAML."""
    changes = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        with blaming(f"--set {assignment}"):
            if not equals or not text.strip():
                raise InputError("write KEY=VALUE, such as link.snr_db=70")
            changes[key.strip().lower()] = _parsed(text)
    return changes


def config_text(config: Config, with_scenario: bool = True) -> str:
    values = config.model_dump(mode="json")
    kept = {key: values[key] for key in values if with_scenario or not shapes_the_scenario(key)}
    tree = {versions.KEY: versions.CURRENT} | kept
    return yaml.safe_dump(tree, sort_keys=False, default_flow_style=None, width=100)


def shapes_the_scenario(key: str) -> bool:
    """Whether a statistics file takes the place of this key."""
    return key.partition(".")[0] not in ("design", "network", "training", "seed")


def flat_values(config: Config) -> Tree:
    return _flattened(config.model_dump())


def changed(config: Config, changes: Mapping[str, Any]) -> Config:
    return _validated(flat_values(config), changes, "the config")


def stated_values(source: str | PathLike[str], trail: tuple[Path, ...] = ()) -> Tree:
    """What a config and its bases set, apart from the defaults that all configs start from."""
    if source == _ROOT:
        return {}
    path = Path(source)
    with blaming(source):
        if path.resolve() in trail:
            raise InputError("base leads back to this file")
        values, base = _own_values(source)
        named = base.lower() if base.lower() in packaged_names() else path.parent / base
        return stated_values(named, (*trail, path.resolve())) | values


def _own_values(source: str | PathLike[str]) -> tuple[Tree, str]:
    """One file's values, and its base."""
    if isinstance(source, str) and source in packaged_names():
        data = (resources.files("starris_torch.configs") / f"{source}.yaml").read_bytes()
    else:
        data = _file_bytes(Path(source))
    tree = _parsed(_decoded(data))
    if not isinstance(tree, dict):
        raise InputError("a config must be a mapping of keys, such as 'link: {snr_db: 70}'")
    versions.check_version(tree.pop(versions.KEY, None))
    base = str(tree.pop("base", None) or _ROOT)
    return _flattened(tree), base


def _file_bytes(path: Path) -> bytes:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(
            "neither a .yaml file nor a packaged config; " + suggestion(str(path), packaged_names())
        )
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Keys and values are ASCII, so a byte of some legacy code page is harmless in a comment,
    # and anywhere else it fails validation.
    text = data.decode(encoding or "utf-8-sig", errors="replace")
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-").expandtabs(2)


def _parsed(text: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"not valid YAML{line}: {error.problem}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None


def _keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from _keys(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name


KEYS = tuple(_keys(Config))
_SECTIONS = {key.partition(".")[0] for key in KEYS if "." in key}


def _flattened(tree: Mapping[Any, Any], prefix: str = "") -> Tree:
    """Values by dotted key, whether the tree nests its keys or dots them."""
    flat: Tree = {}
    for name, value in tree.items():
        key = f"{prefix}{name}".lower()
        if key in KEYS:
            found = {key: value}
        elif key in _SECTIONS and (value is None or isinstance(value, Mapping)):
            found = _flattened(value or {}, f"{key}.")
        elif key in _SECTIONS:
            inside = ", ".join(known for known in KEYS if known.startswith(f"{key}."))
            raise InputError(f"{key} is a section, not a value; its keys are {inside}")
        else:
            raise InputError(f"unknown key {key}; {_hint(key, isinstance(value, Mapping))}")
        for repeated in found.keys() & flat.keys():
            raise InputError(f"the key {repeated} is repeated; keep one of the two")
        flat |= found
    return flat


def _hint(key: str, is_section: bool) -> str:
    if is_section:
        return suggestion(key, sorted(_SECTIONS))
    section, _, leaf = key.rpartition(".")
    same_leaf = [known for known in KEYS if known.endswith(f".{leaf}")]
    if same_leaf:
        return f"did you mean {' or '.join(same_leaf)}?"
    return suggestion(key, [known for known in KEYS if known.startswith(f"{section}.")] or KEYS)


def _nested(flat: Tree) -> Tree:
    tree: Tree = {}
    for key, value in flat.items():
        section, _, leaf = key.rpartition(".")
        (tree.setdefault(section, {}) if section else tree)[leaf] = value
    return tree
