"""Design: the setting of a surface, and the shares of power and time that go with it."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI, membership
from starris_torch.errors import InputError
from starris_torch.surface import planes as pl
from starris_torch.surface.constraints import TOLERANCE, Constraint, constraint_for
from starris_torch.surface.shares import default_time_share, served_together
from starris_torch.tensors import Immutable, as_numbers, placement

_TENSORS = ("amplitude", "phase", "power_share", "time_share", "_planes")
_OPTIONS = ("protocol", "coupled", "phase_bits", "made_for")


class Design(Immutable):
    """Coefficients v = amplitude · exp(j·phase) for both sides. Row 0 transmits, row 1 reflects.

    Args:
        amplitude, phase: `[2, N]` or `[B, 2, N]`; the phase is in radians.
        protocol: `"es"`, `"ms"` or `"ts"`; baselines with absent elements are `"reflect"`.
        power_share: s_k, `[K]` or `[B, K]`. None is the paper's equal power.
        time_share: `[2]` or `[B, 2]`, for `"ts"`. None is each side's share of the users.
        coupled, phase_bits: the hardware limits that the design claims to meet.
        made_for: the form of the SINR that it was designed for, if known. It changes no score.

    Tensors keep their autograd history. Feasibility is tested by `check`, not on construction,
    so that a rate can be differentiated off the feasible set.
    """

    amplitude: Tensor
    phase: Tensor
    protocol: str
    power_share: Tensor | None
    time_share: Tensor | None
    coupled: bool
    phase_bits: int | None
    made_for: str | None
    _planes: Tensor | None

    def __init__(
        self,
        amplitude: Any,
        phase: Any,
        *,
        protocol: str = "es",
        power_share: Any = None,
        time_share: Any = None,
        coupled: bool = False,
        phase_bits: int | None = None,
        made_for: str | None = None,
    ) -> None:
        constraint_for(protocol, coupled, phase_bits)
        amplitude, phase = _real("amplitude", amplitude), _real("phase", phase)
        shape = tuple(amplitude.shape)
        if len(shape) not in (2, 3) or shape[-2] != 2 or 0 in shape or shape != phase.shape:
            raise InputError(
                f"amplitude {shape} and phase {tuple(phase.shape)} must both have shape "
                "(2, N) or (B, 2, N)"
            )
        if time_share is not None and protocol != "ts":
            raise InputError(f"time_share belongs to protocol ts, but the protocol is {protocol}")
        vars(self).update(
            amplitude=amplitude,
            phase=phase.to(amplitude),
            protocol=protocol,
            power_share=_shares("power_share", power_share, amplitude),
            time_share=_shares("time_share", time_share, amplitude),
            coupled=bool(coupled),
            phase_bits=phase_bits,
            made_for=made_for,
            _planes=None,
        )
        if self.time_share is not None and self.time_share.shape[-1] != 2:
            raise InputError("time_share must have two entries, for t and r")

    @property
    def num_elements(self) -> int:
        return self.amplitude.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.amplitude.shape[:-2])

    @property
    def coefficients(self) -> Tensor:
        """The complex v, `[..., 2, N]`."""
        return pl.as_complex(planes_of(self))

    def to(self, *args: Any, **kwargs: Any) -> "Design":
        """Change precision or device, with the arguments of `Tensor.to`."""
        dtype, device = placement(self.amplitude.dtype, self.amplitude.device, *args, **kwargs)
        return self._mapped(lambda tensor: tensor.to(device, dtype))

    def detach(self) -> "Design":
        return self._mapped(Tensor.detach)

    def clone(self) -> "Design":
        return self._mapped(Tensor.clone)

    def replace(self, **changes: Any) -> "Design":
        """A copy with some of the constructor's arguments changed."""
        return Design(**{name: getattr(self, name) for name in _TENSORS[:-1] + _OPTIONS} | changes)

    def check(self, csi: StatisticalCSI | None = None) -> None:
        """Raise InputError, with the reason, unless the design is feasible (and fits `csi`)."""
        plain = {
            name: as_numbers(name, getattr(self, name))
            for name in _TENSORS[:-1]
            if getattr(self, name) is not None
        }
        fault = constraint_of(self).violation(plain["amplitude"], plain["phase"])
        if fault:
            raise InputError(f"the design is infeasible: {fault}")
        if csi is not None:
            check_sizes(csi, self)
        for name in ("power_share", "time_share"):
            if name not in plain:
                continue
            totals, scope = plain[name].sum(-1), ""
            if name == "power_share" and self.protocol == "ts":
                scope = " over each side's users"
                # Without the sides, all that is known is that one or two groups sum to 1.
                totals = torch.where(totals > 1.5, totals - 1, totals)
                if csi is not None:
                    totals = plain[name] @ served_together(csi.side, "ts")
            if plain[name].min() < 0 or (totals - 1).abs().max() > 10 * TOLERANCE:
                raise InputError(
                    f"the design is infeasible: {name} must not be negative, "
                    f"and must sum to 1{scope}"
                )

    def __getitem__(self, cases: Any) -> "Design":
        """One case of a batch, or a smaller batch for a slice or a list of indices."""
        if not self.batch_shape:
            raise IndexError("this design is a single case, with no batch axis")
        return self._mapped(lambda tensor: tensor[cases])

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={getattr(self, name)!r}" for name in _OPTIONS)
        return f"Design(N={self.num_elements}, batch_shape={self.batch_shape}, {options})"

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Design":
        mapped = object.__new__(Design)
        vars(mapped).update(vars(self))
        for name in _TENSORS:
            if getattr(self, name) is not None:
                vars(mapped)[name] = function(getattr(self, name))
        return mapped


