"""Turns a command's arguments into a problem, a config and, if there is one, a network."""

import importlib.util
import sys
from pathlib import Path
from typing import Any

import torch
from torch import nn

from starris_torch.cli import output
from starris_torch.errors import InputError, error_prefix, suggestion
from starris_torch.files.designs import load_design
from starris_torch.files.models import load_network
from starris_torch.resolver import design_options, resolved, space_from
from starris_torch.solving import Request
from starris_torch.surface.design import Design, setting_of
from starris_torch.tensors import seeded


def read_request(source: str, changes: dict[str, Any], device: str | None = None) -> Request:
    """Return a command's cases and options. Its flags are among the `changes`."""
    check_device(device)
    return Request.of(source, changes, {}, device)


def read_design(path: Path, request: Request) -> Design:
    """Load a design, and put it on the element of the flags or the config if that is another."""
    design = load_design(path, request.csi)
    options = resolved(request.csi, request.given, recorded=design_options(design))
    if (element := options.get("element")) != design.element:
        output.note(f"{path} was made for other elements, and was put on {element or 'ideal ones'}")
        design = design.with_element(element)
    limits = sorted(request.given.keys() & {"protocol", "coupled", "phase_bits"})
    if limits and (fault := space_from(options).violation(*setting_of(design))):
        raise InputError(
            f"{path} does not obey {', '.join(limits)} ({fault}); to change it, give it to "
            "`starris solve` as --start"
        )
    return design


def check_device(device: str | None) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"--device {device}: no such device on this machine; use cpu") from None


def method_names(texts: list[str]) -> list[str] | None:
    """Return the names that each `--method A,B,...` lists; None if there is no such flag."""
    return [name.strip().lower() for text in texts for name in text.split(",")] or None


def read_network(
    model_path: Path | None, network_class: str | None, device: torch.device | str = "cpu"
) -> nn.Module | None:
    """Load the network of `--model`, into the class of `--network` if one is given."""
    if model_path is None:
        if network_class is not None:
            raise InputError("--network names a class; add --model DIR for its weights")
        return None
    # The seed does not matter, since the stored weights replace the initial ones.
    into = None if network_class is None else user_network(network_class, seed=0)
    return load_network(model_path, into).to(device)


def user_network(network_class: str, seed: int) -> nn.Module:
    """Import `FILE.py:CLASS`, and return `CLASS()` with weights drawn from `seed`.

    This runs the user's code, so the text must come from the command line, never from a file.
    """
    file, _, name = network_class.rpartition(":")
    with error_prefix(f"--network {network_class}"):
        if not file.endswith(".py") or not name.isidentifier():
            raise InputError("write FILE.py:CLASS, such as mine.py:MyNetwork")
        if not Path(file).is_file():
            raise InputError(f"there is no file {file}")
        spec = importlib.util.spec_from_file_location("starris_user_network", file)
        assert spec is not None
        assert spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        # This lets the file import other files from its own folder.
        sys.path.append(str(Path(file).resolve().parent))
        with seeded(seed):
            spec.loader.exec_module(module)
            if not hasattr(module, name):
                classes = [key for key in dir(module) if isinstance(getattr(module, key), type)]
                raise InputError(f"the file has no {name}; {suggestion(name, classes)}")
            try:
                network = getattr(module, name)()
            except TypeError as error:
                raise InputError(
                    f"{name}() failed ({error}); give its arguments defaults"
                ) from None
        if not isinstance(network, nn.Module):
            raise InputError(f"{name}() is not a torch.nn.Module")
        return network
