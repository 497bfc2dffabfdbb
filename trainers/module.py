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
from starris_torch.networks.network import MODES, DesignNetwork
from starris_torch.rate.loss import SumSELoss
from starris_torch.settings import Training

from .data import Cases

_WARM_UP = 0.03
_HARDENING = (0.05, 0.6)
_GRADIENT_LIMIT = 1.0
_SHARE_IN_EVERY_MODE = 0.25


class DesignModule(lightning.LightningModule):
    """Trains without labels. All schedules are functions of the step, and so hold no state."""

    def __init__(self, network: DesignNetwork, cases: Cases, training: Training) -> None:
        super().__init__()
        goal = network.spec.goal
        self.network, self.cases, self.settings = network, cases, training
        self.loss = SumSELoss(goal.sinr, goal.objective, goal.weights, reduction="none")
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

    def training_step(self, batch: StatisticalCSI, batch_index: int) -> dict[str, Tensor]:
        begin, end = _HARDENING
        self.network.hardness = min(1.0, max(0.0, (self._progress - begin) / (end - begin)))
        if self.network.has_modes:
            loss, shown = self._loss_over_modes(batch)
        else:
            loss = shown = self.loss(batch, self.network(batch)).mean()
        # Adding 0 · loss to the gradient carries a NaN to every process, so all stop together.
        loss = loss + (0 * loss.detach()) * self.network.embed.bias[0]
        return {"loss": loss, "design_loss": shown.detach()}

    def _loss_over_modes(self, batch: StatisticalCSI) -> tuple[Tensor, Tensor]:
        """The loss to descend, and the mean loss of the designs that the gate would choose.

        Every case trains the two-sided mode. A few also try the others, and teach the gate.
        """
        count = batch.num_cases
        tried = math.ceil(count * _SHARE_IN_EVERY_MODE)
        sizes = torch.tensor([count] + [tried] * (len(MODES) - 1))
        cases = torch.cat([torch.arange(int(size)) for size in sizes])
        modes = torch.repeat_interleave(sizes).to(self.device)
        designs, logits = self.network.candidates(batch, cases, modes)
        losses = self.loss(batch[cases], designs)
        by_mode = torch.cat((losses[:tried], losses[count:])).view(-1, tried).T.detach()
        regret = by_mode - by_mode.amin(-1, keepdim=True)
        # −log(1 − p), not p: a gate that is sure and wrong must still feel a gradient.
        logits = logits[:tried]
        others = logits[:, None].masked_fill(
            torch.eye(len(MODES), device=self.device) > 0, -torch.inf
        )
        penalty = logits.logsumexp(-1, keepdim=True) - others.logsumexp(-1)
        chosen = by_mode.gather(1, logits.argmax(-1, keepdim=True))
        return losses.mean() + (regret * penalty).sum(-1).mean(), chosen.mean()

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
