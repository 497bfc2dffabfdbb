"""The sets that a design must lie in. StarRIS, the solvers and the network all use these.

Methods take and return planes, `[..., 2, 2, N]`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from starris_torch import limits
from starris_torch.errors import InputError, check_choice, check_count
from starris_torch.surface import coefficients as cf
from starris_torch.surface.coefficients import PART, SIDE, TURN
from starris_torch.tensors import first_index

# Designs saved in single precision, or printed with six digits, are feasible to about this.
TOLERANCE = 1e-5


@dataclass(frozen=True)
class Constraint(ABC):
    """A protocol, with continuous phases or those on a grid of 2^phase_bits."""

    phase_bits: int | None = None
    protocol: ClassVar[str]
    coupled: ClassVar[bool] = False
    binary_amplitudes: ClassVar[bool] = False

    @abstractmethod
    def project(self, re_im: Tensor) -> Tensor:
        """The feasible point nearest in the complex coefficients (v_t, v_r)."""

    @abstractmethod
    def _amplitude_fault(self, amplitude: Tensor) -> tuple[Tensor, str]:
        """How far each element `[..., N]` is from the protocol, and the rule in words."""

    def tangent(self, re_im: Tensor, direction: Tensor) -> Tensor:
        """The part of `direction` that keeps to the set, with every discrete choice held."""
        if self.phase_bits:
            return torch.zeros_like(direction)
        turning = cf.times_j(re_im)
        return turning * (turning * direction).sum(PART, keepdim=True)

    @property
    def relaxed(self) -> "Constraint":
        """The smooth set around this one, which is itself if it has no discrete choice."""
        return type(self)()

    @property
    def is_discrete(self) -> bool:
        return self.relaxed != self

    @property
    def tighter(self) -> tuple["Constraint", ...]:
        """The next smaller sets, whose best designs `auto` must match."""
        bits = self.phase_bits or 0
        return (type(self)(bits - 1),) if bits > 1 else ()

    def moves(self, re_im: Tensor, gradient: Tensor) -> Tensor:
        """`[moves, ..., 2, 2, N]`: the other discrete choices near each element's present one."""
        step = self._phase_step
        turns = [(step, 0), (0, step)]
        if step < math.pi:
            turns += [(-step, 0), (0, -step)]
        if self.coupled:
            turns = [(step, step), (-step, -step), (math.pi, 0), (0, math.pi)]
        angles = re_im.new_tensor(turns).view(-1, *[1] * (re_im.ndim - 3), 2, 1, 1)
        return cf.rotated(re_im, angles)

    def straight_through(self, re_im: Tensor, hardness: float = 1.0) -> Tensor:
        """The projection, with the gradient of the relaxed one where it has none of its own.

        A hardness below 1 stops short of the discrete set, which lets training ease into it.
        """
        soft = self.relaxed.project(re_im)
        if not self.is_discrete:
            return soft
        blend = soft + hardness * (self.project(soft.detach()) - soft.detach())
        return blend if hardness == 1 else self.relaxed.project(blend)

    def polar(self, re_im: Tensor) -> tuple[Tensor, Tensor]:
        """Amplitude and phase of a feasible point, with discrete values free of rounding error."""
        amplitude, phase = cf.amplitude_of(re_im), cf.phase_of(re_im)
        if self.binary_amplitudes:
            amplitude = amplitude.detach().round() + (amplitude - amplitude.detach())
        if self.phase_bits:
            on_grid = self.phase_code(phase.detach()).to(phase.dtype) * self._phase_step
            return amplitude, on_grid + (phase - phase.detach())
        return amplitude, cf.wrapped(phase)

    def nearest_polar(self, re_im: Tensor, hardness: float = 1.0) -> tuple[Tensor, Tensor]:
        """Amplitude and phase of `straight_through(planes)`.

        A coefficient of zero has no phase of its own. It takes that of `planes`, and its amplitude
        passes the gradient in that direction, so that an idle side can learn to switch on.
        """
        nearest = self.straight_through(re_im, hardness)
        feasible = self if hardness == 1 else self.relaxed
        amplitude, phase = feasible.polar(nearest)
        if not (self.is_discrete or nearest.requires_grad):
            return amplitude, phase
        heading, idle = self._phasors(re_im.detach()), amplitude == 0
        along = _reach(nearest - nearest.detach(), heading).squeeze(PART)
        return along.where(idle, amplitude), feasible.polar(heading)[1].where(idle, phase)

    def phase_code(self, phase: Tensor) -> Tensor:
        """The index of the nearest grid phase, from 0 to 2^phase_bits − 1."""
        return torch.round(phase / self._phase_step).long() % (1 << (self.phase_bits or 0))

    def violation(self, amplitude: Tensor, phase: Tensor) -> str | None:
        """Why a design `[..., 2, N]` is not in the set, or None if it is."""
        negative = ((-amplitude).amax(-2), "amplitude must not be negative")
        broken = _first_broken([negative, self._amplitude_fault(amplitude)], TOLERANCE)
        return broken or self.phase_violation(amplitude, phase, TOLERANCE)

    def phase_violation(self, amplitude: Tensor, phase: Tensor, tolerance: float) -> str | None:
        rules = []
        if self.phase_bits:
            off_grid = amplitude * (phase - self._nearest_phase(phase)).abs()
            rules.append((off_grid.amax(-2), f"phase must be a multiple of 2π/2^{self.phase_bits}"))
        if self.coupled:
            overlap = amplitude.prod(-2) * (phase[..., 0, :] - phase[..., 1, :]).cos()
            rules.append((overlap.abs(), "a coupled element's phases must differ by ±π/2"))
        return _first_broken(rules, tolerance)

    @property
    def _phase_step(self) -> float:
        return TURN / (1 << (self.phase_bits or 0))

    def _nearest_phase(self, phase: Tensor) -> Tensor:
        return torch.round(phase / self._phase_step) * self._phase_step

    def _phasors(self, re_im: Tensor) -> Tensor:
        """The allowed unit phasor nearest to each coefficient."""
        if self.phase_bits:
            return cf.from_polar(1.0, self._nearest_phase(cf.phase_of(re_im)))
        return cf.normalized(re_im, PART)


