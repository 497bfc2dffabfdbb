"""Notes on input that is valid, but probably has the wrong units or order of axes.

A note is an InputWarning. It names the variable, says how it was interpreted, and says what to
write if something else was meant. The thresholds are wide, because notes on correct input would
teach people to ignore them all.
"""

import difflib
import math
from collections.abc import Collection, Iterable, Iterator, Mapping

import torch
from torch import Tensor

from starris_torch.channel.fields import (
    FIELDS,
    Kind,
    Link,
    Value,
    batch_sizes,
    describe_index,
    names_of,
)
from starris_torch.channel.layout import Layout
from starris_torch.channel.matrices import Correlation
from starris_torch.errors import note
from starris_torch.tensors import abs2

# A noise power below this is taken to be physical. Above it, the powers may be normalised.
_PHYSICAL_NOISE_W = 1e-6
# No base station or handset radiates more, so a larger value is probably in dBm or milliwatts.
_MAX_POWER_W = {"downlink_power_w": 2000.0, "pilot_power_w": 9.0, "uplink_power_w": 9.0}
_FAR_SCALE, _FAR_MEAN_SQUARE = 100.0, 2.0
_LEAST_USEFUL_SNR_DB = -15.0

# The names of the variables that a note is about, and its message.
_Note = tuple[Collection[str], str]


def note_implausible(values: Mapping[str, Value], users: int, changed: Collection[str]) -> None:
    """Issue the notes on statistics that concern at least one of the `changed` variables."""
    numbers = {k: v.detach() for k, v in values.items() if isinstance(v, Tensor)}
    scales = {k: v.scale.detach() for k, v in values.items() if isinstance(v, Correlation)}
    for names, message in (
        *_decibels(numbers, scales),
        *_gains_in_matrices(numbers, scales),
        *_gains_in_responses(numbers),
        *_users_as_cases(values, users),
    ):
        if any(name in changed for name in names):
            note(message)


def _decibels(numbers: Mapping[str, Tensor], scales: Mapping[str, Tensor]) -> Iterator[_Note]:
    """Find gains and powers whose values suggest decibels or milliwatts."""
    noise_w = float(numbers["noise_power_w"].max())
    surface = scales["R_ris"].max()
    matrix_scale = {
        "gain_direct": scales.get("R_bs_users", scales["R_bs"]).max(),
        "gain_cascade": scales["R_bs"].max() * surface * scales.get("R_ris_users", surface).max(),
    }
    if noise_w > _PHYSICAL_NOISE_W:
        largest = max(float(numbers[name].max() * scale) for name, scale in matrix_scale.items())
        if 30 <= noise_w <= 200 and 0 < largest < 1e-4:
            message = (
                f"noise_power_w is {noise_w:g} and was taken as watts; if it is −{noise_w:g} "
                "dBm, give 10^((dBm − 30)/10)"
            )
            yield ["noise_power_w"], message
        return
    if large := [n for n, scale in matrix_scale.items() if numbers[n].max() * scale > 10]:
        message = (
            f"{' and '.join(large)}: values up to {max(numbers[n].max() for n in large):.4g} "
            f"beside a noise power of {noise_w:.2g} W were taken as linear gains, but look "
            "like decibels; for a loss in dB, give 10^(−dB/10)"
        )
        yield large, message
    for name, limit in _MAX_POWER_W.items():
        # A sweep may reach any power, so only its least value is tested.
        if name in numbers and numbers[name].min() > limit:
            message = (
                f"{name} is {numbers[name].min():g} and was taken as watts; if it is in dBm, "
                "give 10^((dBm − 30)/10), and if in milliwatts, divide by 1000"
            )
            yield [name], message


