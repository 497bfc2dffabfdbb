"""The Lightning module: the network, the loss, the optimiser and its schedule."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import lightning
import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import TrainingError
from starris_torch.networks.network import DesignNetwork
from starris_torch.rate.loss import SumSELoss
from starris_torch.settings import Training

from .data import Cases

_WARM_UP = 0.03
_HARDENING = (0.05, 0.6)
_GRADIENT_LIMIT = 1.0


class DesignModule(lightning.LightningModule):
    """Trains without labels. All schedules are functions of the step, and so hold no state."""

    def __init__(self, network: DesignNetwork, cases: Cases, training: Training) -> None:
        super().__init__()
        goal = network.spec.goal
        self.network, self.cases, self.settings = network, cases, training
        self.loss = SumSELoss(goal.sinr, goal.objective, goal.weights)
        self.first_step = 0

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning asks for batches before it restores its own count of steps.
        self.first_step = checkpoint["global_step"]

    def train_dataloader(self) -> Iterable[StatisticalCSI]:
        return _Batches(self)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch.to(device, self.network.centre.dtype)

    def training_step(self, batch: StatisticalCSI, batch_index: int) -> Tensor:
        begin, end = _HARDENING
        self.network.hardness = min(1.0, max(0.0, (self._progress - begin) / (end - begin)))
        loss: Tensor = self.loss(batch, self.network(batch))
        # Adding 0 · loss to the gradient carries a NaN to every process, so all stop together.
        return loss + (0 * loss.detach()) * self.network.embed.bias[0]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.network.parameters(), betas=(0.9, 0.99), fused=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(
            self.network.parameters(), _GRADIENT_LIMIT, foreach=True
        )
        if not norm.isfinite():
            raise TrainingError(
                f"the loss or its gradient is not finite at step {self.global_step + 1}"
            )
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate

    @property
    def learning_rate(self) -> float:
        warm = min(1.0, (self._progress + 1 / self.settings.steps) / _WARM_UP)
        return self.settings.learning_rate * warm * (1 + math.cos(math.pi * self._progress)) / 2

    @property
    def _progress(self) -> float:
        return self.global_step / self.settings.steps


class _Batches:
    """One endless epoch, from the step at which the run starts or resumes."""

    def __init__(self, module: DesignModule) -> None:
        self.module = module

    def __iter__(self) -> Iterator[StatisticalCSI]:
        module = self.module
        for step in itertools.count(module.first_step):
            yield module.cases.batch(module.global_rank, step)
