"""Correlation models and array geometry. docs/data.md gives the conventions."""

from starris_torch.channel.correlation import (
    exponential,
    finite_angles,
    from_paths,
    from_samples,
    isotropic,
    linear_array,
    local_scattering_linear,
    local_scattering_planar,
    planar_array,
    uncorrelated,
)

__all__ = [
    "exponential",
    "finite_angles",
    "from_paths",
    "from_samples",
    "isotropic",
    "linear_array",
    "local_scattering_linear",
    "local_scattering_planar",
    "planar_array",
    "uncorrelated",
]
