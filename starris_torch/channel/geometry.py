"""Directions and array responses, and the tables of paths that users give."""

import math
from typing import Any

import torch
from torch import Tensor

from starris_torch.errors import InputError
from starris_torch.tensors import as_double, as_numbers, first_index, phasor

SPEED_OF_LIGHT = 299_792_458.0


def direction(azimuth_deg: Tensor, elevation_deg: Tensor) -> Tensor:
    """Unit vectors `[..., 3]`: azimuth from x towards y, elevation from the horizontal."""
    azimuth, elevation = azimuth_deg.deg2rad(), elevation_deg.deg2rad()
    level = elevation.cos()
    return torch.stack((level * azimuth.cos(), level * azimuth.sin(), elevation.sin()), -1)


def array_response(positions: Tensor, directions: Tensor) -> Tensor:
    """a = exp(+j 2π u·k), `[..., n, P]`, for u `[n, 3]` in wavelengths and k `[..., P, 3]`."""
    return phasor(2 * math.pi * positions @ directions.mT)


def checked_positions(name: str, positions: Any) -> Tensor:
    places = as_numbers(name, positions)
    if places.ndim == 2 and places.shape[0] == 3 != places.shape[1]:
        places = places.T
    if places.ndim != 2 or places.shape[1] != 3 or not len(places):
        raise InputError(f"{name} has shape {tuple(places.shape)}, but must be (elements, 3)")
    return places


def matched(**named: Any) -> tuple[Tensor, ...]:
    """Finite arrays of one shape."""
    return _one_shape({name: as_numbers(name, value) for name, value in named.items()})


def present_paths(**columns: Any) -> tuple[Tensor, ...]:
    """A table's columns as vectors, without the rows that pad it: those whose first is NaN."""
    first, *_ = columns
    numbers = {
        name: as_double(name, value, allow_complex=name == "amplitude")
        for name, value in columns.items()
    }
    table = dict(zip(columns, (c.flatten() for c in _one_shape(numbers)), strict=True))
    unusable = {name: ~column.isfinite() for name, column in table.items()}
    # Tracers pad with NaN, or with a gain of zero beside angles of NaN.
    padding = table[first].isnan() | (table[first] == 0) & torch.stack([*unusable.values()]).any(0)
    for name, faulty in unusable.items():
        if (faulty & ~padding).any():
            raise InputError(
                f"{name} contains NaN or infinity at path {first_index(faulty & ~padding)[0]}; "
                f"to leave that path out, make its {first} NaN"
            )
    return tuple(column[~padding] for column in table.values())


def _one_shape(named: dict[str, Tensor]) -> tuple[Tensor, ...]:
    """Scalars are spread; a column and a row must not make a table."""
    values = list(named.values())
    shapes = [value.shape for value in values if value.numel() != 1] or [values[0].shape]
    if len({tuple(size for size in shape if size != 1) for shape in shapes}) > 1:
        found = ", ".join(f"{name} {tuple(value.shape)}" for name, value in named.items())
        raise InputError(f"the shapes do not match: {found}")
    return tuple(
        value.squeeze().expand(shapes[0]) if value.numel() == 1 else value.view(shapes[0])
        for value in values
    )
