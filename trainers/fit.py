"""One call of Lightning's Trainer, quiet, and with the process left as it was found."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning

from starris_torch.errors import InputError
from starris_torch.experiments.compare import Tracker
from starris_torch.networks.network import DesignNetwork
from starris_torch.settings import Config

from .board import Board, pgam_baseline
from .checkpoints import AtomicCheckpointIO, Checkpoints, read_checkpoint
from .data import Cases
from .folder import RunFolder
from .module import DesignModule


def fit(
    network: DesignNetwork,
    cases: Cases,
    config: Config,
    folder: RunFolder,
    *,
    resume: bool,
    first_process: bool,
    track: Tracker,
) -> None:
    """Train `network` in place. A signal saves a checkpoint and raises KeyboardInterrupt."""
    training = config.training
    module = DesignModule(network, cases, training)
    checkpoint = folder.checkpoint if resume and folder.checkpoint.exists() else None
    if checkpoint and _restore_if_finished(module, folder):
        return
    saver, boards = Checkpoints(folder.checkpoint, training.checkpoint_every), []
    if first_process:
        groups = cases.validation()
        baseline = pgam_baseline(groups, network.spec.goal, config.seed, track)
        advance = track("training", training.steps)
        boards.append(
            Board(
                folder.path / "tensorboard",
                network,
                groups,
                baseline,
                training.validate_every,
                advance,
            )
        )
    with _quiet_and_restored(), saver.catching_signals():
        try:
            _trainer(config, [*boards, saver]).fit(module, ckpt_path=checkpoint)
        finally:
            for board in boards:
                board.close()
    if saver.interrupted:
        raise KeyboardInterrupt


def _restore_if_finished(module: DesignModule, folder: RunFolder) -> bool:
    stored = read_checkpoint(folder.checkpoint)
    try:
        module.load_state_dict(stored["state_dict"])
    except RuntimeError:
        raise InputError(f"{folder.checkpoint}: is not of the network in {folder.config}") from None
    return bool(stored["global_step"] >= module.settings.steps)


def _trainer(config: Config, callbacks: list[lightning.Callback]) -> lightning.Trainer:
    training = config.training
    try:
        return lightning.Trainer(
            accelerator=training.accelerator,
            devices=training.devices,
            num_nodes=training.nodes,
            strategy="ddp" if training.devices * training.nodes > 1 else "auto",
            max_steps=training.steps,
            max_epochs=-1,
            callbacks=callbacks,
            plugins=[AtomicCheckpointIO()],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
    except MisconfigurationException as error:
        raise InputError(f"training.accelerator and training.devices: {error}") from None


@contextmanager
def _quiet_and_restored() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels, threads = [logger.level for logger in loggers], torch.get_num_threads()
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            # Its hints on loaders and resumed epochs do not hold for batches seeded by step.
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", message=".*LeafSpec.*")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        torch.set_num_threads(threads)
