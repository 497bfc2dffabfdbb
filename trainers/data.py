"""Training cases. A batch is a function of (seed, rank, step), so a resumed run sees the same."""

from collections.abc import Iterator
from typing import Protocol

import torch

from starris_torch.channel import scenarios
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, note
from starris_torch.settings import Config, PhysicalConfig
from starris_torch.tensors import generator

_TRAINING, _VALIDATION, _TEST, _CALIBRATION, _SPLIT = range(1, 6)
_CALIBRATION_CASES = 768
_LEAST_FILE_CASES = 3


class Cases(Protocol):
    """Held-out cases come in groups, one for each pattern of users."""

    def batch(self, rank: int, step: int) -> StatisticalCSI: ...
    def extremes(self) -> list[StatisticalCSI]:
        """Small batches of the most different shapes that training will bring."""

    def calibration(self) -> Iterator[StatisticalCSI]: ...
    def validation(self) -> list[StatisticalCSI]: ...
    def test(self) -> list[StatisticalCSI]: ...


class ScenarioCases:
    """Fresh draws. A batch has one pattern of users and one size: padding would change them."""

    def __init__(self, config: Config) -> None:
        self.config, self.patterns = config, scenarios.user_patterns(config)

    def batch(self, rank: int, step: int) -> StatisticalCSI:
        random = generator(self.config.seed, _TRAINING, rank, step)
        users = self.patterns[int(torch.randint(len(self.patterns), (), generator=random))]
        return self._drawn(self.config.training.batch_size, users, random)

    def extremes(self) -> list[StatisticalCSI]:
        random = generator(self.config.seed, _CALIBRATION)
        return [self._drawn(2, users, random) for users in (self.patterns[0], self.patterns[-1])]

    def calibration(self) -> Iterator[StatisticalCSI]:
        return self._groups(max(_CALIBRATION_CASES, len(self.patterns)), _CALIBRATION)

    def validation(self) -> list[StatisticalCSI]:
        return list(self._groups(self.config.training.validation_cases, _VALIDATION))

    def test(self) -> list[StatisticalCSI]:
        return list(self._groups(self.config.training.test_cases, _TEST))

    def _groups(self, count: int, stream: int) -> Iterator[StatisticalCSI]:
        random = generator(self.config.seed, stream)
        order = torch.randperm(len(self.patterns), generator=random).tolist()
        for place, index in enumerate(order[:count]):
            size = len(range(place, count, len(order)))
            yield self._drawn(size, self.patterns[index], random)

    def _drawn(self, count: int, users: tuple[int, int], random: torch.Generator) -> StatisticalCSI:
        return scenarios.random_cases(_with_drawn_sizes(self.config, random), count, users, random)


def _with_drawn_sizes(config: Config, random: torch.Generator) -> Config:
    if not isinstance(config, PhysicalConfig):
        return config

    def log_uniform(low: float, high: float) -> float:
        return low * (high / low) ** float(torch.rand((), generator=random))

    bs, surface, cases = config.bs, config.surface, config.cases
    if cases.antennas:
        columns = max(1, round(log_uniform(*cases.antennas) / bs.rows))
        bs = bs.model_copy(update={"antennas": bs.rows * columns})
    if cases.elements:
        elements, aspect = log_uniform(*cases.elements), log_uniform(1 / 3, 3)
        rows = 2 * max(1, round((elements * aspect) ** 0.5 / 2))
        surface = surface.model_copy(
            update={"rows": rows, "columns": 2 * max(1, round(elements / rows / 2))}
        )
    return config.model_copy(update={"bs": bs, "surface": surface})


class FileCases:
    """A file's cases, split at random once into training, validation and test.

    `test_room` is how many are set aside for the test; a resumed run must keep it. Zero is how
    format version 1 split a file: all of the held-out fraction is set aside, used or not.
    """

    def __init__(self, config: Config, csi: StatisticalCSI, test_room: int | None = None) -> None:
        if csi.num_cases < _LEAST_FILE_CASES:
            raise InputError(
                f"training needs a batch of at least {_LEAST_FILE_CASES} cases, "
                f"but the file has {csi.num_cases}; `starris sample` writes such a file"
            )
        self.config, self.csi = config, csi
        training = config.training
        order = torch.randperm(csi.num_cases, generator=generator(config.seed, _SPLIT))
        half = round(csi.num_cases * training.held_out_fraction / 2)
        half = min(max(1, half), (csi.num_cases - 1) // 2)
        self.test_room = min(half, training.test_cases) if test_room is None else test_room
        for_validation, for_test, rest = order[:half], order[half : 2 * half], order[2 * half :]
        self.validation_indices = for_validation[: training.validation_cases]
        self.test_indices = for_test[: min(self.test_room or half, training.test_cases)]
        spare = (for_validation[training.validation_cases :], for_test[self.test_room :])
        self.training_indices = torch.cat((rest, *spare)) if self.test_room else rest
        if len(self.test_indices) < min(half, training.test_cases):
            note(
                f"training.test_cases is {training.test_cases}, but the run has trained on all "
                f"but {self.test_room} of those cases, and is tested on these"
            )

    def extremes(self) -> list[StatisticalCSI]:
        return [self.csi[self.training_indices[:2]]]

    def batch(self, rank: int, step: int) -> StatisticalCSI:
        random = generator(self.config.seed, _TRAINING, rank, step)
        shape = (self.config.training.batch_size,)
        return self.csi[
            self.training_indices[
                torch.randint(len(self.training_indices), shape, generator=random)
            ]
        ]

    def calibration(self) -> Iterator[StatisticalCSI]:
        return (self.csi[part] for part in self.training_indices.split(64))

    def validation(self) -> list[StatisticalCSI]:
        return [self.csi[self.validation_indices]]

    def test(self) -> list[StatisticalCSI]:
        return [self.csi[self.test_indices]]
