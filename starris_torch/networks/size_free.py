"""SizeFreeNetwork: one set of weights for any sizes, with lines of sight or without."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from starris_torch.channel.statistics import (
    StatisticalCSI,
    as_batch,
    cases_of,
    membership,
    side_index,
)
from starris_torch.channel.window import stored_entries
from starris_torch.errors import InputError
from starris_torch.goal import Goal
from starris_torch.networks.directions import FEED_SIGHT, Directions, J, P, directions_of
from starris_torch.networks.hardening import hardness_at
from starris_torch.rate.choice import OWN, prepare
from starris_torch.rate.efficiency import efficiency_of
from starris_torch.surface import planes as pl
from starris_torch.surface.design import (
    Design,
    joined,
    nearest_design,
    planes_of,
    time_share_of,
)
from starris_torch.surface.shares import served_together, shares_from_logits
from starris_torch.tensors import chunks, moved, power, seeded

CANDIDATES = 4
_STATIC, _DYNAMIC = 2 * J + P + 17, 2 * J + 8
# Each of a user's directions gets a real and an imaginary gain, and a push; then the direct link.
_OUTPUTS = 3 * J + 1
_FLOOR = 1e-5
_SCORING_DRAWS = 64
# Every candidate learns this much from a case that it loses, so that none is left idle.
_LOSERS_SHARE = 0.25


@dataclass(frozen=True)
class SizeFreeSpec:
    width: int
    depth: int
    goal: Goal


def _log(values: Tensor) -> Tensor:
    return (values + _FLOOR).log() / 4


class _Exchange(nn.Module):
    """Updates the state of each (user, direction of the feed) from those that it competes with."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.own = nn.Linear(width, width)
        self.user = nn.Linear(3 * width, width, bias=False)
        self.direction = nn.Linear(2 * width, width, bias=False)
        self.update = nn.Linear(width, width)

    def forward(self, state: Tensor, side_mean: Tensor) -> Tensor:
        normed = self.norm(state)
        user = normed.mean(-2)
        everyone = user.amax(-2, keepdim=True).expand_as(user)
        by_user = self.user(torch.cat((user, side_mean @ user, everyone), -1))
        by_direction = self.direction(torch.cat((normed.mean(-3), normed.amax(-3)), -1))
        hidden = self.own(normed) + by_user[..., None, :] + by_direction[..., None, :, :]
        return state + self.update(silu(hidden))


