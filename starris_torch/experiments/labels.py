"""A config's keys and values in words with units, for the axes and legends of a figure."""

import math
from typing import Any

_UNITS = {
    "dbm_per_hz": "dBm/Hz",
    "dbm": "dBm",
    "dbi": "dBi",
    "db": "dB",
    "ghz": "GHz",
    "hz": "Hz",
    "m2": "m²",
    "m": "m",
    "w": "W",
    "deg": "degrees",
    "wavelengths": "wavelengths",
}
_SECTIONS = {"bs": "BS", "surface": "surface", "users": "user", "direct": "direct link"}
_SECTIONS |= {"bs_ris": "BS–surface", "ris_user": "surface–user"}
# The words for the last part of a key, or for a whole key, where its own spelling would not do.
_WORDS = {
    "surface.elements": "number of elements N",
    "surface.rows": "rows of elements",
    "surface.columns": "columns of elements",
    "surface.spacing_wavelengths": "element spacing",
    "surface.element_area_m2": "element area",
    "bs.antennas": "number of antennas M",
    "bs.rows": "rows of antennas",
    "bs.spacing_wavelengths": "antenna spacing",
    "users.transmit": "users on the transmit side",
    "users.reflect": "users on the reflect side",
    "link.direct": "direct links",
    "link.carrier_ghz": "carrier frequency",
    "link.downlink_power_dbm": "BS transmit power",
    "link.uplink_power_dbm": "user transmit power",
    "cases.los_probability": "line-of-sight probability",
    "design.sinr": "rate",
    "design.min_se": "SE floor",
    "design.subject_to": "constraint",
    "snr_db": "transmit SNR ρ/σ²",
    "rician_db": "Rician factor",
    "rician_offset_db": "Rician factor offset",
    "spread_deg": "angular spread",
    "gain_dbi": "antenna gain",
    "exponent": "path-loss exponent",
    "coefficient": "correlation coefficient",
    "optimize_power": "power optimisation",
    "perfect_csi": "perfect CSI",
    "coupled": "coupled phases",
}
_OTHER_UNITS = {"design.min_se": "bit/s/Hz"}
_OTHER_UNITS |= dict.fromkeys(("link.pilot_length", "link.coherence_length"), "symbols")
_SYMBOLS = {"surface.elements": "N", "bs.antennas": "M"}
# Values that say enough by themselves.
_VALUES: dict[str, dict[str, str]] = {
    "design.protocol": {"es": "ES", "ms": "MS", "ts": "TS", "reflect": "reflect-only"},
    "design.precoder": {"mr": "MR", "zf": "ZF", "rzf": "RZF", "mmse": "MMSE"},
    "design.sinr": {"paper": "paper's form", "exact": "exact bound", "sampled": "sampled bound"}
    | {"ergodic": "ergodic rate"},
    "design.objective": {"sum": "sum SE", "min": "max-min", "proportional": "proportional fairness"}
    | {"power": "least power"},
    "design.phase_bits": {"none": "continuous phases"},
    "design.element": {"none": "ideal elements"},
    "design.uplink": {"true": "uplink", "false": "downlink"},
    "design.optimize_power": {"true": "optimised power", "false": "fixed power"},
    "design.coupled": {"true": "coupled phases", "false": "independent phases"},
    "design.perfect_csi": {"true": "perfect CSI", "false": "estimated CSI"},
}


def axis_label(key: str) -> str:
    """Return a key in words, with its unit: `link.carrier_ghz` gives "carrier frequency (GHz)"."""
    words, unit = _words_and_unit(key)
    return f"{words} ({unit})" if unit else words


def value_label(key: str, value: Any, with_name: bool = True) -> str:
    """Return a value for a legend, as "N = 64" or "ES". An axis has the key's name already."""
    text = str(value).strip().lower()
    if known := _VALUES.get(key, {}).get(text):
        return known
    if key == "design.element" and isinstance(value, str) and "=" in value:
        pairs = (part.strip().partition("=") for part in value.split(","))
        return ", ".join(value_label(name, each) if each else name for name, _, each in pairs)
    if isinstance(value, bool):
        text = "on" if value else "off"
    elif (number := as_number(value)) is not None:
        text = f"{number:.10g}"
    elif isinstance(value, str):
        text = value if "." in value else value.replace("_", " ")
    if not with_name or (isinstance(value, str) and key in _VALUES):
        return text
    words, unit = _words_and_unit(key)
    if isinstance(value, bool | None) or (isinstance(value, str) and as_number(value) is None):
        return f"{words}: {text}"
    return f"{_SYMBOLS.get(key, words)} = {text} {unit}".strip()


def as_number(value: Any) -> float | None:
    """Return a finite number for a value that is one, also as text; else None."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return None if isinstance(value, bool) or not math.isfinite(number) else number


def _words_and_unit(key: str) -> tuple[str, str]:
    section, _, leaf = key.rpartition(".")
    ending = next((end for end in _UNITS if leaf.endswith(f"_{end}")), "")
    words = _WORDS.get(leaf) or leaf.removesuffix(f"_{ending}").replace("_", " ")
    words = _WORDS.get(key) or f"{_SECTIONS.get(section, '')} {words}".strip()
    return words, _UNITS.get(ending) or _OTHER_UNITS.get(key, "")
