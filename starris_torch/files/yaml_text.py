"""Decodes and parses the YAML of configs, allowing for the ways in which editors save it."""

from typing import Any

import yaml

from starris_torch.errors import InputError
from starris_torch.spreadsheets import decoded


class _Loader(yaml.SafeLoader):
    """A safe YAML loader that puts keys in lower case and refuses a repeated key.

    It reads numbers in base ten only. YAML 1.1 would take 010 for octal, and 4:6.5 for base sixty.
    """

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key_node, _ in node.value:
            if isinstance(key_node, yaml.ScalarNode) and key_node.value != "<<":
                key_node.value = key_node.value.strip().lower()
                if key_node.value[:1].isdigit():
                    raise InputError(
                        f"{key_node.value} on line {key_node.start_mark.line + 1} was read as a "
                        "key; write numbers with a decimal point, not a comma"
                    )
                if key_node.value in seen:
                    raise InputError(
                        f"the key {key_node.value} is repeated on line "
                        f"{key_node.start_mark.line + 1}; keep one of the two"
                    )
                seen.add(key_node.value)
        return super().construct_mapping(node, deep)


def _construct_int(loader: _Loader, node: yaml.ScalarNode) -> int | str:
    try:
        return int(node.value)
    except ValueError:
        return str(node.value)


def _construct_float(loader: _Loader, node: yaml.ScalarNode) -> float | str:
    return str(node.value) if ":" in node.value else loader.construct_yaml_float(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _construct_int)
_Loader.add_constructor("tag:yaml.org,2002:float", _construct_float)


def decode_text(data: bytes) -> str:
    """Decode a YAML file, and replace its tabs, which YAML does not allow."""
    return decoded(data).expandtabs(2)


def parse_yaml(text: str) -> Any:
    """Return the value of a YAML text, or raise an InputError that names the line if it can."""
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" on line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"not valid YAML{line}: {error.problem}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
