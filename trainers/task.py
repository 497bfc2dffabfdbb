"""What is to be learned: the config, the cases and the goal, and a network that can learn it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import nn

from starris_torch import limits
from starris_torch.channel.statistics import StatisticalCSI, beyond_the_paper, has_variable
from starris_torch.errors import InputError, error_prefix, note
from starris_torch.files.config import (
    flat_values,
    packaged_names,
    read_config,
    stated_values,
    with_changes,
)
from starris_torch.files.config_keys import flattened, shapes_the_scenario
from starris_torch.files.inputs import is_statistics_file, load
from starris_torch.goal import Goal
from starris_torch.networks.interface import as_input, checked_output, evaluating
from starris_torch.networks.network import DesignNetwork
from starris_torch.networks.scope import NetworkSpec
from starris_torch.networks.size_free import SizeFreeNetwork, SizeFreeSpec
from starris_torch.rate.choice import OWN
from starris_torch.rate.prepared import Rate
from starris_torch.settings import Config
from starris_torch.solvers.starts import forms_beams
from starris_torch.surface.design import Design
from starris_torch.tensors import seeded

from .data import Cases, FileCases, ScenarioCases
from .folder import RunFolder
from .objective import loss_of, training_loss, within_limits

_RATE_KEYS = ("sinr", "precoder", "draws", "phase_noise_deg", "uplink", "optimize_power")
# Each case costs all its draws, so the counts that suit a closed form would take an hour.
_SAMPLED_COUNTS = {
    "training.batch_size": 16,
    "training.validation_cases": 16,
    "training.test_cases": 32,
}


@dataclass(frozen=True)
class Task:
    config: Config
    cases: Cases
    goal: Goal
    data: Path | None


def task_for(
    network: nn.Module | None,
    source: str | PathLike[str] | None,
    changes: Mapping[str, Any],
    sinr: str | Rate | None,
    resumed: RunFolder | None = None,
) -> Task:
    """With a user's own `network`, that is tried on the cases, so that a fault shows at once."""
    changes = flattened(changes)
    config, data, cases = _settled_source(source, changes, resumed)
    goal = Goal.of(config).updated(sinr=... if sinr is None else sinr, draw_seed=config.seed)
    goal = goal.resolved(cases.extremes()[0])
    is_stored = resumed is not None and (data is not None or source is None)
    if goal.sinr == "sampled" and not is_stored and (caps := _caps(config, source, changes)):
        return task_for(network, source, changes | caps, sinr, resumed)
    recorded: dict[str, Any] = {}
    if network is not None:
        stated = changes | ({} if data or source is None else stated_values(source))
        recorded["training.precision"] = _own_precision(
            network, config, "training.precision" in stated or resumed is not None
        )
        goal = _tried(network, cases, goal)
    recorded |= {f"design.{key}": getattr(goal, key) for key in _RATE_KEYS}
    if goal.form == OWN:
        recorded["design.sinr"] = None
    return Task(with_changes(config, recorded), cases, goal, data)


def _caps(
    config: Config, source: str | PathLike[str] | None, changes: Mapping[str, Any]
) -> dict[str, int]:
    """Those of `_SAMPLED_COUNTS` that the user has not chosen, and that the config exceeds."""
    is_own = (
        source is not None and source not in packaged_names() and not is_statistics_file(source)
    )
    chosen, values = (
        {*changes, *(stated_values(source) if source and is_own else ())},
        flat_values(config),
    )
    return {k: most for k, most in _SAMPLED_COUNTS.items() if k not in chosen and values[k] > most}


def our_network(task: Task) -> nn.Module:
    config, goal, batch = task.config, task.goal, task.cases.batch(0, 0)
    size = (config.network.width, config.network.depth)
    network: nn.Module
    if (config.network.kind or _kind_for(batch)) == "size_free":
        network = SizeFreeNetwork(SizeFreeSpec(*size, goal), config.seed)
    else:
        limits.check_array("the network's last layer", 4 * batch.num_elements * size[0])
        hardware = (batch.num_antennas, batch.num_elements, batch.surface_shape)
        spec = NetworkSpec(*hardware, has_variable(batch, "R_ris_users"), *size, goal)
        network = DesignNetwork(spec, config.seed)
    network.to(getattr(torch, config.training.precision))
    with torch.no_grad():
        first = as_input(network, batch[:1])
        loss_of(goal, 0)(first, network(first))
    return network


