"""Correlation models, and the geometry that they assume.

Azimuth is measured from the x axis towards y, and elevation from the horizontal towards z.
A linear array lies along y, so azimuth 0 is its broadside. A planar array lies in the x-z plane
and is numbered row by row: columns step along x, rows along z. A path along the unit vector k,
pointing away from the array, has the response a = exp(+j 2π u·k) at positions u in wavelengths.

Angles, spreads, gains, positions and spacings may be tensors that require a gradient.
"""

import math
from typing import Any

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel import plausibility
from starris_torch.channel.geometry import (
    array_response,
    checked_positions,
    direction,
    matched,
    present_paths,
)
from starris_torch.channel.matrices import GridCorrelation, expand_offsets
from starris_torch.errors import InputError, check_count
from starris_torch.tensors import as_numbers, chunks, phasor


def linear_array(antennas: int, spacing_wavelengths: float = 0.5) -> Tensor:
    """Positions `[antennas, 3]` in wavelengths, along the y axis.

    >>> st.correlation.linear_array(3)[:, 1].tolist()
    [0.0, 0.5, 1.0]
    """
    check_count("antennas", antennas, 1, limits.DENSE_ELEMENTS)
    positions = torch.zeros(antennas, 3, dtype=torch.float64)
    positions[:, 1] = _steps(0, antennas) * _spacing(spacing_wavelengths)
    return positions


def planar_array(rows: int, columns: int, spacing_wavelengths: float) -> Tensor:
    """Positions `[rows · columns, 3]` in wavelengths, in the x-z plane, row by row.

    >>> st.correlation.planar_array(2, 3, 0.5)[4].tolist()
    [0.5, 0.0, 0.5]
    """
    limits.check_system(1, _element_count(rows, columns), 1)
    z, x = torch.meshgrid(_steps(0, rows), _steps(0, columns), indexing="ij")
    return torch.stack((x, torch.zeros_like(x), z), -1).view(-1, 3) * _spacing(spacing_wavelengths)


