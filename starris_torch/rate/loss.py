"""Scores of a design: SINR, spectral efficiency (SE), and the loss."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from starris_torch import limits
from starris_torch.channel.statistics import StatisticalCSI, cases_of, correlations
from starris_torch.errors import check_choice
from starris_torch.rate.closed_form import FORMS, rate_model
from starris_torch.rate.objectives import objective_for
from starris_torch.surface.design import Design, check_sizes, planes_of, time_share_of
from starris_torch.tensors import chunks

# Cases are turned into a model this many stored numbers at a time.
_MODEL_ENTRIES = 2**23


def user_sinr(csi: StatisticalCSI, design: Design, sinr: str = "paper") -> Tensor:
    """Linear SINRs `[..., K]`, in the form `"paper"` or `"exact"`."""
    return per_user(csi, design, sinr)[0]


def user_se(csi: StatisticalCSI, design: Design, sinr: str = "paper") -> Tensor:
    """(1 − τ/τ_c) · log2(1 + SINR_k) in bit/s/Hz, `[..., K]`; under ts, times the time share."""
    return per_user(csi, design, sinr)[1]


def sum_se(csi: StatisticalCSI, design: Design, sinr: str = "paper") -> Tensor:
    """The sum of `user_se` over the users, `[...]`."""
    return user_se(csi, design, sinr).sum(-1)


class SumSELoss(nn.Module):
    """Minus the sum SE, averaged over the batch: a scalar to minimise.

    Args:
        sinr: `"paper"` or `"exact"`.
        objective: `"sum"`; `"min"` for the least SE; `"proportional"` for their geometric mean.
        weights: one for each user, under `"sum"`.
        reduction: `"none"` gives the loss of each case instead of the mean.
    """

    def __init__(
        self,
        sinr: str = "paper",
        objective: str = "sum",
        weights: Sequence[float] | Tensor | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        check_choice("sinr", sinr, FORMS)
        check_choice("reduction", reduction, ("mean", "none"))
        self._form, self._reduction = sinr, reduction
        self._objective = objective_for(objective, weights)

    def forward(self, csi: StatisticalCSI, design: Design) -> Tensor:
        _, rates, counted = per_user(csi, design, self._form)
        losses = -self._objective.value(rates, counted)
        return losses.mean() if self._reduction == "mean" else losses


def forms_that_fit(csi: StatisticalCSI) -> tuple[str, ...]:
    return FORMS if limits.exact_fits(csi.num_elements) else ("paper",)


def model_chunks(csi: StatisticalCSI) -> list[slice]:
    """Slices of the cases, each small enough to hold its model's matrices."""
    if not csi.batch_shape:
        return [slice(0, 1)]
    return list(chunks(csi.num_cases, _stored_entries(csi), _MODEL_ENTRIES))


def _stored_entries(csi: StatisticalCSI) -> int:
    entries = 16 * csi.num_elements
    for name, matrices in correlations(csi).items():
        if name.endswith("_users"):
            entries += csi.num_users * matrices.size**2
        elif matrices.leading_shape:
            entries += matrices.size**2
    return entries


def per_user(csi: StatisticalCSI, design: Design, form: str) -> tuple[Tensor, Tensor, Tensor]:
    """SINRs, SEs, and whether each user has a channel."""
    batch = check_sizes(csi, design)
    count = batch[0] if batch else 1
    design = design.to(csi.device, csi.dtype)
    planes = planes_of(design).expand(count, -1, -1, -1)
    shares = None if design.power_share is None else design.power_share.expand(count, -1)
    pieces = []
    for cases in model_chunks(csi) if csi.num_cases == count else [slice(0, count)]:
        model = rate_model(
            cases_of(csi, cases) if csi.num_cases > 1 else csi, form, design.protocol
        )
        for part in chunks(cases.stop - cases.start, model.entries):
            chosen = model.select(part)
            rates, _ = chosen(planes[cases][part], None if shares is None else shares[cases][part])
            pieces.append((rates.sinr, rates.se, chosen.has_channel.expand_as(rates.se)))
    sinr, se, counted = (torch.cat(column).view(*batch, -1) for column in zip(*pieces, strict=True))
    time_share = time_share_of(csi, design)
    if time_share is not None:
        se = se * (time_share @ model.moments.member[0])
    return sinr, se, counted
