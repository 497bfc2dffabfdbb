"""A design's scores under every rate that applies, and the caution when the two forms part ways."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.fields import Kind, names_of
from starris_torch.channel.statistics import StatisticalCSI, with_variables
from starris_torch.goal import Goal
from starris_torch.rate.choice import OWN, closed_forms
from starris_torch.rate.efficiency import se_of_design
from starris_torch.rate.loss import sum_se, user_sinr
from starris_torch.rate.simulation import Simulation
from starris_torch.surface.design import Design

_NOTABLE_GAP = 0.05


class Score(NamedTuple):
    """Each user's SINR and SE, `[cases, K]`, on the CPU."""

    sinr: Tensor
    se: Tensor


@torch.no_grad()
def scores_of(
    csi: StatisticalCSI, design: Design, goal: Goal, sampled: Simulation | None = None
) -> dict[str, Score]:
    """By the rate's name: the closed forms that fit, a user's own rate, and `sampled` if given."""
    rates = closed_forms(csi, goal.uplink) | ({OWN: goal.sinr} if callable(goal.sinr) else {})
    sinrs = {name: user_sinr(csi, design, rate) for name, rate in rates.items()}
    if sampled is not None:
        sinrs["sampled"] = sampled.sinr.to(csi.dtype).to(csi.device)
    return {
        name: Score(
            *(x.reshape(-1, csi.num_users).cpu() for x in (sinr, se_of_design(csi, design, sinr)))
        )
        for name, sinr in sinrs.items()
    }


def _delivered_without_surface(csi: StatisticalCSI) -> Tensor:
    # One absent element stands for all of them, and spares the N³ work.
    gone = dict.fromkeys(
        (
            "R_ris_users",
            "surface_shape",
            "element_order",
            *names_of(Kind.RESPONSE, Kind.RICIAN_FACTOR),
        )
    )
    bare = with_variables(csi, {"R_ris": [[1.0]]} | gone)
    absent = Design.from_coefficients(torch.zeros(2, 1), "reflect")
    return sum_se(bare, absent, "exact").reshape(-1).cpu().expand(csi.num_cases)


def approximation_caution(
    groups: Sequence[StatisticalCSI], sums: dict[str, Tensor], made_for: str | None
) -> str | None:
    """One line if designs made for `paper` deliver something else, or less than no surface."""
    if made_for not in ("paper", None) or not {"paper", "exact"} <= sums.keys():
        return None
    paper, exact = sums["paper"], sums["exact"]
    bare = torch.cat([_delivered_without_surface(csi) for csi in groups])
    differs = (paper - exact).abs() > _NOTABLE_GAP * paper
    harmful = exact < bare * (1 - 1e-6)
    if not (differs | harmful).any():
        return None
    if len(paper) == 1:
        finding = f"the paper form promises {paper[0]:.3f} bit/s/Hz"
        finding += f", and the channel delivers {exact[0]:.3f}"
        finding += f", less than the {bare[0]:.3f} of no surface" if harmful[0] else ""
    else:
        finding = (
            f"of {len(paper)} cases, {int(differs.sum())} score over 5% differently under exact"
        )
        finding += (
            f" and {int(harmful.sum())} deliver less than no surface" if harmful.any() else ""
        )
    return f"{finding}; design with --sinr exact"
