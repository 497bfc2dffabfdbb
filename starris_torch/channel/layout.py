"""Infers the order of the axes of a caller's arrays from their sizes and Hermitian symmetry.

MATLAB code often puts the users or the cases last. The documented order is that of FIELDS in
fields.py, after an optional batch axis.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from starris_torch.channel.checks import ROUNDING_TOLERANCE, asymmetry
from starris_torch.channel.fields import FIELDS, Kind, Value, batch_sizes
from starris_torch.channel.matrices import Correlation
from starris_torch.errors import InputError


class Layout(NamedTuple):
    """One interpretation of the axes of an array.

    Attributes:
        array: the array with its axes in the documented order.
        cases: the length of its batch axis, or None if it has none.
        rearranged: whether any axis was moved.
        cases_first: whether the first axis that is longer than 1 stayed first.
    """

    array: Tensor
    cases: int | None
    rearranged: bool = False
    cases_first: bool = True


def possible_layouts(
    name: str, array: Tensor, shape: tuple[int | None, ...], *, hermitian: bool = False
) -> list[Layout]:
    """Return every way to read `array` as `shape` after an optional batch axis.

    The documented order comes first if it fits. None in `shape` stands for one unknown size. Axes
    of length 1 are ignored, since MATLAB adds and drops them freely. With `hermitian`, layouts
    whose matrices are not Hermitian are dropped, unless none would be left.
    """
    core, found = array.squeeze(), []
    free_sizes = sorted({1, *core.shape}, key=lambda size: size not in array.shape[-1:])
    for free in free_sizes if None in shape else [1]:
        sizes = tuple(free if size is None else size for size in shape)
        long = tuple(size for size in sizes if size != 1)
        extra = core.ndim - len(long)
        # A vector is more likely to hold eigenvalues than a batch of 1×1 matrices; refuse it.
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
                rearranged = list(order) != sorted(order)
                found.append(Layout(array_read, cases, rearranged, order[:1] == (0,)))
    if not found:
        wanted = "×".join("N" if size is None else str(size) for size in shape) or "a scalar"
        raise InputError(
            f"{name} has shape {tuple(array.shape)}, but the other sizes call for {wanted}, "
            "with an optional batch axis"
        )
    if hermitian and len(found) > 1:
        departures = [float(asymmetry(layout.array.detach()).max()) for layout in found]
        limit = min(ROUNDING_TOLERANCE, max(1e-5, 10 * min(departures)))
        return [r for r, size in zip(found, departures, strict=True) if size <= limit] or found
    return found


def consistent_layouts(choices: Mapping[str, list[Layout]]) -> dict[str, list[Layout]]:
    """Keep the layouts that agree on one number of cases, and prefer having no batch axis.

    The first layout that is left for each variable is the one to use.
    """
    counts = [layout.cases for options in choices.values() for layout in options]
    for cases in dict.fromkeys((None, *counts)):
        fitting = {
            name: [layout for layout in options if layout.cases in (None, cases)]
            for name, options in choices.items()
        }
        if all(fitting.values()):
            return fitting
    raise _cases_differ({name: r[0].cases for name, r in choices.items() if r[0].cases})


def statistics_layouts(
    values: Mapping[str, Value], users: int, *, as_documented: bool
) -> dict[str, list[Layout]]:
    """Return the layouts of each tensor in `values` that fit the sizes of the other variables.

    M and N come from R_bs and R_ris. With `as_documented`, an array that already has its documented
    shape is taken as it is, axes of length 1 included.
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
                choices[name] = [Layout(value, batch_sizes({name: value}).get(name))]
            else:
                hermitian = field.kind is Kind.CORRELATION
                choices[name] = possible_layouts(name, value, shape, hermitian=hermitian)
            found = choices[name][0].array
        if None in shape:
            sizes[field.axes[0]] = found.shape[-1]
    return consistent_layouts(choices)


def batch_shape_of(values: Mapping[str, Value]) -> tuple[int, ...]:
    """Return (cases,), or () if no variable has a batch axis."""
    sizes = batch_sizes(values)
    if len(set(sizes.values())) > 1:
        raise _cases_differ(sizes)
    return tuple(set(sizes.values()))


def _fits(found: tuple[int, ...], shape: tuple[int | None, ...]) -> bool:
    """Return whether `found` equals `shape`, with or without a batch axis before it."""
    wanted = tuple(found[-1] if size is None and found else size for size in shape)
    return 0 not in found and wanted in (found, found[1:])


def _cases_differ(sizes: Mapping[str, int]) -> InputError:
    listed = ", ".join(f"{name} has {count}" for name, count in sizes.items())
    return InputError(f"the numbers of cases differ: {listed}")
