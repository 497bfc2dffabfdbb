"""Monte Carlo: the use-and-then-forget rate measured on drawn channels.

    SINR_k = |E h_kᴴ f_k|² / (Σ_i E |h_kᴴ f_i|² − |E h_kᴴ f_k|² + σ²)

Every expectation is an average over the draws, and so is the power that scales each precoder.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.scaling import prelog
from starris_torch.channel.statistics import StatisticalCSI, membership
from starris_torch.errors import InputError, check_choice, check_count
from starris_torch.rate.channels import EstimatedChannels, paired_cases
from starris_torch.surface.design import Design, check_sizes, time_share_of
from starris_torch.surface.shares import served_together
from starris_torch.tensors import chunks, generator, reciprocal_or_zero

PRECODERS = ("mr", "zf", "rzf")
_JACKKNIFE_GROUPS = 100


class Simulation(NamedTuple):
    """Sum SE `[...]` in bit/s/Hz and linear SINRs `[..., K]`, each with its standard error."""

    sum_se: Tensor
    sum_se_error: Tensor
    sinr: Tensor
    sinr_error: Tensor


def simulate(
    csi: StatisticalCSI,
    design: Design,
    draws: int = 10_000,
    *,
    precoder: str = "mr",
    seed: int = 0,
    progress: Callable[[int], None] | None = None,
) -> Simulation:
    """Draw channels and pilot noise, estimate, precode at a mean power of ρ, and average.

    Args:
        draws: coherence blocks for each case. Memory does not grow with them.
        precoder: maximum ratio `"mr"`, zero forcing `"zf"`, or regularised zero forcing `"rzf"`.
            The users' shares of the power are the same under all three.
        progress: called with the number of draws just finished.

    It runs in float64 on the CPU. Errors are jackknife estimates over up to 100 groups of draws.
    """
    check_count("draws", draws, 2)
    check_choice("precoder", precoder, PRECODERS)
    at_once = int(served_together(csi.side, design.protocol).sum(-1).max())
    if precoder == "zf" and at_once > csi.num_antennas:
        raise InputError(
            f"precoder zf cannot separate {at_once} users with {csi.num_antennas} antennas; use rzf"
        )
    results = [
        _simulate_case(case, its_design, draws, precoder, generator(seed, index), progress)
        for index, (case, its_design) in enumerate(paired_cases(csi, design))
    ]
    batched = bool(check_sizes(csi, design))
    return Simulation(*(torch.stack(v) if batched else v[0] for v in zip(*results, strict=True)))


def _simulate_case(
    case: StatisticalCSI,
    design: Design,
    draws: int,
    precoder: str,
    random: torch.Generator,
    progress: Callable[[int], None] | None,
) -> Simulation:
    channels = EstimatedChannels(case, design, random)
    together = served_together(case.side, design.protocol)
    users, groups = case.num_users, min(draws, _JACKKNIFE_GROUPS)
    sums = torch.zeros(groups, users, users + 5, dtype=torch.float64)
    # In these units both the noise and the total power are 1.
    unit = (case.downlink_power_w / case.noise_power_w).sqrt()
    for part in chunks(draws, channels.source.entries):
        channel, estimate = (unit * h for h in channels.draw(part.stop - part.start))
        beams = estimate if precoder == "mr" else _nulling_beams(estimate, together, precoder)
        received = channel.conj() @ beams.mT
        wanted = received.diagonal(dim1=-2, dim2=-1)
        ones = torch.ones_like(wanted.real)
        singles = torch.stack(
            (ones, wanted.real, wanted.imag, _energy(beams), _energy(estimate)), -1
        )
        observed = torch.cat((singles, received.abs().square()), -1)
        sums.index_add_(0, torch.arange(part.start, part.stop) % groups, observed)
        if progress:
            progress(part.stop - part.start)

    total = sums.sum(0, keepdim=True)
    sinr = _measured_sinr(torch.cat((total, total - sums)), together, design.power_share)
    se = prelog(case) * torch.log2(1 + sinr)
    time_share = time_share_of(case, design)
    if time_share is not None:
        se = se * (time_share @ membership(case.side))
    return Simulation(*_with_jackknife_error(se.sum(-1)), *_with_jackknife_error(sinr))


def _energy(vectors: Tensor) -> Tensor:
    return torch.view_as_real(vectors).square().sum((-2, -1))


def _nulling_beams(estimate: Tensor, together: Tensor, precoder: str) -> Tensor:
    """The rows of Ĥ (Ĥᴴ Ĥ + α I)⁺, transposed, with α = 0 for zf and K σ²/ρ for rzf."""
    gram = (estimate @ estimate.mH) * together
    if precoder == "rzf":
        gram = gram + torch.diag(together.sum(-1))
    # Balance the matrix first, or a weak user would fall below the pseudo-inverse's threshold.
    balance = reciprocal_or_zero(gram.diagonal(dim1=-2, dim2=-1).real.sqrt())[..., None]
    inverse: Tensor = torch.linalg.pinv(balance * gram * balance.mT, hermitian=True, rtol=1e-13)
    return (balance * inverse * balance.mT) @ estimate


def _measured_sinr(sums: Tensor, together: Tensor, shares: Tensor | None) -> Tensor:
    means = sums / sums[..., :1]
    _, real, imaginary, beam_energy, estimate_energy = means[..., :5].unbind(-1)
    if shares is None:
        shares = estimate_energy * reciprocal_or_zero(estimate_energy @ together)
    scale = shares * reciprocal_or_zero(beam_energy)
    signal = scale * (real.square() + imaginary.square())
    arriving = (means[..., 5:] * together * scale[..., None, :]).sum(-1)
    return signal / ((arriving - signal).clamp_min(0) + 1)


def _with_jackknife_error(values: Tensor) -> tuple[Tensor, Tensor]:
    """From the estimate on all draws, followed by those that each leave one group out."""
    left_out = values[1:]
    return values[0], ((len(left_out) - 1) * left_out.var(0, correction=0)).sqrt()
