"""Scores a design under the rate of its problem, and under the exact form beside the paper's."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.channel.subspace import fits_subspace
from starris_torch.rate.base import Rate
from starris_torch.rate.efficiency import se_of_design
from starris_torch.rate.exact import ExactRate
from starris_torch.rate.paper import PaperRate
from starris_torch.rate.simulation import Simulation
from starris_torch.surface.design import Design
from starris_torch.tensors import to_device


class Score(NamedTuple):
    """Each user's SINR and SE, `[cases, K]`, on the CPU."""

    sinr: Tensor
    se: Tensor


@torch.no_grad()
def scores_of(
    csi: StatisticalCSI, design: Design, rate: Rate, measured: Mapping[str, Simulation]
) -> dict[str, Score]:
    """Return the scores by name: those of `rate`, and all that are `measured`.

    The paper form is an approximation, so the exact form stands beside it. A rate with draws is
    never scored on its own. `measured` must then hold a simulation of it.
    """
    rates = [] if rate.name in measured else [rate]
    rates += [ExactRate()] if isinstance(rate, PaperRate) and fits_subspace(csi) else []
    sinrs = {each.name: each(csi, design) for each in rates}
    sinrs |= {name: to_device(x.sinr, csi.device, csi.dtype) for name, x in measured.items()}
    scores, shape = {}, (-1, csi.num_users)
    for name, sinr in sinrs.items():
        se = se_of_design(csi, design, sinr)
        scores[name] = Score(sinr.reshape(shape).cpu(), se.reshape(shape).cpu())
    return scores
