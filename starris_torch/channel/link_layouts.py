"""Infers the axes of a caller's G, q and d from their sizes, for samples and for known channels.

Each axis is named by a letter: M antennas, N elements, K users, and S for the samples or cases. A
*reading* gives a letter to each axis that is longer than 1, since MATLAB adds and drops the others
freely. Arrays are only ever transposed, never conjugated.
"""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from torch import Tensor

from starris_torch.channel.fields import CHANNELS
from starris_torch.errors import InputError
from starris_torch.tensors import as_numbers

Shapes = Mapping[str, tuple[int, ...]]


class Reading(NamedTuple):
    """One way to read the arrays.

    Attributes:
        sizes: by letter. S is 1 if no array has that axis.
        letters: for each array, the letters of its axes that are longer than 1.
        reordered: how many arrays have neither the documented order, nor that with S last.
        ends: where the arrays have S, as a set of "first", "last" and "middle".
    """

    sizes: dict[str, int]
    letters: dict[str, str]
    reordered: int
    ends: frozenset[str]

    @property
    def is_usual(self) -> bool:
        """Whether the order is the documented one, with S first in all arrays or last in all."""
        return not self.reordered and len(self.ends) <= 1

    def arranged(self, name: str, array: Tensor) -> Tensor:
        """Return an array in the documented order, with S first if it has that axis."""
        given = self.letters[name]
        wanted = "S" * ("S" in given) + CHANNELS[name].axes
        moved = array.squeeze().permute([given.index(axis) for axis in wanted if axis in given])
        return moved.reshape([self.sizes[axis] for axis in wanted]).contiguous()

    def in_words(self, unit: str) -> str:
        """Describe the reading. `unit` says what S counts."""
        words = {"S": unit, "M": "antennas", "N": "elements", "K": "users"}
        return ", ".join(
            f"{name} as " + (" × ".join(f"{self.sizes[x]} {words[x]}" for x in axes) or "a number")
            for name, axes in self.letters.items()
        )


def readings(shapes: Shapes, users: int, surface_shape: object = None) -> list[Reading]:
    """Return the readings that fit all shapes, with the most usual first.

    If some of them fit the number of elements of a valid `surface_shape`, only those are returned.
    """
    if any(0 in shape or sum(size > 1 for size in shape) > 3 for shape in shapes.values()):
        return []
    lengths, found = sorted({1, *itertools.chain(*shapes.values())}), []
    for count, antennas, elements in itertools.product(lengths, repeat=3):
        sizes = {"S": count, "M": antennas, "N": elements, "K": users}
        options = [list(_letters(name, shape, sizes)) for name, shape in shapes.items()]
        for choice in itertools.product(*options):
            if count == 1 or any("S" in letters for letters in choice):
                found.append(_reading(shapes, sizes, dict(zip(shapes, choice, strict=True))))
    stated = element_count(surface_shape)
    found = [x for x in found if x.sizes["N"] == stated] or found
    return sorted(found, key=lambda x: (x.reordered, len(x.ends), "first" not in x.ends))


def element_count(surface_shape: object) -> float | None:
    """Return rows × columns. An invalid shape gives None, and is refused by the caller later."""
    if surface_shape is None:
        return None
    with suppress(InputError):
        return float(as_numbers("surface_shape", surface_shape).prod())
    return None


def _letters(name: str, shape: tuple[int, ...], sizes: Mapping[str, int]) -> Iterator[str]:
    """Yield each order of an array's letters, with or without S, that gives its shape."""
    own = [axis for axis in CHANNELS[name].axes if sizes[axis] > 1]
    long = [size for size in shape if size > 1]
    for order in itertools.permutations(["S", *own] if len(long) > len(own) else own):
        if [sizes[axis] for axis in order] == long:
            yield "".join(order)


def _reading(shapes: Shapes, sizes: dict[str, int], letters: dict[str, str]) -> Reading:
    reordered, ends = 0, set()
    for name, axes in letters.items():
        is_in_order = axes.replace("S", "") in CHANNELS[name].axes
        # A vector of samples has them at both ends, and so agrees with any other array.
        if "S" in axes and len(axes) > 1:
            place = [i for i, size in enumerate(shapes[name]) if size > 1][axes.index("S")]
            end = {0: "first", len(shapes[name]) - 1: "last"}.get(place, "middle")
            ends.add(end)
            is_in_order &= end != "middle"
        reordered += not is_in_order
    return Reading(sizes, letters, reordered, frozenset(ends))


def how_it_was_read(taken: Reading, other: Reading | None, unit: str) -> str:
    """Return the text of a note on a reading, and on another that fits too."""
    documented = f"put the {unit} first, with G as M×N, q as K×N and d as K×M"
    if other is None:
        return (
            f"the axes were found from their sizes: {taken.in_words(unit)}. Nothing was "
            f"conjugated; to avoid this note, {documented}"
        )
    return (
        f"the axes are ambiguous, and were read with {taken.in_words(unit)}; but "
        f"{other.in_words(unit)} would fit too. To settle it, {documented}, and give surface_shape"
    )


def check_not_cascaded(shapes: Shapes) -> None:
    """Refuse channels that lack q, or whose G has the four axes of cascaded channels."""
    if "G" in shapes and ("q" not in shapes or sum(size > 1 for size in shapes["G"]) > 3):
        found = "there is no q" if "q" not in shapes else f"G has shape {shapes['G']}"
        raise cascaded_error(found)


def cascaded_error(finding: str) -> InputError:
    return InputError(
        f"{finding}, but the model needs the two hops G and q apart. Cascaded channels "
        "C_k = G diag(q_k) alone cannot be read; split them first, such as into G = C_0 and "
        "q_k = the ratios of the columns of C_k to those of C_0"
    )
