"""Writes reference.md from the public names' signatures and docstrings."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path

from starris_torch.trainers import DesignModule

import starris_torch as st

PAGE = Path(__file__).with_name("reference.md")
# Methods that the library calls, and users do not.
_HOOKS = ("calibrate", "extra_starts", "training_loss", "cells", "of")
_INTRODUCTION = """# Python reference

`make docs` writes this page from the docstrings, and the tests run its examples, after
`import torch` and `import starris_torch as st`. M counts antennas, N elements and K users, and
`...` is an optional batch axis.
"""


def public_objects() -> dict[str, object]:
    modules = ("correlation", "plot")
    named = {name: getattr(st, name) for name in st.__all__ if name not in modules}
    for prefix in modules:
        module = getattr(st, prefix)
        named |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return dict(sorted(named.items(), key=lambda item: item[0].lower())) | {
        "trainers.DesignModule": DesignModule
    }


def _call(name: str, function: object) -> str:
    if isinstance(function, type) and (
        issubclass(function, BaseException | str) or name.endswith("Network")
    ):
        return name
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty)
        for p in signature.parameters.values()
        if p.name != "self" and not p.name.startswith("_")
    ]
    return name + str(inspect.Signature(bare)).replace("Ellipsis", "...")


def _paragraphs(docstring: str) -> Iterator[str]:
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        heading, _, entries = paragraph.partition("\n")
        if paragraph.startswith(">>>"):
            yield f"```pycon\n{paragraph}\n```"
        elif heading in ("Args:", "Attributes:"):
            listed = re.sub(r"(?m)^    (\w[\w, ]*):", r"- `\1`:", entries)
            yield re.sub(r"(?m)^ +", "  ", listed)
        else:
            yield paragraph


def page_text() -> str:
    parts = [_INTRODUCTION.strip()]
    for name, value in public_objects().items():
        parts += [f"## {name}", f"`{_call(name, value)}`", *_paragraphs(value.__doc__)]
        for key, member in vars(value).items() if isinstance(value, type) else ():
            is_method = inspect.isfunction(member) or isinstance(member, classmethod)
            if is_method and member.__doc__ and not key.startswith("_") and key not in _HOOKS:
                parts += [f"### `{_call(key, getattr(value, key))}`", *_paragraphs(member.__doc__)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page_text(), encoding="utf-8")