def _first_broken(rules: list[tuple[Tensor, str]], tolerance: float) -> str | None:
    for size, rule in rules:
        if size.max() > tolerance:
            *case, element = first_index(size == size.max())
            where = f"element {element}" + (f" of case {case[0]}" if case else "")
            return f"{rule}, but {where} is off by {size.max():.3g}"
    return None


def _reach(re_im: Tensor, phasors: Tensor) -> Tensor:
    return (re_im * phasors).sum(PART, keepdim=True)


def _per_element(re_im: Tensor) -> Tensor:
    return re_im.flatten(SIDE, PART)


def _unit_energy_fault(amplitude: Tensor) -> tuple[Tensor, str]:
    fault = (amplitude.square().sum(-2) - 1).abs()
    return fault, "the squares of an element's two amplitudes must sum to 1"


class EnergySplitting(Constraint):
    """Each element splits its energy: amplitude_t² + amplitude_r² = 1."""

    protocol = "es"

    def project(self, re_im: Tensor) -> Tensor:
        if not self.phase_bits:
            return cf.normalized(_per_element(re_im), -2).view_as(re_im)
        phasors = self._phasors(re_im)
        return phasors * cf.normalized(_reach(re_im, phasors), SIDE)

    def tangent(self, re_im: Tensor, direction: Tensor) -> Tensor:
        if not self.phase_bits:
            flat = cf.orthogonal_part(_per_element(direction), _per_element(re_im), -2)
            return flat.view_as(re_im)
        phasors = self._phasors(re_im)
        return phasors * cf.orthogonal_part(
            _reach(direction, phasors), _reach(re_im, phasors), SIDE
        )

    @property
    def tighter(self) -> tuple[Constraint, ...]:
        inner = ModeSwitching if self.phase_bits == 1 else Coupled
        return (inner(self.phase_bits), *super().tighter)

    def _amplitude_fault(self, amplitude: Tensor) -> tuple[Tensor, str]:
        return _unit_energy_fault(amplitude)


