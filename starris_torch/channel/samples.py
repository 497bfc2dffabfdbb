"""Statistics fitted to a caller's own channel samples, such as measurements.

The symbols are defined in channel/__init__.py, and S counts the samples.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.channel import drift, link_layouts
from starris_torch.channel.checks import check_keywords, check_not_derived, checked_side
from starris_torch.channel.fields import Link
from starris_torch.channel.matrices import Correlation
from starris_torch.channel.statistics import Samples, StatisticalCSI, with_records
from starris_torch.errors import InputError, note
from starris_torch.tensors import abs2, as_numbers, reciprocal_or_zero

_HELD_OUT_SHARE = 0.25
_MIN_SAMPLES = 8
# An axis that is shorter than this is more likely to count elements than samples.
_FEW_SAMPLES = 80
# The chance of finding a line of sight where there is none is about exp(−7), or 0.1%, at most.
_SIGNIFICANCE = 7.0


def statistics_from_samples(
    *, G: Any, q: Any = None, d: Any = None, side: Iterable[str], **link: Any
) -> StatisticalCSI:
    """Make the statistics of one case from S independent samples of G, q and d.

    The channel is h_k = d_k + G Φ_k q_k, and the samples include their gains. The closed forms use
    fitted statistics: a link's sample mean is its line of sight if it is statistically significant,
    and the rest gives the correlations, with a Kronecker model for G. `SampledRate` uses the first
    three quarters of the samples themselves, and `simulate` the last quarter. Samples whose
    statistics drift along their order are shuffled first, with a note.

    Args:
        G, q, d: `[S, M, N]`, `[S, K, N]` and `[S, K, M]`, or with the draws last. Other orders
            of the axes, and a fixed link without the axis S, are found from the sizes, with a note.
            Without `d`, the direct links are blocked. Data in downlink form, y = (g Φ H + d) x,
            enters by plain transposes: G = Hᵀ.
        side: `"t"` or `"r"` for each user.
        link: the powers, lengths, `pilot_index` and `surface_shape` of `StatisticalCSI`.

    >>> G, q = (1e-3 * torch.randn(200, size, 16, dtype=torch.complex128) for size in (4, 2))
    >>> st.statistics_from_samples(G=G, q=q, side="tr", noise_power_w=1e-12, pilot_power_w=0.1,
    ...     downlink_power_w=1.0, pilot_length=2, coherence_length=200).num_elements
    16
    """
    check_keywords(link, statistics_from_samples)
    given = {name: value for name, value in {"G": G, "q": q, "d": d}.items() if value is not None}
    return fitted_statistics(given, side, link, is_documented=False)


def fitted_statistics(
    given: Mapping[str, Any], side: Iterable[str], link: Mapping[str, Any], is_documented: bool
) -> StatisticalCSI:
    """Do the work of `statistics_from_samples`. A file may say that its layout `is_documented`."""
    sides = checked_side(side)
    samples = _checked_samples(given, len(sides), link.get("surface_shape"), is_documented)
    if drifting := drift.drifting_link(samples):
        note(
            f"the statistics of {drifting} drift along the samples, as along a user's track. The "
            "samples were shuffled, so a design and its SE are for the whole track; to design for "
            "each place, split the track, or shuffle it yourself to avoid this note"
        )
        order = drift.shuffling_order(samples)
        samples = Samples(*(values[order] for values in samples))
    bs_ris_gain = abs2(samples.G).mean()
    user_gain, direct_gain = (abs2(values).mean((0, 2)) for values in samples[1:])
    unit = Samples(
        samples.G * reciprocal_or_zero(bs_ris_gain.sqrt()),
        samples.q * reciprocal_or_zero(user_gain.sqrt())[:, None],
        samples.d * reciprocal_or_zero(direct_gain.sqrt())[:, None],
    )
    fitted = {
        "gain_cascade": bs_ris_gain * user_gain,
        "gain_direct": direct_gain,
        **_fitted_bs_ris(unit.G),
        **_fitted_users(unit.q, "R_ris_users", Link.RIS_USER),
        **(_fitted_users(unit.d, "R_bs_users", Link.DIRECT) if direct_gain.any() else {}),
    }
    check_not_derived(link, fitted, "samples")
    return with_records(StatisticalCSI(side=sides, **fitted, **link), samples=unit)


def split_samples(samples: Samples) -> tuple[Samples, Samples]:
    """Return the samples that are used to design, and those that are held out to evaluate."""
    count = len(samples.G) - max(2, round(_HELD_OUT_SHARE * len(samples.G)))
    return Samples(*(x[:count] for x in samples)), Samples(*(x[count:] for x in samples))


def _checked_samples(
    given: Mapping[str, Any], users: int, surface_shape: Any, is_documented: bool
) -> Samples:
    """Check the shapes and the number of the samples, and return them with the draws first."""
    for name, value in given.items():
        limits.check_array(name, math.prod(getattr(value, "shape", ())))
    arrays = {
        name: as_numbers(name, value, allow_complex=True).detach().to(torch.complex128)
        for name, value in given.items()
    }
    shapes = {name: tuple(array.shape) for name, array in arrays.items()}
    reading = _reading(shapes, users, surface_shape, is_documented)
    count, antennas, elements = (reading.sizes[axis] for axis in "SMN")
    limits.check_dense("the fitted R_ris", elements)
    limits.check_per_user("the fitted R_ris_users", users, elements)
    limits.check_array("the samples", count * max(antennas, users) * elements)
    needed = max(_MIN_SAMPLES, math.ceil((antennas + 1) / (1 - _HELD_OUT_SHARE)))
    if count < needed:
        raise InputError(
            f"G has {count} samples, too few for the covariance of {antennas} antennas once a "
            f"quarter is held back; give at least {needed}, and ten times that for a good design"
        )
    arrays = {name: reading.arranged(name, array) for name, array in arrays.items()}
    arrays.setdefault("d", arrays["G"].new_zeros(users, antennas))
    return Samples(**{name: array.expand(count, -1, -1) for name, array in arrays.items()})


def _reading(
    shapes: link_layouts.Shapes, users: int, surface_shape: Any, is_documented: bool
) -> link_layouts.Reading:
    """Choose how to read the axes. A reading that is unusual, or has a rival, gets a note."""
    link_layouts.check_not_cascaded(shapes)
    fitting = link_layouts.readings(shapes, users, surface_shape) if "G" in shapes else []
    if not (fitting := [x for x in fitting if x.sizes["S"] > 1]):
        found = ", ".join(f"{name} is {shape}" for name, shape in shapes.items())
        raise InputError(
            f"{found}, but with {users} users, G, q and d must be S×M×N, S×{users}×N and "
            f"S×{users}×M for S samples, with their axes in any order"
        )

    fitting.sort(key=lambda reading: reading.sizes["S"] < _MIN_SAMPLES)

    def has_few(reading: link_layouts.Reading) -> bool:
        return reading.sizes["S"] < _FEW_SAMPLES

    usual = [x for x in fitting if x.is_usual and all("S" in axes for axes in x.letters.values())]
    if is_documented and usual:
        return usual[0]
    taken, *rivals = sorted(usual, key=has_few) or fitting
    rivals = [x for x in rivals if x.reordered <= taken.reordered]
    if usual and has_few(taken):
        rivals += [x for x in fitting if not has_few(x)]
    if rivals or not usual:
        note(link_layouts.how_it_was_read(taken, next(iter(rivals), None), "samples"))
    elif taken.sizes["N"] == 1 and len(shapes["G"]) == 2 and surface_shape is None:
        note(
            f"the surface was taken to have one element, with {taken.in_words('samples')}; for "
            "one case of known channels, use known_channels, or a file with no pilot variables"
        )
    return taken


def _fitted_bs_ris(G: Tensor) -> dict[str, Any]:
    """Fit R_bs, R_ris and any line of sight to samples of G `[S, M, N]` at unit gain."""
    mean = G.mean(0)
    R_bs, R_ris = _kronecker_fit(G - mean)
    if not _is_significant(mean.flatten(), len(G), R_bs.concentration + R_ris.concentration):
        R_bs, R_ris = _kronecker_fit(G)
        return {"R_bs": R_bs, "R_ris": R_ris}
    los_share = abs2(mean).mean()
    los = {"los_bs_ris": mean / los_share.sqrt(), "rician_bs_ris": _rician_factor(los_share)}
    return {"R_bs": R_bs, "R_ris": R_ris} | los


def _kronecker_fit(G: Tensor) -> tuple[Correlation, Correlation]:
    """Return R_bs ∝ Σ G Gᴴ and R_ris ∝ Σ GᴴG, each with a mean diagonal of 1."""
    columns, rows = G.mT.flatten(0, 1), G.flatten(0, 1)
    return _unit_correlation(columns.T @ columns.conj()), _unit_correlation(rows.mH @ rows)


def _fitted_users(samples: Tensor, name: str, link: str) -> dict[str, Any]:
    """Fit each user's correlation and any line of sight to samples `[S, K, n]` at unit gain.

    `name` is the correlation's name, and `link` is one of Link.
    """
    by_user = samples.transpose(0, 1)
    mean = by_user.mean(1)
    centred = by_user - mean[:, None]
    concentration = _unit_correlation(centred.mT @ centred.conj()).concentration
    mean = mean * _is_significant(mean, len(samples), concentration)[:, None]
    centred = by_user - mean[:, None]
    fitted: dict[str, Any] = {name: _unit_correlation(centred.mT @ centred.conj())}
    if mean.any():
        los_share = abs2(mean).mean(-1)
        fitted[f"los_{link}"] = mean * reciprocal_or_zero(los_share.sqrt())[:, None]
        fitted[f"rician_{link}"] = _rician_factor(los_share)
    return fitted


def _is_significant(mean: Tensor, count: int, concentration: Tensor) -> Tensor:
    """Test whether the mean `[..., n]` of `count` samples at unit gain differs from zero.

    With no line of sight, (S − 1) ‖mean‖² over the samples' total variance is a weighted χ²
    variable of mean 1. The threshold is a tail bound for a χ² variable with the same effective
    number of dimensions, n / exp(concentration).
    """
    ratio = _SIGNIFICANCE * concentration.exp() / mean.shape[-1]
    los_share = abs2(mean).mean(-1)
    return (count - 1) * los_share > (1 - los_share).clamp_min(0) * (1 + (2 * ratio).sqrt() + ratio)


def _rician_factor(los_share: Tensor) -> Tensor:
    """Return κ = s/(1 − s) for the share s of a link's power that is in its line of sight."""
    scattered = 1 - los_share
    return torch.where(scattered > 1e-12, los_share / scattered, torch.inf)


def _unit_correlation(sums: Tensor) -> Correlation:
    """Return the Hermitian part of `sums`, scaled to a mean diagonal of 1."""
    return Correlation(Correlation((sums + sums.mH) / 2).unit)
