"""Converts the results of the ray tracers Sionna RT and DeepMIMO to the arguments of `Rays`.

Only attributes of their objects are read, so neither tracer has to be installed.
"""

import math
from typing import Any

import numpy as np

from starris_torch.channel.geometry import SPEED_OF_LIGHT
from starris_torch.errors import InputError, check_count, note


def read_sionna(paths: Any, rx: int, tx: int) -> dict[str, np.ndarray]:
    """Return the arguments of `Rays` for the link from transmitter `tx` to receiver `rx`.

    Each amplitude is multiplied by its carrier phase, exp(−j 2π · length/λ). The paths are sorted
    by strength, because Sionna's own order changes between calls.
    """
    real, imaginary = (_array(part) for part in _attribute(paths, "a", "Sionna RT's Paths"))
    if real.ndim != 5:
        raise InputError(f"paths.a has {real.ndim} axes, but Sionna RT's Paths give five")
    check_count("rx", rx, 0, real.shape[0] - 1)
    check_count("tx", tx, 0, real.shape[2] - 1)
    if real.shape[1] * real.shape[3] > 1:
        note(
            "the trace has several antennas at one end, and only the first was read; trace with "
            "one, and give the array as bs_positions or surface_positions"
        )

    def of_link(name: str, leading: int = 0) -> np.ndarray:
        values = _array(_attribute(paths, name, "Sionna RT's Paths"))
        synthetic = values.ndim - leading == 3
        return values[..., rx, tx, :] if synthetic else values[..., rx, 0, tx, 0, :]

    if not real.shape[-1]:
        return _strongest_first(*np.empty((6, 0)))
    valid = of_link("valid") > 0
    amplitude = (real + 1j * imaginary)[rx, 0, tx, 0][valid]
    # A line of sight has no interactions. Padding has none either, so `valid` must exclude it.
    is_los = of_link("interactions", leading=1).sum(0)[valid] == 0
    length_m = SPEED_OF_LIGHT * of_link("tau")[valid]
    if real.shape[1] * real.shape[3] == 1 and hasattr(paths, "sources"):
        # Delays in float32 are too coarse for the phase of a long path, so use its end points.
        ends = _array(paths.targets)[:, rx] - _array(paths.sources)[:, tx]
        length_m[is_los] = np.linalg.norm(ends)
    angles = [np.rad2deg(of_link(name)[valid]) for name in ("phi_t", "theta_t", "phi_r", "theta_r")]
    cycles = length_m / _wavelength_m(paths, amplitude[is_los], length_m[is_los])
    return _strongest_first(amplitude * np.exp(-2j * math.pi * cycles), is_los, *angles)


def _wavelength_m(paths: Any, los: np.ndarray, length_m: np.ndarray) -> float:
    """Return the carrier's wavelength, from the trace's frequency or else from a line of sight."""
    if hasattr(paths, "_frequency"):
        return SPEED_OF_LIGHT / float(_array(paths._frequency).flat[0])
    # A line of sight of length d has the modulus λ/4πd. Without one, no phase is needed.
    return float(4 * math.pi * length_m[0] * abs(los[0])) if los.any() else math.inf


def read_deepmimo(dataset: Any, user: int) -> dict[str, np.ndarray]:
    """Return the arguments of `Rays` for the link to one receiver, strongest path first."""
    names = ("power", "phase", "inter", "aod_az", "aod_el", "aoa_az", "aoa_el")
    tables = [_attribute(dataset, name, "a DeepMIMO Dataset") for name in names]
    if isinstance(tables[0], list) and np.ndim(tables[0][0]) > 1:
        raise InputError("the dataset holds several transmitters; pick one, as in dataset[0]")
    check_count("user", user, 0, len(tables[0]) - 1)
    columns = np.array([np.atleast_1d(_array(table[user])) for table in tables])
    gain_db, phase_deg, interactions, *angles = columns[:, ~np.isnan(columns[0])]
    amplitude = 10 ** (gain_db / 20) * np.exp(1j * np.deg2rad(phase_deg))
    return _strongest_first(amplitude, interactions == 0, *angles)


def _strongest_first(
    amplitude: np.ndarray, is_los: np.ndarray, *azimuths_and_zeniths_deg: np.ndarray
) -> dict[str, np.ndarray]:
    """Sort the paths by strength, and convert their zenith angles to elevations."""
    order = np.argsort(-abs(amplitude), kind="stable")
    out_azimuth, out_zenith, in_azimuth, in_zenith = (x[order] for x in azimuths_and_zeniths_deg)
    return {
        "amplitude": amplitude[order].astype(complex),
        "departure_azimuth_deg": out_azimuth,
        "departure_elevation_deg": 90 - out_zenith,
        "arrival_azimuth_deg": in_azimuth,
        "arrival_elevation_deg": 90 - in_zenith,
        "line_of_sight": is_los[order].astype(bool),
    }


def _attribute(source: Any, name: str, kind: str) -> Any:
    try:
        return getattr(source, name)
    except (AttributeError, KeyError):
        raise InputError(f"this {type(source).__name__} has no {name}; give {kind}") from None


def _array(values: Any) -> np.ndarray:
    return np.array(values.numpy() if hasattr(values, "numpy") else values, dtype=np.float64)