class Coupled(EnergySplitting):
    """Passive lossless elements: energy splitting with Re(v_t · conj v_r) = 0.

    That holds exactly when v_t + v_r and v_t − v_r both have modulus 1, and going to sum and
    difference is a scaled rotation, so the set is two circles in those coordinates.
    """

    coupled = True

    def project(self, re_im: Tensor) -> Tensor:
        if self.phase_bits:
            return super().project(re_im)
        return _sum_and_difference(cf.normalized(_sum_and_difference(re_im), PART)) / 2

    def tangent(self, re_im: Tensor, direction: Tensor) -> Tensor:
        if self.phase_bits:
            return super().tangent(re_im, direction)
        along = cf.orthogonal_part(_sum_and_difference(direction), _sum_and_difference(re_im), PART)
        return _sum_and_difference(along) / 2

    @property
    def tighter(self) -> tuple[Constraint, ...]:
        fewer_bits = (
            (Coupled(self.phase_bits - 1),) if self.phase_bits and self.phase_bits > 2 else ()
        )
        return (ModeSwitching(self.phase_bits), *fewer_bits)

    def _phasors(self, re_im: Tensor) -> Tensor:
        # With phases (φ, φ + π/2) and signed amplitudes, the distance is a sinusoid in 2φ.
        transmit, reflect = cf.as_complex(re_im).unbind(-2)
        phase = self._nearest_phase((transmit.square() - reflect.square()).angle() / 2)
        return cf.from_polar(1.0, torch.stack((phase, phase + math.pi / 2), -2))


def _sum_and_difference(re_im: Tensor) -> Tensor:
    transmit, reflect = re_im.unbind(SIDE)
    return torch.stack((transmit + reflect, transmit - reflect), SIDE)


class ModeSwitching(Constraint):
    """Each element either transmits or reflects, at amplitude 1."""

    protocol = "ms"
    binary_amplitudes = True

    def project(self, re_im: Tensor) -> Tensor:
        phasors = self._phasors(re_im)
        transmit, reflect = _reach(re_im, phasors).unbind(SIDE)
        return phasors * torch.stack((transmit > reflect, transmit <= reflect), SIDE)

    @property
    def relaxed(self) -> Constraint:
        return EnergySplitting()

    def moves(self, re_im: Tensor, gradient: Tensor) -> Tensor:
        idle = re_im.square().sum(PART, keepdim=True) < 0.5
        uphill = self._phasors(gradient) * idle
        switches = torch.stack((uphill, -uphill))
        return (
            torch.cat((switches, super().moves(re_im, gradient))) if self.phase_bits else switches
        )

    def _amplitude_fault(self, amplitude: Tensor) -> tuple[Tensor, str]:
        fault = torch.maximum(_unit_energy_fault(amplitude)[0], amplitude.amin(-2))
        return fault, "under ms an element's amplitudes must be 0 and 1"


class TimeSwitching(Constraint):
    """The sides take turns, each with every element at amplitude 1."""

    protocol = "ts"
    binary_amplitudes = True

    def project(self, re_im: Tensor) -> Tensor:
        return self._phasors(re_im)

    def _amplitude_fault(self, amplitude: Tensor) -> tuple[Tensor, str]:
        return (amplitude - 1).abs().amax(-2), "under ts every amplitude must be 1"


class ReflectOnly(Constraint):
    """The baselines' surface: an element reflects at amplitude 1, or is absent."""

    protocol = "reflect"
    binary_amplitudes = True

    def project(self, re_im: Tensor) -> Tensor:
        phasors = self._phasors(re_im)
        present = _reach(re_im, phasors) > 0.5
        present[..., 0, :, :] = False
        return phasors * present

    def _amplitude_fault(self, amplitude: Tensor) -> tuple[Tensor, str]:
        transmit, reflect = amplitude.unbind(-2)
        fault = torch.maximum(transmit, torch.minimum(reflect, (reflect - 1).abs()))
        return fault, "a reflect-only element's amplitudes must be (0, 1) or (0, 0)"


PROTOCOLS: dict[str, type[Constraint]] = {
    "es": EnergySplitting,
    "ms": ModeSwitching,
    "ts": TimeSwitching,
}


def constraint_for(
    protocol: str, coupled: bool = False, phase_bits: int | None = None
) -> Constraint:
    """The set for these options, or the reason why there is none."""
    if phase_bits is not None:
        check_count("phase_bits", phase_bits, 1, limits.PHASE_BITS)
    if protocol == ReflectOnly.protocol:
        return ReflectOnly(phase_bits)
    check_choice("protocol", protocol, PROTOCOLS)
    # Under ms and ts no element serves both sides at once, so coupling binds nothing.
    if coupled and protocol == "es":
        if phase_bits == 1:
            raise InputError(
                "one phase bit cannot be coupled: phases 0 and π never differ by ±π/2; "
                "use 2 bits or more"
            )
        return Coupled(phase_bits)
    return PROTOCOLS[protocol](phase_bits)
