"""SizeFreeNetwork: one set of weights for any sizes, with lines of sight or without."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from starris_torch.channel.statistics import StatisticalCSI, as_batch, cases_of, side_matrix
from starris_torch.channel.subspace import stored_entries
from starris_torch.errors import InputError
from starris_torch.goal import Goal
from starris_torch.networks import invariants
from starris_torch.networks.directions import Directions, J, P, directions_of
from starris_torch.networks.hardening import hardness_at
from starris_torch.rate.choice import OWN, prepare
from starris_torch.rate.efficiency import efficiency_of
from starris_torch.surface import coefficients as cf
from starris_torch.surface.design import Design, joined, nearest_design, re_im_of, time_share_of
from starris_torch.surface.shares import served_together, shares_from_logits
from starris_torch.tensors import abs2, chunks, seeded, to_device

# Candidates of one pass, and with those that only refinement starts from.
_CANDIDATES, _WITH_SECOND_OPINIONS = 2, 4
_SCORING_DRAWS = 64
# How much a candidate learns from a case that it loses.
_LOSERS_SHARE = 0.3


@dataclass(frozen=True)
class SizeFreeSpec:
    width: int
    depth: int
    goal: Goal


class _Scene(NamedTuple):
    """All that is worked out before the candidates part ways."""

    seen: Directions
    member: Tensor
    side_mean: Tensor  # [2, K]
    together: Tensor
    users: Tensor  # [cases, 1, K, width]
    promise: Tensor  # [cases, K]: of each user as the lead


class _Exchange(nn.Module):
    """Updates each user from its own state, the mean of its side, and the largest of all."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.read = nn.Linear(3 * width, 2 * width)
        self.update = nn.Linear(2 * width, width)

    def forward(self, users: Tensor, same_side_mean: Tensor) -> Tensor:
        own = self.norm(users)
        everyone = own.amax(-2, keepdim=True).expand_as(own)
        return users + self.update(
            silu(self.read(torch.cat((own, same_side_mean @ own, everyone), -1)))
        )


