"""The paper's Rayleigh-fading channel and its LMMSE estimates, (5) to (10), in full matrices.

The SINR formulas in rate/paper.py and rate/exact.py, as written and without tuning, start here.
They run in complex128 on the CPU, in SI units. They use no eigendecomposition, so the gradient with
respect to every statistic is finite. The symbols are defined in channel/__init__.py and
docs/model.md.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.estimation import regularized
from starris_torch.channel.scaling import pilot_noise
from starris_torch.channel.statistics import (
    StatisticalCSI,
    correlation,
    has_variable,
    side_index,
)
from starris_torch.surface.design import Design, check_sizes
from starris_torch.tensors import real_trace


class RayleighModel(NamedTuple):
    """The matrices of the model under one design. They have a users' axis: `[..., K, n, n]`.

    Attributes:
        R_bs: the base station's correlation, with a users' axis of length 1.
        X: X_k = Φ_k R_ris,k Φ_kᴴ R_ris, of size N×N. The other matrices are M×M.
        R: the covariance of the channel, R_k = a_k R_bs,k + b_k tr(X_k) R_bs.
        W: the LMMSE filter, W_k = R_k Q_k with Q_k = (R_k + e I)⁻¹.
        Psi: the covariance of the estimate, Ψ_k = W_k R_k.
    """

    R_bs: Tensor
    X: Tensor
    R: Tensor
    W: Tensor
    Psi: Tensor


def rayleigh_model(csi: StatisticalCSI, design: Design) -> RayleighModel:
    """Return the matrices for a design. Lines of sight and shared pilots are not part of them."""
    R_bs, R_bs_k, R_ris, R_ris_k = full_correlations(csi)
    v = users_coefficients(csi, design)
    a, b = csi.gain_direct[..., None, None], csi.gain_cascade[..., None, None]
    e = pilot_noise(csi)[..., None]

    X = (v[..., :, None] * R_ris_k * v.conj()[..., None, :]) @ R_ris  # Φ_k R_ris,k Φ_kᴴ R_ris
    R = a * R_bs_k + b * real_trace(X)[..., None, None] * R_bs  # (5)
    # R and Q are Hermitian, so (Q R)ᴴ = R Q.
    W = torch.linalg.solve(regularized(R, e), R).mH  # (8): R_k Q_k
    Psi = W @ R  # (10)
    return RayleighModel(R_bs, X, R, W, Psi)


def full_correlations(csi: StatisticalCSI) -> tuple[Tensor, ...]:
    """Return R_bs, R_bs,k, R_ris and R_ris,k, each `[..., K or 1, n, n]` in complex128."""
    limits.check_full_matrices(csi.num_elements)
    matrices = []
    for name in ("R_bs", "R_bs_users", "R_ris", "R_ris_users"):
        matrix = correlation(csi, name).matrix.to(torch.complex128)
        per_user = "users" in name and has_variable(csi, name)
        matrices.append(matrix if per_user else matrix[..., None, :, :])
    return tuple(matrices)


def users_coefficients(csi: StatisticalCSI, design: Design) -> Tensor:
    """Return the diagonal of each user's Φ_k, `[..., K, N]`."""
    check_sizes(csi, design)
    return design.to("cpu", torch.float64).coefficients[..., side_index(csi.side), :]


def traces_of_products(left: Tensor, right: Tensor) -> Tensor:
    """Return tr(left_k right_i), `[..., K, K]`, for products whose trace is real."""
    return (left.flatten(-2) @ right.mT.flatten(-2).mT).real
