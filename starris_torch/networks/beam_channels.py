"""A small model of the users' channels, whose gradient UnfoldedNetwork reads in every layer.

It keeps only the beams of directions.py, which also defines J and P. If a design has the
correlation c_kjp with the beam from user k's direction j into direction p, then

    h_k = d_k + Σ_p g_p Σ_j ξ_kj √γ_kjp c_kjp

γ is the beam's gain, g_p the response of direction p at the base station, and ξ_kj the fading of
the user's direction. Every scattered part has a fixed modulus and a random phase, which makes a few
draws less noisy than Gaussian ones. The users are separated by MMSE at equal power, and the errors
of the channel estimates count as noise. Users that share a pilot lose what the base station cannot
tell apart: that part of their channels which comes over the scattered paths of G.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.drawing import uniform_phasors
from starris_torch.channel.statistics import StatisticalCSI, has_shared_pilots, is_known
from starris_torch.channel.subspace import subspace_of
from starris_torch.networks.directions import Directions, J
from starris_torch.tensors import abs2, real_trace, reciprocal_or_zero, safe_sqrt

DRAWS = 16
# The noise includes this share of the pilots' noise, since lines of sight need no estimate.
_ESTIMATION_ERROR = 0.5
# This share of each user's gain is added to the Gram matrix, so that float32 can invert it.
_LOADING = 1e-6
_LEAST_SE = 1e-9


class Measurement(NamedTuple):
    """What the model says of a design. SEs are in nats, and f is the objective.

    Attributes:
        gradient: ∂f/∂c*, `[cases, K, J, P]`.
        se, se_alone: each user's SE, and its SE at equal power with no interference, `[cases, K]`.
        power_gradient: ∂f/∂log p_k, `[cases, K]`. The best powers are in proportion to it.
        estimated: the share of each direction's signal that the estimate keeps, `[cases, K, P]`.
    """

    gradient: Tensor
    se: Tensor
    se_alone: Tensor
    power_gradient: Tensor
    estimated: Tensor


class BeamChannels:
    """The model for a batch of cases. `together` `[K, K]` marks the users served at one time.

    Attributes:
        beam_snr, direct_snr: the gains of Directions, times the equal power over the noise power.
        noise: the noise power with the estimation errors, over that without them, `[cases, 1]`.
    """

    def __init__(
        self, csi: StatisticalCSI, directions: Directions, together: Tensor, uplink: bool
    ) -> None:
        subspace, complex_dtype = subspace_of(csi, reduced=True), together.dtype.to_complex()
        per_gain = 1 / (directions.noise * (1 if uplink else together.sum(-1)))
        self.beam_snr = directions.beam_gain * per_gain[..., None, None]
        self.direct_snr = directions.direct * per_gain
        self.noise = 1 + _ESTIMATION_ERROR * directions.pilot_noise / directions.noise
        self._amplitude, self._draws = self.beam_snr.sqrt(), 1 if is_known(csi) else DRAWS
        self._identity = torch.eye(csi.num_users).to(together)
        self._gram_scale = together + _LOADING * self._identity
        self._same_pilot = directions.same_pilot_matrix if has_shared_pilots(csi) else None

        direct = abs2(subspace.direct_mean).sum(-1) + real_trace(subspace.direct_covariance)
        scale = (self.direct_snr * reciprocal_or_zero(direct)).sqrt()[..., None]
        self._direct_mean = (scale * subspace.direct_mean).to(complex_dtype)
        scale = scale * safe_sqrt(subspace.direct_scatter_gain)
        self._direct_rows = (scale[..., None] * subspace.direct_factor.mT).to(complex_dtype)
        scale = reciprocal_or_zero(real_trace(subspace.bs_covariance)).sqrt()[..., None]
        self._bs_rows = (scale * subspace.bs_factor.mT).to(complex_dtype)
        self._los_response, self._paths = directions.los_response, directions.path_weights
        self._are_rays = subspace.path_power is not None
        if subspace.path_power is not None:
            scale = reciprocal_or_zero(subspace.path_power).sqrt()
            self._paths = (scale * self._paths).to(complex_dtype)

    def measure(
        self, correlation: Tensor, power: Tensor, weights: Tensor | None, random: torch.Generator
    ) -> Measurement:
        """Measure the design with these correlations `[cases, K, J, P]`, on new draws.

            SE_k = E ln(1 + p_k (1/C_kk − 1) / noise),      C = (I + Γ)⁻¹,      Γ_ki = h_iᴴ h_k

        `power` holds the p_k `[cases, K]`, as multiples of the equal power. The objective is
        Σ_k w_k SE_k for `weights` `[K]`, and without them Σ_k ln SE_k.
        """
        fading, responses, direct = self._draw(random)
        estimated = self._estimated(correlation.detach())
        amplitude = self._amplitude * estimated[:, :, None]
        h = direct + (fading @ (amplitude * correlation)).transpose(1, 2) @ responses
        gram = (h @ h.mH) * self._gram_scale
        C = torch.linalg.inv_ex(gram + self._identity).inverse
        error = C.diagonal(dim1=-2, dim2=-1).real.clamp(1e-12, 1)
        # 1 − C_kk equals (Γ C)_kk. The first keeps its digits at a high SINR, the second at a low.
        signal = (1 - error).where(error < 0.9, (gram * C.mT).real.sum(-1).clamp_min(0))
        p = (power / self.noise)[:, None]
        sinr = p * signal / error
        se = sinr.log1p().mean(1) + _LEAST_SE
        d_sinr = (1 / se[:, None] if weights is None else weights) / (1 + sinr)
        # dC = −C dΓ C gives df = tr(X dΓ).
        X = (C * (d_sinr * p / error / error)[..., None, :]) @ C * self._gram_scale
        d_x = (X @ (h @ responses.mH)).transpose(1, 2)
        gradient = (fading.mH @ d_x) * (amplitude / self._draws)
        se_alone = gram.diagonal(dim1=-2, dim2=-1).real.log1p().mean(1)
        return Measurement(gradient, se, se_alone, (d_sinr * sinr).mean(1), estimated)

    def _estimated(self, correlation: Tensor) -> Tensor:
        """Return the LMMSE weights: a user's scattered power, over that of all on its pilot."""
        weights = torch.ones_like(self.beam_snr[:, :, 0])
        if self._same_pilot is not None:
            first = self._los_response.shape[-2]
            snr = (self.beam_snr * abs2(correlation)).sum(2)[..., first:]
            # Each ray has its own direction at the base station, but Gaussian paths all mix there.
            snr = snr if self._are_rays else snr.sum(-1, keepdim=True)
            weights[..., first:] = (snr + 1) / (self._same_pilot @ snr + 1)
        return weights

    def _draw(self, random: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """Return ξ `[K, draws, J]`, g `[cases, draws, P, M]` and d `[cases, draws, K, M]`."""
        (cases, users), draws = self.direct_snr.shape, self._draws

        def phases(*shape: int) -> Tensor:
            return uniform_phasors(random, *shape).to(self._bs_rows)

        fading = torch.nn.functional.pad(phases(users, draws, J - 1), (1, 0), value=1)
        if self._are_rays:
            Z = phases(draws, 1, self._paths.shape[-1]) * self._paths[:, None]
        else:
            Z = phases(1, draws, self._paths.shape[-2], self._bs_rows.shape[-2])
        scattered = (Z.flatten(1, 2) @ self._bs_rows).unflatten(1, Z.shape[1:3])
        parts = (self._los_response[:, None], scattered)
        responses = torch.cat([part.expand(cases, draws, -1, -1) for part in parts], 2)
        direct = phases(users, draws, self._direct_rows.shape[-2]) @ self._direct_rows
        return fading, responses, (direct + self._direct_mean[:, :, None]).transpose(1, 2)