class SizeFreeNetwork(nn.Module):
    """StatisticalCSI -> Design, as a weighted sum of beams that is projected onto the feasible set.

    The network chooses the weights, from invariants of the statistics. In each of `depth` rounds
    it then sees how much of each beam the projected design really holds, and corrects them. The
    rate has many peaks, so it makes four candidates, and gives the one that the rate scores best.
    """

    provenance: dict[str, Any] | None = None

    def __init__(self, spec: SizeFreeSpec, seed: int = 0) -> None:
        super().__init__()
        self.spec, width = spec, spec.width
        with seeded(seed):
            self.embed = nn.Linear(_STATIC, width)
            self.encode = nn.ModuleList(_Exchange(width) for _ in range(2))
            self.candidate = nn.Parameter(torch.randn(CANDIDATES, 1, 1, width))
            self.choose = nn.ModuleList(_Exchange(width) for _ in range(2))
            self.weigh = nn.Linear(width, J + 1)
            self.read = nn.ModuleList(nn.Linear(_DYNAMIC, width) for _ in range(spec.depth))
            self.think = nn.ModuleList(_Exchange(width) for _ in range(spec.depth))
            self.correct = nn.ModuleList(nn.Linear(width, _OUTPUTS) for _ in range(spec.depth))
            if spec.goal.optimize_power:
                self.power = nn.Linear(width, 1)

    @property
    def trained_for(self) -> Goal:
        return self.spec.goal

    def forward(self, csi: StatisticalCSI) -> Design:
        (design,) = self._ranked(csi, range(1))
        return design if csi.batch_shape else design[0]

    def second_opinions(self, csi: StatisticalCSI) -> list[Design]:
        return self._ranked(csi, range(1, CANDIDATES))

    def training_loss(
        self, csi: StatisticalCSI, loss: Callable[[StatisticalCSI, Design], Tensor], progress: float
    ) -> tuple[Tensor, Tensor]:
        """Each case teaches its best candidate and, early in training, one other a little."""
        candidates, each = self._candidates(csi, hardness_at(progress)), torch.arange(csi.num_cases)
        if self.spec.goal.form == OWN:
            with torch.no_grad():
                losses = torch.stack([loss(csi, candidates[c::CANDIDATES]) for c in range(CANDIDATES)])
        else:
            losses = -self._scores(csi, candidates.detach())
        # Relative losses, or cases with a high SE would drown the others.
        weight = 1 / losses.amin(0).abs().clamp_min(0.05 * losses.abs().mean() + 1e-12)
        best = loss(csi, candidates[CANDIDATES * each + losses.argmin(0).cpu()])
        total, share = (weight * best).mean(), _LOSERS_SHARE * (1 - 4 * progress)
        if share > 0:
            total = (
                total
                + share
                * (weight * loss(csi, candidates[CANDIDATES * each + each % CANDIDATES])).mean()
            )
        return total, best.mean()

    def _ranked(self, csi: StatisticalCSI, places: range) -> list[Design]:
        """For each of `places`, the candidate that scores in that place, case by case."""
        csi, pieces = as_batch(csi).detach().to(self.candidate.device, self.candidate.dtype), []
        entries = max(stored_entries(csi), csi.num_users * P * J * csi.num_elements)
        for part in chunks(csi.num_cases, entries, 2**21):
            cases = cases_of(csi, part)
            candidates = self._candidates(cases, 1.0)
            order = (
                self._scores(cases, candidates.detach())
                .argsort(dim=0, descending=True, stable=True)
                .cpu()
            )
            first = CANDIDATES * torch.arange(cases.num_cases)
            pieces.append([candidates[first + order[place]] for place in places])
        return [joined(column) for column in zip(*pieces, strict=True)]

    @torch.no_grad()
    def _scores(self, csi: StatisticalCSI, candidates: Design) -> Tensor:
        """The objective, `[candidates, cases]`."""
        goal = self.spec.goal
        if goal.form in (OWN, "paper"):
            goal = replace(goal, sinr="exact" if goal.form == OWN else None).resolved(csi)
        if goal.sinr == "sampled":
            goal = replace(goal, draws=_SCORING_DRAWS, draw_seed=0)

        def by_candidate(values: Tensor) -> Tensor:
            return values.unflatten(0, (-1, CANDIDATES)).transpose(0, 1)

        shares = None if candidates.power_share is None else by_candidate(candidates.power_share)
        rate, efficiency = prepare(goal.rate(), csi, goal.protocol, goal.uplink), efficiency_of(csi)
        se = efficiency.se(rate.sinr(by_candidate(planes_of(candidates)), shares))
        if (time_share := time_share_of(csi, candidates)) is not None:
            se = se * (time_share @ efficiency.member[0])
        return goal.criterion().value(se, efficiency.has_channel)

    def _candidates(self, csi: StatisticalCSI, hardness: float) -> Design:
        """A batch in which each case's candidates stand together."""
        goal, like = self.spec.goal, self.candidate
        if goal.weights and len(goal.weights) != csi.num_users:
            raise InputError(
                f"the network was trained for the weights of {len(goal.weights)} users, but side "
                f"has {csi.num_users}; train one for these statistics"
            )
        with torch.no_grad():
            seen = directions_of(csi, goal.uplink, like.dtype)
        member = moved(membership(csi.side), like.device, like.dtype)
        side_mean = member.T @ (member / member.sum(-1, keepdim=True).clamp_min(1))
        together = moved(served_together(csi.side, goal.protocol), like.device, like.dtype)
        sides, constraint = side_index(csi.side), goal.constraint()
        matched = seen.beams.conj_physical().mT

        def contents(coefficients: Tensor) -> Tensor:
            """How much of each beam is in designs `[cases, S, 2, N]`: `[cases, S, K, P, J]`."""
            own = coefficients[:, :, sides].transpose(1, 2)
            held = own @ matched * (1 / csi.num_elements)
            return held.transpose(1, 2).unflatten(-1, (P, J))

        def summed(weights: Tensor) -> Tensor:
            by_user = weights.flatten(-2).transpose(1, 2) @ seen.beams
            return torch.einsum("uk,cksn->csun", member.to(by_user.dtype), by_user)

        state = self.embed(self._static(csi, seen, member))[:, None]
        for exchange in self.encode:
            state = exchange(state, side_mean)
        state = state + self.candidate
        for exchange in self.choose:
            state = exchange(state, side_mean)
        logits, with_direct = self.weigh(state).split((J, 1), -1)
        logits = logits + _log(seen.potential)[:, None]
        moduli = (logits.flatten(2).log_softmax(-1) / 2).exp().view_as(logits)
        phases = _phase(contents(seen.reference[:, None]), 1e-4) + _to_sight(seen, 4 * with_direct)
        mixture = summed(moduli * _phase(phases, 1e-2)) + 1e-3 * seen.reference[:, None]

        for read, think, correct in zip(self.read, self.think, self.correct, strict=True):
            held = contents(pl.as_complex(constraint.relaxed.project(pl.from_complex(mixture))))
            state = think(state + read(_dynamic(seen, held, together)), side_mean)
            real, imaginary, push, with_direct = (0.2 * correct(state)).split((J, J, J, 1), -1)
            change = torch.complex(real, imaginary) * held + 0.2 * push * _phase(held, 0.03)
            mixture = mixture + summed(change + _to_sight(seen, 0.2 * with_direct))

        shares = None
        if goal.optimize_power:
            logits = self.power(state.mean(-2)).flatten(0, 1)[..., 0]
            shares = shares_from_logits(logits, csi.side, goal.protocol, goal.uplink)
        planes = pl.from_complex(mixture.flatten(0, 1))
        return nearest_design(planes, constraint, hardness, power_share=shares, **goal.labels())

    def _static(self, csi: StatisticalCSI, seen: Directions, member: Tensor) -> Tensor:
        """`[cases, K, P, _STATIC]`."""
        users, overlap = csi.num_users, seen.overlap
        weights = seen.direct.new_tensor(self.spec.goal.weights or [1.0] * users)
        between = overlap[:, 2:, 2:] * (1 - torch.eye(users, device=overlap.device))
        by_user = torch.broadcast_tensors(
            _log(seen.direct),
            _log(seen.direct_sight),
            _log(seen.potential.sum((-2, -1))),
            _log(seen.noise.clamp_max(1e3)),
            _log(seen.pilot_noise.clamp_max(1e3)),
            overlap[:, 0, 0, None],
            overlap[:, 0, 1, None],
            overlap[:, 1, 1, None],
            overlap[:, 0, 2:],
            overlap[:, 1, 2:],
            overlap.diagonal(dim1=1, dim2=2)[:, 2:],
            _log((between * seen.direct[:, None]).sum(-1)),
            (member.sum(-1) @ member).log() / 2,
            (seen.same_pilot.sum(-1) > 1).to(weights.dtype),
            weights / weights.mean() - 1,
            weights.new_tensor(math.log(users) / 2),
            weights.new_tensor(min(math.log(csi.num_elements / 256), 1.5) / 2),
        )
        of_total = seen.potential / seen.potential.sum((-2, -1), keepdim=True).clamp_min(1e-30)
        parts = (
            _log(seen.potential),
            of_total.sqrt(),
            torch.eye(P, dtype=weights.dtype, device=weights.device),
            torch.stack(by_user, -1)[:, :, None],
        )
        return torch.cat([part.expand(csi.num_cases, users, P, -1) for part in parts], -1)


