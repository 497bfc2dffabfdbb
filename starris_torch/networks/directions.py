"""What the size-free network sees: each link's strongest directions at the surface, and invariants.

A beam joins one of the feed's P directions l to one of a user's J directions f, as l ∘ f*. All but
the beams is unchanged by the order of the elements and by their phase references.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.scaling import normalized_gains
from starris_torch.channel.statistics import StatisticalCSI, same_pilot, side_index, side_matrix
from starris_torch.channel.subspace import Subspace, subspace_of
from starris_torch.tensors import abs2, real_trace

# The feed's first directions are those of its line of sight, and a user's first is its own.
FEED_SIGHT, FEED_SCATTERED, USER_SCATTERED = 2, 6, 4
P, J = FEED_SIGHT + FEED_SCATTERED, 1 + USER_SCATTERED
# A direction this much weaker than the strongest of its kind fades out, with its rounding.
_FAINT = 1e-5


class Beams:
    """All beams, kept as their two factors, whose entries have a mean square of 1."""

    def __init__(self, feed: Tensor, user: Tensor, side: tuple[str, ...]) -> None:
        """`feed` is `[cases, P, N]`, and `user` `[cases, K, J, N]`."""
        self.feed, self.user = feed, user
        self._matched_feed = feed.conj_physical().mT * (1 / feed.shape[-1])
        self._conjugate_user = user.conj_physical()
        self._sides, self._member = side_index(side), side_matrix(side).to(feed)

    def at(self, index: Tensor) -> Tensor:
        """Return the beams `[cases, X, N]` at `index` `[cases, X]` of the flattened (K, J, P)."""
        case = torch.arange(len(index))[:, None]
        return self.feed[case, index % P] * self.user[case, index // (J * P), index // P % J].conj()

    def held_by(self, coefficients: Tensor) -> Tensor:
        """How much of each beam is in designs `[cases, S, 2, N]`: `[cases, S, K, J, P]`."""
        return self.held_by_users(coefficients[:, :, self._sides])

    def held_by_users(self, coefficients: Tensor) -> Tensor:
        """The same for `[cases, S, K, N]`, where each user has coefficients of its own."""
        rows = coefficients[..., None, :] * self.user[:, None]
        return (rows.flatten(1, 3) @ self._matched_feed).unflatten(1, rows.shape[1:4])

    def summed(self, weights: Tensor) -> Tensor:
        """The other way: each side's sum of its users' weighted beams."""
        rows = (weights.flatten(1, 3) @ self.feed).unflatten(1, weights.shape[1:4])
        return self._member @ (rows * self._conjugate_user[:, None]).sum(-2)


class Directions(NamedTuple):
    """Powers are those at the whole array, as shares of the most that any user could have."""

    beams: "Beams"
    reference: Tensor  # [cases, 2, N]: a design that fixes the beams' phases
    potential: Tensor  # [cases, K, J, P]: the power that each beam would bring alone
    towards_direct: Tensor  # [cases, K, P]: the phase that adds to the direct line of sight
    direct: Tensor  # [cases, K]
    direct_sight: Tensor  # its part in the line of sight
    overlap: Tensor  # [cases, 2 + K, 2 + K]: of the feed's two parts and the direct links
    noise: Tensor  # [cases, 1]
    pilot_noise: Tensor
    same_pilot: Tensor  # [K, K]


def directions_of(csi: StatisticalCSI, uplink: bool, dtype: torch.dtype) -> Directions:
    subspace, cases, users = subspace_of(csi), csi.num_cases, csi.num_users
    kind, size = dtype.to_complex(), subspace.scattered_size
    basis, rows = subspace.basis.to(kind).conj(), subspace.user_rows.to(kind)

    # With U = Q T, the columns of V Tᴴ are a factor of ḠᴴḠ.
    Q, T = torch.linalg.qr(subspace.bs_los)
    strength = abs2(T).sum((-2, -1), keepdim=True).clamp_min(1e-300)
    fixed, fixed_gain, mixing = _principal(
        (basis[..., size:] @ (T / strength.sqrt()).to(kind).mH).mT, FEED_SIGHT
    )
    scattered, scattered_gain, _ = _principal(basis[..., :size].mT, FEED_SCATTERED)
    feed = _joined(fixed, scattered, -2)
    feed_gain = _joined(
        fixed_gain * strength[..., 0], scattered_gain * real_trace(subspace.bs_covariance), -1
    )

    sight_gain = abs2(rows[..., :1, :]).sum(-1)
    present = subspace.user_los_weight > 0
    sight = rows[..., :1, :] * (present.to(dtype) * sight_gain.clamp_min(1e-20).rsqrt())[..., None]
    spread, spread_gain, _ = _principal(rows[..., 1:, :], USER_SCATTERED)
    user = _joined(sight, spread, -2)
    user_gain = _joined(
        sight_gain * subspace.user_los_weight.square(), spread_gain * subspace.user_scatter_gain, -1
    )

    root = csi.num_elements**0.5
    beams = Beams(
        (root * feed).expand(cases, -1, -1), (root * user).expand(cases, users, -1, -1), csi.side
    )
    potential = (feed_gain[:, None, None] * user_gain[..., None]).expand(cases, users, -1, -1)
    direct_sight = abs2(subspace.direct_mean).sum(-1).expand(cases, users)
    direct = direct_sight + real_trace(subspace.direct_covariance)
    most = (direct + potential.amax((-2, -1))).amax(-1, keepdim=True).clamp_min(1e-300)

    arrival = Q @ mixing.to(Q.dtype)
    along = (
        subspace.direct_mean @ arrival.conj() * direct_sight.clamp_min(1e-300).rsqrt()[..., None]
    )
    units = normalized_gains(csi)
    noise = units.uplink_noise if uplink else units.downlink_noise
    return Directions(
        beams=beams,
        reference=_reference(csi, subspace, beams, potential),
        potential=(potential / most[..., None, None]).to(dtype),
        towards_direct=torch.nn.functional.pad(along, (0, FEED_SCATTERED)).to(kind),
        direct=(direct / most).to(dtype),
        direct_sight=(direct_sight / most).to(dtype),
        overlap=_overlap(subspace, cases).to(dtype),
        noise=(noise.to(most) / most).clamp(1e-12, 1e12).to(dtype),
        pilot_noise=(units.pilot_noise.to(most) / most).clamp(1e-12, 1e12).to(dtype),
        same_pilot=same_pilot(csi).to(most).to(dtype),
    )


def _principal(rows: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """The leading eigenvectors of Σ row · rowᴴ as rows, their eigenvalues, and their mixtures."""
    gram = (rows.conj() @ rows.mT).to(torch.complex128)
    missing = max(0, count - gram.shape[-1])
    values, mixing = torch.linalg.eigh(gram)
    values = torch.nn.functional.pad(values.flip(-1)[..., :count].clamp_min(0), (0, missing))
    mixing = torch.nn.functional.pad(mixing.flip(-1)[..., :count], (0, missing))
    floor = (_FAINT * values[..., :1]).clamp_min(1e-30)
    mixing = mixing * (values / (values + floor))[..., None, :]
    weights = mixing * (values + floor).rsqrt()[..., None, :]
    return weights.mT.to(rows.dtype) @ rows, values, mixing


def _joined(first: Tensor, second: Tensor, axis: int) -> Tensor:
    leading = torch.broadcast_shapes(first.shape[:axis], second.shape[:axis])
    return torch.cat([x.expand(*leading, *x.shape[axis:]) for x in (first, second)], axis)


def _reference(csi: StatisticalCSI, subspace: Subspace, beams: Beams, potential: Tensor) -> Tensor:
    """Each side's strongest beam, whose arbitrary common phase the lines of sight then fix."""
    member = side_matrix(csi.side).to(potential.device)
    strongest = (member[:, :, None] * potential.flatten(2)[:, None]).flatten(2).argmax(-1)
    chosen = beams.at(strongest).sgn()
    sight = (subspace.user_rows[..., 0, :] * subspace.user_los_weight).expand(-1, csi.num_users, -1)
    leaving = chosen * (member.to(sight.dtype) @ sight)
    arriving = leaving @ subspace.basis[..., subspace.scattered_size :] @ subspace.bs_los.mT
    first_antenna = arriving[..., :1]
    if subspace.array_basis is not None:
        first_antenna = arriving @ subspace.array_basis[:, :1].mT
    turn = torch.where(first_antenna == 0, 1, first_antenna.sgn().conj())
    return chosen * turn.to(chosen.dtype) * (member.sum(-1, keepdim=True) > 0)


def _overlap(subspace: Subspace, cases: int) -> Tensor:
    """tr(X Y) / (tr X · tr Y) between ḠḠᴴ, A, and each user's E[d dᴴ]."""
    V = subspace.basis[..., subspace.scattered_size :]
    fixed = (subspace.bs_los @ (V.mT @ V.conj()) @ subspace.bs_los.mH)[:, None]
    mean = subspace.direct_mean[..., None]
    parts = (fixed, subspace.bs_covariance, subspace.direct_covariance + mean * mean.mH)
    matrices = torch.cat([part.expand(cases, -1, -1, -1) for part in parts], 1)
    flat = (matrices / real_trace(matrices).clamp_min(1e-300)[..., None, None]).flatten(-2)
    return (flat @ flat.mH).real
