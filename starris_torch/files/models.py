"""Model files: weights in safetensors, with plain JSON metadata."""

import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path

import safetensors
import safetensors.torch
import torch

from starris_torch.errors import InputError, blaming
from starris_torch.files import versions
from starris_torch.files.atomic import atomic_file
from starris_torch.goal import Goal
from starris_torch.networks.network import DesignNetwork
from starris_torch.networks.scope import NetworkSpec

MODEL_NAME = "model.safetensors"


def save_network(path: Path, network: DesignNetwork) -> None:
    weights = {name: value.cpu().contiguous() for name, value in network.state_dict().items()}
    # One key only: safetensors writes several in an order that changes from run to run.
    description = {versions.KEY: versions.CURRENT} | asdict(network.spec)
    with atomic_file(path) as file:
        file.write(safetensors.torch.save(weights, {"starris_torch": json.dumps(description)}))


def load_network(path: str | PathLike[str]) -> DesignNetwork:
    """A trained network, ready to evaluate, from a run's folder or a model file."""
    file = Path(path) / MODEL_NAME if Path(path).is_dir() else Path(path)
    with blaming(file):
        if not file.is_file():
            raise InputError("no such model; give a run's folder that `starris train` has finished")
        try:
            with safetensors.safe_open(file, "pt") as stored:
                description = json.loads(stored.metadata()["starris_torch"])
                weights = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
            versions.check_version(description.pop(versions.KEY))
            shape = description["surface_shape"]
            description |= {
                "goal": Goal(**description["goal"]),
                "surface_shape": shape and tuple(shape),
            }
            with torch.device("meta"):
                network = DesignNetwork(NetworkSpec(**description))
            network.load_state_dict(weights, assign=True)
        except InputError:
            raise
        except (
            safetensors.SafetensorError,
            OSError,
            LookupError,
            TypeError,
            ValueError,
            RuntimeError,
        ):
            raise InputError(
                f"is truncated, damaged or not a model file; give a run's {MODEL_NAME}"
            ) from None
        if not all(weight.isfinite().all() for weight in network.parameters()):
            raise InputError("its weights contain NaN or infinity; train it again")
    return network.eval()
