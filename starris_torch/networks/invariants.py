"""The size-free network's inputs, none of which depends on the elements' order or phases."""

import math

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.networks.directions import FEED_SIGHT, Directions, J, P
from starris_torch.tensors import abs2

OF_STATISTICS, OF_DESIGN = 2 * (J + P) + 17, 2 * J * P + 2 * FEED_SIGHT + 11
_FLOOR = 1e-5


def level(ratios: Tensor) -> Tensor:
    """A logarithm that keeps ratios from 1e-5 to 1e3 of order 1."""
    return (ratios.clamp(0, 1e3) + _FLOOR).log() / 4


def of_statistics(
    csi: StatisticalCSI, seen: Directions, member: Tensor, weights: tuple[float, ...] | None
) -> Tensor:
    """`[cases, K, OF_STATISTICS]`."""
    users, overlap = csi.num_users, seen.overlap
    priority = seen.direct.new_tensor(weights or [1.0] * users)
    between = overlap[:, 2:, 2:] * (1 - torch.eye(users, device=overlap.device))
    total = seen.potential.sum((-2, -1))
    scalars = torch.broadcast_tensors(
        level(seen.direct),
        level(seen.direct_sight),
        level(total),
        level(seen.noise),
        level(seen.pilot_noise),
        overlap[:, 0, 0, None],
        overlap[:, 0, 1, None],
        overlap[:, 1, 1, None],
        overlap[:, 0, 2:],
        overlap[:, 1, 2:],
        overlap.diagonal(dim1=1, dim2=2)[:, 2:],
        level((between * seen.direct[:, None]).sum(-1)),
        (member.sum(-1) @ member).log() / 2,
        (seen.same_pilot.sum(-1) > 1).to(total.dtype),
        priority / priority.mean() - 1,
        total.new_tensor(math.log(users) / 2),
        total.new_tensor(min(math.log(csi.num_elements / 256), 1.5) / 2),
    )
    shares = torch.cat((seen.potential.sum(-1), seen.potential.sum(-2)), -1)
    shares = shares / total[..., None].clamp_min(1e-30)
    return torch.cat((torch.stack(scalars, -1), level(shares), shares.sqrt()), -1)


def of_own_beam(seen: Directions) -> Tensor:
    """`[cases, K, 2·J·P]`: what each user's strongest beam would hold of its others, and bring."""
    potential = seen.potential
    first_of_user = J * P * torch.arange(potential.shape[1], device=potential.device)
    beam = seen.beams.at(first_of_user + potential.flatten(2).argmax(-1))
    fraction = abs2(seen.beams.held_by_users(beam[:, None])[:, 0])
    brought = fraction * potential
    shares = brought / brought.sum((-2, -1), keepdim=True).clamp_min(1e-30)
    return 2 * torch.cat((fraction, shares), -2).sqrt().flatten(2)


def of_design(seen: Directions, held: Tensor, together: Tensor) -> Tensor:
    """`[cases, S, K, OF_DESIGN]`: what designs hold, and the parts of a rough SINR that follow."""
    fraction = abs2(held)
    brought = fraction * seen.potential[:, None]
    steady, fading, feed_fading, both_fading = (
        block.sum((-2, -1))
        for columns in brought.split((FEED_SIGHT, P - FEED_SIGHT), -1)
        for block in columns.split((1, J - 1), -2)
    )
    by_route = torch.stack((steady + fading, feed_fading + both_fading), -1)
    direct = torch.diag_embed(seen.direct[:, None].expand_as(steady))
    routes = torch.cat((by_route, direct), -1)
    total, T = routes.sum(-1) + 1e-6, routes @ seen.overlap[:, None] @ routes.mT * together
    own, group = T.diagonal(dim1=-2, dim2=-1), total @ together
    ratios = (
        total,
        total / group,
        *(part / total for part in (steady, fading, feed_fading, both_fading)),
        (seen.direct - seen.direct_sight)[:, None] / total,
        seen.direct_sight[:, None] / total,
        *(part / total.square() for part in (T.sum(-1) - own, own, seen.noise[:, None] * group)),
    )
    aligned = (held[..., 0, :] * seen.towards_direct.conj()[:, None])[..., :FEED_SIGHT]
    return torch.cat(
        (
            2 * (fraction + 1e-6).sqrt().flatten(-2),
            (brought / total[..., None, None] + 1e-6).sqrt().flatten(-2),
            2 * torch.view_as_real(aligned).flatten(-2),
            level(torch.stack(ratios, -1)),
        ),
        -1,
    )
