"""Drawing the links, which knows no design, and combining them with one, which is differentiable.

Tensors are `[..., cases, draws, K, size]`. All cases of a batch get the same random numbers, so
that a case's draws do not depend on its place.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from starris_torch.channel import estimation
from starris_torch.channel.estimation import Estimator, Moments, Pilots
from starris_torch.channel.matrices import FactoredCorrelation, PathCorrelation
from starris_torch.channel.samples import held_back
from starris_torch.channel.scaling import normalized_gains
from starris_torch.channel.statistics import (
    Samples,
    StatisticalCSI,
    check_double_precision,
    content_of,
    correlation,
    side_index,
)
from starris_torch.channel.subspace import Projected, Subspace, subspace_of
from starris_torch.errors import InputError
from starris_torch.tensors import (
    Batched,
    chunks,
    generator,
    phasor,
    reciprocal_or_zero,
    root_or_zero,
    rows_times,
    to_single,
)


class ChannelDraws(NamedTuple):
    """True channels h_k and their LMMSE estimates ĥ_k, each `[..., draws, K, M]`.

    >>> csi = st.load("paper")
    >>> st.draw_channels(csi, st.solve(csi).design, draws=10).estimate.shape
    torch.Size([10, 4, 64])
    """

    channel: Tensor
    estimate: Tensor


@dataclass(frozen=True)
class Links(Batched):
    """Draws of d, q and G, each in the thinnest form that its source has for it."""

    direct: Tensor
    user: Tensor
    feed: Tensor


@dataclass(frozen=True)
class RandomDraws(Batched):
    """All that is random in some coherence blocks."""

    links: Links
    pilot_noise: Tensor


class DesignTerms(NamedTuple):
    """What a source works out once for a design, whatever the draws."""

    coefficients: Tensor  # each user's v, [..., cases, K, N]
    projected: Projected | None
    estimator: Estimator

    def to_single(self) -> "DesignTerms":
        projected = self.projected and Projected(*map(to_single, self.projected))
        moments = self.estimator.moments._replace(mean=to_single(self.estimator.moments.mean))
        return DesignTerms(
            to_single(self.coefficients),
            projected,
            Estimator(moments, to_single(self.estimator.weight)),
        )


@dataclass(frozen=True)
class ChannelSampler(Batched, ABC):
    """Where the draws of some statistics come from. Its units are those of `scaled`."""

    pilots: Pilots
    side_index: tuple[int, ...]
    phase_noise_rad: float
    antennas: int
    entries: int  # numbers in one draw of one case

    @abstractmethod
    def links(self, draws: slice, random: torch.Generator) -> Links: ...

    @abstractmethod
    def design_terms(self, coefficients: Tensor) -> DesignTerms:
        """For v `[..., cases, 2, N]`."""

    @abstractmethod
    def channels(self, links: Links, coefficients: Tensor, projected: Projected | None) -> Tensor:
        """h_k = d_k + G Φ_k q_k."""

    def group_of(self, draws: Tensor) -> Tensor:
        """Numbers that are equal for draws that are not independent."""
        return draws

    def draw(self, draws: slice, random: torch.Generator) -> RandomDraws:
        links = self.links(draws, random)
        shape = (draws.stop - draws.start, len(self.side_index), self.antennas)
        noise = self._as_received(complex_normal(random, *shape)[None].to(links.direct.device))
        if self.pilots.same is not None:
            noise = noise[..., self.pilots.same[0].real.argmax(-1), :]
        return RandomDraws(links, noise * self.pilots.noise.sqrt()[..., None, None])

    def combine(self, block: RandomDraws, design_terms: DesignTerms) -> ChannelDraws:
        channel = self.channels(block.links, design_terms.coefficients, design_terms.projected)
        mean = design_terms.estimator.moments.mean[..., None, :, :]
        surprise = self.pilots.summed(channel - mean, 1) + block.pilot_noise
        filtered = surprise.transpose(-3, -2) @ design_terms.estimator.weight.mT
        return ChannelDraws(channel, mean + filtered.transpose(-3, -2))

    def _as_received(self, noise: Tensor) -> Tensor:
        return noise

    def _with_phase_errors(self, user: Tensor, random: torch.Generator) -> Tensor:
        """An error on Φ_k acts as the same error on q_k."""
        if not self.phase_noise_rad:
            return user
        errors = torch.randn(
            user.shape[-3], 2, user.shape[-1], generator=random, dtype=torch.float32
        )
        turns = phasor(self.phase_noise_rad * errors.double()).to(user.device)
        return user * turns[:, self.side_index]


@dataclass(frozen=True)
class ModelSampler(ChannelSampler):
    """Gaussian links, or paths with uniform phases, through the window."""

    subspace: Subspace
    direct_paths: bool
    user_paths: bool

    @property
    def by_element(self) -> bool:
        """Whether `Links.user` is q itself, and not the white numbers behind it."""
        return self.subspace.by_side or bool(self.phase_noise_rad)

    def links(self, draws: slice, random: torch.Generator) -> Links:
        subspace, count, users = self.subspace, draws.stop - draws.start, len(self.side_index)

        def white(traced: bool, *shape: int) -> Tensor:
            drawn = _uniform_phasors(random, *shape) if traced else complex_normal(random, *shape)
            return drawn.to(subspace.basis.device)

        direct = white(self.direct_paths, users, count, subspace.direct_factor.shape[-1])
        direct = (
            direct
            @ subspace.direct_factor.mT
            * root_or_zero(subspace.direct_scatter_gain)[..., None]
        )
        user = white(self.user_paths, users, count, subspace.user_rows.shape[-2] - 1)[None]
        if subspace.path_power is None:
            feed = white(False, 1, count, subspace.bs_factor.shape[-1], subspace.scattered_size)
        else:
            feed = white(True, count, subspace.scattered_size)
            feed = (feed * reciprocal_or_zero(subspace.path_power.sqrt()))[:, :, None]
        if self.by_element:
            user = self._users_vectors(user, subspace.user_rows[..., 1:, :])
            sight = subspace.user_rows[..., 0, :] * subspace.user_los_weight
            user = self._with_phase_errors(user + sight[:, None], random)
        return Links(direct.transpose(-3, -2) + subspace.direct_mean[:, None], user, feed)

    def design_terms(self, coefficients: Tensor) -> DesignTerms:
        projected = self.subspace.projected(coefficients)
        if self.phase_noise_rad:
            moments = estimation.noisy_moments(
                self.subspace, projected, self.pilots, coefficients, self.phase_noise_rad
            )
        else:
            moments = estimation.model_moments(self.subspace, projected, self.pilots)
        own = coefficients[..., self.side_index, :]
        return DesignTerms(own, projected, estimation.lmmse(moments, self.pilots))

    def channels(self, links: Links, coefficients: Tensor, projected: Projected | None) -> Tensor:
        subspace, size = self.subspace, self.subspace.scattered_size
        if self.by_element:
            leaving = rows_times(links.user * coefficients[..., None, :, :], subspace.basis)
        else:
            assert projected is not None
            leaving = (
                self._users_vectors(links.user, projected.scatter) + projected.mean[..., None, :, :]
            )
        if subspace.path_power is None:
            scattered = _through_feed(links.feed[0], leaving[..., :size])
        else:
            scattered = leaving[..., :size] * links.feed
        channel = links.direct + rows_times(scattered, subspace.bs_factor.mT)
        if subspace.bs_los.shape[-1]:
            channel = channel + rows_times(leaving[..., size:], subspace.bs_los.mT)
        return channel

    def in_full(self, links: Links) -> Samples:
        """G, q and d of one case of Rayleigh fading, as full matrices."""
        subspace = self.subspace
        user = links.user
        if not self.by_element:
            user = self._users_vectors(user, subspace.user_rows[..., 1:, :])
        return Samples(
            subspace.bs_factor @ links.feed[0] @ subspace.basis.mT, user[0], links.direct[0]
        )

    def _users_vectors(self, white: Tensor, rows: Tensor) -> Tensor:
        """From white numbers `[1, K, draws, u]` and factors' rows `[..., cases, K, u, size]`."""
        weighted = root_or_zero(self.subspace.user_scatter_gain)[..., None] * (white @ rows)
        return weighted.transpose(-3, -2)

    def _as_received(self, noise: Tensor) -> Tensor:
        basis = self.subspace.array_basis
        return (
            noise
            if basis is None
            else rows_times(noise.expand(len(basis), -1, -1, -1), basis.conj())
        )


