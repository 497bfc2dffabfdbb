"""The two faces of a flat surface, and the area of its elements, for statistics from traced paths.

A pair of paths is reflected if both lie on one face of the surface, and transmitted if not. The
model h_k = d_k + G Φ_k q_k has one Φ_k for each user, so it can hold only one face of each link.
The front is the face that the base station lights. Users on the side r are in front too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from starris_torch.channel import plausibility
from starris_torch.channel.geometry import element_gain
from starris_torch.errors import InputError, listed, note
from starris_torch.tensors import as_numbers

# Paths that are left out get a note if they have this share of their link's scattered power, which
# causes the interference, and also this share of all its power.
_SHARE_OF_SCATTERED, _SHARE_OF_ALL = 0.05, 0.005
# A path whose cosine to the normal is below this runs along the surface, and is on both faces.
_GRAZING = 1e-6


class Plane(NamedTuple):
    """A flat surface: its unit normal, and the area per element in square wavelengths."""

    normal: Tensor
    cell: float


class Incidence(NamedTuple):
    """The P paths of one link at the surface."""

    gain: Tensor  # [P]
    direction: Tensor  # unit vectors that point away from the surface, [P, 3]
    is_los: Tensor  # [P]


def plane_of(positions: Tensor) -> Plane | None:
    """Return the plane of the elements `[N, 3]`; None if they form a line or a curved surface."""
    centred = positions - positions.mean(0)
    spread, centred = centred.T @ centred / len(centred), centred.detach()
    variances, axes = torch.linalg.eigh(spread.detach())
    offsets = centred - centred[centred.norm(dim=-1).argmin()]
    offsets = offsets[offsets.norm(dim=-1) > 0]
    if len(offsets) < 2:
        return None
    offsets = offsets[offsets.norm(dim=-1).argsort()]
    spacing = offsets[0].norm()
    # The tolerances allow for positions that were rounded to a few digits.
    if variances[0] > 1e-3 * variances[1] or variances[1] < (0.1 * spacing) ** 2:
        return None
    # This adds zero, with the normal's gradient. That of eigh is not finite for a square surface.
    tilt = axes[:, 1:].T @ (spread - spread.detach()) @ axes[:, 0] / (variances[1:] - variances[0])
    normal = axes[:, 0] - axes[:, 1:] @ tilt
    # A cell is spanned by the nearest neighbour, and by the nearest one that is not in its row.
    areas = torch.linalg.cross(offsets[:1], offsets).norm(dim=-1)
    return Plane(normal, float(areas[(areas > 0.1 * spacing**2).int().argmax()]))


def checked_area(area_wavelengths2: Any, plane: Plane | None) -> Tensor | None:
    """Return the argument `element_area_wavelengths2` as a number, or None if it is not given."""
    if area_wavelengths2 is None:
        return None
    name = "element_area_wavelengths2"
    area = as_numbers(name, area_wavelengths2)
    if area.ndim or area <= 0:
        raise InputError(f"{name} must be one positive number, not {area_wavelengths2}")
    if plane is None:
        raise InputError(
            f"{name} needs surface_positions that span a plane, which gives the elements' normal; "
            "for another shape, scale the paths yourself"
        )
    plausibility.note_element_area(name, float(area.detach()), plane.cell)
    return area


def assumed_gain(area: Tensor | None) -> float:
    """Return the broadside gain that `checked_area` gives an element; 1 if there is no area."""
    return 1.0 if area is None else element_gain(float(area.detach()))


def paths_on_their_faces(
    plane: Plane | None, links: Sequence[Incidence], side: tuple[str, ...] | None
) -> tuple[list[Tensor], tuple[str, ...]]:
    """Return a mask of the paths to keep for each link, and the users' sides.

    The first link is that from the base station, and the others are the users'. A link's face is
    that of its line of sight, or else the one that `side` says. If `side` is None, it is derived.
    A user whose paths contradict its side is taken as mirrored through the surface, with a note.
    """
    if plane is None:
        if side is None:
            raise InputError("side is needed, since surface_positions do not span a plane")
        return [torch.ones_like(link.is_los) for link in links], side
    bs_ris, *users = faces = [_Faces(link, plane.normal) for link in links]

    def expected(front: int, letter: str) -> int:
        return front if letter == "r" else -front

    def carried(front: int) -> tuple[float, float]:
        pairs = zip(users, side or (), strict=False)
        onward = sum(user.usable(expected(front, letter)) for user, letter in pairs)
        return bs_ris.usable(front) * onward, bs_ris.share(front)

    front = bs_ris.of_los or max((1, -1), key=carried)
    side = side or tuple("r" if user.likeliest(front) == front else "t" for user in users)
    chosen, mirrored = [front], []
    for index, (user, letter) in enumerate(zip(users, side, strict=True)):
        face = expected(front, letter)
        chosen.append(user.of_los or (face if user.usable(face) else -face))
        mirrored += [str(index)] * (chosen[-1] != face)
    if links[0].gain.any():
        _note_faces(mirrored, [x.notable_loss(face) for x, face in zip(faces, chosen, strict=True)])
    return [link.mask(face) for link, face in zip(faces, chosen, strict=True)], side


class _Faces:
    """A link's paths by face. The face +1 is the one that the normal points to, and −1 the other.

    `of_los` is the face of the strongest line of sight, or 0 if there is none.
    """

    def __init__(self, link: Incidence, normal: Tensor) -> None:
        # Lists serve under `torch.func` too, whose tensors cannot be viewed by numpy.
        cosine, self.gain, is_los = (
            np.array(x.tolist()) for x in (link.direction @ normal, link.gain, link.is_los)
        )
        self.face, los_gain = np.sign(cosine) * (abs(cosine) > _GRAZING), self.gain * is_los
        self.total, self.scattered = self.gain.sum(), (self.gain - los_gain).sum()
        self.of_los = int(self.face[los_gain.argmax()]) if los_gain.any() else 0

    def mask(self, face: int) -> Tensor:
        return torch.from_numpy(self.face != -face)

    def share(self, face: int) -> float:
        """Return the share of the link's power on a face; 1 for a blocked link."""
        return float(self.gain[self.face != -face].sum() / self.total) if self.total else 1.0

    def usable(self, face: int) -> float:
        """Return `share`, but 0 if it is too small for this face to be the one that was meant."""
        share = self.share(face)
        return share if share >= _SHARE_OF_ALL else 0.0

    def notable_loss(self, face: int) -> float:
        """Return the share of the link's power that is not on this face; 0 if it is negligible."""
        share = 1 - self.share(face)
        is_notable = share * self.total >= _SHARE_OF_SCATTERED * self.scattered
        return share if is_notable and share >= _SHARE_OF_ALL else 0.0

    def likeliest(self, front: int) -> int:
        return self.of_los or max((front, -front), key=self.share)


def _note_faces(mirrored: Sequence[str], left_out: Sequence[float]) -> None:
    if mirrored:
        note(
            f"side contradicts the paths of user {listed(mirrored)} (counting from 0): r is the "
            "face of the surface that the base station lights, and t the other. Such a user was "
            "taken as mirrored through the surface; check side, and the surface's orientation"
        )
    names = ["the base station", *(f"user {user}" for user in range(len(left_out) - 1))]
    shares = [f"{x:.0%} for {name}" for name, x in zip(names, left_out, strict=True) if x]
    if shares:
        effect = "They would cause interference too, so the SEs may be too high"
        if max(left_out) > 0.5:
            effect = "That is most of a link, so the SEs may be far too low"
        note(
            "paths on the wrong face of the surface were left out, since a link is modelled on "
            f"one face only. Their share of the link's power is {listed(shares)}. {effect}; "
            "check side, and that surface_positions are along the tracer's axes"
        )
