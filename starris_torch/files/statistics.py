"""Statistics files, and `load`, which takes a config as well."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from starris_torch import limits
from starris_torch.channel import scenario
from starris_torch.channel.statistics import (
    GAINS,
    MATRIX_AXES,
    NUMBER_AXES,
    StatisticalCSI,
    checked_side,
    correlations,
)
from starris_torch.errors import InputError, blaming
from starris_torch.files import arrays, layout
from starris_torch.files.config import SUFFIXES, read_config, shapes_the_scenario
from starris_torch.tensors import generator

_REQUIRED = ("R_bs", "R_ris", "side", *NUMBER_AXES)
_OPTIONAL = ("R_ris_users", "R_bs_users", "surface_shape", "batch_size")
_LINK_KEYS = ("link.snr_db", "link.direct", "link.pilot_power_dbm")
_SIDE_WORDS = {"transmit": "t", "reflect": "r"}


def load(source: str | PathLike[str], changes: Mapping[str, Any] | None = None) -> StatisticalCSI:
    """The cases of a .npz or .mat file, or the nominal case of a packaged or .yaml config.

    `changes` sets config keys, as in `{"link.snr_db": 70}`. A statistics file takes only
    `link.snr_db`, `link.pilot_power_dbm` and `link.direct`.
    """
    if not is_statistics_file(source):
        config = read_config(source, changes)
        with blaming(source):
            return scenario.nominal_case(config)
    with blaming(source):
        csi = _read(Path(source))
    return _with_link_changes(csi, changes) if changes else csi


def sample(
    config: str | PathLike[str],
    count: int,
    changes: Mapping[str, Any] | None = None,
    seed: int | None = None,
) -> StatisticalCSI:
    """`count` random cases from a config's `cases`, with its numbers of users on each side."""
    settings = read_config(config, changes)
    users = (settings.users.transmit, settings.users.reflect)
    random = generator(settings.seed if seed is None else seed)
    with blaming(config):
        return scenario.random_cases(settings, count, users, random)


def save_statistics(path: str | PathLike[str], csi: StatisticalCSI) -> None:
    """Write a .npz or .mat statistics file."""
    content: dict[str, Any] = {name: getattr(csi, name).numpy() for name in NUMBER_AXES}
    for name, matrices in correlations(csi).items():
        content[name] = matrices.matrix.resolve_conj().numpy()
        limits.check_stored(name, content[name].shape)
    content["side"] = list(csi.side)
    if csi.surface_shape:
        content["surface_shape"] = csi.surface_shape
    if csi.batch_shape:
        content["batch_size"] = csi.num_cases
    arrays.write_arrays(Path(path), content)


def is_statistics_file(source: str | PathLike[str]) -> bool:
    suffix = Path(source).suffix.lower()
    if suffix and suffix not in arrays.SUFFIXES + SUFFIXES:
        raise InputError(f"{source}: unknown kind of file; give a .yaml, .npz or .mat file")
    return suffix in arrays.SUFFIXES


def _read(path: Path) -> StatisticalCSI:
    stored = arrays.read_arrays(path, _REQUIRED + _OPTIONAL)
    # MATLAB users write [] for an option that they do not use.
    stored = {name: array for name, array in stored.items() if array.size or name in _REQUIRED}
    missing = [name for name in _REQUIRED if name not in stored]
    if len(missing) == len(_REQUIRED):
        raise InputError(f"has none of {', '.join(missing[:4])}, ...; is it a statistics file?")
    if missing:
        raise InputError(f"a statistics file needs {', '.join(missing)}, which this one lacks")
    words = layout.text_of("side", stored["side"], "'ttrr'")
    side = checked_side("".join(_SIDE_WORDS.get(word, word) for word in words))
    choices = {
        name: layout.readings(name, stored[name], (len(side),) * axes)
        for name, axes in NUMBER_AXES.items()
    }
    for name, axes in MATRIX_AXES.items():
        if name in stored:
            size = choices[name.removesuffix("_users")][0].array.shape[-1] if axes == 3 else None
            shape = (len(side), size, size)[-axes:]
            choices[name] = layout.readings(name, stored[name], shape, hermitian=True)
    values = layout.settled(choices)
    if layout.is_batch_of_one(stored):
        values |= {name: np.atleast_2d(values[name]) for name in GAINS}
    return StatisticalCSI(**values, side=side, surface_shape=stored.get("surface_shape"))  # type: ignore[arg-type]


def _with_link_changes(csi: StatisticalCSI, changes: Mapping[str, Any]) -> StatisticalCSI:
    link = read_config("paper", changes).link
    keys = [key.lower() for key in changes]
    for key in keys:
        if key not in _LINK_KEYS and shapes_the_scenario(key):
            raise InputError(
                f"{key} does not apply to a statistics file; of the scenario's keys, "
                f"only {', '.join(_LINK_KEYS)} do"
            )
    updates = {}
    if "link.snr_db" in keys:
        updates["downlink_power_w"] = csi.noise_power_w * scenario.from_decibels(link.snr_db)
    if "link.pilot_power_dbm" in keys:
        updates["pilot_power_w"] = scenario.watts(link.pilot_power_dbm)
    if not link.direct:
        updates["gain_direct"] = 0 * csi.gain_direct
    updated = {name: new + 0 * getattr(csi, name) for name, new in updates.items()}
    return csi.replace(**updated) if updated else csi
