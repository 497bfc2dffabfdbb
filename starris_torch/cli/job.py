"""What a command works on: its statistics, its goal, and its network if it has one."""

import importlib.util
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from starris_torch import solving
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.cli import output
from starris_torch.errors import InputError, error_prefix, suggestion
from starris_torch.files.config import read_config, stated_values
from starris_torch.files.inputs import is_statistics_file, load
from starris_torch.files.models import load_network
from starris_torch.goal import Goal
from starris_torch.networks.interface import default_goal
from starris_torch.settings import Config
from starris_torch.tensors import seeded


@dataclass(frozen=True)
class Job:
    source: str
    csi: StatisticalCSI
    goal: Goal
    config: Config
    network: nn.Module | None


def read_job(
    source: str,
    changes: dict[str, Any],
    device: str | None,
    model: Path | None = None,
    network_class: str | None = None,
) -> Job:
    """Flags come first; then what the config asks for; then what the model was trained for."""
    check_one_rate(changes)
    csi = on_device(load(source, changes), device)
    config_source = "paper" if is_statistics_file(source) else source
    config, stated = read_config(config_source, changes), stated_values(config_source) | changes
    unused = ["network", "training", "sweep"]
    # A physical scenario's nominal users are dropped in the regions too.
    unused += [key for key in changes if key.startswith("cases") and key != "cases.regions_m"]
    output.note_unused(changes, unused)
    network = read_network(model, network_class)
    if network is not None:
        network = network.to(csi.device)
    asked = {name: value for name, value in config.design if f"design.{name}" in stated}
    goal = default_goal(network, csi).updated(**asked, draw_seed=config.seed)
    return Job(source, csi, goal.resolved(csi), config, network)


def check_one_rate(changes: dict[str, Any]) -> None:
    """A precoder overrides a config's closed form, but not one that is asked for beside it."""
    form = str(changes.get("design.sinr")).lower()
    sampled = str(changes.get("design.precoder", "mr")).lower() != "mr"
    if form in ("paper", "exact") and (sampled or changes.get("design.phase_noise_deg")):
        raise InputError(
            f"the {form} form is for maximum ratio without phase noise; leave out --sinr, or make "
            "it sampled"
        )


def on_device(csi: StatisticalCSI, device: str | None) -> StatisticalCSI:
    if device is None:
        return csi
    try:
        torch.zeros(1, device=device).cpu()
        return solving.on_device(csi, device)
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"--device {device}: no such device on this machine; use cpu") from None


def read_network(model: Path | None, network_class: str | None) -> nn.Module | None:
    if model is None:
        if network_class is not None:
            raise InputError("--network names a class; add --model DIR for its weights")
        return None
    return load_network(model, None if network_class is None else built(network_class, 0))


def built(network_class: str, seed: int) -> nn.Module:
    """`CLASS()` of `FILE.py:CLASS`, which the user has typed; no stored file ever chooses it."""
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
        # As for a script, its neighbours can be imported.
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
            raise InputError(f"{name}() is no torch.nn.Module")
        return network
