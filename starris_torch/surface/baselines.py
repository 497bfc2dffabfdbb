"""The conventional surfaces that a STAR-RIS is compared with, as smaller spaces.

Their elements cannot choose a side one by one. The ordinary solver optimises their phases.
"""

from dataclasses import dataclass
from typing import Any, final

import torch
from torch import Tensor

from starris_torch.surface.coefficients import SIDE_AXIS, component_along
from starris_torch.surface.space import BinaryAmplitudes, Rule


class _Baseline(BinaryAmplitudes):
    @classmethod
    def option_defaults(cls) -> dict[str, Any]:
        """`elements` is an option of the baseline's method, and is no key of a config or a file."""
        return {k: v for k, v in super().option_defaults().items() if k != "elements"}

    def design_keywords(self) -> dict[str, Any]:
        """A baseline's design is stored under the wider protocol that `name` gives."""
        return {"protocol": self.name, "phase_bits": self.phase_bits}


@final
@dataclass(frozen=True, kw_only=True)
class SplitSurface(_Baseline):
    """Two conventional surfaces side by side: the first n elements transmit, the rest reflect.

    Attributes:
        elements: n. None lets the solver choose it.
    """

    elements: int | None = None
    name = "ms"

    def block_sizes(self, elements: int) -> range:
        n = self.elements
        return range(elements + 1) if n is None else range(n, n + 1)

    def project(self, re_im: Tensor) -> Tensor:
        phasors = self.nearest_phasors(re_im)
        n: Tensor | int | None = self.elements
        if n is None:
            # The nearest design has the n that maximises the sum of the components that it keeps.
            transmit, reflect = component_along(re_im, phasors).unbind(SIDE_AXIS)
            kept = torch.nn.functional.pad((transmit - reflect).cumsum(-1), (1, 0))
            n = kept.argmax(-1, keepdim=True)
        return phasors * block_mask(n, re_im.shape[-1], re_im.device)


@final
@dataclass(frozen=True, kw_only=True)
class ReflectOnly(_Baseline):
    """A conventional RIS: the first n elements reflect with amplitude 1, and the rest are absent.

    Attributes:
        elements: n. None means all of them, and 0 means that there is no surface.
    """

    elements: int | None = None
    name = "reflect"

    @property
    def has_no_surface(self) -> bool:
        return self.elements == 0

    def block_sizes(self, elements: int) -> range:
        return range(1)

    def project(self, re_im: Tensor) -> Tensor:
        mask = torch.zeros(re_im.shape[-3:], dtype=torch.bool, device=re_im.device)
        mask[1, :, : self.elements] = True
        return self.nearest_phasors(re_im) * mask

    def excess(self, amplitude: Tensor, phase: Tensor, tolerance: float) -> str | None:
        if amplitude[..., 0, :].abs().max() > tolerance:
            return "under reflect, an element transmits"
        return super().excess(amplitude, phase, tolerance)


@final
class ReflectOrAbsent(BinaryAmplitudes):
    """The protocol `reflect` of a stored design: any element reflects fully, or is absent."""

    name = "reflect"

    def project(self, re_im: Tensor) -> Tensor:
        phasors = self.nearest_phasors(re_im)
        present = component_along(re_im, phasors) > 0.5
        present[..., 0, :, :] = False
        return phasors * present

    def amplitude_rule(self, amplitude: Tensor, phase: Tensor) -> Rule:
        transmit, reflect = amplitude.unbind(-2)
        distance = torch.maximum(transmit, torch.minimum(reflect, (reflect - 1).abs()))
        return distance, "a reflect-only element's amplitudes must be (0, 1) or (0, 0)"


def block_mask(n: Tensor | int, elements: int, device: torch.device) -> Tensor:
    """Return amplitudes `[..., 2, 1, N]` with which the first n `[..., 1, 1]` elements transmit."""
    transmits = torch.arange(elements, device=device)[None] < n
    return torch.stack((transmits, ~transmits), SIDE_AXIS)
