"""DesignNetwork: from statistics to a feasible design in one pass."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from starris_torch.channel.statistics import (
    SIDES,
    StatisticalCSI,
    cases_of,
    membership,
)
from starris_torch.networks.features import (
    FEATURE_SOURCES,
    WATCHED_SOURCES,
    features_of,
    watched_values,
)
from starris_torch.networks.scope import NetworkSpec, check_fit, warn_if_unseen
from starris_torch.surface import planes as pl
from starris_torch.surface.design import Design, design_from_planes, joined
from starris_torch.surface.shares import default_time_share, served_together
from starris_torch.tensors import chunks, generator

# A feature may pass the ends of its training range by this share of it before a warning.
_MARGIN, _LEAST_MARGIN = 0.1, 0.02
# The sides that each mode may serve.
MODES = ((1, 1), (1, 0), (0, 1))
# Taken from the logit of a side with no users; −∞ would turn the gate's loss into NaN.
_NEVER = 1e4


class _Encoding(NamedTuple):
    users: Tensor
    summary: Tensor
    profiles: Tensor | None


def _layer(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, outputs), nn.SiLU(inplace=True))


def _own_then_other(sides: Tensor) -> Tensor:
    """`[cases, 2, 2·width]`. The rate treats both sides alike, so they share their weights."""
    return torch.cat((sides, sides.flip(1)), -1)


class _Exchange(nn.Module):
    """Updates each user from its own state and the mean states of its side and the other."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.own = nn.Linear(width, width)
        self.sides = nn.Linear(2 * width, width)
        self.update = nn.Linear(width, width)

    def forward(self, users: Tensor, pool: Tensor, member: Tensor) -> Tensor:
        normed = self.norm(users)
        context = self.sides(_own_then_other(pool @ normed))
        hidden = nn.functional.silu(self.own(normed) + member.T @ context)
        return users + self.update(hidden)