def _kind_for(csi: StatisticalCSI) -> str:
    beyond = beyond_the_paper(csi) or csi.element_order != "rows"
    return "size_free" if beyond or forms_beams(csi) else "fixed"


def _settled_source(
    source: str | PathLike[str] | None, changes: Mapping[str, Any], resumed: RunFolder | None
) -> tuple[Config, Path | None, Cases]:
    """The config, the statistics file if there is one, and the cases to train on."""
    data = Path(source) if source and is_statistics_file(source) else None
    config, test_room = None, None
    if source and not data and (data := _file_behind(Path(source))):
        config = read_config(source, changes)
    if resumed and (data or not source):
        stored, origin = resumed.stored()
        config, data, test_room = (
            with_changes(config or stored, changes),
            data or origin.data,
            origin.test_room,
        )
    if data is None:
        config = config or read_config(source or "paper", changes)
        return config, None, ScenarioCases(config)
    csi = load(data)
    if config is None:
        # A file says nothing of the network, so take the one that suits its kind of statistics.
        like = "directional" if has_variable(csi, "R_ris_users") else "exact"
        sized = read_config("street" if _kind_for(csi) == "size_free" else like)
        config = with_changes(
            read_config("paper", sized.model_dump(include={"network", "training"})), changes
        )
    for key in filter(shapes_the_scenario, changes):
        raise InputError(f"{key} does not apply to training on a file; change the file itself")
    with error_prefix(data):
        return config, data, FileCases(config, csi, test_room)


def _file_behind(config: Path) -> Path | None:
    """The config of a run that trained on a file has no scenario; its record names the file."""
    folder = RunFolder(config.parent)
    if config.name != folder.config.name or not (config.is_file() and folder.record.is_file()):
        return None
    data = folder.stored()[1].data
    if data is not None:
        note(f"{config} is of a run that trained on {data}, and so does this one")
    return data


def _own_precision(network: nn.Module, config: Config, is_stated: bool) -> str:
    """A user's module keeps its precision, unless the run names one."""
    if not isinstance(network, nn.Module):
        raise InputError(f"the model must be a torch module, not {network!r}")
    weights = [weight for weight in network.parameters() if weight.requires_grad]
    if not weights:
        raise InputError("the network has no parameters to train")
    own = "float64" if weights[0].dtype.to_real() == torch.float64 else "float32"
    if is_stated and own != config.training.precision:
        network.double() if own == "float32" else network.float()
    return config.training.precision if is_stated else own


def _tried(network: nn.Module, cases: Cases, goal: Goal) -> Goal:
    """The goal, with free power if the network gives power shares."""
    batches = [as_input(network, batch) for batch in cases.extremes()]
    users_vary = len({batch.side for batch in batches}) > 1
    for batch in batches:
        design = checked_output(_output(network, batch, users_vary), batch)
    if (design.protocol == "ts") != (goal.protocol == "ts"):
        raise InputError(
            f"the network gives {design.protocol} designs, but design.protocol is {goal.protocol}; "
            "make the two agree"
        )
    has_shares = design.power_share is not None
    if goal.optimize_power and not has_shares:
        raise InputError(
            "design.optimize_power is set, but the network gives no power_share; pass it to "
            "Design.from_coefficients"
        )
    if has_shares and design.uplink != goal.uplink:
        raise InputError(f"the network's power_share needs Design(..., uplink={goal.uplink})")
    with torch.enable_grad():
        if not loss_of(goal, 0)(batch, within_limits(design, goal, 0.0)).requires_grad:
            raise InputError(
                "the loss has no gradient for the network; look for a detach or an item"
            )
    if hasattr(network, "training_loss"):
        with evaluating(network), seeded(0):
            training_loss(network, batch, goal, 0, 0.0)
    return replace(goal, optimize_power=has_shares)


def _output(network: nn.Module, batch: StatisticalCSI, users_vary: bool) -> Design:
    try:
        with evaluating(network), torch.enable_grad():
            return network(batch)
    except (RuntimeError, IndexError, InputError) as error:
        hint = (
            "; if its input has the wrong shape, note that the number of users varies in "
            "training, unless cases.users_per_side is one number"
        )
        raise InputError(f"the network fails on {batch}: {error}{hint * users_vary}") from error
