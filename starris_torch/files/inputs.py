"""`load` and `sample`: statistics from whatever names them, a config or a file."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from starris_torch.channel import plausibility, scenarios
from starris_torch.channel.scaling import best_snr, from_decibels, watts
from starris_torch.channel.statistics import StatisticalCSI, with_variables
from starris_torch.errors import InputError, error_prefix, note
from starris_torch.files import arrays
from starris_torch.files.config import SUFFIXES, read_config, stated_values
from starris_torch.files.config_keys import flattened, shapes_the_scenario
from starris_torch.files.statistics import read_statistics
from starris_torch.settings import Config, PhysicalConfig
from starris_torch.tensors import generator

_LINK_KEYS = ("link.snr_db", "link.direct", "link.pilot_power_dbm")


def load(source: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> StatisticalCSI:
    """The cases of a .npz or .mat file, or the nominal case of a packaged or .yaml config.

    `changes` sets config keys. A statistics file takes only `link.snr_db`,
    `link.pilot_power_dbm` and `link.direct`.

    >>> st.load("paper", {"link.snr_db": 70, "bs.antennas": 16}).num_antennas
    16
    """
    if is_statistics_file(source):
        with error_prefix(source):
            csi = read_statistics(Path(source))
        plausibility.note_hopeless_link(
            best_snr(csi), "check that gains are linear and powers in watts"
        )
        return with_link_changes(csi, changes) if changes else csi
    config = read_config(source, changes)
    with error_prefix(source):
        csi = scenarios.nominal_case(config)
    _note_doubts(csi, config, source, flattened(changes or {}))
    return csi


def sample(
    config: str | PathLike[str],
    count: int,
    changes: Mapping[str, Any] | None = None,
    seed: int | None = None,
) -> StatisticalCSI:
    """`count` random cases from a config's `cases`, with its numbers of users on each side.

    Without `seed`, the config's own is used, so two calls give the same cases. Give a training
    set and a test set different seeds.

    >>> st.sample("paper", 100, seed=1).gain_direct.shape
    torch.Size([100, 4])
    """
    settings = read_config(config, changes)
    random = generator(settings.seed if seed is None else seed)
    with error_prefix(config):
        cases = scenarios.random_cases(settings, count, scenarios.nominal_users(settings), random)
    _note_doubts(cases, settings, config, flattened(changes or {}))
    return cases


def _note_doubts(
    csi: StatisticalCSI, config: Config, source: str | PathLike[str], changes: Mapping[str, Any]
) -> None:
    plausibility.note_bandwidth(config.link.bandwidth_hz)
    if isinstance(config, PhysicalConfig) and config.users.positions_m:
        for key in changes.keys() & {"users.transmit", "users.reflect", "cases.regions_m"}:
            note(f"{key} has no effect while users.positions_m places the users")
    # Whoever sets a low SNR, and leaves the wavelength alone, means it.
    stated = stated_values(source) | dict(changes)
    if "link.wavelength_m" in stated or not {"link.snr_db", "cases.snr_db"} & stated.keys():
        plausibility.note_hopeless_link(best_snr(csi), scenarios.remedy_for_weak_links(config))


def is_statistics_file(source: str | PathLike[str]) -> bool:
    suffix = Path(source).suffix.lower()
    if suffix and suffix not in arrays.SUFFIXES + SUFFIXES:
        raise InputError(f"{source}: unknown kind of file; give a .yaml, .npz or .mat file")
    return suffix in arrays.SUFFIXES


def with_link_changes(csi: StatisticalCSI, changes: Mapping[str, Any]) -> StatisticalCSI:
    keys = flattened(changes)
    for key in keys:
        if key not in _LINK_KEYS and shapes_the_scenario(key):
            raise InputError(
                f"{key} does not apply to a statistics file; of the scenario's keys, "
                f"only {', '.join(_LINK_KEYS)} do"
            )
    link, updates = read_config("paper", changes).link.model_dump(), {}
    if "link.snr_db" in keys:
        updates["downlink_power_w"] = csi.noise_power_w * from_decibels(link["snr_db"])
    if "link.pilot_power_dbm" in keys:
        updates["pilot_power_w"] = watts(link["pilot_power_dbm"])
    if not link["direct"]:
        updates["gain_direct"] = 0 * csi.gain_direct
    updated = {name: new + 0 * getattr(csi, name) for name, new in updates.items()}
    return with_variables(csi, updated) if updated else csi
