"""SampledRate: the use-and-then-forget bound on fixed channel draws, for any precoder.

The draws do not depend on the design, so the averages over them are smooth functions of it.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from starris_torch import limits
from starris_torch.channel.drawing import ChannelSampler, DesignTerms, RandomDraws, sampler_for
from starris_torch.channel.scaling import best_snr, data_noise, normalized_gains
from starris_torch.channel.statistics import StatisticalCSI, cached_per_statistics
from starris_torch.channel.subspace import has_low_rank
from starris_torch.errors import InputError, check_choice, check_count
from starris_torch.rate.averaging import DrawTerms, Transmission
from starris_torch.rate.base import REPORT_DRAWS, Cost, Kernel, Rate
from starris_torch.rate.bound import BeamMoments, plain_bound
from starris_torch.rate.precoding import PRECODERS, check_zero_forcing, precoding_vectors
from starris_torch.surface import coefficients as cf
from starris_torch.surface.design import Design, check_sizes, power_share_of, space_of
from starris_torch.surface.space import Space
from starris_torch.tensors import abs2, chunks, generator, memoized, phasor

# Draws are kept if they fit in this many numbers. Otherwise each evaluation makes them again.
_KEPT_ENTRIES = 2**23
# This stream of random numbers makes the draws independent of those of `simulate`, for any seeds.
_STREAM = (0, 2)


@dataclass(frozen=True)
class SampledRate(Rate):
    """The use-and-then-forget SINR, with each expectation an average over fixed draws.

        SINR_k = η_k |mean h_kᴴf_k|² / (Σ_i η_i mean |h_kᴴf_i|² − η_k |mean h_kᴴf_k|² + σ²/ρ)

    Here h_k is user k's channel, f_k its precoding vector, and η_k its power share over the mean
    of ‖f_k‖². Calling the rate with statistics and a design gives linear SINRs `[..., K]`, which
    are differentiable in the design. A design does a little better on the draws that it was
    optimised on, so report `Solution.sum_se` or the result of `simulate`, which use other draws.

    Args:
        precoder: maximum ratio `"mr"`, zero forcing `"zf"`, or regularised zero forcing `"rzf"`.
        draws: coherence blocks. Memory is bounded whatever their number.
        phase_noise_deg: the deviation of a Gaussian error on each phase, new in every block.
        uplink: the uplink's bound, with the precoder as the combiner.
        seed: of the draws, which are the same for every case and every call.

    >>> csi, surface = st.load("paper"), st.StarRIS(64)
    >>> st.SumSELoss(st.SampledRate("rzf", draws=32))(csi, surface()).backward()
    """

    precoder: str = "mr"
    draws: int = 512
    phase_noise_deg: float = 0.0
    uplink: bool = False
    seed: int = 0
    name = "sampled"
    is_sampled = True

    def __post_init__(self) -> None:
        check_choice("precoder", self.precoder, PRECODERS)
        check_count("draws", self.draws, 2, limits.DRAWS)
        check_count("seed", self.seed, 0, limits.SEED)
        if not 0 <= self.phase_noise_deg <= 360:
            raise InputError(f"phase_noise_deg must be from 0 to 360, not {self.phase_noise_deg}")

    def plain(self, csi: StatisticalCSI, design: Design) -> Tensor:
        """Return the same SINRs by the formula above, with all draws in memory at once.

        >>> csi, rate, design = st.load("paper"), st.SampledRate("rzf", 32), st.StarRIS(64)()
        >>> torch.allclose(rate.plain(csi, design), rate(csi, design))
        True
        """
        batch, space = check_sizes(csi, design), space_of(design)
        entries = math.prod(batch) * self.draws * csi.num_users * csi.num_antennas
        limits.check_array(f"{self.draws:,} draws", entries)
        cases, design = csi.to("cpu", torch.float64), design.to("cpu", torch.float64)
        kernel = self.kernel(cases, space)
        terms = kernel.sampler.design_terms(design.coefficients.expand(math.prod(batch), -1, -1))
        drawn = [kernel.sampler.combine(kernel.draw(i), terms) for i in range(len(kernel.parts))]
        to_si = normalized_gains(cases).reference.sqrt()[..., None, None]
        h, h_hat = (to_si * torch.cat(parts, -3) for parts in zip(*drawn, strict=True))

        together, noise = space.served_together(csi.side), data_noise(csi, self.uplink)[..., None]
        shares = power_share_of(design, self.uplink)
        f = precoding_vectors(h_hat, self.precoder, together, noise, self.uplink, shares)
        received = h.conj() @ f.mT  # h_kᴴ f_i, [cases, draws, K, K]
        signal = abs2(received.diagonal(dim1=-2, dim2=-1).mean(-2))
        T = abs2(received).mean(-3) - torch.diag_embed(signal)
        moments = BeamMoments(signal, T, abs2(f).sum(-1).mean(-2), abs2(h_hat).sum(-1).mean(-2))
        return plain_bound(csi, design, moments, self.uplink).view(*batch, -1)

    def kernel(self, csi: StatisticalCSI, space: Space) -> "_SampledKernel":
        # The statistics keep only the latest kernel, or a loop over seeds would fill the memory.
        latest: dict[Hashable, Any] = _latest_kernel(csi)
        key = (self, space.in_turns)
        if key not in latest:
            latest.clear()
        return memoized(latest, key, lambda: self._new_kernel(csi, space))

    def cost(self, elements: int) -> Cost:
        return Cost.HIGH

    def with_draws(self, draws: int, seed: int | None = None) -> Self:
        return replace(self, draws=draws, seed=self.seed if seed is None else seed)

    def link_options(self) -> dict[str, Any]:
        own = {"precoder": self.precoder, "phase_noise_deg": self.phase_noise_deg}
        return super().link_options() | own

    def report_draws(self, least: int = REPORT_DRAWS) -> int:
        return max(least, self.draws)

    def entries_per_case(self, csi: StatisticalCSI) -> int:
        by_element = self.phase_noise_deg or not has_low_rank(csi)
        each = csi.num_users * (2 * csi.num_antennas + csi.num_elements * bool(by_element))
        return super().entries_per_case(csi) + 2 * self.draws * each

    def _new_kernel(self, csi: StatisticalCSI, space: Space) -> "_SampledKernel":
        sampler = sampler_for(csi, self.phase_noise_deg, reduced=True, draws=self.draws)
        transmission = Transmission.of(csi, space, self.precoder, self.uplink)
        if self.precoder == "zf":
            phases = torch.rand(1, 2, csi.num_elements, generator=generator(0), dtype=torch.float64)
            any_design = math.sqrt(0.5) * phasor(cf.TWO_PI * phases).to(csi.device)
            any_design = any_design.expand(csi.num_cases, -1, -1)
            check_zero_forcing(csi, sampler, any_design, transmission.together[0])
        fits = self.draws * sampler.entries <= _KEPT_ENTRIES
        parts = list(chunks(self.draws, sampler.entries, _KEPT_ENTRIES // (1 if fits else 8)))
        entries = parts[0].stop * sampler.entries // 4
        # Single precision can invert the Gram matrix only if its loading is well above rounding.
        well_loaded = self.precoder == "rzf" and bool(best_snr(csi).max() < 1e6)
        may_cast = self.precoder == "mr" or well_loaded
        kernel = _SampledKernel(entries, sampler, transmission, parts, None, self.seed, may_cast)
        if len(parts) == 1:
            kernel = replace(kernel, kept=kernel.draw(0))
        return (kernel.in_single_precision() if csi.dtype == torch.float32 else None) or kernel


@cached_per_statistics
def _latest_kernel(csi: StatisticalCSI) -> dict[Hashable, Any]:
    return {}


@dataclass(frozen=True)
class _SampledKernel(Kernel):
    """Computes the SINR in the docstring of `SampledRate`, a chunk of draws at a time.

    Attributes:
        parts: the draws of each chunk.
        kept: the draws themselves if there is one chunk; else None, and they are made again.
        allows_single: whether the precoder may be computed in single precision.
    """

    sampler: ChannelSampler
    transmission: Transmission
    parts: list[slice]
    kept: RandomDraws | None
    seed: int
    allows_single: bool
    # This is far below the sampling error, so further steps would only fit these particular draws.
    fine_tolerance: ClassVar[float] = 3e-5
    lbfgs_memory: ClassVar[int] = 24

    def draw(self, chunk: int) -> RandomDraws:
        """Return the draws of one chunk. They are the same at every call."""
        return self.sampler.draw(self.parts[chunk], generator(self.seed, *_STREAM, chunk))

    def in_single_precision(self) -> "_SinglePrecisionKernel | None":
        if self.kept is None or not self.allows_single:
            return None
        given = (self.entries, self.sampler, self.transmission, self.parts, self.kept.to_float32())
        return _SinglePrecisionKernel(
            *given, self.seed, False, self.sampler.to_float32(), self.transmission.to_float32()
        )

    def sinr(self, re_im: Tensor, shares: Tensor | None) -> Tensor:
        return self.transmission.sinr(self._mean(re_im, shares), shares).to(re_im.dtype)

    def estimate_power(self, re_im: Tensor) -> Tensor:
        return self._mean(re_im, None).estimate_power[..., 0].to(re_im.dtype)

    def _mean(self, re_im: Tensor, shares: Tensor | None) -> DrawTerms:
        """Return the mean of each term over all draws."""
        design_terms = self.sampler.design_terms(cf.as_complex(re_im.double()))
        if self.kept is not None:
            total = self._sum(self.kept, design_terms, shares)
        else:
            total = self._sum_again(0, design_terms, shares)
            for index in range(1, len(self.parts)):
                more = self._sum_again(index, design_terms, shares)
                total = DrawTerms(*map(torch.add, total, more))
        return DrawTerms(*(value / self.parts[-1].stop for value in total))

    def _sum(
        self, drawn: RandomDraws, design_terms: DesignTerms, shares: Tensor | None
    ) -> DrawTerms:
        terms = self.transmission.terms_of(self.sampler.combine(drawn, design_terms), shares)
        return DrawTerms(*(value.sum(-3) for value in terms))

    def _sum_again(self, index: int, design_terms: DesignTerms, shares: Tensor | None) -> DrawTerms:
        """Draw a chunk and sum its terms. The backward pass draws it again, to save memory."""

        def total() -> DrawTerms:
            return self._sum(self.draw(index), design_terms, shares)

        if not torch.is_grad_enabled():
            return total()
        return checkpoint(total, use_reentrant=False, preserve_rng_state=False)


@dataclass(frozen=True)
class _SinglePrecisionKernel(_SampledKernel):
    """The work for each draw is in single precision; the estimator and the sums are not."""

    single_sampler: ChannelSampler
    single_transmission: Transmission

    def _sum(
        self, drawn: RandomDraws, design_terms: DesignTerms, shares: Tensor | None
    ) -> DrawTerms:
        draws = self.single_sampler.combine(drawn, design_terms.to_float32())
        terms = self.single_transmission.terms_of(draws, None if shares is None else shares.float())
        sums = (x.sum(-3, dtype=torch.promote_types(x.dtype, torch.float64)) for x in terms)
        return DrawTerms(*sums)