@dataclass(frozen=True)
class DataSampler(ChannelSampler):
    """A user's own samples, in turn and again from the start. Only the pilot noise is new."""

    drawn: Samples
    fitted: Samples  # those from which the estimator takes its mean and covariances
    cascade_weight: Tensor  # √b_k, [cases, 1, K, 1]
    direct_weight: Tensor

    def links(self, draws: slice, random: torch.Generator) -> Links:
        chosen = self.group_of(torch.arange(draws.start, draws.stop))
        return self._links(self.drawn, chosen, random)

    def group_of(self, draws: Tensor) -> Tensor:
        return draws % len(self.drawn.G)

    def design_terms(self, coefficients: Tensor) -> DesignTerms:
        own, random = coefficients[..., self.side_index, :], generator(0)
        parts = chunks(len(self.fitted.G), self.entries)
        channel = torch.cat(
            [self.channels(self._links(self.fitted, part, random), own, None) for part in parts], -3
        )
        mean = channel.mean(-3)
        centred = (channel - mean[..., None, :, :]) / math.sqrt(len(self.fitted.G) - 1)
        by_user, summed = (x.transpose(-3, -2) for x in (centred, self.pilots.summed(centred, 1)))
        covariance = cross = by_user.mT @ by_user.conj()
        if self.pilots.same is not None:
            cross = by_user.mT @ summed.conj()
        return DesignTerms(
            own, None, estimation.lmmse(Moments(mean, covariance, cross), self.pilots)
        )

    def channels(self, links: Links, coefficients: Tensor, projected: Projected | None) -> Tensor:
        leaving = links.user * coefficients[..., None, :, :]
        return links.direct + _through_feed(links.feed[0], leaving)

    def _links(self, samples: Samples, chosen: Tensor | slice, random: torch.Generator) -> Links:
        G, q, d = (values[chosen].to(self.direct_weight.device) for values in samples)
        user = self._with_phase_errors(q * self.cascade_weight, random)
        return Links(d * self.direct_weight, user, G[None])


