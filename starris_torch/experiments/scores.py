"""Scores a design under every rate that applies, and warns if the paper form is misleading."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.fields import Kind, names_of
from starris_torch.channel.statistics import StatisticalCSI, is_known, with_variables
from starris_torch.loss import sum_se, user_sinr
from starris_torch.rate.base import Rate
from starris_torch.rate.defaults import closed_forms, is_closed_form
from starris_torch.rate.efficiency import se_of_design
from starris_torch.rate.misleading import NOTABLE_GAP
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
    """Return the scores by name: the closed forms that apply, `rate` itself, and all `measured`.

    A rate with draws is never scored on its own. `measured` must then hold a simulation of it.
    """
    rates = closed_forms(csi, rate.uplink)
    if not (rate.name in measured or (is_closed_form(rate) and not is_known(csi))):
        rates.append(rate)
    sinrs = {each.name: user_sinr(csi, design, each) for each in rates}
    sinrs |= {name: to_device(x.sinr, csi.device, csi.dtype) for name, x in measured.items()}
    scores, shape = {}, (-1, csi.num_users)
    for name, sinr in sinrs.items():
        se = se_of_design(csi, design, sinr)
        scores[name] = Score(sinr.reshape(shape).cpu(), se.reshape(shape).cpu())
    return scores


def _exact_se_without_surface(csi: StatisticalCSI) -> Tensor:
    # A surface of one absent element gives the same SE as N of them, with far less work.
    per_element = ("R_ris_users", "surface_shape", "element_order")
    dropped = dict.fromkeys((*per_element, *names_of(Kind.LINE_OF_SIGHT, Kind.RICIAN_FACTOR)))
    bare = with_variables(csi, {"R_ris": [[1.0]]} | dropped)
    absent = Design.from_coefficients(torch.zeros(2, 1), "reflect")
    return sum_se(bare, absent, "exact").reshape(-1).cpu().expand(csi.num_cases)


def approximation_warning(
    groups: Sequence[StatisticalCSI], sums: dict[str, Tensor], design: Design
) -> str | None:
    """Return a warning if designs for the paper form score otherwise under the exact form.

    It is given if the two differ by more than 5%, or if the exact SE is below that of no surface.
    `sums` holds each case's sum SE, by the name of the rate.
    """
    if design.made_for not in ("paper", None) or not {"paper", "exact"} <= sums.keys():
        return None
    paper, exact = sums["paper"], sums["exact"]
    bare = torch.cat([_exact_se_without_surface(csi) for csi in groups])
    differs = (paper - exact).abs() > NOTABLE_GAP * paper
    # A design that saves power, or obeys constraints, gives up some SE on purpose.
    harmful = (exact < bare * (1 - 1e-6)) & (design.objective is None)
    if not (differs | harmful).any():
        return None
    if len(paper) == 1:
        finding = f"the paper form promises {paper[0]:.3f} bit/s/Hz"
        finding += f", and the channel delivers {exact[0]:.3f}"
        finding += f", less than the {bare[0]:.3f} of no surface" if harmful[0] else ""
    else:
        count = int(differs.sum())
        finding = f"of {len(paper)} cases, {count} score over 5% differently under exact"
        if harmful.any():
            finding += f" and {int(harmful.sum())} deliver less than no surface"
    return f"{finding}; design with --sinr exact"