def uncorrelated(size: int) -> Tensor:
    """The identity, `[size, size]`.

    >>> st.correlation.uncorrelated(2).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    check_count("size", size, 1, limits.DENSE_ELEMENTS)
    return torch.eye(size, dtype=torch.float64)


def exponential(size: int, coefficient: complex) -> Tensor:
    """R[m, n] = r^(m − n) for m ≥ n, and its conjugate above the diagonal; |r| ≤ 1.

    >>> st.correlation.exponential(3, 0.5)[0].tolist()
    [1.0, 0.5, 0.25]
    """
    check_count("size", size, 1, limits.DENSE_ELEMENTS)
    ratio = as_numbers("coefficient", coefficient, allow_complex=True)
    if ratio.numel() != 1 or ratio.abs() > 1 + 1e-15:
        raise InputError(f"coefficient must have magnitude at most 1, not {coefficient}")
    powers = torch.cat((ratio.new_ones(1), ratio.reshape(1).expand(size - 1))).cumprod(0)
    return expand_offsets(torch.cat((powers[1:].flip(0).conj(), powers))[None])


def isotropic(rows: int, columns: int, spacing_wavelengths: float) -> Tensor:
    """R[m, n] = sinc(2 ‖u_m − u_n‖): a planar array in isotropic scattering, `[N, N]`.

    >>> st.correlation.isotropic(8, 8, 0.25).shape
    torch.Size([64, 64])
    """
    limits.check_dense("the correlation", _element_count(rows, columns))
    return isotropic_grid(rows, columns, spacing_wavelengths).matrix


def isotropic_grid(rows: int, columns: int, spacing_wavelengths: float) -> GridCorrelation:
    distance = torch.hypot(_offsets(rows)[:, None], _offsets(columns))
    return GridCorrelation(torch.sinc(2 * _spacing(spacing_wavelengths) * distance))


def exponential_grid(rows: int, columns: int, coefficient: float) -> GridCorrelation:
    """The exponential model along both axes; coefficient 0 is an uncorrelated surface."""
    return GridCorrelation(coefficient ** (_offsets(rows).abs()[:, None] + _offsets(columns).abs()))


def finite_angles(antennas: int, spacing_wavelengths: float = 0.3) -> Tensor:
    """The paper's R_bs: M/2 equally strong paths (rounded down), evenly spread in angle.

    >>> st.correlation.finite_angles(8).shape
    torch.Size([8, 8])
    """
    positions = linear_array(antennas, spacing_wavelengths)
    paths = max(1, antennas // 2)
    azimuth_deg = 90 - 180 * _steps(0, paths) / paths
    response = array_response(positions, direction(azimuth_deg, 0 * azimuth_deg))
    return (response * (1 / paths)) @ response.mH


def from_paths(positions: Any, gain: Any, azimuth_deg: Any, elevation_deg: Any = 0.0) -> Tensor:
    """Σ p·a·aᴴ over paths of linear gain p, for `positions` `[n, 3]` in wavelengths.

    This is R_bs, R_bs,k or R_ris,k. R_ris is E[GᴴG], the conjugate of this sum.

    >>> st.correlation.from_paths(st.correlation.linear_array(4), [0.7, 0.3], [10, 40]).shape
    torch.Size([4, 4])
    """
    places = checked_positions("positions", positions)
    limits.check_dense("the correlation", len(places))
    power, azimuth, elevation = present_paths(
        gain=gain, azimuth_deg=azimuth_deg, elevation_deg=elevation_deg
    )
    if (power < 0).any():
        raise InputError("a path's gain is negative (decibels?); give linear gains, 10^(dB/10)")
    plausibility.note_positions("positions", places)
    plausibility.note_angles("azimuth_deg and elevation_deg", azimuth, elevation)
    response = array_response(places, direction(azimuth, elevation))
    return (response * power) @ response.mH


def from_samples(samples: Any) -> Tensor:
    """The mean of h·hᴴ over zero-mean channel vectors `[..., draws, n]`, one to a row.

    It holds the samples' gain. For whole channels, `statistics_from_samples` counts each gain once.

    >>> st.correlation.from_samples(torch.randn(100, 4)).shape
    torch.Size([4, 4])
    """
    vectors = as_numbers("samples", samples, allow_complex=True)
    if vectors.ndim < 2 or not vectors.numel():
        raise InputError(f"samples has shape {tuple(vectors.shape)}, but must be (draws, size)")
    limits.check_dense("the correlation (samples are rows)", vectors.shape[-1])
    return vectors.mT @ vectors.conj() / vectors.shape[-2]


def local_scattering_linear(
    antennas: int, azimuth_deg: Any, spread_deg: float, spacing_wavelengths: float = 0.5
) -> Tensor:
    """E[a·aᴴ] of a linear array, `[..., M, M]`, for a Gaussian azimuth of that deviation.

    >>> st.correlation.local_scattering_linear(16, [-20, 35], spread_deg=5).shape
    torch.Size([2, 16, 16])
    """
    check_count("antennas", antennas, 1, limits.DENSE_ELEMENTS)
    slopes = 2 * math.pi * _spacing(spacing_wavelengths) * _offsets(antennas)
    deviations, weights = _gaussian_rule(spread_deg, slopes[-1])
    azimuth = as_numbers("azimuth_deg", azimuth_deg).deg2rad()
    by_offset = torch.empty(azimuth.numel(), 1, len(slopes), dtype=torch.complex128)
    for part in chunks(len(by_offset), len(slopes) * len(weights)):
        sines = (azimuth.flatten()[part, None, None] + deviations).sin()
        by_offset[part, 0] = _mean_phasor(slopes[:, None] * sines, weights)
    return expand_offsets(by_offset).view(*azimuth.shape, antennas, antennas)


def local_scattering_planar(
    rows: int,
    columns: int,
    azimuth_deg: Any,
    elevation_deg: Any,
    spread_deg: float,
    spacing_wavelengths: float = 0.5,
) -> Tensor:
    """E[a·aᴴ] of a planar array, `[..., N, N]`, for independent Gaussian azimuth and elevation.

    >>> st.correlation.local_scattering_planar(4, 4, 60, -15, spread_deg=10).shape
    torch.Size([16, 16])
    """
    limits.check_dense("the correlation", _element_count(rows, columns))
    step = 2 * math.pi * _spacing(spacing_wavelengths)
    deviations, weights = _gaussian_rule(spread_deg, step * math.hypot(rows - 1, columns - 1))
    azimuth, elevation = matched(azimuth_deg=azimuth_deg, elevation_deg=elevation_deg)
    plausibility.note_zenith("elevation_deg", elevation)
    azimuths = azimuth.deg2rad().reshape(-1, 1, 1, 1) + deviations
    elevations = elevation.deg2rad().reshape(-1, 1, 1) + deviations
    half = torch.empty(len(azimuths), 2 * rows - 1, columns, dtype=torch.complex128)
    for part in chunks(len(half), columns * len(weights) ** 2):
        reach = step * _steps(0, columns)[:, None] * elevations[part].cos()
        across = _mean_phasor(reach[..., None] * azimuths[part].cos(), weights)
        down = phasor(step * _offsets(rows)[:, None] * elevations[part].sin()) * weights
        half[part] = down @ across.mT
    # The opposite offset has the conjugate value, and offset zero is 1 but for rounding.
    half[:, rows - 1, 0] = 1
    by_offset = torch.cat((half[..., 1:].flip(-2, -1).conj(), half), -1)
    return expand_offsets(by_offset).view(*azimuth.shape, rows * columns, rows * columns)


def _gaussian_rule(spread_deg: float, steepest: Tensor) -> tuple[Tensor, Tensor]:
    """Trapezoid nodes over ±6σ, close enough for a phase that turns `steepest` per radian."""
    if not 0 <= spread_deg <= 180:
        raise InputError(f"spread_deg must be from 0 to 180, not {spread_deg}")
    spread = as_numbers("spread_deg", spread_deg).deg2rad()
    half = int((6 * (1.2 * steepest * spread + 7 + 9 * spread) / (2 * math.pi)).detach().ceil())
    nodes = torch.linspace(-6, 6, 2 * half + 1, dtype=torch.float64)
    return spread * nodes, torch.softmax(-nodes.square() / 2, 0)


def _mean_phasor(angle: Tensor, weights: Tensor) -> Tensor:
    return torch.complex(angle.cos() @ weights, angle.sin() @ weights)


def _steps(start: int, stop: int) -> Tensor:
    return torch.arange(start, stop, dtype=torch.float64)


def _offsets(count: int) -> Tensor:
    return _steps(1 - count, count)


def _spacing(spacing_wavelengths: float) -> Tensor:
    if not 0 < spacing_wavelengths < math.inf:
        raise InputError(f"spacing_wavelengths must be positive, not {spacing_wavelengths}")
    return as_numbers("spacing_wavelengths", spacing_wavelengths)


def _element_count(rows: int, columns: int) -> int:
    check_count("rows", rows, 1)
    check_count("columns", columns, 1)
    return rows * columns
