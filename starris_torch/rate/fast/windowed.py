"""The form of rician.py through the small window, for all pairs of users at once.

There, B is the identity on x_B and Ḡ is U on x_G. With Ψ_i = Cov ĥ_i, J_k = Cov(h_k, x_B,k) and
⟨X, Y⟩ = tr(Xᴴ Y), the variance becomes a sum of products of something of k and something of i:

    ν_ki = ⟨Cov h_k, Ψ_i + h̄_i h̄_iᴴ⟩ + ⟨h̄_k h̄_kᴴ, Ψ_i⟩
         + |t|² (⟨C_k, C' + x̄' x̄'ᴴ⟩ + ⟨x̄_k x̄_kᴴ, C'⟩)                       on x_B
         + 2 Re t* (⟨J_k, W J' + h̄_i x̄'ᴴ⟩ + ⟨h̄_k x̄_kᴴ, W J'⟩) + the δ terms
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.estimation import Pilots, lmmse, model_moments
from starris_torch.channel.scaling import scaled
from starris_torch.channel.statistics import StatisticalCSI, same_pilot
from starris_torch.channel.window import Window, window_of
from starris_torch.rate.bound import BeamMoments, bound_sinr
from starris_torch.rate.prepared import PreparedRate
from starris_torch.surface import planes as pl
from starris_torch.surface.shares import served_together
from starris_torch.tensors import power, real_trace, trace


class _User(NamedTuple):
    """Of user k: h̄ and x̄_B as columns, Cov h, C on x_B, and Cov(x_G, x_B)."""

    h: Tensor
    x: Tensor
    covariance: Tensor
    C: Tensor
    C_GB: Tensor


class _Beam(NamedTuple):
    """Of user i's estimate, with F = F_A."""

    W: Tensor
    xp: Tensor
    t: Tensor
    tr_AV: Tensor
    FW: Tensor  # Fᴴ W
    FWH: Tensor  # Fᴴ Wᴴ
    Fh: Tensor  # Fᴴ h̄_i


@dataclass(frozen=True)
class WindowedRate(PreparedRate):
    window: Window
    pilots: Pilots
    noise: Tensor
    together: Tensor
    pairs: tuple[list[int], list[int]]  # the (k, i) that share a pilot
    uplink: bool

    @classmethod
    def of(cls, csi: StatisticalCSI, protocol: str, uplink: bool) -> Self:
        window, pilots, units = window_of(csi).as_gaussian(), Pilots.of(csi), scaled(csi)
        users, (elements, size) = csi.num_users, window.basis.shape[-2:]
        limits.check_per_user("the users' covariances at the surface", users, size)
        k, i = same_pilot(csi).nonzero().T.tolist()
        antennas, rank = window.feed_factor.shape[-2], window.user_rows.shape[-2]
        return cls(
            entries=2 * (users * max(rank, size) * elements + len(k) * max(antennas, size) ** 2),
            window=window,
            pilots=pilots,
            noise=(units.uplink_noise if uplink else units.downlink_noise).to(csi.device),
            together=served_together(csi.side, protocol)[None].to(csi.device),
            pairs=(k, i),
            uplink=uplink,
        )

    def sinr(self, planes: Tensor, shares: Tensor | None) -> Tensor:
        moments = self._beam_moments(planes)
        sinr = bound_sinr(moments, shares, self.together[0], self.noise, self.uplink)
        return sinr.to(planes.dtype)

    def estimate_power(self, planes: Tensor) -> Tensor:
        return self._beam_moments(planes).estimate_power.to(planes.dtype)

    def _beam_moments(self, planes: Tensor) -> BeamMoments:
        window, size, summed = self.window, self.window.scattered_size, self.pilots.summed
        seen = window.seen(pl.as_complex(planes.double()))
        estimator = lmmse(model_moments(window, seen, self.pilots), self.pilots)
        W, Psi = estimator.weight, estimator.estimate_covariance
        U, F = window.feed_sight[:, None], window.feed_factor[:, None]

        blocks = window.of_users(seen.scatter.mT @ seen.scatter[..., :size].conj(), -3)
        C, C_GB = (blocks * window.user_scatter_gain[..., None]).split((size, U.shape[-1]), -2)
        h, x = estimator.moments.mean[..., None], seen.mean[..., :size, None]
        user = _User(h, x, estimator.moments.covariance, C, C_GB)
        FW = F.mH @ W
        FWF = FW @ F
        xp, t = summed(x, 2), trace(FWF)
        beam = _Beam(W, xp, t, power(FWF).sum((-2, -1)), FW, (W @ F).mH, F.mH @ h)

        Cp, J, WJp = summed(C, 2), U @ C_GB, W @ U @ summed(C_GB, 2)
        hh, t_i = h * h.mH, t[..., None, :]
        between_antennas = _inner(user.covariance, Psi + hh) + _inner(hh, Psi)
        between_elements = _inner(C, Cp + xp * xp.mH) + _inner(x * x.mH, Cp)
        across = _inner(J, WJp + h * xp.mH) + _inner(h * x.mH, WJp)
        nu = (between_antennas + power(t_i) * between_elements + 2 * t_i.conj() * across).real
        mu = _inner(h, h) + t_i * _inner(x, xp)

        if self.pilots.same is None:
            own_mu, own_nu = map(torch.diag_embed, _same_pilot_terms(user, beam, U))
        else:
            k, i = self.pairs
            terms = _same_pilot_terms(
                _User(*(part[..., k, :, :] for part in user)),
                _Beam(
                    *(part[..., i] if part.ndim < W.ndim else part[..., i, :, :] for part in beam)
                ),
                U,
            )
            own_mu, own_nu = (
                self._on_pairs(term, like) for term, like in zip(terms, (mu, nu), strict=True)
            )
        squared_mean = power(mu + own_mu)
        signal = squared_mean.diagonal(dim1=-2, dim2=-1)
        others = 1 - torch.eye(len(window.side_index), dtype=nu.dtype, device=nu.device)
        pi = power(h).sum((-2, -1)) + real_trace(Psi)
        return BeamMoments(signal, (nu + own_nu).clamp_min(0) + squared_mean * others, pi, pi)

    def _on_pairs(self, values: Tensor, like: Tensor) -> Tensor:
        table = torch.zeros_like(like)
        table[..., self.pairs[0], self.pairs[1]] = values
        return table


def _same_pilot_terms(user: _User, beam: _Beam, U: Tensor) -> tuple[Tensor, Tensor]:
    """What δ multiplies in μ and in ν, for users and beams that are listed in pairs."""
    mu = (beam.W * user.covariance.mT).sum((-2, -1)) - beam.t * power(user.x).sum((-2, -1))
    FWJ, FWHJ = beam.FW @ U @ user.C_GB, beam.FWH @ U @ user.C_GB
    nu = (
        _paired(FWHJ, FWHJ + 2 * (beam.FWH @ user.h) * beam.xp.mH)
        + _paired(FWJ, FWJ + 2 * beam.Fh * user.x.mH)
        + _paired(user.C, user.C + 2 * user.x * beam.xp.mH) * beam.tr_AV
    )
    return mu, nu


def _inner(of_users: Tensor, of_beams: Tensor) -> Tensor:
    """⟨X_k, Y_i⟩ for all pairs, `[..., K, K]`."""
    return of_users.flatten(-2).conj() @ of_beams.flatten(-2).mT


def _paired(left: Tensor, right: Tensor) -> Tensor:
    return (left.conj() * right).real.sum((-2, -1))
