"""Writes a run's TensorBoard log: the loss, the network beside the solvers, and the surface."""

import itertools
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from starris_torch.experiments.comparison import (
    NO_SURFACE,
    RANDOM,
    Comparison,
    MethodResult,
    best_objective,
    gain_share,
    ratio_to,
)
from starris_torch.files import tables
from starris_torch.files.config import flat_values
from starris_torch.files.config_keys import is_scenario_key
from starris_torch.files.exports import row_by_row
from starris_torch.files.pictures import surface_figure, without_common_phase

from .task import Task
from .validation import Validation

_LOG_EVERY = 25
_PICTURES_PER_RUN = 8
_EVENTS = "events.out.tfevents.*"


class TensorBoardLog(lightning.Callback):
    """The Lightning callback that writes the log. With several processes, only rank 0 gets one.

    `validation` is None if no step is left to train, and then only the final table is written.
    `advance` moves the progress bar. The caller closes `writer`. The *gain share* is the part of
    the best solver's lead over random phases that the network reaches.
    """

    def __init__(
        self,
        folder: Path,
        network: nn.Module,
        task: Task,
        first_step: int,
        validation: Validation | None,
        advance: Callable[[int], None],
    ) -> None:
        self.folder, self.network, self.task = folder, network, task
        self.validation, self.advance = validation, advance
        # TensorBoard shows groups in alphabetical order, and "comparison" is the first of ours.
        group, own_folder = "comparison", folder / "network"
        label = task.problem.objective.label or "sum SE"
        self.objective_tag = f"{group}/{label.replace(' ', '_')}"
        self.least_tag = f"{group}/least_SE"
        self.losses: list[torch.Tensor] = []
        # TensorBoard reads event files in the order of their names, which count whole seconds. A
        # new file must therefore not get the time stamp of an existing one.
        if any(own_folder.glob(f"events.out.tfevents.{int(time.time())}.*")):
            time.sleep(1)
        # Steps after the checkpoint are about to be run again; purging hides their first record.
        purge_step = first_step + 1 if first_step else 0
        self.writer = SummaryWriter(str(own_folder), purge_step=purge_step, flush_secs=10)

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.advance(trainer.global_step)
        self._log_reference_levels()
        if trainer.global_step == 0:
            self._validate(0, with_picture=True)

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, *_: Any
    ) -> None:
        step, last = trainer.global_step, trainer.global_step == trainer.max_steps
        every = self.task.config.training.validate_every
        self.advance(1)
        self.losses.append(outputs["design_loss"])
        if step % _LOG_EVERY == 0 or last:
            self.writer.add_scalar("train/loss", torch.stack(self.losses).mean(), step)
            self.writer.add_scalar("train/learning_rate", module.learning_rate, step)
            self.losses.clear()
        if step % every == 0 or last:
            number, total = step // every, trainer.max_steps // every
            stride = max(1, total // _PICTURES_PER_RUN)
            self._validate(step, with_picture=last or number % stride == 0)

    def on_save_checkpoint(self, *_: Any) -> None:
        self.writer.flush()

    def log_final(self, table: Comparison) -> None:
        """Log the final table, and the settings and final scores for the HParams tab."""
        config, row = self.task.config, table["network"]
        step = config.training.steps
        self.writer.add_text("test/table", tables.markdown(table.cells()), step)
        settings = {
            key: value if isinstance(value, bool | int | float) else str(value)
            for key, value in flat_values(config).items()
            if not is_scenario_key(key)
        }
        metrics = {
            "test/objective": math.nan if row["objective"] is None else row["objective"],
            "test/gain_share": row["gain_share"] or 0.0,
            "test/ratio_to_best_solver": row["ratio_to_best_solver"]["mean"] or 0.0,
        }
        if "infeasible" in row:
            metrics["test/infeasible_share"] = row["infeasible"] / table.cases
        # add_hparams would put these in a run of their own.
        for summary in hparams(settings | {"network": type(self.network).__name__}, metrics):
            self.writer._get_file_writer().add_summary(summary, step)
        for tag, value in metrics.items():
            self.writer.add_scalar(tag, value, step)

    @property
    def _references(self) -> dict[str, MethodResult]:
        assert self.validation is not None
        return self.validation.rows

    @property
    def _best(self) -> torch.Tensor:
        return best_objective(self._references.values())

    def _charted(self, objective: torch.Tensor, least_se: torch.Tensor) -> dict[str, float]:
        """Return the main charts' values by their tags: the means over the feasible cases."""
        return {
            self.least_tag: float(least_se[~objective.isnan()].mean()),
            self.objective_tag: self.task.problem.objective.shown(float(objective.nanmean())),
        }

    def _log_reference_levels(self) -> None:
        """Log the solvers and baselines as horizontal lines in the network's charts.

        Each is a TensorBoard run of its own, so purging the steps of a resumed run leaves it alone.
        Its earlier event files are replaced.
        """
        rows, training = self._references, self.task.config.training
        names = ("pgam", RANDOM, NO_SURFACE)
        levels = {
            name.replace(" ", "_"): (rows[name].objective_if_feasible, rows[name].least_se)
            for name in names
        }
        solvers = [row for row in rows.values() if row.is_solver]
        is_best = torch.stack([row.objective_if_feasible == self._best for row in solvers])
        least_se = torch.stack([row.least_se for row in solvers]).where(is_best, 0).amax(0)
        levels["best_solver"] = (self._best, least_se)
        for name, values in levels.items():
            for earlier in (self.folder / name).glob(_EVENTS):
                earlier.unlink()
            with SummaryWriter(str(self.folder / name)) as writer:
                steps = (*range(0, training.steps, training.validate_every), training.steps)
                for (tag, value), step in itertools.product(self._charted(*values).items(), steps):
                    writer.add_scalar(tag, value, step)
                if name == "pgam":
                    self._log_pgam(writer, rows[name])

    def _log_pgam(self, writer: SummaryWriter, row: MethodResult) -> None:
        for iteration in range(max(history.shape[-1] for history in row.histories)):
            values = [h[:, min(iteration, h.shape[-1] - 1)] for h in row.histories]
            writer.add_scalar("pgam/convergence", torch.cat(values).mean(), iteration)
        self._picture(writer, "pgam", row, 0)

    def _validate(self, step: int, with_picture: bool) -> None:
        assert self.validation is not None
        row, rows = self.validation.of(self.network), self._references
        for form, values in row.sum_se.items():
            self.writer.add_scalar(f"validation/sum_se_{form}", values.mean(), step)
        objective, pgam = row.objective_if_feasible, rows["pgam"].objective_if_feasible
        for tag, value in self._charted(objective, row.least_se).items():
            self.writer.add_scalar(tag, value, step)
        if self.task.problem.objective.is_constrained:
            self.writer.add_scalar(
                "validation/infeasible_share", (~row.feasible).float().mean(), step
            )
        both = ~(objective + pgam).isnan()
        ratio = ratio_to(objective[both].mean(), pgam[both].mean())
        self.writer.add_scalar("validation/ratio_to_pgam", ratio, step)
        share, _ = gain_share(objective, self._best, rows[RANDOM].objective_if_feasible)
        self.writer.add_scalar("validation/gain_share", share or 0.0, step)
        if with_picture:
            self._picture(self.writer, "network", row, step)

    def _picture(self, writer: SummaryWriter, name: str, row: MethodResult, step: int) -> None:
        """Log the amplitudes and phases of one validation case, with users on both sides if any."""
        groups = [csi for csi, _ in row.designs]
        sides_and_users = [(len(set(group.side)), group.num_users) for group in groups]
        shown = sides_and_users.index(max(sides_and_users))
        csi, design = row.designs[shown]
        # The case with the highest rate is the likeliest to use both sides.
        first = sum(group.num_cases for group in groups[:shown])
        case = int(self._references["pgam"].objective[first : first + csi.num_cases].argmax())
        design = row_by_row(design[case], csi.surface_shape, csi.element_order)
        rate = self.task.problem.rate
        if rate.ignores_common_phase(csi) and design.element is None:
            design = without_common_phase(design)
        title = f"{name}: {row.sum_se[rate.name][first + case]:.3f} bit/s/Hz ({rate.name})"
        canvas = FigureCanvasAgg(surface_figure(design, csi.surface_shape, title))
        canvas.draw()
        rgb = np.asarray(canvas.buffer_rgba())[..., :3]
        writer.add_image(f"surface/{name}", rgb, step, dataformats="HWC")
