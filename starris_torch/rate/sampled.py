"""SampledRate: the bound on fixed draws, smooth in the design, for any precoder."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from starris_torch import limits
from starris_torch.channel.drawing import ChannelSampler, DesignTerms, RandomDraws, sampler_for
from starris_torch.channel.scaling import best_snr
from starris_torch.channel.statistics import StatisticalCSI, cached
from starris_torch.channel.subspace import has_low_rank, stored_entries
from starris_torch.errors import InputError, check_choice, check_count
from starris_torch.rate.averaging import Observed, Transmission
from starris_torch.rate.precoding import PRECODERS, check_zero_forcing
from starris_torch.rate.prepared import Kernel, LibraryRate
from starris_torch.surface import coefficients as cf
from starris_torch.tensors import chunks, generator, memoized, phasor

# Draws that fit in this many numbers are kept. More are made again, a chunk at a time.
_KEPT_ENTRIES = 2**23
# Keeps these draws apart from those of `simulate`, whatever the two seeds.
_STREAM = (0, 2)


@dataclass(frozen=True)
class SampledRate(LibraryRate):
    """The use-and-then-forget SINR, with each expectation an average over fixed draws.

        SINR_k = η_k |mean h_kᴴf_k|² / (Σ_i η_i mean |h_kᴴf_i|² − η_k |mean h_kᴴf_k|² + σ²/ρ)

    Calling it with statistics and a design gives linear SINRs `[..., K]`, differentiable in the
    design. A design does a little better on the draws that it was made on: report `simulate`'s
    result or `Solution.sum_se`, which come from others.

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

    def __post_init__(self) -> None:
        check_choice("precoder", self.precoder, PRECODERS)
        check_count("draws", self.draws, 2, limits.DRAWS)
        check_count("seed", self.seed, 0, limits.SEED)
        if not 0 <= self.phase_noise_deg <= 360:
            raise InputError(f"phase_noise_deg must be from 0 to 360, not {self.phase_noise_deg}")

    def _prepare(self, csi: StatisticalCSI, protocol: str) -> "_PreparedDraws":
        # Only the latest rate's draws stay with the statistics, or a loop over seeds would pile up.
        latest: dict[Hashable, Any] = cached(csi, SampledRate, dict)
        key = (self, protocol == "ts")
        if key not in latest:
            latest.clear()
        return memoized(latest, key, lambda: self._drawn(csi, protocol))

    def _stored_entries(self, csi: StatisticalCSI) -> int:
        by_element = self.phase_noise_deg or not has_low_rank(csi)
        each = csi.num_users * (2 * csi.num_antennas + csi.num_elements * bool(by_element))
        return stored_entries(csi) + 2 * self.draws * each

    def _drawn(self, csi: StatisticalCSI, protocol: str) -> "_PreparedDraws":
        sampler = sampler_for(csi, self.phase_noise_deg, thin=True, draws=self.draws)
        transmission = Transmission.of(csi, protocol, self.precoder, self.uplink)
        if self.precoder == "zf":
            phases = torch.rand(1, 2, csi.num_elements, generator=generator(0), dtype=torch.float64)
            anywhere = math.sqrt(0.5) * phasor(cf.TURN * phases).to(csi.device)
            anywhere = anywhere.expand(csi.num_cases, -1, -1)
            check_zero_forcing(csi, sampler, anywhere, transmission.together[0])
        fits = self.draws * sampler.entries <= _KEPT_ENTRIES
        parts = list(chunks(self.draws, sampler.entries, _KEPT_ENTRIES // (1 if fits else 8)))
        kept = (
            sampler.draw(parts[0], generator(self.seed, *_STREAM, 0)) if len(parts) == 1 else None
        )
        entries = parts[0].stop * sampler.entries // 4
        # Only a loading well above the rounding keeps the beams safe in single precision.
        is_tame = self.precoder == "mr" or (self.precoder == "rzf" and best_snr(csi).max() < 1e6)
        rate = _PreparedDraws(entries, sampler, transmission, parts, kept, self.seed, bool(is_tame))
        return (rate.coarse() if csi.dtype == torch.float32 else None) or rate


@dataclass(frozen=True)
class _PreparedDraws(Kernel):
    sampler: ChannelSampler
    transmission: Transmission
    parts: list[slice]
    kept: RandomDraws | None
    seed: int
    allows_single: bool
    # Far below the sampling error, which is all that further steps would fit.
    fine_resolution: ClassVar[float] = 3e-5
    memory: ClassVar[int] = 24

    def coarse(self) -> "_SingleDraws | None":
        if self.kept is None or not self.allows_single:
            return None
        given = (self.entries, self.sampler, self.transmission, self.parts, self.kept.to_single())
        return _SingleDraws(
            *given, self.seed, False, self.sampler.to_single(), self.transmission.to_single()
        )

    def sinr(self, re_im: Tensor, shares: Tensor | None) -> Tensor:
        return self.transmission.sinr(self._mean(re_im, shares), shares).to(re_im.dtype)

    def estimate_power(self, re_im: Tensor) -> Tensor:
        return self._mean(re_im, None).estimate_power[..., 0].to(re_im.dtype)

    def _mean(self, re_im: Tensor, shares: Tensor | None) -> Observed:
        design_terms = self.sampler.design_terms(cf.as_complex(re_im.double()))
        if self.kept is not None:
            total = self._sum(self.kept, design_terms, shares)
        else:
            total = self._sum_again(0, design_terms, shares)
            for index in range(1, len(self.parts)):
                total = Observed(
                    *map(torch.add, total, self._sum_again(index, design_terms, shares))
                )
        return Observed(*(value / self.parts[-1].stop for value in total))

    def _sum(
        self, block: RandomDraws, design_terms: DesignTerms, shares: Tensor | None
    ) -> Observed:
        observed = self.transmission.observe(self.sampler.combine(block, design_terms), shares)
        return Observed(*(value.sum(-3) for value in observed))

    def _sum_again(self, index: int, design_terms: DesignTerms, shares: Tensor | None) -> Observed:
        """One chunk's sum. The backward pass draws it once more, so nothing of it is kept."""

        def total() -> Observed:
            block = self.sampler.draw(self.parts[index], generator(self.seed, *_STREAM, index))
            return self._sum(block, design_terms, shares)

        if not torch.is_grad_enabled():
            return total()
        return checkpoint(total, use_reentrant=False, preserve_rng_state=False)


@dataclass(frozen=True)
class _SingleDraws(_PreparedDraws):
    """The work for each draw is in single precision; the estimator and the sums are not."""

    single_sampler: ChannelSampler
    single_transmission: Transmission

    def _sum(
        self, block: RandomDraws, design_terms: DesignTerms, shares: Tensor | None
    ) -> Observed:
        draws = self.single_sampler.combine(block, design_terms.to_single())
        observed = self.single_transmission.observe(
            draws, None if shares is None else shares.float()
        )
        return Observed(
            *(x.sum(-3, dtype=torch.promote_types(x.dtype, torch.float64)) for x in observed)
        )
