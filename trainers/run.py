"""A whole run: settle what it is, train, save the model, and compare it on unseen cases."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from starris_torch import limits
from starris_torch.channel.statistics import correlations
from starris_torch.errors import InputError, OutOfRangeWarning, blaming
from starris_torch.experiments.compare import Tracker, compare, network_entries, plain_baselines
from starris_torch.files import versions
from starris_torch.files.atomic import write_text
from starris_torch.files.config import changed, read_config, shapes_the_scenario
from starris_torch.files.models import MODEL_NAME, save_network
from starris_torch.files.statistics import is_statistics_file, load
from starris_torch.goal import Goal
from starris_torch.networks.network import DesignNetwork
from starris_torch.networks.scope import NetworkSpec
from starris_torch.rate.loss import SumSELoss
from starris_torch.settings import Config

from .data import Cases, FileCases, ScenarioCases
from .folder import RunFolder, default_folder

_REFINE_STEPS = 20
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")


@dataclass(frozen=True)
class Run:
    """A run that has passed every check, and owns its folder."""

    config: Config
    folder: RunFolder
    cases: Cases
    network: DesignNetwork
    resume: bool
    changes: list[str]
    first_process: bool


def _is_first_process(config: Config) -> bool:
    """Under DDP every process runs the command; only the first writes or prints."""
    alone = config.training.devices * config.training.nodes == 1
    return alone or all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def prepare(source: str | None, out: Path | None, changes: Mapping[str, Any], resume: bool) -> Run:
    """Check everything that can be checked before training, and only then touch the folder."""
    folder = RunFolder(out) if out else default_folder(Path(source or "paper").stem, resume)
    resume = resume and not folder.release_if_half_claimed()
    config, data, cases = _settled_source(source, folder, changes, resume)
    network = _untrained_network(config, cases)
    _check_hardware(config)
    applied = folder.resumed_changes(config, data) if resume else []
    if resume and folder.checkpoint.exists():
        _check_steps(config, folder, applied)
    first_process = _is_first_process(config)
    if first_process:
        if resume:
            folder.reopen(config, data)
        else:
            folder.claim(config, data)
    return Run(config, folder, cases, network, resume, applied, first_process)


def train(run: Run, track: Tracker) -> dict[str, Any] | None:
    """The closing comparison, which is also written to the folder; None in other processes."""
    # Lightning takes seconds to import, so bad input is refused before this line.
    from .fit import fit

    fit(
        run.network,
        run.cases,
        run.config,
        run.folder,
        resume=run.resume,
        first_process=run.first_process,
        track=track,
    )
    if not run.first_process:
        return None
    save_network(run.folder.path / MODEL_NAME, run.network.eval())
    report = _closing_comparison(run, track)
    text = json.dumps({versions.KEY: versions.CURRENT} | report, indent=2)
    write_text(run.folder.results, text + "\n")
    return report


def _settled_source(
    source: str | None, folder: RunFolder, changes: Mapping[str, Any], resume: bool
) -> tuple[Config, Path | None, Cases]:
    """The config, the statistics file if there is one, and the cases to train on."""
    data = Path(source) if source and is_statistics_file(source) else None
    config = None
    if resume and (data or not source):
        stored, stored_data = folder.stored()
        config = changed(stored, changes)
        data = data or (Path(stored_data["path"]) if stored_data else None)
    if data is None:
        config = config or read_config(source or "paper", changes)
        return config, None, ScenarioCases(config)
    csi = load(data)
    if config is None:
        # A file says nothing of the network, so take the one that suits its kind of statistics.
        sized = read_config("directional" if "R_ris_users" in correlations(csi) else "exact")
        sizes = sized.model_dump(include={"network", "training"})
        config = changed(read_config("paper", sizes), changes)
    for key in filter(shapes_the_scenario, changes):
        raise InputError(f"{key} does not apply to training on a file; change the file itself")
    with blaming(data):
        return config, data, FileCases(config, csi)


def _untrained_network(config: Config, cases: Cases) -> DesignNetwork:
    goal, batch = Goal(**config.design.model_dump()), cases.batch(0, 0)
    if goal.sinr == "exact":
        limits.check_exact(batch.num_elements)
    limits.check_array("the network's last layer", 4 * batch.num_elements * config.network.width)
    spec = NetworkSpec(
        batch.num_antennas,
        batch.num_elements,
        batch.surface_shape,
        "R_ris_users" in correlations(batch),
        config.network.width,
        config.network.depth,
        goal,
    )
    network = DesignNetwork(spec, config.seed).to(getattr(torch, config.training.precision))
    network.calibrate(cases.calibration())
    with torch.no_grad():
        SumSELoss(goal.sinr, goal.objective, goal.weights)(batch[:1], network(batch[:1]))
    return network


def _check_hardware(config: Config) -> None:
    training = config.training
    present = {"cuda": torch.cuda.device_count, "mps": torch.mps.device_count}
    if training.accelerator in present and present[training.accelerator]() < training.devices:
        raise InputError(
            f"training.accelerator (--device) is {training.accelerator}, but this machine has "
            f"{present[training.accelerator]()} such devices, not {training.devices}; use cpu"
        )


def _check_steps(config: Config, folder: RunFolder, changes: list[str]) -> None:
    from .checkpoints import read_checkpoint

    done = read_checkpoint(folder.checkpoint)["global_step"]
    unusable = [change for change in changes if "learning_rate" in change or "batch_size" in change]
    if done == config.training.steps and unusable:
        raise InputError(
            f"{folder.path} has finished, so no step would change {unusable[0]}; "
            "raise training.steps too"
        )
    if done > config.training.steps:
        raise InputError(
            f"training.steps is {config.training.steps}, but {folder.path} has already run {done}"
        )


def _closing_comparison(run: Run, track: Tracker) -> dict[str, Any]:
    goal = run.network.spec.goal
    solvers = {name: {"method": name} for name in ("pgam", "lbfgs")}
    entries = {**network_entries(run.network, goal, _REFINE_STEPS), **solvers, **plain_baselines()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OutOfRangeWarning)
        rows = {
            row.method: row
            for row in compare(run.cases.test(), goal, entries, track, seed=run.config.seed)
        }
    best = torch.stack([rows[name].objective for name in solvers]).amax(0)
    report: dict[str, Any] = {
        "run": str(run.folder.path),
        "cases": len(best),
        "sinr": goal.sinr,
        "objective": goal.objective,
        "methods": [],
        "caution": rows["network"].caution(),
    }
    for row in rows.values():
        ratios = torch.where(best > 0, row.objective / best, 1.0)
        shares = {"mean": float(ratios.mean()), "worst": float(ratios.min())}
        report["methods"].append(row.summary() | {"ratio_to_best_solver": shares})
    return report
