"""StarRIS: a surface whose settings are torch parameters."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from starris_torch import limits
from starris_torch.channel.statistics import checked_side, membership
from starris_torch.errors import InputError, check_choice, check_count
from starris_torch.surface import planes as pl
from starris_torch.surface.constraints import PROTOCOLS, Constraint, constraint_for
from starris_torch.surface.design import Design, design_from_planes
from starris_torch.surface.shares import (
    default_time_share,
    nearest_shares,
    normalized_shares,
    served_together,
)
from starris_torch.tensors import generator


class StarRIS(nn.Module):
    """Parameters `amplitude` and `phase`, `[2, N]`, for any torch optimiser.

    Calling the module gives the feasible Design nearest to the parameters, so gradients lie along
    the feasible set. Discrete choices pass the gradient of their continuous relaxation.
    The start is an equal split with random phases.

    Args:
        num_elements: N.
        protocol, coupled, phase_bits: the feasible set, as for `solve`.
        optimize_power: adds the parameter `power_share`, `[K]`. Needs `side`.
        optimize_time: adds the parameter `time_share`, `[2]`, under `"ts"`. Needs `side`.
        side: the users' sides, as in `csi.side`.
        seed: of the starting phases.
    """

    power_share: nn.Parameter | None
    time_share: nn.Parameter | None
    _together: Tensor

    def __init__(
        self,
        num_elements: int,
        protocol: str = "es",
        *,
        coupled: bool = False,
        phase_bits: int | None = None,
        optimize_power: bool = False,
        optimize_time: bool = False,
        side: Iterable[str] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_count("num_elements", num_elements, 1, limits.GRID_ELEMENTS)
        check_choice("protocol", protocol, PROTOCOLS)
        self._constraint = constraint_for(protocol, coupled, phase_bits)
        if optimize_time and protocol != "ts":
            raise InputError("optimize_time needs protocol 'ts'")
        self.phase = nn.Parameter(pl.TURN * torch.rand(2, num_elements, generator=generator(seed)))
        self.amplitude = nn.Parameter(torch.full_like(self.phase, 0.5**0.5))
        self.register_parameter("power_share", None)
        self.register_parameter("time_share", None)
        if optimize_power or optimize_time:
            if side is None:
                raise InputError("optimising shares needs the users' sides; pass side=csi.side")
            sides = checked_side(side)
            together = served_together(sides, protocol).to(self.phase.dtype)
            self.register_buffer("_together", together, persistent=False)
            if optimize_power:
                self.power_share = nn.Parameter(1 / together.sum(-1))
            if optimize_time:
                self.time_share = nn.Parameter(default_time_share(membership(sides)).to(together))
        self._project_onto(self._constraint.relaxed)

    def forward(self) -> Design:
        planes = self._constraint.straight_through(pl.from_polar(self.amplitude, self.phase))
        shares = {
            name: normalized_shares(values.clamp_min(0), together)
            for name, values, together in self._shares()
        }
        return design_from_planes(
            planes, self._constraint, shares.get("power_share"), shares.get("time_share")
        )

    def project_(self) -> None:
        """Move the parameters to the nearest feasible point, in place."""
        self._project_onto(self._constraint)

    def project_after_step(self, optimizer: torch.optim.Optimizer) -> RemovableHandle:
        """Project after every `optimizer.step()`, until the handle is removed.

        Under ms or a phase grid the hook projects onto the continuous relaxation, so that small
        steps can add up to a switch; the module's output is feasible all the same.
        """
        return optimizer.register_step_post_hook(
            lambda *_: self._project_onto(self._constraint.relaxed)
        )

    def _shares(self) -> Iterable[tuple[str, Tensor, Tensor]]:
        if self.power_share is not None:
            yield "power_share", self.power_share, self._together
        if self.time_share is not None:
            yield "time_share", self.time_share, self.time_share.new_ones(2, 2)

    @torch.no_grad()
    def _project_onto(self, constraint: Constraint) -> None:
        nearest = constraint.project(pl.from_polar(self.amplitude, self.phase))
        amplitude, phase = constraint.polar(nearest)
        self.amplitude.copy_(amplitude)
        self.phase.copy_(phase)
        for _, values, together in self._shares():
            values.copy_(nearest_shares(values, together))