class _ThroughFeed(torch.autograd.Function):
    """Each draw's matrix `[draws, m, n]` times its vectors `[..., draws, K, n]`.

    Autograd would conjugate a copy of all the matrices, which takes as long as the rest together.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(matrices: Tensor, vectors: Tensor) -> Tensor:
        return torch.einsum("smn,...skn->...skm", matrices, vectors)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        context.save_for_backward(inputs[0])

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        (matrices,) = context.saved_tensors
        return None, torch.einsum("smn,...skm->...skn", matrices, gradients[0].conj()).conj()


_through_feed: Callable[[Tensor, Tensor], Tensor] = _ThroughFeed.apply


def sampler_for(
    csi: StatisticalCSI,
    phase_noise_deg: float = 0.0,
    *,
    thin: bool = False,
    unseen: bool = False,
    draws: int | None = None,
) -> ChannelSampler:
    """`thin` is that of `window_of`. Of samples, `unseen` draws those that are held back, and
    `draws` limits how many the estimator reads."""
    if not 0 <= phase_noise_deg <= 360:
        raise InputError(f"phase_noise_deg must be from 0 to 360, not {phase_noise_deg}")
    users, antennas, elements = csi.num_users, csi.num_antennas, csi.num_elements
    common = (Pilots.of(csi), tuple(side_index(csi.side)), math.radians(phase_noise_deg), antennas)
    samples = content_of(csi).samples
    if samples is not None:
        check_double_precision(csi, "a sampled rate")
        known, kept = held_back(samples)
        if draws is not None:
            known = Samples(*(values[: max(draws, 2 * antennas)] for values in known))
        cascade, direct = (
            root_or_zero(gain / normalized_gains(csi).reference)[:, None, :, None].to(csi.device)
            for gain in (csi.gain_cascade, csi.gain_direct)
        )
        entries = antennas * elements + 2 * users * (antennas + elements)
        return DataSampler(*common, entries, kept if unseen else known, known, cascade, direct)

    subspace, own = subspace_of(csi, thin=thin), correlation(csi, "R_ris_users")
    narrow = isinstance(own, FactoredCorrelation) and not (subspace.by_side or phase_noise_deg)
    # Draws are made in chunks of this size, so changing it would change every seeded result.
    entries = 2 * (
        subspace.bs_factor.shape[-1] * subspace.scattered_size
        + users * (antennas + (subspace.user_rows.shape[-2] if narrow else elements) + users)
    )
    traced = [
        isinstance(correlation(csi, n), PathCorrelation) for n in ("R_bs_users", "R_ris_users")
    ]
    return ModelSampler(*common, entries, subspace, *traced)


def complex_normal(random: torch.Generator, *shape: int) -> Tensor:
    # Single precision draws several times faster, and its granularity is far below the noise.
    return torch.randn(shape, dtype=torch.complex64, generator=random).to(torch.complex128)


def _uniform_phasors(random: torch.Generator, *shape: int) -> Tensor:
    return phasor(2 * math.pi * torch.rand(shape, dtype=torch.float64, generator=random))
