"""Scores of a design: SINR, spectral efficiency (SE), and the loss."""

from collections.abc import Sequence

from torch import Tensor, nn

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import check_choice
from starris_torch.rate.choice import OWN, check_rate, name_of, rate_for
from starris_torch.rate.efficiency import efficiency_of, se_of_design
from starris_torch.rate.objectives import objective_for
from starris_torch.rate.own import checked_sinr
from starris_torch.rate.prepared import Rate
from starris_torch.surface.design import Design, check_sizes, note_if_infeasible


def user_sinr(csi: StatisticalCSI, design: Design, sinr: str | Rate | None = None) -> Tensor:
    """Linear SINRs `[..., K]`.

    `sinr` is `"paper"`, `"exact"`, `"sampled"`, or a rate: any callable from statistics and a
    design to SINRs. Left out, it is `"paper"` where that describes the statistics, else `"exact"`.

    >>> csi = st.load("paper")
    >>> st.user_sinr(csi, st.solve(csi).design, "exact").shape
    torch.Size([4])
    """
    check_sizes(csi, design)
    rate = rate_for(csi, sinr)
    note_if_infeasible(csi, design)
    return checked_sinr(rate, csi, design) if name_of(rate) == OWN else rate(csi, design)


def user_se(csi: StatisticalCSI, design: Design, sinr: str | Rate | None = None) -> Tensor:
    """(1 − τ/τ_c) · log2(1 + SINR_k) in bit/s/Hz, `[..., K]`; under ts, times the time share.

    >>> csi = st.load("paper")
    >>> st.user_se(csi, st.solve(csi).design).shape
    torch.Size([4])
    """
    return se_of_design(csi, design, user_sinr(csi, design, sinr))


def sum_se(csi: StatisticalCSI, design: Design, sinr: str | Rate | None = None) -> Tensor:
    """The sum of `user_se` over the users, `[...]`, in bit/s/Hz.

    >>> csi = st.load("paper")
    >>> round(float(st.sum_se(csi, st.solve(csi).design, "exact")), 2)
    8.52
    """
    return user_se(csi, design, sinr).sum(-1)


class SumSELoss(nn.Module):
    """Minus the sum SE in bit/s/Hz, averaged over the batch: a scalar to minimise.

    Args:
        sinr: a name or a rate, as for `user_sinr`.
        objective: `"sum"`; `"min"` for the least SE; `"proportional"` for their geometric mean.
        weights: one for each user, under `"sum"`.
        reduction: `"none"` gives the loss of each case instead of the mean.

    >>> cases = st.sample("paper", 8)
    >>> st.SumSELoss("exact", reduction="none")(cases, st.StarRIS(64)()).shape
    torch.Size([8])
    """

    def __init__(
        self,
        sinr: str | Rate | None = None,
        objective: str = "sum",
        weights: Sequence[float] | Tensor | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__()
        check_rate(sinr)
        check_choice("reduction", reduction, ("mean", "none"))
        self._rate, self._reduction = sinr, reduction
        self._objective = objective_for(objective, weights)

    def forward(self, csi: StatisticalCSI, design: Design) -> Tensor:
        rates = user_se(csi, design, self._rate)
        counted = efficiency_of(csi).has_channel
        losses = -self._objective.value(rates, counted if rates.ndim > 1 else counted[0])
        return losses.mean() if self._reduction == "mean" else losses
