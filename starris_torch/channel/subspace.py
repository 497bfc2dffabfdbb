"""The small window through which the channel sees the surface.

Write R_ris = F_B F_Bᴴ and Ḡ = U Vᴴ. A vector x that leaves the surface reaches the base station
only through x_B = F_Bᴴ x and x_G = Vᴴ x, since G x = F_A Z x_B + U x_G with Z i.i.d. CN(0, 1).
Where the ranks are low, these are a few numbers, and no N×N matrix is needed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel import factors
from starris_torch.channel.matrices import Correlation, FactoredCorrelation, PathCorrelation
from starris_torch.channel.scaling import normalized_gains, rician_shares
from starris_torch.channel.statistics import (
    StatisticalCSI,
    cached,
    check_double_precision,
    correlation,
    has_variable,
    los_links,
    side_index,
    stored_array,
)
from starris_torch.tensors import (
    Batched,
    abs2,
    reciprocal_or_zero,
    root_or_zero,
    rows_times,
    tracks_gradient,
)

# Singular values of a line of sight below this share of the largest are rounding.
_LEAST_SINGULAR_VALUE = 1e-11


class Projected(NamedTuple):
    """The users' x_k = Φ_k q_k in the window, as (x_B, x_G).

    `mean` is `[..., cases, K, r]`. The rows of `scatter`, `[..., cases, K, u, r]`, are a factor
    of the covariance at unit gain; users with one R_ris share it, and it has 2 sides for K.
    """

    mean: Tensor
    scatter: Tensor


@dataclass(frozen=True)
class Subspace(Batched):
    """Statistics in factors, in complex128 and the units of `scaled`. C counts the cases."""

    basis: Tensor  # the conjugate of (F_B, V), [C, N, r]
    bs_factor: Tensor  # F_A, [C, M, a], with the scattered share of the gain
    bs_covariance: Tensor  # A = F_A F_Aᴴ, [C, 1, M, M]
    bs_los: Tensor  # U, [C, M, g]
    path_power: Tensor | None  # [C, 1, b] if columns of F_A and F_B are the two ends of paths
    user_rows: Tensor  # the line of sight, then the columns of R_ris,k's factor: [C, K, 1 + u, N]
    user_los_weight: Tensor  # √(b_k κ/(1 + κ)), [C, K, 1]
    user_scatter_gain: Tensor  # b_k/(1 + κ), [C, K, 1]
    direct_mean: Tensor  # d̄_k, [C, K, M]
    direct_factor: Tensor  # [C, K, M, d], at unit gain
    direct_scatter_gain: Tensor  # a_k/(1 + κ), [C, K, 1]
    direct_covariance: Tensor  # D_k, [C, K, M, M]
    array_basis: Tensor | None  # [C, antennas, M] if M counts only the directions that matter
    side_index: tuple[int, ...]
    by_side: bool  # whether `user_rows` has one entry for all users

    @property
    def scattered_size(self) -> int:
        """b, the length of x_B."""
        return self.basis.shape[-1] - self.bs_los.shape[-1]

    def as_gaussian(self) -> "Subspace":
        """With the two ends of the feed's paths taken as independent, as the closed form does."""
        return replace(self, path_power=None)

    def projected(self, coefficients: Tensor) -> Projected:
        """For v `[..., cases, 2, N]`."""
        projected = self.projected_rows(coefficients)
        mean = self.of_users(projected[..., 0, :], -2) * self.user_los_weight
        return Projected(mean, projected[..., 1:, :])

    def projected_rows(self, coefficients: Tensor) -> Tensor:
        """`user_rows` through the surface and the window, `[..., cases, K or 2, 1 + u, r]`."""
        v = coefficients.to(self.basis.dtype)
        rows = (v if self.by_side else v[..., self.side_index, :])[..., None, :] * self.user_rows
        return rows_times(rows, self.basis)

    def of_users(self, values: Tensor, axis: int) -> Tensor:
        """Something computed from `Seen.scatter`, with one entry for each user."""
        if not self.by_side:
            return values
        return values.index_select(axis, torch.tensor(self.side_index, device=values.device))


def has_low_rank(csi: StatisticalCSI) -> bool:
    """Whether the surface's correlations have thin factors that are cheap to find."""
    names = ("R_ris", "R_ris_users")
    return all(correlation(csi, name).low_rank_factor is not None for name in names)


def fits_subspace(csi: StatisticalCSI) -> bool:
    return csi.num_elements <= limits.EXACT_ELEMENTS or has_low_rank(csi)


def subspace_of(csi: StatisticalCSI, *, thin: bool = True) -> Subspace:
    """Without `thin`, all antennas are kept and factors are eigenvectors where that is affordable.

    Seeded draws are made that way, so that they do not depend on a search for low ranks.
    """
    check_double_precision(csi, "a rate with lines of sight, shared pilots or draws")
    if not fits_subspace(csi):
        limits.check_exact(csi.num_elements, "the exact form and for draws")
    limits.check_per_user("the users' covariances", csi.num_users, csi.num_antennas)
    return cached(csi, (Subspace, thin), lambda: _subspace(csi, thin))


