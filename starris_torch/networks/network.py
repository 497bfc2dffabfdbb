"""DesignNetwork: from statistics to a feasible design in one pass."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from starris_torch.channel.fields import SIDES
from starris_torch.channel.statistics import StatisticalCSI, cases_of, side_matrix, with_variables
from starris_torch.goal import Goal
from starris_torch.networks.features import (
    FEATURE_SOURCES,
    WATCHED_SOURCES,
    features_of,
    watched_values,
)
from starris_torch.networks.hardening import hardness_at
from starris_torch.networks.scope import NetworkSpec, check_fit, warn_if_unseen
from starris_torch.surface import coefficients as cf
from starris_torch.surface.design import Design, joined, nearest_design
from starris_torch.surface.shares import default_time_share, shares_from_logits
from starris_torch.tensors import chunks, seeded, to_device

# A feature may pass the ends of its training range by this share of it before a warning.
_MARGIN, _LEAST_MARGIN = 0.1, 0.02
# The sides that each mode may serve.
MODES = ((1, 1), (1, 0), (0, 1))
# Taken from the logit of a side with no users; −∞ would turn the gate's loss into NaN.
_NEVER = 1e4
_SHARE_IN_EVERY_MODE = 0.25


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

    `starris train` and `load_network` make it; it is not built by hand.

    >>> st.load_network("paper")(st.load("paper")).amplitude.shape
    torch.Size([2, 64])
    """

    centre: Tensor
    spread: Tensor
    seen: Tensor
    provenance: dict[str, Any] | None = None

    def __init__(self, spec: NetworkSpec, seed: int = 0) -> None:
        super().__init__()
        self.spec = spec
        self._constraint = spec.goal.constraint()
        count, width, elements = len(FEATURE_SOURCES), spec.width, spec.elements
        self.register_buffer("centre", torch.zeros(count))
        self.register_buffer("spread", torch.ones(count))
        self.register_buffer(
            "seen", torch.tensor([[-torch.inf], [torch.inf]]).repeat(1, len(WATCHED_SOURCES))
        )
        with seeded(seed):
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
            self.offset = nn.Parameter(cf.from_polar(0.5, turns) + torch.randn(2, 2, elements) / 20)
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
            scalars.append(features_of(batch, self.spec.goal.uplink).scalars.flatten(0, 1))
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

    @property
    def trained_for(self) -> Goal:
        return self.spec.goal

    def second_opinions(self, csi: StatisticalCSI) -> list[Design]:
        """The rate is the same with the sides' names exchanged, but the network is not quite."""
        design = self(with_variables(csi, {"side": [SIDES[letter == "t"] for letter in csi.side]}))
        return [design.replace(amplitude=design.amplitude.flip(-2), phase=design.phase.flip(-2))]

    def training_loss(
        self, csi: StatisticalCSI, loss: Callable[[StatisticalCSI, Design], Tensor], progress: float
    ) -> tuple[Tensor, Tensor]:
        """The loss to descend, and the mean loss of the designs that the network would give.

        Every case trains the two-sided mode. A few also try the others, and teach the gate.
        """
        check_fit(self.spec, csi)
        encoding, hardness = self._encoded(csi), hardness_at(progress)
        if not self.has_modes:
            mean = loss(csi, self._decoded(csi, encoding, None, hardness)).mean()
            return mean, mean
        count = csi.num_cases
        tried = math.ceil(count * _SHARE_IN_EVERY_MODE)
        sizes = torch.tensor([count] + [tried] * (len(MODES) - 1))
        cases = torch.cat([torch.arange(int(size)) for size in sizes])
        modes = torch.repeat_interleave(sizes).to(self.centre.device)
        chosen = _Encoding(*(None if part is None else part[cases] for part in encoding))  # type: ignore[arg-type]
        losses = loss(csi[cases], self._decoded(csi, chosen, modes, hardness))
        by_mode = torch.cat((losses[:tried], losses[count:])).view(-1, tried).T.detach()
        regret = by_mode - by_mode.amin(-1, keepdim=True)
        # −log(1 − p), not p: a gate that is sure and wrong must still feel a gradient.
        logits = self._gate_logits(csi, encoding.summary)[:tried]
        itself = torch.eye(len(MODES), device=logits.device) > 0
        others = logits[:, None].masked_fill(itself, -torch.inf)
        penalty = logits.logsumexp(-1, keepdim=True) - others.logsumexp(-1)
        shown = by_mode.gather(1, logits.argmax(-1, keepdim=True)).mean()
        return losses.mean() + (regret * penalty).sum(-1).mean(), shown

    def _design(self, csi: StatisticalCSI) -> Design:
        encoding = self._encoded(csi)
        modes = self._gate_logits(csi, encoding.summary).argmax(-1) if self.has_modes else None
        return self._decoded(csi, encoding, modes, 1.0)

    def _placed(self, values: Tensor) -> Tensor:
        return to_device(values, self.centre.device, self.centre.dtype)

    def _gate_logits(self, csi: StatisticalCSI, summary: Tensor) -> Tensor:
        for_both, for_itself = self.gate(summary).unbind(-1)
        empty = summary.new_tensor([side not in csi.side for side in SIDES])
        return torch.cat((for_both.sum(-1, keepdim=True), for_itself - _NEVER * empty), -1)

    def _encoded(self, csi: StatisticalCSI) -> _Encoding:
        features = features_of(csi, self.spec.goal.uplink)
        scalars, profiles = self._placed(features.scalars), None
        if not self.training:
            warn_if_unseen(self.seen, self._placed(watched_values(csi, features.scalars)))
        member = self._placed(side_matrix(csi.side))
        pool = member / member.sum(-1, keepdim=True).clamp_min(1)
        users = self.embed((scalars - self.centre) / self.spread)
        if features.signatures is not None:
            signatures = self._placed(features.signatures)
            users = users + self.read(signatures.flatten(2))
            profiles = cf.as_complex(signatures[:, :, 0]).conj()
        if self.spec.goal.weights:
            weights = users.new_tensor(self.spec.goal.weights)
            users = users + self.weigh((weights / weights.mean())[:, None])
        users = self.encode(nn.functional.silu(users))
        for exchange in self.exchanges:
            users = exchange(users, pool, member)
        users = self.norm(users)
        return _Encoding(users, self.decode(_own_then_other(pool @ users)), profiles)

    def _decoded(
        self, csi: StatisticalCSI, encoding: _Encoding, modes: Tensor | None, hardness: float
    ) -> Design:
        users, summary, profiles = encoding
        member = self._placed(side_matrix(csi.side))
        if modes is not None:
            summary = summary + self.mode(modes)[:, None]
        hidden = self.shape(summary)
        re_im = self.surface(hidden).unflatten(-1, (2, -1)) + self.offset
        if profiles is not None:
            shapes = self.beam(users + member.T @ self.context(hidden)).unflatten(-1, (2, -1))
            beams = cf.from_complex(cf.as_complex(shapes) * profiles)
            re_im = re_im + (member @ beams.flatten(2)).view_as(re_im)
        if modes is not None:
            re_im = re_im * re_im.new_tensor(MODES)[modes][:, :, None, None]
        return nearest_design(
            re_im,
            self._constraint,
            hardness,
            power_share=self._power_share(csi, users, hidden),
            time_share=self._time_share(hidden, member),
            **self.spec.goal.labels(),
        )

    def _power_share(self, csi: StatisticalCSI, users: Tensor, hidden: Tensor) -> Tensor | None:
        if not self.spec.goal.optimize_power:
            return None
        logits: Tensor = self.power(
            torch.cat((users, self._placed(side_matrix(csi.side)).T @ hidden), -1)
        )
        return shares_from_logits(
            logits[..., 0], csi.side, self.spec.goal.protocol, self.spec.goal.uplink
        )

    def _time_share(self, summary: Tensor, member: Tensor) -> Tensor | None:
        if self.spec.goal.protocol != "ts":
            return None
        # The default is already the optimum under `proportional`.
        if self.spec.goal.objective != "min":
            return default_time_share(member)
        return (self.time(summary)[..., 0] + default_time_share(member).log()).softmax(-1)
