"""Directions and array responses, and checks of the positions and paths that a caller gives."""

import math
from typing import Any

import torch
from torch import Tensor

from starris_torch.errors import InputError
from starris_torch.tensors import as_double, as_numbers, first_index, phasor

SPEED_OF_LIGHT = 299_792_458.0


def direction(azimuth_deg: Tensor, elevation_deg: Tensor) -> Tensor:
    """Return unit vectors `[..., 3]`. Azimuth runs from x towards y; elevation 0 is horizontal."""
    azimuth, elevation = azimuth_deg.deg2rad(), elevation_deg.deg2rad()
    radius = elevation.cos()
    return torch.stack((radius * azimuth.cos(), radius * azimuth.sin(), elevation.sin()), -1)


def angles_deg(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the azimuth and the elevation `[...]` of vectors `[..., 3]`, as `direction` takes."""
    x, y, z = vectors.unbind(-1)
    return torch.atan2(y, x).rad2deg(), torch.atan2(z, torch.hypot(x, y)).rad2deg()


def array_response(positions: Tensor, directions: Tensor) -> Tensor:
    """Return a = exp(+j 2π u·k), `[..., n, P]`, with one column for each of P paths.

    The positions u are `[n, 3]`, in wavelengths. The directions k are unit vectors `[..., P, 3]`
    that point away from the array.
    """
    return phasor(2 * math.pi * positions @ directions.mT)


def wave_response(positions: Tensor, directions: Tensor, curvature: Tensor) -> Tensor:
    """Return a = (L/r) exp(−j 2π (r − L)), `[n, P]`, for the distances r = ‖L k − u‖.

    A path of length L is a spherical wave about the point L k. `curvature` `[P]` is 1/L, in
    1/wavelengths. Where it is 0, the wave is plane, and this is `array_response`.
    """
    along, squared = positions @ directions.T, positions.square().sum(-1, keepdim=True)
    ratio = (1 - 2 * curvature * along + curvature.square() * squared).clamp_min(1e-12).sqrt()
    # This is r − L, in a form that keeps its digits for long paths.
    further = (curvature * squared - 2 * along) / (ratio + 1)
    return phasor(-2 * math.pi * further) / ratio


def element_gain(area_wavelengths2: Tensor | float, cosine: Tensor | float = 1.0) -> Any:
    """Return 4πA·|cos θ|/λ², the power gain of a surface element at the angle θ to its normal."""
    return 4 * math.pi * area_wavelengths2 * abs(cosine)  # type: ignore[operator]


def checked_positions(name: str, positions: Any) -> Tensor:
    """Return finite positions `[n, 3]`. An array `[3, n]` is transposed, unless n is 3."""
    points = as_numbers(name, positions)
    if points.ndim == 2 and points.shape[0] == 3 != points.shape[1]:
        points = points.T
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise InputError(f"{name} has shape {tuple(points.shape)}, but must be (elements, 3)")
    return points


def numbers_of_one_shape(**named: Any) -> tuple[Tensor, ...]:
    """Convert the arguments to finite tensors of one shape. Their names are used in errors."""
    return _one_shape({name: as_numbers(name, value) for name, value in named.items()})


def paths_without_padding(**columns: Any) -> tuple[Tensor, ...]:
    """Return each column of a table of paths as a vector, without the rows that are padding.

    The first column holds the paths' gains or amplitudes. Only a column named `amplitude` may be
    complex.
    """
    first, *_ = columns
    numbers = {
        name: as_double(name, value, allow_complex=name == "amplitude")
        for name, value in columns.items()
    }
    table = dict(zip(columns, (c.flatten() for c in _one_shape(numbers)), strict=True))
    unusable = {name: ~column.isfinite() for name, column in table.items()}
    # Ray tracers pad either with a gain of NaN, or with a gain of zero and angles of NaN.
    padding = table[first].isnan() | (table[first] == 0) & torch.stack([*unusable.values()]).any(0)
    for name, faulty in unusable.items():
        if (faulty & ~padding).any():
            raise InputError(
                f"{name} contains NaN or infinity at path {first_index(faulty & ~padding)[0]}; "
                f"to leave that path out, make its {first} NaN"
            )
    return tuple(column[~padding] for column in table.values())


def _one_shape(named: dict[str, Tensor]) -> tuple[Tensor, ...]:
    """Give all arrays one shape, by repeating scalars and ignoring axes of length 1.

    This differs from broadcasting, which would turn a column and a row into a matrix.
    """
    values = list(named.values())
    shapes = [value.shape for value in values if value.numel() != 1] or [values[0].shape]
    if len({tuple(size for size in shape if size != 1) for shape in shapes}) > 1:
        found = ", ".join(f"{name} {tuple(value.shape)}" for name, value in named.items())
        raise InputError(f"the shapes do not match: {found}")
    return tuple(
        value.squeeze().expand(shapes[0]) if value.numel() == 1 else value.view(shapes[0])
        for value in values
    )
