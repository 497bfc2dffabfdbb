"""The LMMSE estimator in full matrices: all that simulation and closed forms have in common."""

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel.scaling import scaled
from starris_torch.channel.statistics import StatisticalCSI, correlations
from starris_torch.tensors import real_trace


def lmmse_filter(covariance: Tensor, pilot_noise: Tensor) -> tuple[Tensor, Tensor]:
    """W = R (R + e I)⁻¹ and (R + e I)⁻¹, for R `[..., M, M]` and e `[...]`."""
    size = covariance.shape[-1]
    trace = real_trace(covariance).detach()
    # Noise below the rounding of a singular R would leave nothing to invert.
    noise = torch.maximum(pilot_noise, 1e-14 * trace)[..., None, None]
    identity = torch.eye(size, dtype=covariance.dtype, device=covariance.device)
    both = torch.cat((covariance, identity.expand_as(covariance)), -1)
    solved: Tensor = torch.linalg.solve(covariance + noise * identity, both)
    return solved[..., :size], solved[..., size:]


def array_matrices(csi: StatisticalCSI) -> tuple[Tensor, Tensor]:
    """The two parts of R_k in scaled units: a_k R_bs,k `[cases, K, M, M]`, and R_bs."""
    limits.check_per_user("the users' covariances", csi.num_users, csi.num_antennas)
    matrices = correlations(csi)
    array = matrices["R_bs"].unit.to(torch.complex128)
    array = array.reshape(-1, 1, *array.shape[-2:])
    own = matrices["R_bs_users"].unit if "R_bs_users" in matrices else array
    return scaled(csi).direct[..., None, None] * own.to(torch.complex128), array
