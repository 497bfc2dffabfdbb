"""Random channels, and the base station's estimates of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.scaling import pilot_noise, scaled
from starris_torch.channel.statistics import StatisticalCSI, correlations, each_case, membership
from starris_torch.errors import check_count
from starris_torch.rate.closed_form import rate_model
from starris_torch.rate.estimator import array_matrices, lmmse_filter
from starris_torch.surface.design import Design, check_sizes, planes_of
from starris_torch.tensors import chunks, generator, real_trace, reciprocal_or_zero


class Links(NamedTuple):
    """Draws of d `[draws, K, M]`, q `[draws, K, N]` and G = left · core · right."""

    direct: Tensor
    user: Tensor
    left: Tensor
    core: Tensor
    right: Tensor

    def combined(self, coefficients: Tensor) -> Tensor:
        """h_k = d_k + G Φ_k q_k, for each user's v, `[K, N]`."""
        return (
            self.direct + ((coefficients * self.user) @ self.right.T) @ self.core.mT @ self.left.T
        )


class ChannelDraws(NamedTuple):
    """True channels h_k and their LMMSE estimates, each `[..., draws, K, M]`, in SI units."""

    channel: Tensor
    estimate: Tensor


class ChannelSource:
    """Draws the links of one case, in complex128 on the CPU."""

    def __init__(self, case: StatisticalCSI, random: torch.Generator) -> None:
        limits.check_exact(case.num_elements, "simulation")
        self.case, self.random = case, random
        factors = {name: matrices.factor for name, matrices in correlations(case).items()}
        self.array, self.surface = factors["R_bs"], factors["R_ris"]
        self.own_array = factors.get("R_bs_users", self.array)
        self.own_surface = factors.get("R_ris_users", self.surface)
        self.entries = 2 * (
            self.array.shape[1] * self.surface.shape[1]
            + case.num_users * (case.num_antennas + case.num_elements + case.num_users)
        )

    def links(self, draws: int) -> Links:
        # D is isotropic, so only its part in the ranges of the two correlations is drawn.
        return Links(
            self._correlated(draws, self.own_array, self.case.gain_direct),
            self._correlated(draws, self.own_surface, self.case.gain_cascade),
            self.array,
            self._normal(draws, self.array.shape[1], self.surface.shape[1]),
            self.surface.mH,
        )

    def received_pilots(self, channel: Tensor) -> Tensor:
        return channel + pilot_noise(self.case).sqrt() * self._normal(*channel.shape)

    def _correlated(self, draws: int, factor: Tensor, gain: Tensor) -> Tensor:
        white = self._normal(self.case.num_users, draws, factor.shape[-1])
        return (gain.sqrt()[:, None, None] * white @ factor.mT).transpose(0, 1)

    def _normal(self, *shape: int) -> Tensor:
        # Single precision draws several times faster, and its granularity is far below the noise.
        return torch.randn(shape, dtype=torch.complex64, generator=self.random).to(torch.complex128)


class EstimatedChannels:
    """The channels of one case under one design, with the estimates that its pilots give."""

    def __init__(self, case: StatisticalCSI, design: Design, random: torch.Generator) -> None:
        self.source = ChannelSource(case, random)
        self.coefficients = design.coefficients[membership(case.side)[1].long()]
        self.filter = _covariance_and_filter(case, design)[1]

    def draw(self, draws: int) -> ChannelDraws:
        channel = self.source.links(draws).combined(self.coefficients)
        pilots = self.source.received_pilots(channel)
        return ChannelDraws(channel, (pilots.transpose(0, 1) @ self.filter.mT).transpose(0, 1))


def paired_cases(csi: StatisticalCSI, design: Design) -> list[tuple[StatisticalCSI, Design]]:
    """Each case with its design, in double precision on the CPU."""
    batch = check_sizes(csi, design)
    design = design.detach().to("cpu", torch.float64)
    cases = list(each_case(csi.to("cpu", torch.float64)))
    designs = [design[i] for i in range(len(design.amplitude))] if design.batch_shape else [design]
    count = batch[0] if batch else 1
    return [(cases[i % len(cases)], designs[i % len(designs)]) for i in range(count)]


def draw_channels(csi: StatisticalCSI, design: Design, draws: int, seed: int = 0) -> ChannelDraws:
    """Independent blocks of h_k = d_k + G Φ_k q_k, with one G for all users, and ĥ_k = W_k r_k."""
    check_count("draws", draws, 1)
    batch = check_sizes(csi, design)
    shape = (batch[0] if batch else 1, draws, csi.num_users, csi.num_antennas)
    limits.check_array(f"{draws:,} draws", torch.Size(shape).numel())
    channel, estimate = torch.empty(2, *shape, dtype=torch.complex128)
    for index, (case, its_design) in enumerate(paired_cases(csi, design)):
        channels = EstimatedChannels(case, its_design, generator(seed, index))
        for part in chunks(draws, channels.source.entries):
            channel[index, part], estimate[index, part] = channels.draw(part.stop - part.start)
    return ChannelDraws(channel.view(*batch, *shape[1:]), estimate.view(*batch, *shape[1:]))


def nmse(csi: StatisticalCSI, design: Design) -> Tensor:
    """E‖h_k − ĥ_k‖² / E‖h_k‖² = e · tr W_k / tr R_k, `[..., K]`; 0 for a user with no channel."""
    values = []
    for case, its_design in paired_cases(csi, design):
        power, weight = map(real_trace, _covariance_and_filter(case, its_design))
        values.append(scaled(case).pilot_noise[0] * weight * reciprocal_or_zero(power))
    return torch.stack(values).view(*check_sizes(csi, design), -1).to(csi.device, csi.dtype)


def _covariance_and_filter(case: StatisticalCSI, design: Design) -> tuple[Tensor, Tensor]:
    """R_k in scaled units and W_k, each `[K, M, M]`."""
    units = scaled(case)
    gains = rate_model(case, "paper", "es").moments(planes_of(design)[None])[0].clamp_min(0)
    direct, array = array_matrices(case)
    covariance = (direct + (units.cascade * gains)[..., None, None] * array)[0]
    return covariance, lmmse_filter(covariance, units.pilot_noise[0])[0]
