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


def _delivered_without_surface(csi: StatisticalCSI) -> Tensor:
    # One absent element stands for all of them, and spares the N³ work.
    bare = csi.replace(R_ris=[[1.0]], R_ris_users=None, surface_shape=None)
    absent = Design([[0.0], [0.0]], [[0.0], [0.0]], protocol="reflect")
    return sum_se(bare, absent, "exact").reshape(-1).cpu().expand(csi.num_cases)


def approximation_caution(
    groups: Sequence[StatisticalCSI], scores: dict[str, Tensor], made_for: str | None
) -> str | None:
    """One line if designs made for `paper` deliver something else, or less than no surface."""
    if made_for == "exact" or "exact" not in scores:
        return None
    paper, exact = scores["paper"], scores["exact"]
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
