"""Training cases. A batch is a function of (seed, rank, step), so a resumed run sees the same."""

from collections.abc import Iterator
from typing import Protocol

import torch

from starris_torch.channel import scenario
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError
from starris_torch.settings import Config
from starris_torch.tensors import generator

_TRAINING, _VALIDATION, _TEST, _CALIBRATION, _SPLIT = range(1, 6)
_CALIBRATION_CASES = 768
_LEAST_FILE_CASES = 3


class Cases(Protocol):
    """Held-out cases come in groups, one for each pattern of users."""

    def batch(self, rank: int, step: int) -> StatisticalCSI: ...
    def calibration(self) -> Iterator[StatisticalCSI]: ...
    def validation(self) -> list[StatisticalCSI]: ...
    def test(self) -> list[StatisticalCSI]: ...


class ScenarioCases:
    """Fresh draws. A batch has one pattern of users, since padding would change K."""

    def __init__(self, config: Config) -> None:
        self.config = config
        # Weights name particular users, so their numbers cannot vary.
        nominal = (config.users.transmit, config.users.reflect)
        self.patterns = [nominal] if config.design.weights else scenario.user_patterns(config)

    def batch(self, rank: int, step: int) -> StatisticalCSI:
        random = generator(self.config.seed, _TRAINING, rank, step)
        users = self.patterns[int(torch.randint(len(self.patterns), (), generator=random))]
        return scenario.random_cases(self.config, self.config.training.batch_size, users, random)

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
            yield scenario.random_cases(self.config, size, self.patterns[index], random)


class FileCases:
    """A file's cases, split at random once into training, validation and test."""

    def __init__(self, config: Config, csi: StatisticalCSI) -> None:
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
        self.validation_indices = order[:half][: training.validation_cases]
        self.test_indices = order[half : 2 * half][: training.test_cases]
        self.training_indices = order[2 * half :]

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
