"""A config's dotted keys: which there are, and what to say of one that is not."""

import difflib
import math
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError

from starris_torch import limits
from starris_torch.errors import InputError, suggestion
from starris_torch.settings import PaperConfig, PhysicalConfig
from starris_torch.settings.values import Count

Tree = dict[str, Any]
MODELS: dict[str, type[PaperConfig | PhysicalConfig]] = {
    "paper": PaperConfig,
    "physical": PhysicalConfig,
}
# Stands for the surface.rows and surface.columns of the squarest grid.
_ELEMENTS = "surface.elements"
# What says the same thing in the other kind of scenario.
_COUNTERPARTS = {
    "link.snr_db": "link.downlink_power_dbm",
    "link.wavelength_m": "link.carrier_ghz",
    "link.direct_loss_db": "direct.blockage_db",
    "link.path_loss_exponent": "direct.exponent, with direct.path_loss: power_law",
    "users.line_length_m": "users.positions_m",
    "users.surface_spread_deg": "onward.spread_deg",
    "users.bs_spread_deg": "direct.spread_deg",
    "surface.height_m": "the third coordinate of surface.position_m",
    "cases.snr_db": "cases.power_offset_db",
    "cases.x_m": "cases.regions_m",
}
_UNITS = ("db", "dbm", "w", "m", "hz", "khz", "mhz", "ghz", "deg", "rad", "wavelengths", "m2")
_SYNONYMS = {"frequency": "carrier", "freq": "carrier", "fc": "carrier"}


def _keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from _keys(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name


KEYS_OF = {scenario: tuple(_keys(model)) for scenario, model in MODELS.items()}
KEYS = tuple(dict.fromkeys(key for keys in KEYS_OF.values() for key in keys))
_SECTIONS = {key.partition(".")[0] for key in KEYS if "." in key}


def shapes_the_scenario(key: str) -> bool:
    """Whether a statistics file takes the place of this key."""
    return key.partition(".")[0] not in ("design", "network", "training", "seed")


def flattened(tree: Mapping[Any, Any], prefix: str = "") -> Tree:
    """Values by dotted key, whether the tree nests its keys or dots them."""
    flat: Tree = {}
    for name, value in tree.items():
        key = f"{prefix}{name}".lower()
        if key in KEYS:
            found = {key: value}
        elif key == _ELEMENTS:
            found = _squarest_grid(value)
        elif key in _SECTIONS and (value is None or isinstance(value, Mapping)):
            found = flattened(value or {}, f"{key}.")
        elif key in _SECTIONS:
            inside = ", ".join(known for known in KEYS if known.startswith(f"{key}."))
            raise InputError(f"{key} is a section, not a value; its keys are {inside}")
        else:
            raise InputError(f"unknown key {key}; {_hint(key, isinstance(value, Mapping))}")
        for repeated in found.keys() & flat.keys():
            raise InputError(f"the key {repeated} is repeated; keep one of the two")
        flat |= found
    return flat


def nested(flat: Tree) -> Tree:
    tree: Tree = {}
    for key, value in flat.items():
        section, _, leaf = key.rpartition(".")
        (tree.setdefault(section, {}) if section else tree)[leaf] = value
    return tree


def check_belongs(key: str, scenario: str) -> None:
    if key in KEYS_OF[scenario]:
        return
    if scenario == "physical":
        instead = f"; use {_COUNTERPARTS[key]}" if key in _COUNTERPARTS else ""
        raise InputError(f"{key} belongs to the paper's scenario, not to a physical one{instead}")
    own = [paper for paper, physical in _COUNTERPARTS.items() if physical == key]
    instead = f", or in the paper's scenario use {own[0]}" if own and "users" not in key else ""
    raise InputError(
        f"{key} belongs to physical scenarios; start from the config street or indoor, as with "
        f"`base: street`{instead}"
    )


def _squarest_grid(value: Any) -> Tree:
    try:
        elements = TypeAdapter(Count).validate_python(value)
    except ValidationError:
        raise InputError(f"{_ELEMENTS} cannot be {value!r}: it should be a whole number") from None
    limits.check_system(1, elements, 1)
    rows = next(rows for rows in range(math.isqrt(elements), 0, -1) if elements % rows == 0)
    return {"surface.rows": rows, "surface.columns": elements // rows}


def _hint(key: str, is_section: bool) -> str:
    """A guess only where the name is misspelt or lacks its unit: never at another quantity."""
    if is_section:
        return suggestion(key, sorted(_SECTIONS))
    section, _, leaf = key.rpartition(".")
    same_leaf = [known for known in KEYS if known.endswith(f".{leaf}")]
    if same_leaf:
        return f"did you mean {' or '.join(same_leaf)}?"
    siblings = [known for known in (*KEYS, _ELEMENTS) if known.startswith(f"{section}.")]
    quantities = {_quantity(known): known for known in siblings or KEYS}
    close = difflib.get_close_matches(_quantity(key), quantities, n=1, cutoff=0.85)
    # "uplink_power" is one word away from "downlink_power", and no misspelling of it.
    if close and abs(len(close[0]) - len(_quantity(key))) <= 1:
        return f"did you mean {quantities[close[0]]}?"
    return f"choose from {', '.join(siblings or sorted(_SECTIONS))}"


def _quantity(key: str) -> str:
    words = key.rpartition(".")[2].split("_")
    return "_".join(_SYNONYMS.get(word, word) for word in words if word not in _UNITS)
