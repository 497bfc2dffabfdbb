"""Model files: weights in safetensors, with plain JSON metadata. No file ever names code to run."""

import json
import zipfile
from dataclasses import fields
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar, overload

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from starris_torch.errors import InputError, error_prefix
from starris_torch.files import versions
from starris_torch.files.atomic import atomic_file
from starris_torch.goal import Goal
from starris_torch.networks.interface import remember_goal, trained_goal
from starris_torch.networks.network import DesignNetwork
from starris_torch.networks.scope import NetworkSpec
from starris_torch.networks.size_free import SizeFreeNetwork, SizeFreeSpec

Module = TypeVar("Module", bound=nn.Module)
MODEL_NAME = "model.safetensors"
PACKAGED = ("paper", "exact", "sight")
_KEY = "starris_torch"
_OWN_WAY = (
    "load them into a module of that class, with load_network(path, into=CLASS()) or "
    "--network FILE.py:CLASS"
)
_DAMAGE = (
    safetensors.SafetensorError,
    OSError,
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    AttributeError,
)


def save_network(path: Path, network: nn.Module, provenance: dict[str, Any] | None = None) -> None:
    goal = trained_goal(network)
    assert goal is not None
    description: dict[str, Any] = {"kind": "own", "class": type(network).__name__}
    if type(network) in (DesignNetwork, SizeFreeNetwork):
        spec: Any = network.spec
        description = {field.name: getattr(spec, field.name) for field in fields(spec)}
        description |= {"kind": "size_free"} if type(network) is SizeFreeNetwork else {}
    description |= {"goal": goal.stored()} | ({"provenance": provenance} if provenance else {})
    is_first = goal.fits_first_format and not {"kind", "provenance"} & description.keys()
    # One key only: safetensors writes several in an order that changes from run to run.
    metadata = {_KEY: json.dumps({versions.KEY: versions.FIRST if is_first else 2} | description)}
    weights = {
        name: value.cpu().contiguous().clone() for name, value in network.state_dict().items()
    }
    with atomic_file(path) as file:
        file.write(safetensors.torch.save(weights, metadata))


@overload
def load_network(
    path: str | PathLike[str], into: None = None
) -> DesignNetwork | SizeFreeNetwork: ...
@overload
def load_network(path: str | PathLike[str], into: Module) -> Module: ...
def load_network(path: str | PathLike[str], into: nn.Module | None = None) -> nn.Module:
    """A trained network, ready to evaluate, from a run's folder, a model file or a packaged name.

    The packaged weights are `paper`, `exact` and `sight`; an existing path of that name wins.
    Their attribute `provenance` holds the command, seed and figures that made them. For a network
    of your own, give a module of its class as `into`, which is filled and returned.

    >>> design = st.load_network("sight")(st.load("indoor"))
    """
    file = model_file(path)
    with error_prefix(file):
        description, weights = _read(file)
        try:
            goal = Goal(**description.pop("goal"))
            provenance = description.pop("provenance", None)
            if into is None:
                network = _rebuilt(description, goal, weights)
                network.provenance = provenance
        except InputError:
            raise
        except _DAMAGE:
            raise _damaged() from None
        if not all(weight.isfinite().all() for name, weight in weights.items() if name != "seen"):
            raise InputError("its weights contain NaN or infinity; train it again")
        return (network if into is None else _filled(into, description, goal, weights)).eval()


def model_file(path: str | PathLike[str]) -> Path:
    if str(path) in PACKAGED and not Path(path).exists():
        return packaged_file(str(path))
    return Path(path) / MODEL_NAME if Path(path).is_dir() else Path(path)


def packaged_file(name: str) -> Path:
    return Path(str(resources.files("starris_torch") / "weights" / f"{name}.safetensors"))


def _read(file: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not file.is_file():
        raise InputError(
            "no such model; give a run's folder that `starris train` has finished, or one of "
            + ", ".join(PACKAGED)
        )
    if file.suffix.lower() in (".pt", ".pth", ".bin") and zipfile.is_zipfile(file):
        raise InputError(
            "is a file of torch.save, which does not say what the network is; load it into your "
            "module with load_state_dict, and give that module to st.solve(model=) or st.compare"
        )
    try:
        with safetensors.safe_open(file, "pt") as stored:
            text = (stored.metadata() or {}).get(_KEY)
            # Without the copy, the weights would be mapped from the file, and change with it.
            names = stored.keys()
            weights = {name: stored.get_tensor(name).clone() for name in names}
        if text is None:
            raise InputError(
                "holds weights that `train` did not write; load them into your module with "
                "safetensors, and give that module to st.solve(model=) or st.compare"
            )
        description = json.loads(text)
        versions.check_version(description.pop(versions.KEY))
    except InputError:
        raise
    except _DAMAGE:
        raise _damaged() from None
    return description, weights


def _damaged() -> InputError:
    return InputError(f"is truncated, damaged or not a model file; give a run's {MODEL_NAME}")


def _rebuilt(
    description: dict[str, Any], goal: Goal, weights: dict[str, Tensor]
) -> DesignNetwork | SizeFreeNetwork:
    kind = description.pop("kind", "fixed")
    if kind == "own":
        raise InputError(f"holds the weights of your own {description['class']}; {_OWN_WAY}")
    if description["depth"] > len(weights):
        raise _damaged()
    network: DesignNetwork | SizeFreeNetwork
    with torch.device("meta"):
        if kind == "size_free":
            network = SizeFreeNetwork(SizeFreeSpec(**description, goal=goal))
        else:
            shape = description.pop("surface_shape")
            network = DesignNetwork(
                NetworkSpec(**description, surface_shape=shape and tuple(shape), goal=goal)
            )
    network.load_state_dict(weights, assign=True)
    return network


def _filled(
    module: nn.Module, description: dict[str, Any], goal: Goal, weights: dict[str, Tensor]
) -> nn.Module:
    if not isinstance(module, nn.Module):
        raise InputError(f"into must be a module, such as MyNetwork(), not {module!r}")
    # Checked first, since load_state_dict would leave the module half filled.
    own = module.state_dict()
    misfits = [
        name
        for name in {**own, **weights}
        if name not in own
        or name not in weights
        or not (nn.parameter.is_lazy(own[name]) or own[name].shape == weights[name].shape)
    ]
    if misfits:
        trained = description.get("class", "the library's network")
        raise InputError(
            f"holds the weights of {trained}, which do not fit this {type(module).__name__}: "
            f"{', '.join(misfits[:3])} differ in name or shape"
        )
    module.load_state_dict(weights)
    remember_goal(module, goal)
    return module
