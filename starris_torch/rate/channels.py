"""The users' channels under a design: random draws, estimation errors and mean gains."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.drawing import ChannelDraws, sampler_for
from starris_torch.channel.estimation import Pilots, model_moments, nmse_of
from starris_torch.channel.scaling import link_gains, normalized_gains
from starris_torch.channel.statistics import (
    StatisticalCSI,
    content_of,
    los_links,
    side_index,
    with_variables,
)
from starris_torch.channel.subspace import subspace_of
from starris_torch.errors import check_count
from starris_torch.rate.fast.surface_terms import surface_kernel_of
from starris_torch.surface.coefficients import as_complex
from starris_torch.surface.design import Design, check_sizes, re_im_of
from starris_torch.tensors import abs2, chunks, generator, real_trace, to_device
from starris_torch.torch_modes import as_written


def paired_cases(csi: StatisticalCSI, design: Design) -> Iterator[tuple[StatisticalCSI, Design]]:
    """Yield each case with its design, in double precision on the CPU."""
    count = math.prod(check_sizes(csi, design))
    csi, design = csi.to("cpu", torch.float64), design.to("cpu", torch.float64)
    csi = csi[0] if csi.batch_shape == (1,) else csi
    design = design[0] if design.batch_shape == (1,) else design
    for index in range(count):
        case = csi[index] if csi.batch_shape else csi
        yield case, design[index] if design.batch_shape else design


@as_written
def draw_channels(
    csi: StatisticalCSI,
    design: Design,
    draws: int,
    seed: int = 0,
    *,
    phase_noise_deg: float | None = None,
) -> ChannelDraws:
    """Draw the channels h_k = d_k + G Φ_k q_k, and the base station's estimates of them.

    Each draw is one coherence block, with one G for all users. Both results are
    `[..., draws, K, M]`, complex128 and in SI units. For one seed, the links and the pilot noise
    are the same under every design, and the result is differentiable in the design. Without
    `phase_noise_deg`, the phase noise is that of the design's rate, or else of the cases' config.

    >>> csi = st.load("paper")
    >>> channel, estimate = st.draw_channels(csi, st.StarRIS(64)(), draws=10)
    >>> channel.shape, channel.requires_grad
    (torch.Size([10, 4, 64]), True)
    """
    check_count("draws", draws, 1)
    shape = (*check_sizes(csi, design), draws, csi.num_users, csi.num_antennas)
    limits.check_array(f"{draws:,} draws", math.prod(shape))
    phase_noise_deg = _phase_noise_of(csi, design) if phase_noise_deg is None else phase_noise_deg
    pieces = []
    for index, (case, its_design) in enumerate(paired_cases(csi, design)):
        sampler, random = sampler_for(case, phase_noise_deg), generator(seed, index)
        design_terms = sampler.design_terms(its_design.coefficients[None])
        to_si = normalized_gains(case).reference.sqrt()
        for part in chunks(draws, sampler.entries):
            pieces.append(
                [to_si * x[0] for x in sampler.combine(sampler.draw(part, random), design_terms)]
            )
    return ChannelDraws(*(torch.cat(column).view(shape) for column in zip(*pieces, strict=True)))


def _phase_noise_of(csi: StatisticalCSI, design: Design) -> float:
    carried = 0 if design.made_for else content_of(csi).options.get("phase_noise_deg", 0)
    return design.phase_noise_deg or carried


@torch.no_grad()
def nmse(csi: StatisticalCSI, design: Design) -> Tensor:
    """Return the normalised mean squared error of each user's channel estimate, `[..., K]`.

    For the channel h_k and its estimate ĥ_k, it is the linear ratio::

        NMSE_k = E‖h_k − ĥ_k‖² / E‖h_k‖²

    The result has no gradient. It is 0 for a user with no channel. It counts any phase noise, as
    `draw_channels` does.

    >>> csi = st.load("paper", {"link.pilot_power_dbm": -60})
    >>> bool((st.nmse(csi, st.solve(csi).design) > 0.01).all())
    True
    """
    values = []
    for case, its_design in paired_cases(csi, design):
        sampler = sampler_for(case, _phase_noise_of(csi, design), reduced=True)
        estimator = sampler.design_terms(its_design.coefficients[None]).estimator
        assert estimator is not None
        values.append(nmse_of(estimator, sampler.pilots))
    return to_device(torch.cat(values).view(*check_sizes(csi, design), -1), csi.device, csi.dtype)


@torch.no_grad()
def channel_gains(
    csi: StatisticalCSI, design: Design, phase_noise_deg: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Return the mean channel gain at one antenna, `[cases, K]`: via the surface, and in total."""
    csi, design = csi.to("cpu", torch.float64), design.to("cpu", torch.float64)
    re_im = re_im_of(design).expand(math.prod(check_sizes(csi, design)), -1, -1, -1)
    direct, cascade = link_gains(csi)
    coherent = coherent_share(phase_noise_deg)
    spilt = (1 - coherent) * cascade * re_im.square().sum((-2, -1))[:, side_index(csi.side)]
    re_im = math.sqrt(coherent) * re_im
    if not los_links(csi):
        through = spilt + cascade * surface_kernel_of(csi, with_products=False)(re_im)[0].g
        return through, direct + through

    def mean_power(case: StatisticalCSI) -> Tensor:
        subspace = subspace_of(case, reduced=True).as_gaussian()
        projected = subspace.projected(as_complex(re_im))
        mean, covariance, _ = model_moments(subspace, projected, Pilots.of(case))
        power = abs2(mean).sum(-1) + real_trace(covariance)
        return spilt + power * normalized_gains(case).reference / csi.num_antennas

    return mean_power(with_variables(csi, {"gain_direct": 0 * csi.gain_direct})), mean_power(csi)


def coherent_share(phase_noise_deg: float) -> float:
    """Return |E exp(jε)|² = exp(−σ²), the share of the power that phase errors ε leave in a beam.

    The rest is spilt: it adds up element by element, without any array gain.
    """
    return math.exp(-(math.radians(phase_noise_deg) ** 2))