class DesignNetwork(nn.Module):
    """StatisticalCSI -> Design, for one array and surface and any number of users on each side.

    Users are encoded one by one, see each other only through means over a side, and are pooled,
    so their order does not matter. With per-user correlations each user also adds a beam: its
    own phase profile, undone and then shaped by the network. The output layer is the
    projection onto the feasible set.

    At low SNR the paper form's sum SE has a local optimum on each side, and no gradient carries a
    design from one to the other. For that goal a gate chooses a mode: both sides, or one alone.
    """

    centre: Tensor
    spread: Tensor
    seen: Tensor

    def __init__(self, spec: NetworkSpec, seed: int = 0) -> None:
        super().__init__()
        self.spec = spec
        # Training lowers this at first, to ease into a discrete set.
        self.hardness = 1.0
        self._constraint = spec.goal.constraint()
        count, width, elements = len(FEATURE_SOURCES), spec.width, spec.elements
        self.register_buffer("centre", torch.zeros(count))
        self.register_buffer("spread", torch.ones(count))
        self.register_buffer(
            "seen", torch.tensor([[-torch.inf], [torch.inf]]).repeat(1, len(WATCHED_SOURCES))
        )
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.set_state(generator(seed).get_state())
            self.embed = nn.Linear(count, width)
            self.encode = nn.Linear(width, width)
            self.exchanges = nn.ModuleList(_Exchange(width) for _ in range(spec.depth))
            self.norm = nn.LayerNorm(width)
            self.decode = _layer(2 * width, width)
            if self.has_modes:
                self.gate = nn.Linear(width, 2)
                self.mode = nn.Embedding(len(MODES), width)
            self.shape = _layer(width, width)
            self.surface = nn.Linear(width, 2 * elements, bias=False)
            # Start near a mirror: at random phases the gradient of the rate is all but zero.
            turns = torch.tensor([[0.0], [torch.pi / 2 * self._constraint.coupled]])
            self.offset = nn.Parameter(pl.from_polar(0.5, turns) + torch.randn(2, 2, elements) / 20)
            if spec.reads_users_correlations:
                self.read = nn.Linear(4 * elements, width, bias=False)
                self.context = nn.Linear(width, width)
                self.beam = nn.Sequential(_layer(width, width), nn.Linear(width, 2 * elements))
            if spec.goal.weights:
                self.weigh = nn.Linear(1, width, bias=False)
            if spec.goal.optimize_power:
                self.power = nn.Sequential(_layer(2 * width, width), nn.Linear(width, 1))
            if spec.goal.protocol == "ts" and spec.goal.objective == "min":
                self.time = nn.Linear(width, 1)

    @torch.no_grad()
    def calibrate(self, batches: Iterable[StatisticalCSI]) -> None:
        """Standardise the inputs on these cases, and remember their range."""
        scalars, ranges = [], []
        for batch in batches:
            scalars.append(features_of(batch).scalars.flatten(0, 1))
            ranges.append(watched_values(batch, scalars[-1]))
        values = torch.cat(scalars)
        low, high = torch.cat(ranges).aminmax(dim=0)
        margin = (_MARGIN * (high - low)).clamp_min(_LEAST_MARGIN)
        self.centre.copy_(values.mean(0))
        self.spread.copy_(values.std(0, correction=0).clamp_min(0.25))
        self.seen.copy_(torch.stack((low - margin, high + margin)))

    def forward(self, csi: StatisticalCSI) -> Design:
        check_fit(self.spec, csi)
        entries = csi.num_users * max(self.spec.width, 4 * self.spec.elements)
        design = joined(
            [self._design(cases_of(csi, part)) for part in chunks(csi.num_cases, entries, 2**22)]
        )
        return design if csi.batch_shape else design[0]

    @property
    def has_modes(self) -> bool:
        goal = self.spec.goal
        return goal.sinr == "paper" and goal.objective == "sum" and goal.protocol != "ts"

    def candidates(
        self, csi: StatisticalCSI, cases: Tensor, modes: Tensor
    ) -> tuple[Design, Tensor]:
        """For training: a design for each (case, mode) given, and the gate's logits by case."""
        encoding = self._encoded(csi)
        chosen = _Encoding(*(None if part is None else part[cases] for part in encoding))  # type: ignore[arg-type]
        return self._decoded(csi, chosen, modes), self._gate_logits(csi, encoding.summary)

    def _design(self, csi: StatisticalCSI) -> Design:
        encoding = self._encoded(csi)
        modes = self._gate_logits(csi, encoding.summary).argmax(-1) if self.has_modes else None
        return self._decoded(csi, encoding, modes)

    def _gate_logits(self, csi: StatisticalCSI, summary: Tensor) -> Tensor:
        for_both, for_itself = self.gate(summary).unbind(-1)
        empty = summary.new_tensor([side not in csi.side for side in SIDES])
        return torch.cat((for_both.sum(-1, keepdim=True), for_itself - _NEVER * empty), -1)

    def _encoded(self, csi: StatisticalCSI) -> _Encoding:
        features = features_of(csi)
        scalars, profiles = features.scalars.to(self.centre), None
        if not self.training:
            warn_if_unseen(self.seen, watched_values(csi, features.scalars).to(self.seen))
        member = membership(csi.side).to(self.centre)
        pool = member / member.sum(-1, keepdim=True).clamp_min(1)
        users = self.embed((scalars - self.centre) / self.spread)
        if features.signatures is not None:
            signatures = features.signatures.to(self.centre)
            users = users + self.read(signatures.flatten(2))
            profiles = pl.as_complex(signatures[:, :, 0]).conj()
        if self.spec.goal.weights:
            weights = users.new_tensor(self.spec.goal.weights)
            users = users + self.weigh((weights / weights.mean())[:, None])
        users = self.encode(nn.functional.silu(users))
        for exchange in self.exchanges:
            users = exchange(users, pool, member)
        users = self.norm(users)
        return _Encoding(users, self.decode(_own_then_other(pool @ users)), profiles)

    def _decoded(self, csi: StatisticalCSI, encoding: _Encoding, modes: Tensor | None) -> Design:
        users, summary, profiles = encoding
        member = membership(csi.side).to(summary)
        if modes is not None:
            summary = summary + self.mode(modes)[:, None]
        hidden = self.shape(summary)
        planes = self.surface(hidden).unflatten(-1, (2, -1)) + self.offset
        if profiles is not None:
            shapes = self.beam(users + member.T @ self.context(hidden)).unflatten(-1, (2, -1))
            beams = pl.from_complex(pl.as_complex(shapes) * profiles)
            planes = planes + (member @ beams.flatten(2)).view_as(planes)
        if modes is not None:
            planes = planes * planes.new_tensor(MODES)[modes][:, :, None, None]
        planes = self._constraint.straight_through(planes, self.hardness if self.training else 1.0)
        return design_from_planes(
            planes,
            self._constraint,
            self._power_share(csi, users, hidden),
            self._time_share(hidden, member),
            self.spec.goal.sinr,
        )

    def _power_share(self, csi: StatisticalCSI, users: Tensor, hidden: Tensor) -> Tensor | None:
        if not self.spec.goal.optimize_power:
            return None
        together = served_together(csi.side, self.spec.goal.protocol).to(users.device) > 0
        logits: Tensor = self.power(
            torch.cat((users, membership(csi.side).to(users).T @ hidden), -1)
        )
        return logits.mT.where(together, -torch.inf).softmax(-1).diagonal(dim1=-2, dim2=-1)

    def _time_share(self, summary: Tensor, member: Tensor) -> Tensor | None:
        if self.spec.goal.protocol != "ts":
            return None
        # The default is already the optimum under `proportional`.
        if self.spec.goal.objective != "min":
            return default_time_share(member)
        return (self.time(summary)[..., 0] + default_time_share(member).log()).softmax(-1)
