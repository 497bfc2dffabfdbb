"""A design's scores under both forms, and the caution when they part ways."""

from collections.abc import Sequence

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.rate.loss import forms_that_fit, sum_se
from starris_torch.surface.design import Design

_NOTABLE_GAP = 0.05


@torch.no_grad()
def both_scores(csi: StatisticalCSI, design: Design) -> dict[str, Tensor]:
    """Sum SE `[cases]` by form; `exact` is left out where the surface is too large for it."""
    return {form: sum_se(csi, design, form).reshape(-1).cpu() for form in forms_that_fit(csi)}


def absent_surface(csi: StatisticalCSI) -> Design:
    zeros = torch.zeros(2, csi.num_elements, dtype=torch.float64)
    return Design(zeros, zeros, protocol="reflect")


def approximation_caution(pairs: Sequence[tuple[StatisticalCSI, Design]]) -> str | None:
    """One line if designs made for `paper` deliver something else, or less than no surface."""
    columns = []
    for csi, design in pairs:
        if design.made_for == "exact" or "exact" not in forms_that_fit(csi):
            return None
        scores = both_scores(csi, design)
        bare = both_scores(csi, absent_surface(csi))["exact"].expand_as(scores["exact"])
        columns.append(torch.stack((scores["paper"], scores["exact"], bare)))
    paper, exact, bare = torch.cat(columns, 1)
    differs = (paper - exact).abs() > _NOTABLE_GAP * torch.minimum(paper, exact)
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
