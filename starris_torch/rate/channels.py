"""The channels under a design, and the base station's estimates of them."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.drawing import ChannelDraws, source_of
from starris_torch.channel.estimation import Pilots, error_share, model_moments
from starris_torch.channel.scaling import link_gains, scaled
from starris_torch.channel.statistics import StatisticalCSI, changed, lines_of_sight
from starris_torch.channel.window import window_of
from starris_torch.errors import check_count
from starris_torch.rate.fast.surface_terms import surface_kernel_of
from starris_torch.surface.design import Design, check_sizes, planes_of
from starris_torch.surface.planes import as_complex
from starris_torch.tensors import chunks, generator, moved, power, real_trace


def paired_cases(csi: StatisticalCSI, design: Design) -> Iterator[tuple[StatisticalCSI, Design]]:
    """Each case with its design, in double precision on the CPU."""
    count = math.prod(check_sizes(csi, design))
    csi, design = csi.to("cpu", torch.float64), design.to("cpu", torch.float64)
    csi = csi[0] if csi.batch_shape == (1,) else csi
    design = design[0] if design.batch_shape == (1,) else design
    for index in range(count):
        yield (
            csi[index] if csi.batch_shape else csi,
            design[index] if design.batch_shape else design,
        )


def draw_channels(
    csi: StatisticalCSI, design: Design, draws: int, seed: int = 0, *, phase_noise_deg: float = 0.0
) -> ChannelDraws:
    """Independent blocks of h_k = d_k + G Φ_k q_k, with one G for all users, and their estimates.

    Both are `[..., draws, K, M]`, complex128 and in SI units. For one seed the links and the pilot
    noise are the same under every design, and the result is differentiable in the design.

    >>> csi = st.load("paper")
    >>> channel, estimate = st.draw_channels(csi, st.StarRIS(64)(), draws=10)
    >>> channel.shape, channel.requires_grad
    (torch.Size([10, 4, 64]), True)
    """
    check_count("draws", draws, 1)
    shape = (*check_sizes(csi, design), draws, csi.num_users, csi.num_antennas)
    limits.check_array(f"{draws:,} draws", math.prod(shape))
    pieces = []
    for index, (case, its_design) in enumerate(paired_cases(csi, design)):
        source, random = source_of(case, phase_noise_deg), generator(seed, index)
        setting, to_si = (
            source.setting(its_design.coefficients[None]),
            scaled(case).reference.sqrt(),
        )
        for part in chunks(draws, source.entries):
            pieces.append(
                [to_si * x[0] for x in source.combine(source.draw(part, random), setting)]
            )
    return ChannelDraws(*(torch.cat(column).view(shape) for column in zip(*pieces, strict=True)))


@torch.no_grad()
def nmse(csi: StatisticalCSI, design: Design) -> Tensor:
    """E‖h_k − ĥ_k‖² / E‖h_k‖², `[..., K]`, without a gradient; 0 for a user with no channel.

    >>> csi = st.load("paper", {"link.pilot_power_dbm": -60})
    >>> bool((st.nmse(csi, st.solve(csi).design) > 0.01).all())
    True
    """
    values = []
    for case, its_design in paired_cases(csi, design):
        source = source_of(case, thin=True)
        estimator = source.setting(its_design.coefficients[None]).estimator
        values.append(error_share(estimator, source.pilots))
    return moved(torch.cat(values).view(*check_sizes(csi, design), -1), csi.device, csi.dtype)


@torch.no_grad()
def channel_gains(csi: StatisticalCSI, design: Design) -> tuple[Tensor, Tensor]:
    """The mean power at one antenna, `[cases, K]`: through the surface, and in all."""
    csi, design = csi.to("cpu", torch.float64), design.to("cpu", torch.float64)
    planes = planes_of(design).expand(math.prod(check_sizes(csi, design)), -1, -1, -1)
    direct, cascade = link_gains(csi)
    if not lines_of_sight(csi):
        through = cascade * surface_kernel_of(csi, with_products=False)(planes)[0].g
        return through, direct + through

    def mean_power(case: StatisticalCSI) -> Tensor:
        window = window_of(case).as_gaussian()
        mean, covariance, _ = model_moments(
            window, window.seen(as_complex(planes)), Pilots.of(case)
        )
        return (
            (power(mean).sum(-1) + real_trace(covariance))
            * scaled(case).reference
            / csi.num_antennas
        )

    return mean_power(changed(csi, {"gain_direct": 0 * csi.gain_direct})), mean_power(csi)