class _Round(nn.Module):
    """Sees how much of each beam a design holds, and decides how much to take out or to add."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.read = nn.Linear(invariants.OF_DESIGN, width)
        self.exchange = _Exchange(width)
        self.decide = nn.Linear(width, 2 * J * P + 7)
        nn.init.zeros_(self.decide.weight)
        nn.init.zeros_(self.decide.bias)

    def forward(
        self, scene: _Scene, users: Tensor, v: Tensor, wanted: Tensor, last_change: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """New states, the corrected coefficients before their projection, and the correction."""
        seen, held = scene.seen, scene.seen.beams.held_by(v)
        users = users + self.read(invariants.of_design(seen, held, scene.together))
        users = self.exchange(users, scene.member.T @ scene.side_mean)
        by_beam, by_user = (0.3 * self.decide(users)).split((2 * J * P, 7), -1)
        harm, push = by_beam.unflatten(-1, (2, J, P)).unbind(-3)
        all_harm, step, momentum, to_direct, turn, *_ = by_user[..., None, None].unbind(-3)

        # A Wiener filter: the more power a beam would bring, the more of it is taken out.
        removed = (2 * (invariants.level(seen.potential)[:, None] + harm + all_harm + 1)).sigmoid()
        gain = torch.complex(-removed * (1 - wanted) * step.clamp_max(2).exp(), 0.3 * turn * wanted)
        change = gain * held + push * (0.1 + wanted) * _phase(held, 0.03) + momentum * last_change
        change = change + _to_sight(seen, 0.3 * to_direct)
        # Energy sent to the other side lets an element's amplitude fall.
        kept, sent = (scene.side_mean @ by_user[..., 5:])[..., None].unbind(-2)
        return users, v * (1 + kept) + (sent * v).flip(-2) + seen.beams.summed(change), change


class SizeFreeNetwork(nn.Module):
    """StatisticalCSI -> Design, as a weighted sum of beams that is projected onto the feasible set.

    Each peak of the rate has, roughly, one lead user. The network picks the two likeliest leads,
    and weighs the beams for each from invariants of the statistics. In `depth` rounds it then sees
    how much of each beam the projected design really holds, and corrects that. The rate scores
    both candidates, and the better one is given.

    `starris train` and `load_network` make it; it is not built by hand.

    >>> st.load_network("sight")(st.load("street", {"surface.elements": 35})).amplitude.shape
    torch.Size([2, 35])
    """

    provenance: dict[str, Any] | None = None

    def __init__(self, spec: SizeFreeSpec, seed: int = 0) -> None:
        super().__init__()
        self.spec, width = spec, spec.width
        with seeded(seed):
            self.embed = nn.Linear(invariants.OF_STATISTICS, width)
            self.read_beam = nn.Linear(2 * J * P, width)
            self.encode = nn.ModuleList(_Exchange(width) for _ in range(2))
            self.judge = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1))
            self.lead = nn.Parameter(torch.randn(width))
            self.choose = nn.ModuleList(_Exchange(width) for _ in range(2))
            self.weigh = nn.Linear(width, J * P + 3)
            self.rounds = nn.ModuleList(_Round(width) for _ in range(spec.depth))
            if spec.goal.optimize_power:
                self.power = nn.Linear(width, 1)

    @property
    def trained_for(self) -> Goal:
        return self.spec.goal

    def forward(self, csi: StatisticalCSI) -> Design:
        design = self._ranked(csi, _CANDIDATES)[0]
        return design if csi.batch_shape else design[0]

    def second_opinions(self, csi: StatisticalCSI) -> list[Design]:
        return self._ranked(csi, _WITH_SECOND_OPINIONS, but_for_the_first=True)

    def training_loss(
        self, csi: StatisticalCSI, loss: Callable[[StatisticalCSI, Design], Tensor], progress: float
    ) -> tuple[Tensor, Tensor]:
        """Two leads are drawn by their promise. Both learn, and the promise learns who won."""
        scene = self._scene(csi)
        drawn = scene.promise.detach() - torch.empty_like(scene.promise).exponential_().log()
        leads = drawn.topk(min(_CANDIDATES, csi.num_users)).indices
        candidates, count = (
            self._candidates(csi, scene, leads, hardness_at(progress)),
            leads.shape[1],
        )
        losses, order = torch.stack(
            [loss(csi, candidates[s::count]) for s in range(count)], 1
        ).sort()
        best, worst = losses[:, 0], losses[:, -1]
        # Partly relative losses, or cases with a high SE would drown the others.
        weight = 1 / (best.abs() + best.abs().mean() + 1e-12).detach()
        promise = scene.promise.gather(1, leads.gather(1, order))
        misjudged = (worst - best).detach() * softplus(promise[:, -1] - promise[:, 0])
        return (weight * (best + _LOSERS_SHARE * worst + misjudged)).mean(), best.mean()

    def _ranked(
        self, csi: StatisticalCSI, count: int, but_for_the_first: bool = False
    ) -> list[Design]:
        """The candidates of the `count` likeliest leads; in each case, the best scored first."""
        csi, pieces = as_batch(csi).detach().to(self.lead.device, self.lead.dtype), []
        count = min(count, csi.num_users)
        entries = max(stored_entries(csi), count * csi.num_users * J * csi.num_elements)
        for part in chunks(csi.num_cases, entries):
            cases = cases_of(csi, part)
            scene = self._scene(cases)
            candidates = self._candidates(cases, scene, scene.promise.topk(count).indices, 1.0)
            scores = self._scores(cases, candidates.detach(), count)
            if but_for_the_first:
                scores.scatter_(0, scores[:_CANDIDATES].argmax(0, keepdim=True), -torch.inf)
            order = scores.argsort(dim=0, descending=True, stable=True).cpu()
            first = count * torch.arange(cases.num_cases)
            pieces.append(
                [candidates[first + place] for place in order[: count - but_for_the_first]]
            )
        return [joined(column) for column in zip(*pieces, strict=True)]

    @torch.no_grad()
    def _scores(self, csi: StatisticalCSI, candidates: Design, count: int) -> Tensor:
        """The objective, `[count, cases]`."""
        goal = self.spec.goal
        if goal.form in (OWN, "paper"):
            goal = replace(goal, sinr="exact" if goal.form == OWN else None).resolved(csi)
        if goal.sinr == "sampled":
            goal = replace(goal, draws=_SCORING_DRAWS, draw_seed=0)

        def by_candidate(values: Tensor) -> Tensor:
            return values.unflatten(0, (-1, count)).transpose(0, 1)

        shares = None if candidates.power_share is None else by_candidate(candidates.power_share)
        rate, efficiency = prepare(goal.rate(), csi, goal.protocol, goal.uplink), efficiency_of(csi)
        se = efficiency.se(rate.sinr(by_candidate(re_im_of(candidates)), shares))
        if (time_share := time_share_of(csi, candidates)) is not None:
            se = se * (time_share @ efficiency.member[0])
        return goal.criterion().value(se, efficiency.has_channel)

    def _scene(self, csi: StatisticalCSI) -> _Scene:
        goal, like = self.spec.goal, self.lead
        if goal.weights and len(goal.weights) != csi.num_users:
            raise InputError(
                f"the network was trained for the weights of {len(goal.weights)} users, but side "
                f"has {csi.num_users}; train one for these statistics"
            )
        member = to_device(side_matrix(csi.side), like.device, like.dtype)
        side_mean = member / member.sum(-1, keepdim=True).clamp_min(1)
        with torch.no_grad():
            seen = directions_of(csi, goal.uplink, like.dtype)
            statistics = invariants.of_statistics(csi, seen, member, goal.weights)
            spill = invariants.of_own_beam(seen)
        users = (self.embed(statistics) + self.read_beam(spill))[:, None]
        for exchange in self.encode:
            users = exchange(users, member.T @ side_mean)
        together = to_device(served_together(csi.side, goal.protocol), like.device, like.dtype)
        return _Scene(seen, member, side_mean, together, users, self.judge(users)[:, 0, :, 0])

    def _candidates(
        self, csi: StatisticalCSI, scene: _Scene, leads: Tensor, hardness: float
    ) -> Design:
        """A batch in which each case's candidates, one for each of `leads`, stand together."""
        goal, seen, constraint = self.spec.goal, scene.seen, self.spec.goal.constraint()
        is_lead = nn.functional.one_hot(leads, csi.num_users)[..., None].to(scene.users.dtype)
        users = scene.users + is_lead * self.lead
        for exchange in self.choose:
            users = exchange(users, scene.member.T @ scene.side_mean)
        by_beam, by_user, to_direct, sent = self.weigh(users).split((J * P, 1, 1, 1), -1)
        logits = by_beam + 6 * invariants.level(seen.potential).flatten(2)[:, None]
        of_user = logits.softmax(-1)
        # The lead keeps half at least. Left free, the candidates learn to ignore it, and all agree.
        by_choice = (logits.logsumexp(-1, keepdim=True) + by_user + 3 * is_lead).softmax(-2)
        moduli = (of_user * (is_lead + by_choice) / 2 + 1e-12).sqrt().unflatten(-1, (J, P))
        wanted = of_user.view_as(moduli) * torch.tanh(4 * moduli)
        reference = seen.reference[:, None]
        phases = _phase(seen.beams.held_by(reference), 1e-3) + _to_sight(
            seen, 4 * to_direct[..., None]
        )
        change = moduli * _phase(phases, 1e-2)
        v = seen.beams.summed(change) + 1e-3 * reference
        v = v + (0.3 * (scene.side_mean @ sent) * v).flip(-2)

        for correction in self.rounds:
            v = cf.as_complex(constraint.relaxed.project(cf.from_complex(v)))
            users, v, change = correction(scene, users, v, wanted, change)

        shares = None
        if goal.optimize_power:
            logits = self.power(users).flatten(0, 1)[..., 0]
            shares = shares_from_logits(logits, csi.side, goal.protocol, goal.uplink)
        re_im = cf.from_complex(v.flatten(0, 1))
        return nearest_design(re_im, constraint, hardness, power_share=shares, **goal.labels())


def _phase(values: Tensor, softness: float) -> Tensor:
    return values * (abs2(values) + softness**2).rsqrt()


def _to_sight(seen: Directions, amounts: Tensor) -> Tensor:
    """Weights that turn each user's line of sight towards its direct one."""
    return nn.functional.pad(amounts * seen.towards_direct[:, None, :, None], (0, 0, 0, J - 1))
