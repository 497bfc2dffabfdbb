"""A short text that changes if a setting does, also where that is a user's function or network.

A pickle would not do: it names an imported function without its code, and its bytes for a tensor
differ from run to run.
"""

import dataclasses
import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

import starris_torch

_MAX_DEPTH = 40
# What torch keeps in every module, beside its weights and its inner modules.
_MODULE_INTERNALS = vars(nn.Module()).keys() - {"_parameters", "_buffers", "_modules"}


def fingerprint(value: object) -> str:
    """Return a hash of the value. That of a user's function covers its code and what that names."""
    return _Walk().digest(value).hex()[:24]


def user_modules(value: object) -> list[ModuleType]:
    """Return the user's own modules whose functions and classes the value depends on."""
    walk = _Walk()
    walk.digest(value)
    return [sys.modules[name] for name in sorted(walk.modules) if name in sys.modules]


@cache
def library_fingerprint() -> str:
    """Return a hash of this library's source, and of torch's version."""
    files = sorted(Path(starris_torch.__file__).parent.rglob("*.py"))
    return fingerprint([str(torch.__version__), *(file.read_text("utf-8") for file in files)])


def _is_users(module: str | None) -> bool:
    """Whether a module is neither this library, nor Python's, nor an installed package."""
    package = str(module).partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_installed = package != "__main__" and ("site-packages" in file or "dist-packages" in file)
    return not (is_installed or package == "starris_torch" or package in sys.stdlib_module_names)


class _Walk:
    def __init__(self) -> None:
        # Each object is held, so that no other can take its id.
        self._seen: dict[int, tuple[object, bytes]] = {}
        self.modules: set[str] = set()

    def digest(self, value: Any, depth: int = 0) -> bytes:
        if isinstance(value, bytes):
            return hashlib.sha256(value).digest()
        if isinstance(value, str | int | float | complex | None):
            return hashlib.sha256(repr(value).encode(errors="backslashreplace")).digest()
        if id(value) not in self._seen:
            # This stands for an object inside itself, or one that lies too deep.
            self._seen[id(value)] = value, type(value).__name__.encode()
            if depth < _MAX_DEPTH:
                parts = [self.digest(part, depth + 1) for part in self._parts(value)]
                parts = sorted(parts) if isinstance(value, set | frozenset) else parts
                self._seen[id(value)] = value, hashlib.sha256(b"".join(parts)).digest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        """Return what the value consists of."""
        if isinstance(value, list | tuple | set | frozenset):
            return [*value]
        if isinstance(value, Mapping):
            return [frozenset(self.digest(item) for item in value.items())]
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
            return [value.__name__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, nn.Module):
            state = {k: v for k, v in vars(value).items() if k not in _MODULE_INTERNALS}
            return [type(value), state]
        if dataclasses.is_dataclass(value):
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
        names = sorted(_names_in(function.__code__))
        named = [function.__globals__[name] for name in names if name in function.__globals__]
        for each in (*named, *captured):
            if isinstance(each, ModuleType) and _is_users(each.__name__):
                named += [vars(each)[name] for name in names if name in vars(each)]
        defaults = [function.__defaults__, function.__kwdefaults__]
        return [function.__code__, defaults, vars(function), captured, named]

    def _class_parts(self, kind: type) -> list[Any]:
        if not _is_users(kind.__module__):
            return [kind.__module__, kind.__qualname__]
        self.modules.add(kind.__module__)
        members = {k: v for k, v in vars(kind).items() if callable(v) or not k.startswith("__")}
        return [kind.__bases__, members]


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
