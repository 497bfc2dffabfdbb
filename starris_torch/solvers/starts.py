"""Starts that know the channel. Where the surface can form beams, random ones miss the best peak.

Each peak is, roughly, a choice of the users to whom the surface points a beam.
"""

import itertools

import torch
from torch import Tensor

from starris_torch.channel.beams import surface_beams
from starris_torch.channel.matrices import FactoredCorrelation
from starris_torch.channel.statistics import (
    StatisticalCSI,
    correlation,
    los_links,
    side_matrix,
)
from starris_torch.channel.subspace import fits_subspace, subspace_of
from starris_torch.surface import coefficients as cf
from starris_torch.tensors import generator

_FEED_DIRECTIONS = 2
_MOST_CHOICES = 80
# Random phases at this amplitude keep a start off the saddles of an unused side.
_DISORDER = 0.1


def forms_beams(csi: StatisticalCSI) -> bool:
    traced = isinstance(correlation(csi, "R_ris"), FactoredCorrelation)
    return (traced or bool({"feed", "users"} & {*los_links(csi)})) and fits_subspace(csi)


def beam_starts(csi: StatisticalCSI, seed: int, most: int) -> Tensor:
    """Planes `[S, cases, 2, 2, N]`, each a sum of beams to some of the users.

    S is at most `most`, unless giving each user alone its beam takes more.
    """
    beams, random = surface_beams(subspace_of(csi), _FEED_DIRECTIONS), generator(seed, 0, 3)
    choices = _choices(beams.shape[1], csi.num_users, random)[: max(most, csi.num_users + 1)]
    chosen = choices[:, None] == torch.arange(1, beams.shape[1] + 1)[:, None]
    weights = (chosen[:, None] * side_matrix(csi.side)[:, None]).flatten(2).to(beams)
    coefficients = torch.einsum("sub,cbn->scun", weights, beams.flatten(1, 2))
    return cf.from_complex(coefficients) + _DISORDER * _random_phasors(csi, random).to(beams.device)


def mirror_start(csi: StatisticalCSI, seed: int) -> Tensor:
    """Planes `[1, 1, 2, 2, N]` of nearly equal phases; exactly equal ones can be a saddle."""
    equal = cf.from_polar(1.0, torch.zeros(2, csi.num_elements, dtype=torch.float64))
    return (equal + _DISORDER * _random_phasors(csi, generator(seed, 0, 3)))[None, None]


def _random_phasors(csi: StatisticalCSI, random: torch.Generator) -> Tensor:
    turns = torch.rand(2, csi.num_elements, dtype=torch.float64, generator=random)
    return cf.from_polar(1.0, cf.TURN * turns)


def _choices(directions: int, users: int, random: torch.Generator) -> Tensor:
    """`[S, K]`: for each user, 0 for no beam, or the number of its direction of the feed.

    All users together come first, and then the fewest, in the strongest directions.
    """
    if (directions + 1) ** users - 1 <= _MOST_CHOICES:
        choices = torch.tensor(list(itertools.product(range(directions + 1), repeat=users))[1:])
    else:
        served = torch.randint(2, min(users, 6) + 1, (_MOST_CHOICES, 1), generator=random)
        rank = torch.rand(_MOST_CHOICES, users, generator=random).argsort(-1)
        weaker = torch.rand(_MOST_CHOICES, users, generator=random) < 0.3 * (directions > 1)
        alone = torch.eye(users, dtype=torch.long)
        known = (alone, directions * alone, alone.sum(0, keepdim=True))
        choices = torch.cat((*known, (rank < served) * (1 + weaker))).unique(dim=0)
    cost = (2 * (choices > 0) + choices).sum(-1) * (choices != 1).any(-1)
    return choices[cost.argsort(stable=True)]
