"""TensorBoard: the loss, validation against PGAM, PGAM's convergence, and the surface."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from torch.utils.tensorboard import SummaryWriter

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import OutOfRangeWarning
from starris_torch.experiments.compare import Tracker, compare
from starris_torch.files.pictures import surface_figure
from starris_torch.goal import Goal
from starris_torch.networks.network import DesignNetwork
from starris_torch.solvers.solution import Solution
from starris_torch.solvers.solve import solve
from starris_torch.surface.design import Design

_LOG_EVERY = 25
_PICTURES_PER_RUN = 8


def pgam_baseline(
    groups: list[StatisticalCSI], goal: Goal, seed: int, track: Tracker
) -> list[Solution]:
    advance = track("PGAM on validation cases", sum(group.num_cases for group in groups))
    return [solve(group, "pgam", seed=seed, progress=advance, **asdict(goal)) for group in groups]


class Board(lightning.Callback):
    """Runs in the first process alone."""

    def __init__(
        self,
        folder: Path,
        network: DesignNetwork,
        groups: list[StatisticalCSI],
        baseline: list[Solution],
        validate_every: int,
        advance: Callable[[int], None],
    ) -> None:
        self.folder, self.network, self.groups, self.baseline = folder, network, groups, baseline
        self.validate_every, self.advance = validate_every, advance
        self.shown = max(
            range(len(groups)), key=lambda i: (len(set(groups[i].side)), groups[i].num_users)
        )
        # The case with the highest rate is the likeliest to use both sides.
        self.case = int(baseline[self.shown].objective.argmax())
        self.losses: list[torch.Tensor] = []
        self.writer: SummaryWriter | None = None

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        step = trainer.global_step
        _wait_for_a_later_name(self.folder)
        # Steps after the checkpoint are about to be run again; purging hides their first record.
        self.writer = SummaryWriter(str(self.folder), purge_step=step and step + 1, flush_secs=10)
        self.advance(step)
        if step == 0:
            self._log_baseline(self.writer)
            self._validate(self.writer, 0, with_picture=True)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, *_: Any
    ) -> None:
        assert self.writer is not None
        step, last = trainer.global_step, trainer.global_step == trainer.max_steps
        self.advance(1)
        self.losses.append(outputs["design_loss"])
        if step % _LOG_EVERY == 0 or last:
            self.writer.add_scalar("train/loss", torch.stack(self.losses).mean(), step)
            self.writer.add_scalar("train/learning_rate", module.learning_rate, step)
            self.losses.clear()
        if step % self.validate_every == 0 or last:
            stride = max(1, trainer.max_steps // self.validate_every // _PICTURES_PER_RUN)
            self._validate(self.writer, step, last or step // self.validate_every % stride == 0)

    def on_save_checkpoint(self, *_: Any) -> None:
        if self.writer is not None:
            self.writer.flush()

    def close(self) -> None:
        if self.writer is not None:
            self.writer.close()

    def _log_baseline(self, writer: SummaryWriter) -> None:
        # Its own run, since its steps are PGAM's iterations and must outlive a purge.
        with SummaryWriter(str(self.folder / "pgam"), purge_step=0) as own:
            longest = max(solution.history.shape[-1] for solution in self.baseline)
            for iteration in range(longest):
                values = [
                    s.history[:, min(iteration, s.history.shape[-1] - 1)] for s in self.baseline
                ]
                own.add_scalar("pgam/convergence", torch.cat(values).mean(), iteration)
            self._picture(own, "surface/pgam", self.baseline[self.shown].design[self.case], 0)

    def _validate(self, writer: SummaryWriter, step: int, with_picture: bool) -> None:
        self.network.eval()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OutOfRangeWarning)
            (row,) = compare(self.groups, self.network.spec.goal, {"": {"model": self.network}})
        self.network.train()
        for form, values in row.sum_se.items():
            writer.add_scalar(f"validation/sum_se_{form}", values.mean(), step)
        reference = torch.cat([solution.objective for solution in self.baseline]).mean()
        writer.add_scalar("validation/ratio_to_pgam", row.objective.mean() / reference, step)
        if with_picture:
            self._picture(writer, "surface/network", row.designs[self.shown][1][self.case], step)

    def _picture(self, writer: SummaryWriter, tag: str, design: Design, step: int) -> None:
        canvas = FigureCanvasAgg(surface_figure(design, self.groups[self.shown].surface_shape))
        canvas.draw()
        writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")


def _wait_for_a_later_name(folder: Path) -> None:
    """TensorBoard reads event files in the order of their names, which count whole seconds."""
    if any(folder.glob(f"events.out.tfevents.{int(time.time())}.*")):
        time.sleep(1)
