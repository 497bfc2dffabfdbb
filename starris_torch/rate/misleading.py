"""Notes on a sum SE that is computed correctly, but may not say what the users get.

Two of them simulate a case, so each first asks a question that costs next to nothing.
"""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from starris_torch.channel.matrices import PathCorrelation
from starris_torch.channel.statistics import (
    StatisticalCSI,
    cached_per_statistics,
    correlation,
    correlations,
    has_samples,
    has_variable,
    is_known,
    side_index,
)
from starris_torch.channel.subspace import fits_subspace
from starris_torch.errors import InputError, InputWarning, note
from starris_torch.rate.averaging import Average, Ergodic, UseAndForget
from starris_torch.rate.base import Rate
from starris_torch.rate.efficiency import efficiency_of, se_of_design
from starris_torch.rate.objective import Objective, SumSE
from starris_torch.rate.outcome import Outcome
from starris_torch.rate.simulation import Simulation, simulate_averages
from starris_torch.surface import coefficients as cf
from starris_torch.surface.design import Design, nearest_design, space_of
from starris_torch.surface.space import Space
from starris_torch.tensors import first_index, generator

# Two sum SEs differ if they are this share, and also this many standard errors, apart.
NOTABLE_GAP, _ERRORS = 0.05, 3
# A starved user has less than this many bit/s/Hz, and less than this share of the best user's SE.
_STARVED_SE, _STARVED_SHARE = 0.1, 0.02
# Hardening is looked into if fading could be this share of what the bound counts as noise.
_FADING_SHARE = 0.75
# A channel whose gain has this relative variance does not harden, and the ergodic rate is then
# noted if it is this many times the bound.
_WIDE_VARIANCE, _LOOSE_BOUND = 0.2, 2.0
_HARDENING_DRAWS, _FIT_DRAWS = 128, 1024


def note_if_starved(csi: StatisticalCSI, space: Space, se: Tensor) -> None:
    """Give a note if some users get next to nothing, in at least half of the cases.

    `se` holds the users' SEs under a design for the sum SE.
    """
    se = se.view(-1, csi.num_users).cpu()
    limit = (_STARVED_SHARE * se.amax(-1, keepdim=True)).clamp_max(_STARVED_SE)
    starved = (se < limit) & (efficiency_of(csi).has_channel.cpu() > 0)
    if starved.any():
        starved = starved & ~_unreachable(csi, space)
    if 2 * starved.any(-1).sum() < len(se):
        return
    finding = (
        f"in {int(starved.any(-1).sum())} of {len(se)} cases, some users are starved: they get"
    )
    if len(se) == 1:
        finding = f"{int(starved.sum())} of the {csi.num_users} users are starved: they get"
    note(
        f"{finding} under {_STARVED_SE} bit/s/Hz, since the sum SE favours the strongest. For a "
        "fair design, use the objective proportional or min; name the objective sum to keep this"
    )


def note_if_unreachable(csi: StatisticalCSI, space: Space) -> None:
    """Give a note if a fair objective is zero for every design, since a user cannot be reached."""
    if users := _unreachable(csi, space).any(0).nonzero()[:, 0].tolist():
        note(
            f"users with no direct link get nothing on a side that the protocol {space.name} does "
            f"not serve (here {', '.join(map(str, users))}), so a fair objective is zero for every "
            "design; leave them out, or use the objective sum"
        )


def _unreachable(csi: StatisticalCSI, space: Space) -> Tensor:
    """Mark the users `[cases, K]` whose only link is by a side that the space never serves."""
    # The nearest design to a large coefficient on one side uses that side, if any design can.
    phases = torch.arange(3.0).view(3, 1, 1, 1) * cf.TWO_PI / 3 + torch.zeros(csi.num_elements)
    one_side_each = cf.from_polar(1e6 * torch.eye(2)[..., None], phases).flatten(0, 1)
    serves = cf.amplitude_of(space.project(one_side_each.double())).amax((0, 2)) > 0
    if serves.all():
        return torch.zeros(1, csi.num_users, dtype=torch.bool)
    has_no_other_link = (csi.gain_direct == 0) & (csi.gain_cascade > 0)
    return torch.atleast_2d(has_no_other_link & ~serves[side_index(csi.side)])