def _gains_in_matrices(
    numbers: Mapping[str, Tensor], scales: Mapping[str, Tensor]
) -> Iterator[_Note]:
    """Find correlation matrices that seem to include a gain that is also given elsewhere.

    A link's power is the product of its gain and the mean diagonals of its matrices. One of these
    factors may be far from 1. If two are far from 1 in the same direction, the gain is probably
    counted twice.
    """
    decades = {name: _mean_decades(values) for name, values in scales.items()}
    decades |= {name: _mean_decades(numbers[name]) for name in names_of(Kind.GAIN)}
    own = {name: f"{name}_users" if f"{name}_users" in scales else name for name in scales}
    far_from_one: dict[str, None] = {}
    direct = ("gain_direct", own["R_bs"])
    cascade = ("gain_cascade", "R_bs", "R_ris", own["R_ris"])
    for factors in (direct, cascade):
        for sign in (-1, 1):
            far = [name for name in factors if sign * decades[name] > math.log10(_FAR_SCALE)]
            far_from_one |= dict.fromkeys(name for name in far if len(far) > 1 and name in scales)
    if far_from_one:
        found = " and ".join(f"{name} (about 1e{decades[name]:.0f})" for name in far_from_one)
        message = (
            f"the diagonal of {found} is far from 1. It multiplies the gains, and a shared "
            "R_ris does so twice, so a gain may be counted twice; scale each correlation to a "
            "unit diagonal, or make the statistics with statistics_from_samples"
        )
        yield far_from_one, message


def _mean_decades(values: Tensor) -> float:
    """Return the mean of log10 over the positive values; 0 if there are none."""
    return float(values[values > 0].log10().mean().nan_to_num(0.0))


def _gains_in_responses(numbers: Mapping[str, Tensor]) -> Iterator[_Note]:
    """Find line-of-sight responses whose mean square is far from 1."""
    for link in Link:
        name = f"los_{link}"
        if name not in numbers:
            continue
        mean_square = abs2(numbers[name]).mean((-2, -1) if link == Link.BS_RIS else -1)
        present = numbers[f"rician_{link}"] > 0
        far = (mean_square.log().abs() > math.log(_FAR_MEAN_SQUARE)) & present
        far = far if far.ndim == mean_square.ndim else far.any(0)
        if far.any():
            message = (
                f"{name} has a mean square of {mean_square[far][0]:.3g}"
                f"{describe_index(name, numbers[name], far)}, and was taken as it is; a response "
                "has entries of mean square 1, with the link's gain in gain_direct or gain_cascade"
            )
            yield [name], message


def _users_as_cases(values: Mapping[str, Value], users: int) -> Iterator[_Note]:
    """Find a batch of exactly K cases whose batch axis was probably meant for the K users."""
    batched = batch_sizes(values)
    if users < 2 or set(batched.values()) != {users} or any("K" in FIELDS[n].axes for n in batched):
        return
    remedies = [
        f"for one matrix to a user, name it {name}_users"
        if f"{name}_users" in FIELDS
        else f"{name} is common to all users"
        for name in batched
    ]
    message = (
        f"{' and '.join(batched)}: the axis of length {users} was read as {users} cases, not "
        f"as the users; {'; '.join(remedies)}. If cases are meant, give the gains that axis too"
    )
    yield batched, message


def note_ambiguous_axes(choices: Mapping[str, list[Layout]]) -> None:
    """Issue a note where a file's array fits several orders of axes that give different values."""
    rearranged = {
        r[0].rearranged for n, r in choices.items() if len(r) == 1 and _shows_order(n, r[0])
    }
    for name, (taken, *others) in choices.items():
        if all(torch.equal(taken.array, other.array) for other in others):
            continue
        # An array with no batch axis gets no note if the unambiguous ones have the right order.
        if taken.cases or rearranged != {False}:
            meaning = {"K": "users", "M": "antennas", "N": "elements", "B": "cases"}
            axes = [meaning[axis] for axis in "B" * bool(taken.cases) + FIELDS[name].axes]
            note(
                f"the axes of {name} are ambiguous, since two have one length; it was read as "
                f"{' × '.join(axes)}. If you meant another order, permute it to this one; if not, "
                "add format_version = 1 to the file to say that it has the documented layout"
            )


def _shows_order(name: str, layout: Layout) -> bool:
    """Return whether the array has different kinds of axis, so that its order is informative."""
    kinds_of_axis = len(set(FIELDS[name].axes)) + bool(layout.cases)
    return kinds_of_axis > 1 and 1 not in layout.array.shape


