"""The public spatial correlation models and array positions, available as `st.correlation`.

channel/correlation.py implements them, and docs/channels.md gives the conventions for angles.
"""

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
