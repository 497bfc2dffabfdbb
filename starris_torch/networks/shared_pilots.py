"""The model of beam_channels.py for users that share pilots, whose estimates are contaminated.

The base station estimates each draw's channels by LMMSE, as in channel/estimation.py, and forms
MMSE beams f_k of unit norm from the estimates. On the downlink, which the uplink mirrors,

    SE_k = E ln(1 + p_k |h_kᴴf_k|² / (Σ_{i≠k} p_i |h_kᴴf_i|² + noise))

The pilots' noise is not drawn. It shapes the estimator, and is a part of `noise`.
"""

import torch
from torch import Tensor

from starris_torch.channel.estimation import Moments, Pilots, lmmse, nmse_of
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.networks.beam_channels import (
    BeamChannels,
    Measurement,
    mean_se,
    objective_weights,
)
from starris_torch.networks.directions import Directions
from starris_torch.tensors import abs2, outside_inference_mode, real_trace

# The pilots' noise is at least this share of their power, so that float32 can invert the sum.
_LEAST_PILOT_NOISE = 1e-5
_TINY = 1e-15


class SharedPilotChannels(BeamChannels):
    """Its gradient comes from autograd, and so takes several times as long."""

    def __init__(
        self, csi: StatisticalCSI, directions: Directions, together: Tensor, uplink: bool
    ) -> None:
        super().__init__(csi, directions, together, uplink)
        self._same_pilot = directions.same_pilot_matrix[None].to(self.bs_rows)
        self._pilot_noise = directions.pilot_noise * self.snr_per_gain
        self._others, self._uplink = together * (1 - self.identity), uplink

    def measure(
        self, correlation: Tensor, power: Tensor, weights: Tensor | None, random: torch.Generator
    ) -> Measurement:
        drawn = self.draw(random)

        def objective(correlation: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
            h = self.channels(correlation, drawn)
            estimate, nmse = self._estimates(correlation, h)
            gains = self._gains(h, estimate)
            leaks = gains * self._others
            disturbance = (leaks * power[:, None, None]).sum(-1) + self.noise[..., None]
            sinr = power[:, None] * gains.diagonal(dim1=-2, dim2=-1) / disturbance
            se = mean_se(sinr)
            d_se = objective_weights(se.detach(), weights)
            best_power = self._best_power(d_se[:, None] * sinr / (1 + sinr), disturbance, leaks)
            return (d_se * se).sum(), (se, mean_se(abs2(h).sum(-1)), best_power, nmse)

        # Training is quicker and ends higher without the derivative of this gradient.
        with outside_inference_mode():
            gradient, others = torch.func.grad(objective, has_aux=True)(correlation.detach())
        return Measurement(gradient / 2, *others)

    def _gains(self, h: Tensor, estimate: Tensor) -> Tensor:
        """Return the gain from user i's signal to user k's receiver, `[cases, draws, k, i]`."""
        gram = (estimate @ estimate.mH) * self.gram_scale
        f = torch.linalg.inv_ex(gram + self.identity).inverse @ estimate
        gains = abs2(h.conj() @ f.mT) / (abs2(f).sum(-1)[..., None, :] + _TINY)
        return gains.mT if self._uplink else gains

    def _best_power(self, benefit: Tensor, disturbance: Tensor, leaks: Tensor) -> Tensor:
        """Solve the optimality condition of a limited total power for each p_k.

        `benefit` is ∂f/∂log SINR_k in each draw. The cost of a user's power is the interference
        that it causes, plus the Lagrange multiplier of the limit.
        """
        price = benefit / disturbance
        multiplier = self.noise * price.mean(1).mean(1, keepdim=True)
        return benefit.mean(1) / ((price[..., None] * leaks).sum(-2).mean(1) + multiplier + _TINY)

    def _estimates(self, correlation: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """Return the estimates of the draws h `[cases, draws, K, M]`, and each user's NMSE."""
        moments = self._moments(correlation)
        received = real_trace(moments.covariance).detach() @ self._same_pilot[0].real
        pilots = Pilots(self._pilot_noise + _LEAST_PILOT_NOISE * received, self._same_pilot)
        estimator, mean = lmmse(moments, pilots), moments.mean[:, None]
        innovation = pilots.sum_over_pilot(h - mean, 1).transpose(1, 2)
        return mean + (innovation @ estimator.weight.mT).transpose(1, 2), nmse_of(estimator, pilots)

    def _moments(self, correlation: Tensor) -> Moments:
        """Return the channels' moments, as if different users' channels were uncorrelated."""

        def covariance(rows: Tensor, powers: Tensor) -> Tensor:
            return (rows.mT[:, None] * powers[:, :, None]) @ rows.conj()[:, None]

        los, snr = self.los_response.shape[-2], self.beam_snr * abs2(correlation)
        scattered = snr[..., los:].sum(2)
        # Each ray has its own direction at the base station, but Gaussian paths all mix there.
        by_row = scattered @ abs2(self.paths) if self.are_rays else scattered.sum(-1, keepdim=True)
        total = (
            self.direct_rows.mT @ self.direct_rows.conj()
            + covariance(self.los_response, snr[:, :, 1:, :los].sum(2))
            + covariance(self.bs_rows, by_row)
        )
        mean = self.direct_mean + (self.amplitude * correlation)[:, :, 0, :los] @ self.los_response
        return Moments(mean, total, total)
