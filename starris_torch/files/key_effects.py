"""Refuses a change to a config that would have no effect, and names the key that has one.

A config file serves many commands, so it may hold any key. Only a call's own changes are checked.
"""

from collections.abc import Collection
from typing import Literal

from starris_torch.errors import InputError
from starris_torch.files.config_keys import NOMINAL_ONLY
from starris_torch.settings import Config, PaperConfig

# What a config is read for: its nominal case, a batch of its random cases, or a training run.
Use = Literal["nominal", "random", "training"]
_SIZES = {
    "cases.users_per_side": ("users.transmit", "users.reflect"),
    "cases.antennas": ("bs.antennas",),
    "cases.elements": ("surface.rows", "surface.columns"),
}
_IN_THE_NOMINAL_CASE = {ranges: key for key, ranges in NOMINAL_ONLY.items()} | {
    **dict.fromkeys(
        ("cases.x_m", "cases.transmit_y_m", "cases.reflect_y_m"), "users.line_length_m"
    ),
    "cases.power_offset_db": "link.downlink_power_dbm",
    "cases.pilot_offset_db": "link.pilot_power_dbm",
    "cases.blockage_offset_db": "direct.blockage_db",
}
_DOWNLINK_POWERS = ("link.snr_db", "cases.snr_db", "link.downlink_power_dbm")


def check_effect(config: Config, changed: Collection[str], use: Use) -> None:
    """Refuse a `changed` key that this use does not read, or that another key overrides."""
    reasons = _overridden(config, changed, use)
    for key in changed:
        if reason := _unread(key, use) or reasons.get(key):
            raise InputError(f"{key} has no effect {reason}")


def check_direction(changed: Collection[str], uplink: bool) -> None:
    """Refuse a `changed` transmit power that belongs to the other direction."""
    for key in changed:
        if uplink and key in _DOWNLINK_POWERS:
            own = "link.uplink_power_dbm" if key.endswith("dbm") else "link.pilot_power_dbm"
            raise InputError(f"{key} has no effect on the uplink, where the users send with {own}")
        if not uplink and key == "link.uplink_power_dbm":
            raise InputError(
                f"{key} has no effect on the downlink; ask for the uplink, or set "
                "link.downlink_power_dbm"
            )


def _unread(key: str, use: Use) -> str | None:
    if key.startswith("sweep."):
        return "outside `starris reproduce`"
    if use != "training" and key.startswith(("network.", "training.", *_SIZES)):
        return "outside training" + (f"; set {' and '.join(_SIZES[key])}" if key in _SIZES else "")
    # The regions also place the users of the nominal case.
    if use == "nominal" and key.startswith("cases.") and key != "cases.regions_m":
        instead = _IN_THE_NOMINAL_CASE.get(key)
        return "on the nominal case, only on random ones" + (f"; set {instead}" if instead else "")
    if use != "nominal" and key == "users.line_length_m":
        return "on random cases, which follow cases.x_m"
    return None


def _overridden(config: Config, changed: Collection[str], use: Use) -> dict[str, str]:
    """Return, for each key that another makes void, the words that name that other."""
    void: dict[str, tuple[str, ...]] = {}
    if use != "nominal":
        void |= {f"beside {r}": (key,) for key, r in NOMINAL_ONLY.items() if r in changed}
    if use == "training":
        sizes = {key: getattr(config.cases, key.removeprefix("cases."), None) for key in _SIZES}
        if config.has_fixed_users:
            del sizes["cases.users_per_side"]
        void |= {f"on training, which follows {k}": _SIZES[k] for k, v in sizes.items() if v}
    if isinstance(config, PaperConfig):
        for name, array in (("bs", config.bs), ("surface", config.surface)):
            if array.correlation != "exponential":
                void[f"unless {name}.correlation is exponential"] = (f"{name}.coefficient",)
        if config.users.surface_spread_deg is None:
            void["without users.surface_spread_deg"] = ("surface.height_m",)
        if config.bs.correlation != "finite_angles" and config.users.bs_spread_deg is None:
            void[f"while bs.correlation is {config.bs.correlation}"] = ("bs.spacing_wavelengths",)
    elif config.users.positions_m:
        users = (*_SIZES["cases.users_per_side"], "cases.users_per_side", "cases.regions_m")
        void["while users.positions_m places the users"] = users
    if not config.link.direct:
        losses = ("direct.", "link.direct_", "cases.direct_", "cases.blockage_", "users.bs_spread")
        void["while link.direct is false"] = tuple(k for k in changed if k.startswith(losses))
    if config.link.known_channels:
        # On the uplink, the pilot power is the default of each user's largest power.
        powers = ("link.pilot_power_dbm", "cases.pilot_power_dbm", "cases.pilot_offset_db")
        lengths = ("link.pilot_length", "link.coherence_length", "cases.shared_pilots_probability")
        pilots = lengths if config.design.uplink else lengths + powers
        void["under link.known_channels, which need no pilots"] = pilots
    return {key: reason for reason, keys in void.items() for key in keys}
