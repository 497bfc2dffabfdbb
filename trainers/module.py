"""DesignModule: the Lightning module, with the training step, the optimiser and its schedule."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from starris_torch import limits
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, TrainingError
from starris_torch.networks.interface import as_input
from starris_torch.tensors import seeded, stream_seed

from .calibration import calibrate, first_batches
from .loss import project_design, training_loss
from .task import Task, task_for

# The learning rate rises during this share of the steps.
_WARM_UP = 0.03
_GRADIENT_LIMIT = 1.0
_STEP_STREAM = 6


class DesignModule(lightning.LightningModule):
    """A Lightning module that trains any network without labels, for use in your own Trainer.

    The arguments are those of `train`. Given no loader, it draws the config's cases without end,
    so set the Trainer's `max_steps`; a `DataLoader` of statistics takes their place. Schedules are
    functions of the step, and so hold no state. Before the first step, the network is calibrated
    on its training cases, unless it has been already. Lightning's mixed precisions apply to your
    layers only: the rate and the library's networks stay in full precision.

    >>> from starris_torch.trainers import DesignModule
    >>> module = DesignModule(st.load_network("paper"), "paper")  # for Trainer(max_steps=...).fit
    """

    def __init__(
        self,
        network: nn.Module,
        config: str | PathLike[str] | Task | None = None,
        changes: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.task = (
            config
            if isinstance(config, Task)
            else task_for(network, config, changes or {}, options)
        )
        self.network, self.first_step = network.train(), 0
        self.is_calibrated = False
        self.task.record_on(network)

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        # A resumed run has the calibration of its checkpoint.
        if not (self.is_calibrated or self.global_step):
            calibrate(self.network, lambda: self._calibration_batches(batch), afresh=False)
        self.is_calibrated = True

    def _calibration_batches(self, first: Any) -> Iterable[StatisticalCSI]:
        loader = self.trainer.train_dataloader
        if isinstance(loader, _Loader):
            return self.task.cases.calibration()
        with seeded(self.task.config.seed):
            return first_batches(loader, first) or self.task.cases.calibration()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning asks for batches before it restores its own count of steps.
        self.first_step = checkpoint["global_step"]

    def train_dataloader(self) -> Iterable[StatisticalCSI]:
        def batches() -> Iterator[StatisticalCSI]:
            for step in itertools.count(self.first_step):
                yield self.task.cases.batch(self.global_rank, step)

        return _Loader(batches)

    def val_dataloader(self) -> Iterable[StatisticalCSI]:
        return _Loader(lambda: iter(self.task.cases.validation()))

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return as_input(self.network, batch)

    def training_step(self, batch: StatisticalCSI, batch_index: int) -> dict[str, Tensor]:
        # Draws and dropout depend on the step alone, so a resumed run has the same ones.
        stream = (self.task.config.seed, _STEP_STREAM, self.global_rank, self.global_step)
        draw_seed = stream_seed(*stream) % limits.SEED
        case_loss, space = self.task.loss(draw_seed), self.task.problem.space
        with seeded(*stream):
            loss, shown = training_loss(self.network, batch, case_loss, space, self._progress)
        # Adding 0 · loss to the gradient carries a NaN to every process, so all stop together.
        loss = loss + (0 * loss.detach()) * self._trained[0].flatten()[0].real
        if self.trainer.loggers:
            self.log("train/loss", shown.detach(), batch_size=batch.num_cases)
        return {"loss": loss, "design_loss": shown.detach()}

    def validation_step(self, batch: StatisticalCSI, batch_index: int) -> None:
        design = project_design(self.network(batch), self.task.problem.space, 1.0)
        loss = self.task.loss()(batch, design).mean()
        self.log("validation/loss", loss, batch_size=batch.num_cases, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        real = all(weight.is_floating_point() for weight in self._trained)
        if self._scaler is not None and not real:
            raise InputError("torch cannot scale complex gradients for 16-mixed; use bf16-mixed")
        # Under mixed precision, Lightning neither unscales nor clips for a fused optimiser.
        clips = self._trainer is not None and self.trainer.gradient_clip_val
        fused = (real and self._scaler is None and not clips) or None
        return torch.optim.Adam(self._trained, betas=(0.9, 0.99), fused=fused)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        foreach = self.device.type in ("cpu", "cuda") or None
        norm = torch.nn.utils.clip_grad_norm_(self._trained, _GRADIENT_LIMIT, foreach=foreach)
        # If a scaled gradient overflows, the scaler skips the step and lowers its scale.
        if not norm.isfinite() and (self._scaler is None or self._scaler.get_scale() < 1):
            raise TrainingError(
                f"the loss or its gradient is not finite at step {self.global_step + 1}"
            )
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate

    @property
    def learning_rate(self) -> float:
        """The present rate: a linear warm-up, times a cosine decay to zero."""
        warm = min(1.0, (self._progress + 1 / self._steps) / _WARM_UP)
        peak = self.task.config.training.learning_rate
        return peak * warm * (1 + math.cos(math.pi * self._progress)) / 2

    @property
    def _scaler(self) -> torch.amp.GradScaler | None:
        """What scales the loss under the precision `16-mixed`."""
        return getattr(self._trainer and self.trainer.precision_plugin, "scaler", None)

    @property
    def _trained(self) -> list[nn.Parameter]:
        return [weight for weight in self.network.parameters() if weight.requires_grad]

    @property
    def _steps(self) -> int:
        """The length of the schedule: the Trainer's steps if it has a limit, else the config's."""
        trainer = self.trainer
        if trainer.max_steps > 0:
            return trainer.max_steps
        planned = trainer.num_training_batches * (trainer.max_epochs or 0)
        if 0 < planned < math.inf:
            return math.ceil(planned / trainer.accumulate_grad_batches)
        return self.task.config.training.steps

    @property
    def _progress(self) -> float:
        return min(1.0, self.global_step / self._steps)


@dataclass(frozen=True)
class _Loader:
    """Wraps a generator of batches, since Lightning would take a list for several loaders."""

    batches: Callable[[], Iterator[StatisticalCSI]]

    def __iter__(self) -> Iterator[StatisticalCSI]:
        return self.batches()
