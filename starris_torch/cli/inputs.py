"""Turns a command's arguments into a problem, a config and, if there is one, a network."""

import importlib.util
import sys
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from starris_torch import names, solving
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.cli import output
from starris_torch.errors import InputError, error_prefix, suggestion
from starris_torch.files.designs import load_design
from starris_torch.files.inputs import design_keywords, load_with_config
from starris_torch.files.models import load_network
from starris_torch.settings import Config
from starris_torch.solvers.problem import Problem
from starris_torch.surface.design import Design
from starris_torch.tensors import seeded


class Inputs(NamedTuple):
    """A command's problem, its config, its network if any, and the keywords that the user set."""

    problem: Problem
    config: Config
    network: nn.Module | None
    stated: dict[str, Any]


def read_problem(
    source: str,
    changes: dict[str, Any],
    device: str | None,
    model_path: Path | None = None,
    network_class: str | None = None,
) -> Inputs:
    """Return what a command is to solve.

    The problem's keywords come from the flags in `changes`; failing that, from the config; and
    failing that, from what the network was trained for.
    """
    check_rate_flags(changes)
    csi, config, stated = load_with_config(source, changes)
    csi = on_device(csi, device)
    unused = ["network", "training", "sweep"]
    # Keys under `cases` shape only random cases. The exception also places the nominal users.
    unused += [key for key in changes if key.startswith("cases") and key != "cases.regions_m"]
    output.note_unused(changes, unused)
    network = read_network(model_path, network_class)
    if network is not None:
        network = network.to(csi.device)
    keywords = design_keywords(config, stated)
    problem = names.problem_for(csi, keywords, network=network, seed=config.seed)
    return Inputs(problem, config, network, keywords)


def read_design(path: Path, csi: StatisticalCSI, config: Config) -> Design:
    """Load a design, and put it on the element of the flags or the config if that is another."""
    design, element = load_design(path, csi), config.design.element
    if element is None or element == design.element:
        return design
    output.note(f"{path} was not made for {element}, and was put on that element")
    return design.with_element(element)


def check_rate_flags(changes: dict[str, Any]) -> None:
    """Refuse `--sinr paper` or `--sinr exact` together with a precoder or phase noise.

    Only flags are checked. If the closed form comes from a config, `--precoder` just overrides it.
    """
    form = str(changes.get("design.sinr")).lower()
    has_precoder = str(changes.get("design.precoder") or "mr").lower() != "mr"
    if form in ("paper", "exact") and (has_precoder or changes.get("design.phase_noise_deg")):
        raise InputError(
            f"the {form} form is for maximum ratio without phase noise; leave out --sinr, or make "
            "it sampled or ergodic"
        )


def on_device(csi: StatisticalCSI, device: str | None) -> StatisticalCSI:
    """Move the statistics to the device of `--device`, if one is given."""
    check_device(device)
    return csi if device is None else solving.on_device(csi, device)


def check_device(device: str | None) -> None:
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"--device {device}: no such device on this machine; use cpu") from None


def method_names(texts: list[str]) -> list[str] | None:
    """Return the names that each `--method A,B,...` lists; None if there is no such flag."""
    return [name.strip().lower() for text in texts for name in text.split(",")] or None


def read_network(model_path: Path | None, network_class: str | None) -> nn.Module | None:
    """Load the network of `--model`, into the class of `--network` if one is given."""
    if model_path is None:
        if network_class is not None:
            raise InputError("--network names a class; add --model DIR for its weights")
        return None
    # The seed does not matter, since the stored weights replace the initial ones.
    into = None if network_class is None else user_network(network_class, seed=0)
    return load_network(model_path, into)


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