def _subspace(csi: StatisticalCSI, thin: bool) -> Subspace:
    def factor(name: str) -> Tensor:
        matrices = correlation(csi, name)
        cheap = matrices.low_rank_factor if thin or matrices.size > limits.EXACT_ELEMENTS else None
        found = matrices.factor if cheap is None else cheap
        if name.endswith("_users"):
            return _cases(found if has_variable(csi, name) else found[..., None, :, :], 3)
        return _cases(found, 2)

    reference = normalized_gains(csi).reference
    feed_fixed, feed_scattered = (_cases(x, 0)[:, None, None] for x in rician_shares(csi, "feed"))
    bs_factor = factor("R_bs") * root_or_zero(feed_scattered)
    left, right = _feed_sight(csi)
    bs_los = left * root_or_zero(feed_fixed)
    user_fixed, user_scattered = (
        (share * csi.gain_cascade / reference)[..., None] for share in rician_shares(csi, "users")
    )
    direct_fixed, direct_scattered = (
        (share * csi.gain_direct / reference)[..., None] for share in rician_shares(csi, "direct")
    )
    direct_sight, direct_factor = _sight(csi, "direct", csi.num_antennas), factor("R_bs_users")

    array_basis = None
    if thin:
        reached = (direct_fixed + direct_scattered).any(0)[..., None]
        direct = _side_by_side(direct_sight[..., None], direct_factor) * reached
        array_basis = _array_basis(factor("R_bs")[:, None], left[:, None], direct)
    if array_basis is not None:
        bs_factor, bs_los = array_basis.mH @ bs_factor, array_basis.mH @ bs_los
        direct_factor = array_basis.mH[:, None] @ direct_factor
        direct_sight = direct_sight @ array_basis.conj()

    surface, user_sight = factor("R_ris"), _sight(csi, "users", csi.num_elements)
    user_rows = _side_by_side(user_sight[..., None], factor("R_ris_users")).mT
    feed_paths = _are_paths(correlation(csi, "R_bs"), correlation(csi, "R_ris"))

    def placed(tensor: Tensor) -> Tensor:
        return tensor.to(csi.device).resolve_conj().contiguous()

    return Subspace(
        basis=placed(_side_by_side(surface, right).conj()),
        bs_factor=placed(bs_factor),
        bs_covariance=placed((bs_factor @ bs_factor.mH)[:, None]),
        bs_los=placed(bs_los),
        path_power=placed(abs2(surface).mean(-2, keepdim=True)) if feed_paths else None,
        user_rows=placed(user_rows),
        user_los_weight=placed(root_or_zero(user_fixed)),
        user_scatter_gain=placed(user_scattered),
        direct_mean=placed(direct_sight * root_or_zero(direct_fixed)),
        direct_factor=placed(direct_factor),
        direct_scatter_gain=placed(direct_scattered),
        direct_covariance=placed(direct_scattered[..., None] * (direct_factor @ direct_factor.mH)),
        array_basis=None if array_basis is None else placed(array_basis),
        side_index=tuple(side_index(csi.side)),
        by_side=user_rows.shape[1] < csi.num_users,
    )


def _cases(values: Tensor, axes: int) -> Tensor:
    return values if values.ndim > axes else values[None]


def _side_by_side(left: Tensor, right: Tensor) -> Tensor:
    shape = torch.broadcast_shapes(left.shape[:-1], right.shape[:-1])
    return torch.cat((left.expand(*shape, -1), right.expand(*shape, -1)), -1)


def _sight(csi: StatisticalCSI, link: str, size: int) -> Tensor:
    if link in los_links(csi):
        return _cases(stored_array(csi, f"los_{link}"), 2)
    return torch.zeros(1, 1, size, dtype=torch.complex128)


def _feed_sight(csi: StatisticalCSI) -> tuple[Tensor, Tensor]:
    """U and V with U Vᴴ = los_feed."""
    if "feed" not in los_links(csi):
        sizes = (csi.num_antennas, csi.num_elements)
        return tuple(torch.zeros(1, size, 0, dtype=torch.complex128) for size in sizes)  # type: ignore[return-value]
    sight = _cases(stored_array(csi, "los_feed"), 2)
    if tracks_gradient(sight):
        return torch.eye(csi.num_antennas, dtype=sight.dtype)[None], sight.mH
    # The triangle of a QR decomposition has the same left singular vectors, and is small.
    left, values, _ = torch.linalg.svd(torch.linalg.qr(sight.mH, "r").R.mH, full_matrices=False)
    rank = max(1, int((values > _LEAST_SINGULAR_VALUE * values[:, :1]).sum(-1).max()))
    return left[..., :rank], sight.mH @ left[..., :rank]


def _array_basis(*parts: Tensor) -> Tensor | None:
    """The span of all columns of `parts`, each `[cases, any, M, any]`, if it is not everything."""
    if any(tracks_gradient(part) for part in parts):
        return None
    gram = sum(
        (part @ part.mH * reciprocal_or_zero(abs2(part).sum((-2, -1), keepdim=True))).sum(1)
        for part in parts
    )
    assert isinstance(gram, Tensor)
    basis = factors.range_basis(gram)
    return basis if basis.shape[-1] < basis.shape[-2] else None


def _are_paths(array: Correlation, surface: Correlation) -> bool:
    traced = isinstance(array, PathCorrelation) and isinstance(surface, PathCorrelation)
    return traced and array.stored.shape[-1] == surface.stored.shape[-1]


def stored_entries(csi: StatisticalCSI) -> int:
    """About how many numbers a rate keeps for each case."""
    entries = 16 * csi.num_elements
    for name in ("R_bs", "R_ris", "R_bs_users", "R_ris_users"):
        matrices, copies = correlation(csi, name), csi.num_users if "users" in name else 1
        if has_variable(csi, name) and (copies > 1 or matrices.leading_shape):
            thin = isinstance(matrices, FactoredCorrelation) and "ris" in name
            entries += (
                copies * matrices.size * (matrices.stored.shape[-1] if thin else matrices.size)
            )
    return entries