def note_if_not_hardening(
    csi: StatisticalCSI, design: Design, rate: Rate, objective: Objective, se: Tensor
) -> None:
    """Give a note if the bound misleads because the channel does not harden.

    The case that is most at risk is simulated. `se` holds the users' SEs under the bound `rate`.
    """
    if is_known(csi):
        return
    se = se.view(-1, csi.num_users).cpu()
    variance = _gain_variance(csi).expand_as(se)
    fading_share = (2**se - 1) * variance
    if fading_share.max() < _FADING_SHARE or not fits_subspace(csi):
        return
    index, user = first_index(fading_share == fading_share.max())
    case, design, where = _one_case(csi, design, index)
    phases = cf.TWO_PI * torch.rand(2, csi.num_elements, generator=generator(0))
    random = nearest_design(cf.from_polar(1.0, phases), space_of(design))
    try:
        bound, ergodic = _simulated([UseAndForget, Ergodic], case, design, rate, _HARDENING_DRAWS)
        (by_chance,) = _simulated([Ergodic], case, random, rate, _HARDENING_DRAWS)
    except InputError:  # zero forcing may fail for one of the designs
        return
    # A user's function need not be positive, or accept one case of a batch.
    objective = SumSE() if objective.is_general else objective
    own, chance = (
        objective.of(Outcome.of(case, its_design, se_of_design(case, its_design, measured.sinr)))
        for its_design, measured in ((design, ergodic), (random, by_chance))
    )
    error = sum(x.sum_se_error / x.sum_se for x in (ergodic, by_chance)) / 2**0.5
    loses = chance > own * (1 + max(NOTABLE_GAP, _ERRORS * error))
    is_loose = ergodic.sum_se > _LOOSE_BOUND * bound.sum_se
    if loses or (is_loose and variance[index, user] >= _WIDE_VARIANCE):
        note(
            f"the channel does not harden{where}, so the use-and-then-forget bound misleads: under "
            f"the ergodic rate, this design's {objective.label or 'sum SE'} is about {own:.2f}, "
            f"and that of random phases {chance:.2f}. If receivers know their gain, design for "
            "the rate ergodic"
        )


def note_if_unlike_the_data(csi: StatisticalCSI, design: Design, rate: Rate, se: Tensor) -> bool:
    """Give a note if a closed form is off for the samples or rays that the statistics came from.

    The case with the highest SE is simulated. `se` holds the users' SEs under `rate`. The result
    says whether there was a note.
    """
    source = data_source(csi)
    if source is None or se.is_meta:
        return False
    sums = se.detach().view(-1, csi.num_users).sum(-1).cpu()
    case, design, where = _one_case(csi, design, int(sums.argmax()))
    (measured,) = _simulated([UseAndForget], case, design, rate, _FIT_DRAWS)
    gap, delivered = abs(sums.max() - measured.sum_se), measured.sum_se
    if not gap > max(NOTABLE_GAP * delivered, _ERRORS * measured.sum_se_error):
        return False
    cause = "This form drops terms that exact has, and closed" if rate.is_approximate else "Closed"
    note(
        f"the {rate.name} form gives {sums.max():.2f} bit/s/Hz{where}, but the {source} deliver "
        f"{delivered:.2f}. {cause} forms take them as Gaussian; use the rate sampled, or ergodic"
    )
    return True


def data_source(csi: StatisticalCSI) -> str | None:
    """Return "samples" or "rays" if draws come from those, and not from a Gaussian model."""
    if has_samples(csi):
        return "samples"
    has_rays = any(isinstance(value, PathCorrelation) for value in correlations(csi).values())
    return "rays" if has_rays else None


@cached_per_statistics
def _gain_variance(csi: StatisticalCSI) -> Tensor:
    """Estimate Var ‖h_k‖² / (E‖h_k‖²)² with no line of sight, `[cases or 1, K or 1]`.

    A Gaussian vector with the correlation R has tr R² / tr² R. The result is the largest such value
    among the correlations that shape h_k.
    """
    largest = torch.zeros(1, 1, dtype=torch.float64)
    for name in ("R_bs", "R_ris", "R_bs_users", "R_ris_users"):
        if has_variable(csi, name):
            matrices = correlation(csi, name)
            values = matrices.squared_sum.detach() / matrices.size**2
            largest = largest.maximum(values if name.endswith("_users") else values[..., None])
    return largest


def _one_case(
    csi: StatisticalCSI, design: Design, index: int
) -> tuple[StatisticalCSI, Design, str]:
    """Return one case with its design, and the words that say which it is."""
    where = f" in case {index}" if max(csi.batch_shape, design.batch_shape) > (1,) else ""
    csi = csi[index % csi.num_cases] if csi.batch_shape else csi
    design = design[index % len(design)] if design.batch_shape else design
    return csi.detach().to("cpu", torch.float64), design.detach().to("cpu", torch.float64), where


def _simulated(
    kinds: Sequence[type[Average]], csi: StatisticalCSI, design: Design, rate: Rate, draws: int
) -> list[Simulation]:
    # Any note on the design itself has been given already.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return simulate_averages(kinds, csi, design, draws, 0, None, **rate.link_options())
