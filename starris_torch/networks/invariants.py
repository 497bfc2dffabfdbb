"""The inputs of SizeFreeNetwork, which do not depend on the elements' order or phase references.

Their number does not depend on M, N or K. Beams, J, P and S are defined in networks/directions.py.
Trained weights depend on the order and the scaling of these inputs.
"""

import math

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.networks.directions import BS_RIS_LOS, Directions, J, P
from starris_torch.tensors import abs2

# The numbers of inputs for each user that `of_statistics` and `of_design` return.
OF_STATISTICS, OF_DESIGN = 2 * (J + P) + 17, 2 * J * P + 2 * BS_RIS_LOS + 11
_FLOOR = 1e-5


def log_scale(ratios: Tensor) -> Tensor:
    """Return log(ratios)/4, limited to ratios from about 1e-5 to 1e3 so that it is of order 1."""
    return (ratios.clamp(0, 1e3) + _FLOOR).log() / 4


def of_statistics(
    csi: StatisticalCSI, directions: Directions, on_side: Tensor, weights: tuple[float, ...] | None
) -> Tensor:
    """Return the inputs that describe each user's statistics, `[cases, K, OF_STATISTICS]`.

    They are its gains, the noise levels, the overlaps of the links at the array, the number of
    users on its side, whether it shares a pilot, its weight in the objective, K and N, and how its
    cascaded gain is divided among the directions of each hop. `on_side` is the `[2, K]` matrix of
    `side_matrix`.
    """
    users, overlap = csi.num_users, directions.overlap
    priority = directions.direct.new_tensor(weights or [1.0] * users)
    between = overlap[:, 2:, 2:] * (1 - torch.eye(users, device=overlap.device))
    total = directions.beam_gain.sum((-2, -1))
    scalars = torch.broadcast_tensors(
        log_scale(directions.direct),
        log_scale(directions.direct_los),
        log_scale(total),
        log_scale(directions.noise),
        log_scale(directions.pilot_noise),
        overlap[:, 0, 0, None],
        overlap[:, 0, 1, None],
        overlap[:, 1, 1, None],
        overlap[:, 0, 2:],
        overlap[:, 1, 2:],
        overlap.diagonal(dim1=1, dim2=2)[:, 2:],
        log_scale((between * directions.direct[:, None]).sum(-1)),
        (on_side.sum(-1) @ on_side).log() / 2,
        (directions.same_pilot_matrix.sum(-1) > 1).to(total.dtype),
        priority / priority.mean() - 1,
        total.new_tensor(math.log(users) / 2),
        total.new_tensor(min(math.log(csi.num_elements / 256), 1.5) / 2),
    )
    shares = torch.cat((directions.beam_gain.sum(-1), directions.beam_gain.sum(-2)), -1)
    shares = shares / total[..., None].clamp_min(1e-30)
    return torch.cat((torch.stack(scalars, -1), log_scale(shares), shares.sqrt()), -1)


def of_strongest_beam(directions: Directions) -> Tensor:
    """Describe what each user would receive if the design were its strongest beam.

    The result is `[cases, K, 2·J·P]`. The first half holds the moduli of that beam's correlations
    with all of the user's beams. The second holds the roots of those beams' shares of the resulting
    gain. Both are doubled.
    """
    beam_gain = directions.beam_gain
    first_of_user = J * P * torch.arange(beam_gain.shape[1], device=beam_gain.device)
    beam = directions.beams.at(first_of_user + beam_gain.flatten(2).argmax(-1))
    fraction = abs2(directions.beams.correlate_by_user(beam[:, None])[:, 0])
    gain = fraction * beam_gain
    shares = gain / gain.sum((-2, -1), keepdim=True).clamp_min(1e-30)
    return 2 * torch.cat((fraction, shares), -2).sqrt().flatten(2)


def of_design(directions: Directions, correlation: Tensor, together: Tensor) -> Tensor:
    """Return the inputs that describe candidate designs, `[cases, S, K, OF_DESIGN]`.

    `correlation` `[cases, S, K, J, P]` holds the designs' correlations c with the beams, and
    `together` `[K, K]` is 1 for users that are served at the same time. A beam contributes |c|²
    times its gain to the user's channel covariance R_k.

    The inputs are each beam's |c| and share of tr R_k, the phase of the lines of sight relative to
    the direct one, the shares of the channel's parts, and the terms of this approximation for
    maximum ratio:

        1 / SINR_k ≈ (Σ_i tr(R_k R_i) + noise · Σ_i tr R_i) / tr²R_k
    """
    fraction = abs2(correlation)
    gain = fraction * directions.beam_gain[:, None]
    # Each name says which part of G, and then of q_k, carries the gain; nlos is the scattered part.
    los_los, los_nlos, nlos_los, nlos_nlos = (
        block.sum((-2, -1))
        for columns in gain.split((BS_RIS_LOS, P - BS_RIS_LOS), -1)
        for block in columns.split((1, J - 1), -2)
    )
    cascaded = torch.stack((los_los + los_nlos, nlos_los + nlos_nlos), -1)
    direct = torch.diag_embed(directions.direct[:, None].expand_as(los_los))
    components = torch.cat((cascaded, direct), -1)
    total = components.sum(-1) + 1e-6
    T = components @ directions.overlap[:, None] @ components.mT * together
    own, group = T.diagonal(dim1=-2, dim2=-1), total @ together
    noise = directions.noise[:, None] * group
    ratios = (
        total,
        total / group,
        *(part / total for part in (los_los, los_nlos, nlos_los, nlos_nlos)),
        (directions.direct - directions.direct_los)[:, None] / total,
        directions.direct_los[:, None] / total,
        *(part / total.square() for part in (T.sum(-1) - own, own, noise)),
    )
    aligned = correlation[..., 0, :] * directions.direct_alignment.conj()[:, None]
    moduli = 2 * (fraction + 1e-6).sqrt().flatten(-2)
    shares = (gain / total[..., None, None] + 1e-6).sqrt().flatten(-2)
    los_phases = 2 * torch.view_as_real(aligned[..., :BS_RIS_LOS]).flatten(-2)
    return torch.cat((moduli, shares, los_phases, log_scale(torch.stack(ratios, -1))), -1)
