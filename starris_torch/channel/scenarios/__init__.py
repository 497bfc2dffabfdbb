"""Generates channel statistics from a config, for the paper's scenario or a physical one.

A case is one set of statistics, such as one drop of the users. The nominal case is the single one
that a config describes, and random cases are drawn from the ranges in its section `cases`. With
`link.known_channels`, each case is instead one coherence block that is drawn from those statistics.
"""

import torch

from starris_torch import limits
from starris_torch.channel import plausibility
from starris_torch.channel.draw_cases import one_draw_of_each
from starris_torch.channel.scenarios import paper, physical, placement
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import check_count
from starris_torch.settings import Config, PaperConfig, PhysicalConfig
from starris_torch.tensors import generator


def nominal_case(config: Config) -> StatisticalCSI:
    """Return the statistics of the config's nominal case, without a batch axis."""
    if isinstance(config, PaperConfig):
        csi = paper.nominal_case(config)
    else:
        csi = physical.nominal_case(config)
    return one_draw_of_each(csi, generator(config.seed, 2)) if config.link.known_channels else csi


def random_cases(
    config: Config, count: int, users: tuple[int, int], random: torch.Generator
) -> StatisticalCSI:
    """Draw a batch of `count` cases, each with `users` = (transmit, reflect) users."""
    check_count("count", count, 1)
    if config.link.known_channels:
        elements = config.surface.rows * config.surface.columns
        limits.check_array(f"{count:,} cases", count * elements * config.bs.antennas)
    if isinstance(config, PaperConfig):
        csi = paper.random_cases(config, count, users, random)
    else:
        csi = physical.random_cases(config, count, users, random)
    return one_draw_of_each(csi, random) if config.link.known_channels else csi


def nominal_user_counts(config: Config) -> tuple[int, int]:
    """Return the nominal case's numbers of users on the (transmit, reflect) sides."""
    if isinstance(config, PhysicalConfig) and config.users.positions_m:
        side = placement.given_users(config).side
        return side.count("t"), side.count("r")
    return config.users.transmit, config.users.reflect


def user_patterns(config: Config) -> list[tuple[int, int]]:
    """Return every pair of (transmit, reflect) user counts that a training batch may have."""
    if config.design.is_for_each_user or (
        isinstance(config, PhysicalConfig) and config.users.positions_m
    ):
        return [nominal_user_counts(config)]
    least, most = config.cases.users_per_side
    counts = range(least, most + 1)
    return [(transmit, reflect) for transmit in counts for reflect in counts if transmit + reflect]


def note_element_area(config: Config) -> None:
    """Give a note if the area does not fit the spacing. In the paper, it only scales the gains."""
    if isinstance(config, PhysicalConfig):
        area = physical.element_area_wavelengths2(config)
        spacing = config.surface.spacing_wavelengths
        plausibility.note_element_area("surface.element_area_m2", area, spacing**2)


def low_snr_advice(config: Config) -> str:
    """Return advice on the keys to check if every user's SNR is far below 0 dB."""
    if isinstance(config, PaperConfig):
        return (
            "here link.snr_db is the sent power over the noise, and every gain grows with the "
            "square of link.wavelength_m; for physical units, start from `base: street`"
        )
    return "check link.downlink_power_dbm, link.bandwidth_hz and the distances"