def _real(name: str, value: Any) -> Tensor:
    if isinstance(value, Tensor) and value.dtype in (torch.float32, torch.float64):
        return value
    return as_numbers(name, value)


def _shares(name: str, value: Any, amplitude: Tensor) -> Tensor | None:
    if value is None:
        return None
    shares, batch = _real(name, value).to(amplitude), amplitude.shape[:-2]
    if shares.ndim == 0 or shares.shape[:-1] not in ((), batch):
        raise InputError(
            f"{name} has shape {tuple(shares.shape)}, which does not fit amplitude's "
            f"{tuple(amplitude.shape)}"
        )
    return shares.expand(*batch, -1)


def constraint_of(design: Design) -> Constraint:
    return constraint_for(design.protocol, design.coupled, design.phase_bits)


def planes_of(design: Design) -> Tensor:
    if design._planes is not None:
        return design._planes
    return pl.from_polar(design.amplitude, design.phase)


def design_from_planes(
    planes: Tensor,
    constraint: Constraint,
    power_share: Tensor | None = None,
    time_share: Tensor | None = None,
    made_for: str | None = None,
) -> Design:
    """The Design at a feasible point."""
    design = Design(
        *constraint.polar(planes),
        protocol=constraint.protocol,
        power_share=power_share,
        time_share=time_share,
        coupled=constraint.coupled,
        phase_bits=constraint.phase_bits,
        made_for=made_for,
    )
    if planes.requires_grad:
        # Amplitude and phase alone would lose the gradient of a coefficient that is zero.
        vars(design)["_planes"] = planes
    return design


def joined(designs: Sequence[Design]) -> Design:
    """Batches of one kind, end to end."""
    if len(designs) == 1:
        return designs[0]
    return designs[0].replace(
        **{
            name: torch.cat([getattr(design, name) for design in designs])
            for name in _TENSORS[:-1]
            if getattr(designs[0], name) is not None
        }
    )


def time_share_of(csi: StatisticalCSI, design: Design) -> Tensor | None:
    """The design's time shares, or the default ones; None unless the protocol is ts."""
    if design.protocol != "ts" or design.time_share is not None:
        return design.time_share
    return default_time_share(membership(csi.side)).to(design.amplitude.device, csi.dtype)


def check_sizes(csi: StatisticalCSI, design: Design) -> tuple[int, ...]:
    """The batch shape of the pair, once their sizes are known to fit."""
    if design.num_elements != csi.num_elements:
        raise InputError(
            f"the design's amplitude has {design.num_elements} elements, "
            f"but the statistics have {csi.num_elements}"
        )
    if design.power_share is not None and design.power_share.shape[-1] != csi.num_users:
        raise InputError(
            f"the design's power_share has {design.power_share.shape[-1]} users, "
            f"but the statistics have {csi.num_users}"
        )
    if len({*csi.batch_shape, *design.batch_shape} - {1}) > 1:
        raise InputError(
            f"the design's amplitude has {design.batch_shape[0]} cases, "
            f"but the statistics have {csi.num_cases}"
        )
    return max(csi.batch_shape, design.batch_shape)
