"""What a training step minimises, for any network and any rate."""

from dataclasses import replace

from torch import Tensor, nn

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError
from starris_torch.goal import Goal
from starris_torch.networks.hardening import hardness_at
from starris_torch.rate.loss import SumSELoss
from starris_torch.surface.design import Design, constraint_of, nearest_design, re_im_of

TRAINING_DRAWS = 32


def loss_of(goal: Goal, draw_seed: int) -> SumSELoss:
    """By case. A sampled rate takes its draws from `draw_seed`, which is new at every step."""
    if goal.sinr == "sampled":
        goal = replace(goal, draws=goal.draws or TRAINING_DRAWS, draw_seed=draw_seed)
    rate = None if goal.sinr is None else goal.rate()
    return SumSELoss(rate, goal.objective, goal.weights, reduction="none")


def training_loss(
    network: nn.Module, batch: StatisticalCSI, goal: Goal, draw_seed: int, progress: float
) -> tuple[Tensor, Tensor]:
    """The mean to descend, and the mean to show."""
    loss = loss_of(goal, draw_seed)
    if hasattr(network, "training_loss"):
        means = network.training_loss(batch, loss, progress)  # type: ignore[operator]
        if not (isinstance(means, tuple) and [getattr(x, "ndim", None) for x in means] == [0, 0]):
            raise InputError(
                "the network's training_loss must return two scalar tensors: the mean to descend, "
                "and the mean to show"
            )
        return means
    mean = loss(batch, within_limits(network(batch), goal, hardness_at(progress))).mean()
    return mean, mean


def within_limits(design: Design, goal: Goal, hardness: float) -> Design:
    """A module's design under the run's hardware limits, as `solve` will give it."""
    if constraint_of(design) == goal.constraint():
        return design
    shares = {"power_share": design.power_share, "time_share": design.time_share}
    return nearest_design(
        re_im_of(design), goal.constraint(), hardness, uplink=design.uplink, **shares
    )
