"""A short text that changes if a setting does, also where that is a user's function or network.

A pickle would not do: it names an imported function without its code, and its bytes for a tensor
differ from run to run.
"""

import dataclasses
import dis
import hashlib
import importlib.util
import random
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import starris_torch

_MAX_DEPTH = 40
# What torch keeps in every module, beside its weights and its inner modules.
_MODULE_INTERNALS = vars(nn.Module()).keys() - {"_parameters", "_buffers", "_modules"}
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


def fingerprint(value: object) -> str:
    """Return a hash of the value. That of a user's function covers its code and what that names."""
    return _Walk().digest(value).hex()[:24]


def user_modules(value: object) -> list[ModuleType]:
    """Return the user's own modules whose functions and classes the value depends on."""
    walk = _Walk()
    walk.digest(value)
    return [sys.modules[name] for name in sorted(walk.modules) if name in sys.modules]


def holds_generator(value: object) -> bool:
    """Return whether the value depends on a random generator that it holds or names."""
    walk = _Walk()
    walk.digest(value)
    return any(isinstance(each, _GENERATORS) for each, _ in walk.seen.values())


@cache
def library_fingerprint() -> str:
    """Return a hash of this library's source, and of torch's version."""
    return fingerprint([str(torch.__version__), *_sources(starris_torch)])


def _sources(module: ModuleType) -> list[bytes]:
    """Return the source of a package's modules, also of those that are not yet imported."""
    folders = getattr(module, "__path__", ())
    return [file.read_bytes() for x in folders for file in sorted(Path(x).rglob("*.py"))]


def _is_users(module: str | None) -> bool:
    """Whether a module is neither this library, nor Python's, nor an installed package."""
    package = str(module).partition(".")[0]
    file = str(getattr(sys.modules.get(package), "__file__", None))
    if package and package not in sys.modules:
        file = str(importlib.util.find_spec(package))
    is_installed = package != "__main__" and ("site-packages" in file or "dist-packages" in file)
    return not (is_installed or package == "starris_torch" or package in sys.stdlib_module_names)


class _Walk:
    def __init__(self) -> None:
        # Each object is held, so that no other can take its id.
        self.seen: dict[int, tuple[object, bytes]] = {}
        self.modules: set[str] = set()

    def digest(self, value: Any, depth: int = 0) -> bytes:
        if isinstance(value, bytes):
            return hashlib.sha256(value).digest()
        if isinstance(value, str | int | float | complex | None):
            return hashlib.sha256(repr(value).encode(errors="backslashreplace")).digest()
        if id(value) not in self.seen:
            # This stands for an object inside itself, or one that lies too deep.
            self.seen[id(value)] = value, type(value).__name__.encode()
            if depth < _MAX_DEPTH:
                parts = [self.digest(part, depth + 1) for part in self._parts(value)]
                parts = sorted(parts) if isinstance(value, set | frozenset | Mapping) else parts
                self.seen[id(value)] = value, hashlib.sha256(b"".join(parts)).digest()
        return self.seen[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        """Return what the value consists of."""
        if isinstance(value, list | tuple | set | frozenset):
            return [*value]
        if isinstance(value, Mapping):
            return [*value.items()]
        if isinstance(value, Tensor):
            dense = value.detach().to_dense().cpu().resolve_conj().resolve_neg().contiguous()
            data = hashlib.sha256(dense.flatten().view(torch.uint8).numpy().data).digest()
            return [str(value.dtype), tuple(value.shape), data]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, ModuleType):
            if not _is_users(value.__name__):
                return [value.__name__]
            self.modules.add(value.__name__)
            own = {k: v for k, v in vars(value).items() if not k.startswith("__")}
            return [_sources(value), own]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, nn.Module):
            state = {k: v for k, v in vars(value).items() if k not in _MODULE_INTERNALS}
            hooks = [*value._forward_pre_hooks.values(), *value._forward_hooks.values()]
            return [type(value), state, hooks, [*value._modules]]
        # Our own dataclasses keep caches beside their fields.
        if dataclasses.is_dataclass(value) and not _is_users(type(value).__module__):
            fields = dataclasses.fields(value)
            return [type(value), *(getattr(value, field.name, None) for field in fields)]
        if (wrapped := getattr(value, "__wrapped__", None)) is not None:
            return [wrapped]
        try:
            return [[*x] if isinstance(x, Iterator) else x for x in value.__reduce_ex__(4)]
        except Exception:  # an open file or a lock has no state that could be compared
            return [type(value)]

    def _function_parts(self, function: FunctionType) -> list[Any]:
        captured = []
        for cell in function.__closure__ or ():
            try:
                captured.append(cell.cell_contents)
            except ValueError:  # the variable has no value yet
                captured.append(None)
        module = function.__globals__.get("__name__")
        if not _is_users(module):
            return [module, function.__qualname__, getattr(function, "__wrapped__", captured)]
        self.modules.add(str(module))
        scope, named = function.__globals__, []
        for step in _instructions(function.__code__):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                named.append(scope.get(step.argval))
            elif step.opname == "IMPORT_NAME":
                named += _imported(step.argval, scope.get("__package__"))
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [function.__code__, defaults, vars(function), captured, named]

    def _class_parts(self, kind: type) -> list[Any]:
        if not _is_users(kind.__module__):
            return [kind.__module__, kind.__qualname__]
        self.modules.add(kind.__module__)
        members = {k: v for k, v in vars(kind).items() if callable(v) or not k.startswith("__")}
        return [kind.__bases__, members]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _imported(name: str, package: str | None) -> list[ModuleType]:
    """Return the user's modules that an import inside a function may mean, relative or not."""
    modules = []
    for each in filter(None, (name, package)):
        # If the import fails, the function itself will say so.
        with suppress(Exception):
            modules += [importlib.import_module(each)] if _is_users(each) else []
    return modules