def note_zenith(name: str, elevation_deg: Tensor) -> None:
    """Issue a note if elevations look like zenith angles."""
    # If angles pass both poles, they are the tails of a random spread, and not zenith angles.
    if (elevation_deg > 90 + 1e-3).any() and not (elevation_deg < -90).any():
        note(
            f"{name}: an elevation beyond 90° was taken from the horizontal, as given; if these "
            "are zenith angles, give 90 − zenith"
        )


def note_angles(name: str, azimuth_deg: Tensor, elevation_deg: Tensor) -> None:
    """Issue a note if angles look like radians, or elevations like zenith angles."""
    note_zenith(name, elevation_deg)
    azimuth, elevation = azimuth_deg.detach().abs(), elevation_deg.detach()
    # If several directions all lie within a few degrees of the x axis, radians are more likely.
    below_2pi = azimuth.numel() and azimuth.max() <= 2 * math.pi + 1e-3
    if below_2pi and elevation.abs().max() <= math.pi and (azimuth % 0.5 != 0).sum() >= 3:
        note(
            f"{name}: no angle exceeds 2π, and they were taken as degrees; if they are radians, "
            "multiply them by 180/π"
        )


def note_positions(name: str, positions: Tensor) -> None:
    """Issue a note if elements are so close that their positions look like metres."""
    points = positions.detach()
    if len(points) > 1:
        spacing = float((points[1:] - points[0]).norm(dim=-1).min())
        if 0 < spacing < 0.07:
            note(
                f"{name}: neighbours are {spacing:.3g} apart, which was taken as wavelengths; if "
                "these are metres, divide them by the wavelength"
            )


def note_element_area(name: str, area: float, cell: float) -> None:
    """Issue a note if an element's area does not fit its cell. Both are in square wavelengths."""
    if area > 1.05 * cell:
        note(
            f"{name} gives each element {area:.3g} λ², which was taken as it is, but the spacing "
            f"leaves it only {cell:.3g} λ², so the surface collects more power than falls on it"
        )
    # A sparse array may have elements far smaller than its cells, but not than half a wavelength.
    elif area < 0.2 * min(cell, 0.25):
        note(
            f"{name} gives each element {area:.3g} λ², which was taken as it is, but the spacing "
            f"leaves it {cell:.3g} λ²; check the unit, since 1 λ² is the wavelength squared in m²"
        )


def note_weak_link(best_snr: Tensor, remedy: str) -> None:
    """Issue a note if every user is far below the noise, whatever the design.

    `best_snr` is an upper bound of each user's SNR, in linear scale.
    """
    snr_db = 10 * float(best_snr.detach().max().log10())
    if -math.inf < snr_db < _LEAST_USEFUL_SNR_DB:
        note(
            f"the link is far below the noise: no design lifts any user's SNR above "
            f"{snr_db:.0f} dB; {remedy}. `starris budget` shows each link's gain"
        )


def note_amplitudes(links: Iterable[Tensor]) -> None:
    """Issue a note if the path amplitudes of some link look like gains in dB."""
    if any(len(x) and not x.imag.any() and (x.real < -10).all() for x in links):
        note(
            "a link's amplitudes are all real, negative and large, and were taken as linear; if "
            "these are gains in dB, give 10^(dB/20) · exp(j·phase)"
        )


def note_bandwidth(bandwidth_hz: float) -> None:
    """Issue a note if the bandwidth looks like megahertz."""
    if 1 < bandwidth_hz < 1000:
        note(
            f"link.bandwidth_hz is {bandwidth_hz:g} and was taken as hertz; for megahertz, write "
            f"{bandwidth_hz:g}e6"
        )


def note_misspelt(unread: Collection[str], absent: Mapping[str, str]) -> None:
    """Issue a note for each unread variable of a file whose name is close to an absent one.

    `unread` and the keys of `absent` are in lower case. `absent` maps to the proper spellings.
    """
    for name in sorted(unread):
        if close := difflib.get_close_matches(name, absent, n=1, cutoff=0.88):
            note(f"the variable {name} was not read; if it is {absent[close[0]]}, name it so")
