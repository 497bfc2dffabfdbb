"""A user's own rate: checking what it returns, and preparing it for a solver through autograd."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI, shares_pilots
from starris_torch.errors import InputError, note
from starris_torch.rate.prepared import Backward, Kernel, LibraryRate, Rate
from starris_torch.surface import coefficients as cf
from starris_torch.surface.design import Design, check_sizes
from starris_torch.tensors import Rows, first_index, generator, to_device

# A zero has no phase to differentiate, so gradients are taken at this amplitude instead.
_LEAST_AMPLITUDE = 1e-12


def checked_sinr(rate: Rate, csi: StatisticalCSI, design: Design) -> Tensor:
    shape = (*check_sizes(csi, design), csi.num_users)
    sinr = rate(csi, design.to(csi.device, csi.dtype))
    if not isinstance(sinr, Tensor) or not sinr.is_floating_point():
        kind = sinr.dtype if isinstance(sinr, Tensor) else type(sinr).__name__
        raise InputError(f"a rate must return a real torch tensor of SINRs, not {kind}")
    if tuple(sinr.shape) != shape:
        raise InputError(
            f"the rate returned shape {tuple(sinr.shape)}, but must give one SINR for each case "
            f"and user, {shape}"
        )
    if not sinr.is_meta and (faulty := ~(sinr >= 0) | sinr.isinf()).any():
        raise InputError(
            f"the rate returned {sinr.detach()[faulty][0]:g} for user {first_index(faulty)[-1]}; "
            "SINRs must be linear, finite and not negative"
        )
    return to_device(sinr, csi.device, csi.dtype)


@dataclass(frozen=True)
class OwnRate(Kernel):
    """`csi` is one case for all rows, or a batch with a case for each."""

    rate: Rate
    default: LibraryRate  # says what the default power shares are
    csi: StatisticalCSI
    protocol: str
    uplink: bool
    row_by_row: bool = False

    @classmethod
    def of(
        cls, rate: Rate, default: LibraryRate, csi: StatisticalCSI, protocol: str, uplink: bool
    ) -> Self:
        entries = csi.num_users * min(csi.num_elements, 256) * csi.num_elements
        csi = csi[0] if csi.batch_shape == (1,) else csi
        prepared = cls(entries, rate, default, csi, "ts" if protocol == "ts" else "es", uplink)
        row_by_row = prepared._depends_on_the_row()
        if protocol == "ts" and not shares_pilots(csi):
            prepared._note_if_sides_interfere()
        return replace(prepared, row_by_row=row_by_row)

    def select(self, rows: Rows) -> Self:
        return replace(self, csi=self.csi[rows]) if self.csi.batch_shape else self

    def sinr(self, re_im: Tensor, shares: Tensor | None) -> Tensor:
        return self._sinr(cf.amplitude_of(re_im), cf.wrapped(cf.phase_of(re_im)), shares)

    def estimate_power(self, re_im: Tensor) -> Tensor:
        return self.default._prepare(self.csi, self.protocol).estimate_power(re_im)

    def sinr_and_backward(self, re_im: Tensor, shares: Tensor | None) -> tuple[Tensor, Backward]:
        amplitude = cf.amplitude_of(re_im).clamp_min(_LEAST_AMPLITUDE)
        phase = cf.wrapped(cf.phase_of(re_im))
        inputs = [x.detach().requires_grad_() for x in (amplitude, phase, shares) if x is not None]
        with torch.enable_grad():
            sinr = self._sinr(inputs[0], inputs[1], None if shares is None else inputs[2])
        if not sinr.requires_grad:
            raise InputError(
                "the rate has no gradient for the design; write it in torch throughout, without "
                "detach, item, numpy or simulate"
            )

        def backward(d_sinr: Tensor) -> tuple[Tensor, Tensor | None]:
            found = torch.autograd.grad(sinr, inputs, d_sinr.expand_as(sinr), allow_unused=True)
            if shares is not None and found[2] is None:
                raise InputError(
                    "optimize_power needs a rate that reads design.power_share; for an uplink rate "
                    "of your own, set rate.uplink = True"
                )
            if not all(gradient is None or gradient.isfinite().all() for gradient in found):
                raise InputError("the rate's gradient is not finite; look for a root or a log of 0")
            along, around = (torch.zeros_like(phase) if x is None else x for x in found[:2])
            d_re_im = cf.rotated(
                torch.stack((along, around / amplitude), cf.PART), phase[..., None, :]
            )
            return d_re_im, None if shares is None else found[2]

        return sinr.detach(), backward

    def _sinr(self, amplitude: Tensor, phase: Tensor, shares: Tensor | None) -> Tensor:
        leading, csi = amplitude.shape[:-2], self.csi
        design = Design(
            amplitude.flatten(0, -3),
            phase.flatten(0, -3),
            protocol=self.protocol,
            power_share=None if shares is None else shares.expand(*leading, -1).flatten(0, -2),
            uplink=self.uplink,
        )
        if csi.batch_shape and math.prod(leading) > csi.num_cases:
            csi = csi[torch.arange(math.prod(leading)) % csi.num_cases]
        if not self.row_by_row:
            return checked_sinr(self.rate, csi, design).view(*leading, -1)
        cases = csi if csi.batch_shape else [csi] * len(design)
        rows = [checked_sinr(self.rate, *pair) for pair in zip(cases, design, strict=True)]
        return torch.stack(rows).view(*leading, -1)

    @torch.no_grad()
    def _depends_on_the_row(self) -> bool:
        """A climb needs one fixed function, but `draw_channels` gives each row its own draws."""
        case, design = self._trial()
        alone, again = (checked_sinr(self.rate, case, design) for _ in range(2))
        if not torch.allclose(alone, again, rtol=1e-5, atol=0):
            raise InputError(
                "the rate gives another value each time it is called, so it cannot be climbed; "
                "give its draws a fixed seed"
            )
        twice = Design(
            *(x.expand(2, -1, -1) for x in (design.amplitude, design.phase)),
            protocol=self.protocol,
            uplink=self.uplink,
        )
        try:
            together = checked_sinr(self.rate, case, twice)
        except (InputError, RuntimeError, IndexError):
            # It works for one case, as just shown, but was not written for batches.
            return True
        return not torch.allclose(together, alone, rtol=1e-5, atol=0)

    @torch.no_grad()
    def _note_if_sides_interfere(self) -> None:
        case, design = self._trial()
        turned = design.replace(phase=design.phase * torch.tensor([[1], [2]]))
        transmits = [side == "t" for side in case.side]
        before, after = (checked_sinr(self.rate, case, d)[transmits] for d in (design, turned))
        if not torch.allclose(before, after, rtol=1e-5, atol=0):
            note(
                "under ts the sides take turns, but your rate lets the reflect side change the "
                "transmit side's SINRs; where design.protocol is ts, count interference and share "
                "the power within each side only"
            )

    def _trial(self) -> tuple[StatisticalCSI, Design]:
        case = self.csi[0] if self.csi.batch_shape else self.csi
        phase = cf.TURN * torch.rand(2, case.num_elements, generator=generator(0))
        amplitude = torch.full_like(phase, 1.0 if self.protocol == "ts" else 0.5**0.5)
        return case, Design(amplitude, phase, protocol=self.protocol, uplink=self.uplink)