def _phase(values: Tensor, softness: float) -> Tensor:
    return values * (power(values) + softness**2).rsqrt()


def _to_sight(seen: Directions, amounts: Tensor) -> Tensor:
    """Weights that turn each user's line of sight towards its direct one."""
    return nn.functional.pad(amounts * seen.towards_direct[:, None, :, :, None], (0, J - 1))


def _dynamic(seen: Directions, held: Tensor, together: Tensor) -> Tensor:
    """`[cases, S, K, P, _DYNAMIC]`: what a design holds, and a rough SINR that follows from it."""
    fraction = power(held)
    brought = fraction * seen.potential[:, None]
    by_sight, by_scatter = (
        x.sum((-2, -1)) for x in brought.split((FEED_SIGHT, P - FEED_SIGHT), -2)
    )
    direct = seen.direct[:, None].expand_as(by_sight)
    parts = torch.cat((torch.stack((by_sight, by_scatter), -1), torch.diag_embed(direct)), -1)
    total, T = parts.sum(-1), parts @ seen.overlap[:, None] @ parts.mT * together
    own = T.diagonal(dim1=-2, dim2=-1)
    noise = seen.noise[:, None] * (total @ together)
    squared = total.square() + 1e-12
    by_user = (
        by_sight,
        by_scatter,
        total,
        (T.sum(-1) - own) / squared,
        noise / squared,
        own / squared,
    )
    aligned = held[..., 0] * seen.towards_direct.conj()[:, None]
    return torch.cat(
        (
            2 * (fraction + 1e-6).sqrt(),
            ((brought + 1e-12) / (total[..., None, None] + 1e-6)).sqrt(),
            2 * torch.view_as_real(aligned),
            _log(torch.stack(by_user, -1).clamp(0, 1e3))[..., None, :].expand(-1, -1, -1, P, -1),
        ),
        -1,
    )
