"""The exact form with lines of sight and shared pilots, in full matrices and symbol for symbol.

docs/sight.md derives it. Vectors are columns, scalars are 1×1, and all may have a batch axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.estimation import regularized
from starris_torch.channel.scaling import pilot_noise, rician_shares
from starris_torch.channel.statistics import StatisticalCSI, los_links, same_pilot, stored_array
from starris_torch.rate.bound import BeamMoments, plain_bound
from starris_torch.rate.rayleigh_model import full_correlations, users_coefficients
from starris_torch.surface.design import Design
from starris_torch.tensors import abs2, root_or_zero, trace


class _Feed(NamedTuple):
    """G = Ḡ + A^½ Z B^½."""

    G: Tensor
    A: Tensor
    B: Tensor


class _User(NamedTuple):
    """x = Φ q ~ CN(x̄, C) and d ~ CN(d̄, D), or their sums over a pilot."""

    x: Tensor
    C: Tensor
    d: Tensor
    D: Tensor


def tr(matrix: Tensor) -> Tensor:
    return trace(matrix)[..., None, None]


def rician_sinr(csi: StatisticalCSI, design: Design, uplink: bool = False) -> Tensor:
    (G, A, B), users = _channels(csi, design)
    same, e = same_pilot(csi), pilot_noise(csi)

    def mean_and_spread(user: _User) -> tuple[Tensor, Tensor]:
        """h̄, and S with Cov h = S + Ḡ C Ḡᴴ."""
        return user.d + G @ user.x, user.D + (tr(B @ user.C) + user.x.mH @ B @ user.x) * A

    signal, columns, estimate_power = [], [], []
    for i, own in enumerate(users):
        # A trailing p is the prime: a sum over the users on user i's pilot.
        on_pilot = [user for j, user in enumerate(users) if same[i, j]]
        pilot = _User(*(torch.stack(parts).sum(0) for parts in zip(*on_pilot, strict=True)))
        xp, Cp, Sp = pilot.x, pilot.C, regularized(mean_and_spread(pilot)[1], e)
        h_i, received = mean_and_spread(own)[0], Sp + G @ Cp @ G.mH
        cross = own.D + G @ own.C @ G.mH + (tr(B @ own.C) + xp.mH @ B @ own.x) * A
        W = torch.linalg.solve(received, cross.mH).mH

        t, V = tr(W @ A), W @ A @ W.mH
        P = G.mH @ W @ G + t * B
        alpha = G.mH @ h_i + t * B @ xp
        WSW = W @ Sp @ W.mH
        column = []
        for k, user in enumerate(users):
            x, C, delta = user.x, user.C, same[k, i]
            h, S = mean_and_spread(user)
            beta = G.mH @ W.mH @ h + t.conj() * B @ x

            mu = h.mH @ h_i + t * x.mH @ B @ xp + delta * (tr(W @ user.D) + tr(P @ C))
            # The variance, over the x's, of the mean given the x's ...
            nu = tr(P @ Cp @ P.mH @ C) + alpha.mH @ C @ alpha + beta.mH @ Cp @ beta
            # ... and the mean of the variance given them.
            nu = nu + h.mH @ WSW @ h + h_i.mH @ S @ h_i + tr(WSW @ (S + G @ C @ G.mH))
            nu = nu + tr(W @ G @ Cp @ G.mH @ W.mH @ S)
            if delta:
                inner = G.mH @ V @ G + G.mH @ W.mH @ A @ W @ G + tr(A @ V) * B
                nu = nu + tr(B @ C @ inner @ C)
                nu = nu + 2 * xp.mH @ B @ C @ G.mH @ V @ h
                nu = nu + 2 * x.mH @ B @ C @ G.mH @ W.mH @ A @ h_i
                nu = nu + 2 * tr(A @ V) * x.mH @ B @ C @ B @ xp
            column.append(nu.real + (i != k) * abs2(mu))
            if k == i:
                signal.append(abs2(mu))
        columns.append(torch.cat(column, -2))
        estimate_power.append((h_i.mH @ h_i + tr(W @ received @ W.mH)).real)

    pi = torch.cat(estimate_power, -1)[..., 0, :]
    moments = BeamMoments(torch.cat(signal, -1)[..., 0, :], torch.cat(columns, -1), pi, pi)
    return plain_bound(csi, design, moments, uplink)


def _channels(csi: StatisticalCSI, design: Design) -> tuple[_Feed, list[_User]]:
    R_bs, R_bs_k, R_ris, R_ris_k = full_correlations(csi)
    v = users_coefficients(csi, design)[..., None]

    def split(link: str, gain: Tensor | float, *shape: int) -> tuple[Tensor, Tensor]:
        """The mean of a link, and the gain of its scattered part."""
        fixed, scattered = ((gain * x)[..., None, None] for x in rician_shares(csi, link))
        response = torch.zeros(shape, dtype=v.dtype)
        if link in los_links(csi):
            response = stored_array(csi, f"los_{link}")
        return root_or_zero(fixed) * (
            response if link == "feed" else response[..., None]
        ), scattered * (1 + 0j)

    K, M, N = csi.num_users, csi.num_antennas, csi.num_elements
    G, feed_gain = split("feed", 1.0, M, N)
    q, user_gain = split("users", csi.gain_cascade, K, N)
    d, direct_gain = split("direct", csi.gain_direct, K, M)
    by_user = (v * q, user_gain * v * R_ris_k * v.mH, d, direct_gain * R_bs_k)
    users = [_User(*parts) for parts in zip(*(x.unbind(-3) for x in by_user), strict=True)]
    return _Feed(G, feed_gain * R_bs[..., 0, :, :], R_ris[..., 0, :, :]), users
