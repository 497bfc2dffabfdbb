"""From the variables of a workspace and of its structs to one set."""

from collections.abc import Iterator

import numpy as np

from starris_torch.errors import InputError, note
from starris_torch.files.matlab.workspace import (
    Node,
    Scope,
    Structs,
    are_alike,
    too_large,
    unreadable,
)

_TOP = "the top level"
_Variables = dict[str, np.ndarray | InputError]


def gathered(workspace: Scope) -> tuple[list[tuple[str, np.ndarray]], list[str]]:
    """The scope that has the most variables, completed from the top level and other structs.

    The list of names is of those whose first axis counts the elements of a struct array.
    """
    scopes = sorted(_scopes(_TOP, [workspace]), key=lambda scope: -len(scope[1]))
    (first, chosen, by_case), *others = scopes
    most, source = len(chosen), {key.lower(): first for key in chosen}
    for where, variables, stacked in sorted(others, key=lambda scope: scope[0] != _TOP):
        new = {key: value for key, value in variables.items() if key.lower() not in source}
        clashes = [
            key for key in variables if key in chosen and _differ(variables[key], chosen[key])
        ]
        if len(variables) == most and (clashes or not new):
            raise InputError(f"{first} and {where} each hold the variables; save only one of them")
        if clashes:
            both = f"{clashes[0]} is in both {source[clashes[0].lower()]} and {where}, and differs"
            if where != _TOP and len(new) > len(clashes):
                raise InputError(f"{both}; keep one of the two")
            note(f"{both}; the first was taken. If the other is meant, save that one alone")
        if where == _TOP or not clashes:
            chosen, by_case = chosen | new, by_case + [key for key in stacked if key in new]
            source |= {key.lower(): where for key in new}
    found = []
    for key, value in chosen.items():
        if isinstance(value, InputError):
            raise value
        found.append((key, value))
    return found, by_case


def _scopes(where: str, elements: list[Scope]) -> Iterator[tuple[str, _Variables, list[str]]]:
    """Each scope's name and variables, and those of them that are stacked from several cases."""
    variables: _Variables = {}
    inner = []
    for key in dict.fromkeys(key for element in elements for key in element):
        nodes = [element.get(key, np.empty(0)) for element in elements]
        if structs := [s for node in nodes if isinstance(node, Structs) for s in node.elements]:
            inner.append((key if where == _TOP else f"{where}.{key}", structs))
        elif not any(isinstance(node, Structs) for node in nodes):
            variables[key] = _stacked(f"{where}.{key}", nodes)
    if variables or where == _TOP:
        yield where, variables, list(variables) if len(elements) > 1 else []
    for name, structs in inner:
        yield from _scopes(name, structs)


def _stacked(name: str, nodes: list[Node]) -> np.ndarray | InputError:
    arrays = [node for node in nodes if isinstance(node, np.ndarray)]
    if len(arrays) < len(nodes):
        return next((node for node in nodes if isinstance(node, InputError)), unreadable(name))
    if len(arrays) == 1:
        return arrays[0]
    if not are_alike(arrays):
        arrays = [a.reshape(1, -1) if a.ndim == 2 and 1 in a.shape else a for a in arrays]
    for case, array in enumerate(arrays):
        if not are_alike([arrays[0], array]):
            return InputError(
                f"{name} has shape {arrays[0].shape} in case 0, but {array.shape} in case {case} "
                "(counting from 0); the cases of a batch have one size, so save the others apart"
            )
    return too_large(name, (len(arrays) * arrays[0].size,)) or np.stack(arrays)


def _differ(one: np.ndarray | InputError, other: np.ndarray | InputError) -> bool:
    if isinstance(one, InputError) or isinstance(other, InputError):
        return True
    return not np.array_equal(one.squeeze(), other.squeeze())
