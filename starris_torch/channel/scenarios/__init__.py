"""From a config to statistics: its nominal case, and random ones."""

import torch

from starris_torch.channel.scenarios import paper, physical, placement
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import check_count
from starris_torch.settings import Config, PaperConfig, PhysicalConfig


def nominal_case(config: Config) -> StatisticalCSI:
    if isinstance(config, PaperConfig):
        return paper.nominal_case(config)
    return physical.nominal_case(config)


def random_cases(
    config: Config, count: int, users: tuple[int, int], generator: torch.Generator
) -> StatisticalCSI:
    """`count` cases from `config.cases`, with (transmit, reflect) users."""
    check_count("count", count, 1)
    if isinstance(config, PaperConfig):
        return paper.random_cases(config, count, users, generator)
    return physical.random_cases(config, count, users, generator)


def nominal_users(config: Config) -> tuple[int, int]:
    if isinstance(config, PhysicalConfig) and config.users.positions_m:
        side = placement.placed_by_hand(config).side
        return side.count("t"), side.count("r")
    return config.users.transmit, config.users.reflect


def user_patterns(config: Config) -> list[tuple[int, int]]:
    """Every (transmit, reflect) count that training draws from."""
    # Weights and positions name particular users, so their numbers cannot vary.
    if config.design.weights or (isinstance(config, PhysicalConfig) and config.users.positions_m):
        return [nominal_users(config)]
    least, most = config.cases.users_per_side
    counts = range(least, most + 1)
    return [(transmit, reflect) for transmit in counts for reflect in counts if transmit + reflect]


def remedy_for_weak_links(config: Config) -> str:
    if isinstance(config, PaperConfig):
        return (
            "here link.snr_db is the sent power over the noise, and every gain grows with the "
            "square of link.wavelength_m; for physical units, start from `base: street`"
        )
    return "check link.downlink_power_dbm, link.bandwidth_hz and the distances"
