"""StarRIS: a surface whose settings are torch parameters."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from starris_torch import limits
from starris_torch.channel.checks import checked_side
from starris_torch.channel.statistics import side_matrix
from starris_torch.errors import InputError, check_choice, check_count
from starris_torch.surface import coefficients as cf
from starris_torch.surface.constraints import PROTOCOLS, Constraint, constraint_for
from starris_torch.surface.design import Design, nearest_design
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
        uplink: makes each `power_share` a share of that user's own cap, from 0 to 1.

    >>> csi, surface = st.load("paper"), st.StarRIS(64)
    >>> st.SumSELoss()(csi, surface()).backward()
    >>> surface.phase.grad.shape
    torch.Size([2, 64])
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
        uplink: bool = False,
    ) -> None:
        super().__init__()
        check_count("num_elements", num_elements, 1, limits.GRID_ELEMENTS)
        check_choice("protocol", protocol, PROTOCOLS)
        self._constraint = constraint_for(protocol, coupled, phase_bits)
        self._uplink = uplink
        if optimize_time and protocol != "ts":
            raise InputError("optimize_time needs protocol 'ts'")
        self.phase = nn.Parameter(cf.TURN * torch.rand(2, num_elements, generator=generator(seed)))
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
                self.power_share = nn.Parameter(1 / together.sum(-1) ** (not uplink))
            if optimize_time:
                self.time_share = nn.Parameter(default_time_share(side_matrix(sides)).to(together))
        self._project_onto(self._constraint.relaxed)

    def forward(self) -> Design:
        power, time = self.power_share, self.time_share
        power_share = time_share = None
        if power is not None and self._uplink:
            power_share = power.clamp(0, 1)
        elif power is not None:
            power_share = normalized_shares(power.clamp_min(0), self._together)
        if time is not None:
            time_share = normalized_shares(time.clamp_min(0), time.new_ones(2, 2))
        return nearest_design(
            cf.from_polar(self.amplitude, self.phase),
            self._constraint,
            power_share=power_share,
            time_share=time_share,
            uplink=self._uplink,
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

    @torch.no_grad()
    def _project_onto(self, constraint: Constraint) -> None:
        nearest = constraint.project(cf.from_polar(self.amplitude, self.phase))
        amplitude, phase = constraint.polar(nearest)
        self.amplitude.copy_(amplitude)
        self.phase.copy_(phase)
        power, time = self.power_share, self.time_share
        if power is not None:
            power.copy_(
                power.clamp(0, 1) if self._uplink else nearest_shares(power, self._together)
            )
        if time is not None:
            time.copy_(nearest_shares(time, time.new_ones(2, 2)))
