"""Working out which axis of a user's array is which, from sizes and Hermitian symmetry."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from starris_torch.channel.checks import PRINTING, asymmetry
from starris_torch.channel.fields import FIELDS, Kind, Value, batch_sizes
from starris_torch.channel.matrices import Correlation
from starris_torch.errors import InputError


class Reading(NamedTuple):
    """An array in the documented layout; its cases, if it has a batch axis; if its axes moved."""

    array: Tensor
    cases: int | None
    rearranged: bool = False
    cases_first: bool = True


def readings(
    name: str, array: Tensor, shape: tuple[int | None, ...], *, hermitian: bool = False
) -> list[Reading]:
    """Every way to read `array` as `shape` after an optional batch axis, the documented first.

    None in `shape` is a free size, the same wherever it stands. Axes of length 1 mean nothing,
    since MATLAB adds and drops them freely.
    """
    core, found = array.squeeze(), []
    free_sizes = sorted({1, *core.shape}, key=lambda size: size not in array.shape[-1:])
    for free in free_sizes if None in shape else [1]:
        sizes = tuple(free if size is None else size for size in shape)
        long = tuple(size for size in sizes if size != 1)
        extra = core.ndim - len(long)
        # A plain vector is likelier to be eigenvalues than a batch of 1×1 matrices.
        vector_for_matrices = hermitian and extra and array.ndim <= 2
        if extra not in (0, 1) or not core.numel() or vector_for_matrices:
            continue
        for order in itertools.permutations(range(core.ndim)):
            # Swapping a matrix's own two axes would conjugate it.
            if hermitian and sizes[-1] > 1 and order[-1] != order[-2] + 1:
                continue
            moved = core.permute(order)
            if moved.shape[extra:] == long:
                cases = moved.shape[0] if extra else None
                array_read = moved.reshape(moved.shape[:extra] + sizes)
                found.append(
                    Reading(array_read, cases, list(order) != sorted(order), order[:1] == (0,))
                )
    if not found:
        wanted = "×".join("N" if size is None else str(size) for size in shape) or "a scalar"
        raise InputError(
            f"{name} has shape {tuple(array.shape)}, but the other sizes call for {wanted}, "
            "with an optional batch axis"
        )
    if hermitian and len(found) > 1:
        departures = [float(asymmetry(reading.array.detach()).max()) for reading in found]
        limit = min(PRINTING, max(1e-5, 10 * min(departures)))
        return [r for r, size in zip(found, departures, strict=True) if size <= limit] or found
    return found


def settled(choices: Mapping[str, list[Reading]]) -> dict[str, list[Reading]]:
    """The readings of each variable on whose batch axis all agree. The first is the one to take."""
    counts = [reading.cases for options in choices.values() for reading in options]
    for cases in dict.fromkeys((None, *counts)):
        fitting = {
            name: [reading for reading in options if reading.cases in (None, cases)]
            for name, options in choices.items()
        }
        if all(fitting.values()):
            return fitting
    raise _cases_differ({name: r[0].cases for name, r in choices.items() if r[0].cases})


def statistics_readings(
    values: Mapping[str, Value], users: int, *, as_documented: bool
) -> dict[str, list[Reading]]:
    """The readings of the statistics' arrays.

    With `as_documented`, an array that has its documented shape is taken as it stands, axes of
    length 1 included.
    """
    sizes: dict[str, int] = {"K": users}
    choices = {}
    for name in sorted(values, key=list(FIELDS).index):
        value, field = values[name], FIELDS[name]
        if isinstance(value, Tensor) and field.axes == "K" and value.numel() == 1 < users:
            value = value.reshape(1).expand(users)
        shape = tuple(sizes.get(axis) for axis in field.axes)
        if isinstance(value, Correlation):
            if not _fits(value.shape, shape):
                raise InputError(f"{name} has shape {value.shape}, but must have {shape}")
            found: Value = value
        else:
            if as_documented and _fits(tuple(value.shape), shape):
                choices[name] = [Reading(value, batch_sizes({name: value}).get(name))]
            else:
                hermitian = field.kind is Kind.CORRELATION
                choices[name] = readings(name, value, shape, hermitian=hermitian)
            found = choices[name][0].array
        if None in shape:
            sizes[field.axes[0]] = found.shape[-1]
    return settled(choices)


def batch_shape_of(values: Mapping[str, Value]) -> tuple[int, ...]:
    sizes = batch_sizes(values)
    if len(set(sizes.values())) > 1:
        raise _cases_differ(sizes)
    return tuple(set(sizes.values()))


def _fits(found: tuple[int, ...], shape: tuple[int | None, ...]) -> bool:
    wanted = tuple(found[-1] if size is None and found else size for size in shape)
    return 0 not in found and wanted in (found, found[1:])


def _cases_differ(sizes: Mapping[str, int]) -> InputError:
    listed = ", ".join(f"{name} has {count}" for name, count in sizes.items())
    return InputError(f"the numbers of cases differ: {listed}")
