"""The loss that a training step minimises, for any network and any problem."""

from dataclasses import replace

from torch import Tensor, nn

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError
from starris_torch.networks.interface import hardness_at
from starris_torch.scoring import SumSELoss
from starris_torch.surface.coefficients import from_polar
from starris_torch.surface.design import Design, nearest_design, setting_of, space_of
from starris_torch.surface.space import Space


def training_loss(
    network: nn.Module, batch: StatisticalCSI, loss: SumSELoss, space: Space, progress: float
) -> tuple[Tensor, Tensor]:
    """Return the mean loss to minimise, and the mean loss to show in TensorBoard.

    They differ only if the network has its own `training_loss`. `progress` is the share of the
    training steps that is done. A network with its own `training_loss` must apply the hardware
    limits of `space` by itself.
    """
    if hasattr(network, "training_loss"):
        means = network.training_loss(batch, loss, progress)  # type: ignore[operator]
        if not (isinstance(means, tuple) and [getattr(x, "ndim", None) for x in means] == [0, 0]):
            raise InputError(
                "the network's training_loss must return two scalar tensors: the mean to minimise, "
                "and the mean to show"
            )
        return means
    mean = loss(batch, project_design(network(batch), space, hardness_at(progress))).mean()
    return mean, mean


def project_design(design: Design, space: Space, hardness: float) -> Design:
    """Project a network's design onto the space that it is trained for.

    `hardness` says how strongly discrete choices are rounded, from 0 (not at all) to 1 (fully, as
    `solve` does). Training raises it gradually.
    """
    # A design does not record whether its power was optimised, so that is not compared.
    if space_of(design) == replace(space, optimize_power=False):
        return design
    shares = {"power_share": design.power_share, "time_share": design.time_share}
    return nearest_design(
        from_polar(*setting_of(design)), space, hardness, uplink=design.uplink, **shares
    )
