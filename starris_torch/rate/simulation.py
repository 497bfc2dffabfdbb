"""Monte Carlo simulation of the use-and-then-forget bound, with its standard error."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.drawing import sampler_for
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import check_choice, check_count
from starris_torch.rate.averaging import DrawTerms, Transmission
from starris_torch.rate.channels import paired_cases
from starris_torch.rate.efficiency import se_of_design
from starris_torch.rate.precoding import PRECODERS, check_zero_forcing
from starris_torch.surface.design import (
    Design,
    check_sizes,
    note_if_infeasible,
    power_share_of,
    space_of,
)
from starris_torch.tensors import chunks, generator

_JACKKNIFE_GROUPS = 100


class Simulation(NamedTuple):
    """Sum SE `[...]` in bit/s/Hz and linear SINRs `[..., K]`, each with its standard error.

    >>> csi = st.load("paper")
    >>> sum_se, error, sinr, sinr_error = st.simulate(csi, st.solve(csi).design, draws=100)
    """

    sum_se: Tensor
    sum_se_error: Tensor
    sinr: Tensor
    sinr_error: Tensor


@torch.no_grad()
def simulate(
    csi: StatisticalCSI,
    design: Design,
    draws: int = 10_000,
    *,
    precoder: str = "mr",
    seed: int = 0,
    progress: Callable[[int], None] | None = None,
    uplink: bool = False,
    phase_noise_deg: float = 0.0,
) -> Simulation:
    """Draw channels and pilot noise, estimate, precode at a mean power of ρ, and average.

    Rays are drawn path by path. Statistics that were made from channel samples use the last
    quarter of those samples, which no solver sees; they repeat as needed, with new pilot noise.

    Args:
        draws: coherence blocks for each case. Memory does not grow with them.
        precoder, uplink, phase_noise_deg: as for `SampledRate`. The draws differ from that
            rate's, whatever the seeds.
            The users' shares of the power are the same under all three precoders.
        progress: called with the number of draws just finished.

    It runs in float64 on the CPU. Errors are jackknife estimates over up to 100 groups of draws.

    >>> csi = st.load("paper")
    >>> design = st.solve(csi).design
    >>> measured = st.simulate(csi, design, draws=500)
    >>> bool(abs(measured.sum_se - st.sum_se(csi, design, "exact")) < 4 * measured.sum_se_error)
    True
    """
    check_count("draws", draws, 2, limits.DRAWS)
    check_choice("precoder", precoder, PRECODERS)
    batched = bool(check_sizes(csi, design))
    note_if_infeasible(csi, design)
    results = []
    for index, (case, its_design) in enumerate(paired_cases(csi.detach(), design)):
        transmission = Transmission.of(case, space_of(design), precoder, uplink)
        sinr = _replicates(
            case, its_design, transmission, phase_noise_deg, draws, generator(seed, index), progress
        )
        sum_se = se_of_design(case, its_design, sinr).sum(-1)
        results.append((*_with_jackknife_error(sum_se), *_with_jackknife_error(sinr)))
    return Simulation(*(torch.stack(v) if batched else v[0] for v in zip(*results, strict=True)))


def _replicates(
    case: StatisticalCSI,
    design: Design,
    transmission: Transmission,
    phase_noise_deg: float,
    draws: int,
    random: torch.Generator,
    progress: Callable[[int], None] | None,
) -> Tensor:
    """Return SINRs `[1 + groups, K]` for one case.

    The first row uses all draws. Each further row leaves one group of draws out, for the jackknife.
    """
    sampler, v = sampler_for(case, phase_noise_deg, held_out=True), design.coefficients[None]
    if transmission.precoder == "zf":
        check_zero_forcing(case, sampler, v, transmission.together[0])
    design_terms, shares = sampler.design_terms(v), power_share_of(design, transmission.uplink)
    counts, sums = torch.zeros(_JACKKNIFE_GROUPS, dtype=torch.float64), None
    for part in chunks(draws, sampler.entries):
        terms = transmission.terms_of(
            sampler.combine(sampler.draw(part, random), design_terms), shares
        )
        groups = sampler.group_of(torch.arange(part.start, part.stop)) % _JACKKNIFE_GROUPS
        sums = sums or [value.new_zeros(len(counts), *value.shape[2:]) for value in terms]
        for total, value in zip(sums, terms, strict=True):
            total.index_add_(0, groups, value[0])
        counts += groups.bincount(minlength=len(counts))
        if progress:
            progress(part.stop - part.start)
    assert sums is not None

    def leaving_out(values: Tensor) -> Tensor:
        total = values.sum(0, keepdim=True)
        return torch.cat((total, total - values[counts > 0]))

    used = leaving_out(counts)[:, None, None]
    return transmission.sinr(DrawTerms(*(leaving_out(total) / used for total in sums)), shares)


def _with_jackknife_error(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first row of `_replicates`, and its standard error from the other rows."""
    left_out = values[1:]
    return values[0], ((len(left_out) - 1) * left_out.var(0, correction=0)).sqrt()
