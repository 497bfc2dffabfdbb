"""What a solver asks of a rate: values, gradients, and a way to drop finished rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI, cases_of
from starris_torch.channel.subspace import stored_entries
from starris_torch.surface.design import Design, check_sizes, power_share_of, re_im_of
from starris_torch.tensors import Batched, chunks, keep_freed_memory

Rate = Callable[[StatisticalCSI, Design], Tensor]
# From ∂f/∂SINR to the gradients for the planes and for the power shares, if there are any.
Backward = Callable[[Tensor], tuple[Tensor, Tensor | None]]

# Cases are prepared this many stored numbers at a time.
_BLOCK_ENTRIES = 2**23


@dataclass(frozen=True)
class Kernel(Batched, ABC):
    """A rate for a batch of cases, with all that no design changes worked out once.

    Methods take planes `[..., cases, 2, 2, N]`, and power shares `[..., cases, K]` or None.
    """

    entries: int  # numbers in the largest temporary, for one design
    # The relative gain at which `auto`'s last climb stops, and any on an objective with kinks.
    fine_resolution: ClassVar[float] = 1e-7
    # The steps that L-BFGS should remember: more where they are dear, and the peaks are sharp.
    memory: ClassVar[int] = 8

    @property
    def resolution(self) -> float:
        """The relative gain at which other climbs stop."""
        return self.fine_resolution

    @abstractmethod
    def sinr(self, re_im: Tensor, shares: Tensor | None) -> Tensor: ...

    @abstractmethod
    def estimate_power(self, re_im: Tensor) -> Tensor:
        """E‖ĥ_k‖², to which the default power shares of the downlink are proportional."""

    def coarse(self) -> Self | None:
        """The same rate with its heavy products in single precision, if that would be faster."""
        return None

    def sinr_and_backward(self, re_im: Tensor, shares: Tensor | None) -> tuple[Tensor, Backward]:
        inputs = [x.detach().requires_grad_() for x in (re_im, shares) if x is not None]
        with torch.enable_grad():
            sinr = self.sinr(inputs[0], None if shares is None else inputs[1])

        def backward(d_sinr: Tensor) -> tuple[Tensor, Tensor | None]:
            gradients = torch.autograd.grad(sinr, inputs, d_sinr.expand_as(sinr))
            return gradients[0], None if shares is None else gradients[1]

        return sinr.detach(), backward


class LibraryRate(ABC):
    """A rate of ours: one that can prepare itself, and is called through that."""

    uplink: bool

    @abstractmethod
    def _prepare(self, csi: StatisticalCSI, protocol: str) -> Kernel: ...

    def _stored_entries(self, csi: StatisticalCSI) -> int:
        return stored_entries(csi)

    def __call__(self, csi: StatisticalCSI, design: Design) -> Tensor:
        batch = check_sizes(csi, design)
        count = batch[0] if batch else 1
        design = design.to(csi.device, csi.dtype)
        re_im = re_im_of(design).expand(count, -1, -1, -1)
        shares = power_share_of(design, self.uplink)
        shares = None if shares is None else shares.expand(count, -1)
        keep_freed_memory()
        pieces = []
        for block in blocks(self, csi) if csi.num_cases == count else [slice(0, count)]:
            prepared = self._prepare(cases_of(csi, block), design.protocol)
            for part in chunks(block.stop - block.start, prepared.entries):
                its_shares = None if shares is None else shares[block][part]
                pieces.append(prepared.select(part).sinr(re_im[block][part], its_shares))
        return torch.cat(pieces).view(*batch, -1)


def blocks(rate: Rate, csi: StatisticalCSI) -> Iterator[slice]:
    """Slices of the cases, each small enough to be prepared at once."""
    if csi.num_cases == 1:
        return iter([slice(0, 1)])
    entries = rate._stored_entries(csi) if isinstance(rate, LibraryRate) else stored_entries(csi)
    return chunks(csi.num_cases, entries, _BLOCK_ENTRIES)
