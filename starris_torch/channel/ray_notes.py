"""Notes on rays whose geometry is doubtful: their ends, lengths, phases and traced points.

Each note is given only if the doubt would change a result. Lengths are in wavelengths.
"""

import math

import torch
from torch import Tensor

from starris_torch.channel.geometry import array_response, wave_response
from starris_torch.channel.ray_links import RayTable, Scene, user_los
from starris_torch.errors import listed, note
from starris_torch.tensors import abs2, phasor

# A doubt matters if a beam that is steered by the wrong reading keeps less of its power than this.
_KEPT_POWER = 0.95
# Two links meet if their ends are closer than this share of the shorter one. Users often trace the
# surface a little in front of its wall, and a little behind.
_GAP = 0.1
# Phases agree if they differ by less than this, in radians.
_SAME_PHASE = 0.05
# A little more than a half-wave dipole has.
_USER_ANTENNA_GAIN = 1.7


@torch.no_grad()
def note_doubtful_rays(scene: Scene) -> None:
    _note_ends(scene)
    _note_near_field(scene)
    if any(table.curvature.any() for table in (scene.bs_ris, *scene.users, *scene.direct)):
        _note_phases(scene)
        _note_pattern_in_trace(scene)


def _note_ends(scene: Scene) -> None:
    """Find links whose traced points do not meet, as when a transmitter's number is mistaken."""

    def are_apart(one: RayTable, its_end: int, other: RayTable, other_end: int) -> bool:
        if one.ends is None or other.ends is None:
            return False
        shorter = min(float(ends.diff(dim=0).norm()) for ends in (one.ends, other.ends))
        return bool((one.ends[its_end] - other.ends[other_end]).norm() > _GAP * shorter)

    faults = [
        f"users[{user}] does not start where bs_ris ends"
        for user, table in enumerate(scene.users)
        if are_apart(table, 0, scene.bs_ris, 1)
    ]
    for user, (direct, onward) in enumerate(zip(scene.direct, scene.users, strict=False)):
        if are_apart(direct, 0, scene.bs_ris, 0) or are_apart(direct, 1, onward, 1):
            faults.append(f"direct[{user}] does not join the start of bs_ris to that user")
    if faults:
        note(
            f"the traced links do not meet, and were taken as given: {listed(faults, 2)}. Check "
            "the numbers of the transmitters and receivers; each link's transmitter is its end "
            "nearer the base station"
        )


def _note_near_field(scene: Scene) -> None:
    """Find lines of sight with no length, whose amplitude 1/(4πd) puts them in the near field."""
    names = ["bs_ris", *(f"users[{user}]" for user in range(len(scene.users)))]
    positions, found = scene.surface.positions, []
    for name, (table, directions) in zip(names, scene.at_surface(), strict=True):
        moduli = table.amplitude.abs() * table.is_los
        # A distance below one wavelength shows that the amplitudes are normalised.
        if table.has_lengths or not (moduli.any() and 4 * math.pi * moduli.max() < 1):
            continue
        path = moduli.argmax()[None]
        curvature = 4 * math.pi * moduli[path]
        spherical = wave_response(positions, directions[path], curvature)
        plane = array_response(positions, directions[path])
        if (kept := abs2(_correlation(spherical, plane))) < _KEPT_POWER:
            found.append(
                f"{name} ({float(1 / curvature):.0f} wavelengths, a loss of "
                f"{-10 * kept.log10():.1f} dB)"
            )
    if found:
        note(
            f"by its amplitude, a line of sight is in the surface's near field: {listed(found)}. "
            "It was taken as a plane wave, so a design steers where it should focus; give its "
            "Rays length_wavelengths, which may be inf if the amplitude includes a gain"
        )


def _note_phases(scene: Scene) -> None:
    """Find lines of sight whose phases fit their lengths with the other sign, or not at all.

    Only the phase between a direct and a cascaded line of sight changes a result.
    """
    amplitude, curvature = _los_with_lengths([scene.bs_ris, *scene.users, *scene.direct])
    if len(amplitude) < 2 or not any(table.is_los.any() for table in scene.direct):
        return
    carrier = phasor(-2 * math.pi / curvature)

    def fits(phasors: Tensor) -> bool:
        return bool((amplitude * phasors.conj()).angle().abs().max() < _SAME_PHASE)

    if fits(carrier):
        return
    if fits(carrier.conj()):
        note(
            "the phases of the lines of sight fit their lengths with the other sign, and were "
            "taken as given; a path of d wavelengths has exp(−j 2π d), unless its Rays have "
            "phase_sign=+1"
        )
    elif not amplitude.imag.any():
        note(
            "the lines of sight have real amplitudes, which were taken as given, but their "
            "lengths call for a phase; multiply them by exp(−j 2π · length_wavelengths)"
        )


def _note_pattern_in_trace(scene: Scene) -> None:
    """Find users' lines of sight that are stronger than in free space, although an area is given.

    The link from the base station is not tested, because its antennas often have a gain.
    """
    amplitude, curvature = _los_with_lengths(scene.users)
    gains = abs2(4 * math.pi * amplitude / curvature)
    if scene.surface.element_area is not None and (gains > _USER_ANTENNA_GAIN).any():
        note(
            f"a user's line of sight is {10 * gains.max().log10():.1f} dB above free space, so "
            "the trace has an antenna pattern, and element_area_wavelengths2 was applied as well; "
            "if that pattern is the surface's, leave the area out"
        )


@torch.no_grad()
def note_traced_point(scene: Scene, other: Scene, taken: str) -> None:
    """Give a note if the `other` reading of the positions changes a user's lines of sight.

    `taken` says how the positions of `scene` were read.
    """
    bs_ris = [each.bs_ris_los() for each in (scene, other)]
    by_element, column_power = (bs_ris[0].conj() * bs_ris[1]).sum(0), abs2(bs_ris[0]).sum(0)
    other_power = abs2(bs_ris[1]).sum(0)
    for user, table in enumerate(scene.users):
        q, other_q = (user_los(each.surface, table) for each in (scene, other))
        # Each part of the channel has its largest amplitude, and a correlation between readings.
        powers = (column_power * abs2(q), other_power * abs2(other_q))
        total = powers[0].sqrt().sum()
        if not total:
            continue
        overlap = (by_element * q.conj() * other_q).sum()
        kept = total * overlap / (powers[0].sum().sqrt() * powers[1].sum().sqrt())
        if scene.direct and scene.direct[user].is_los.any():
            d, other_d = (user_los(each.bs, scene.direct[user]) for each in (scene, other))
            total, kept = total + d.norm(), kept + d.norm() * _correlation(d, other_d).nan_to_num()
        if abs2(kept / total) < _KEPT_POWER:
            note(
                f"{taken}. That decides how the lines of sight add up; say traced_point='centre' "
                "if each array was traced at its centre, or 'origin' if at its position (0, 0, 0)"
            )
            return


def _los_with_lengths(tables: list[RayTable]) -> tuple[Tensor, Tensor]:
    """Return the amplitudes and curvatures of all lines of sight whose length is finite."""
    los = [table.select(table.is_los & (table.curvature > 0)) for table in tables]
    return torch.cat([x.amplitude for x in los]), torch.cat([x.curvature for x in los])


def _correlation(one: Tensor, other: Tensor) -> Tensor:
    return (one.conj() * other).sum() / (one.norm() * other.norm())
