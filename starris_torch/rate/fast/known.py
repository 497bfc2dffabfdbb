"""The kernel of ErgodicRate on known channels, which needs no draws and no estimator.

The channels h_k = d_k + G Φ_k q_k take one product with G, and rate/transmission.py gives their
SINRs. Under `mmse`, the gradient is derived by hand. A name `d_X` is the gradient of a real
objective f in torch's convention: df = Re tr(d_Xᴴ dX).
"""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from starris_torch.channel.scaling import normalized_gains
from starris_torch.channel.statistics import (
    StatisticalCSI,
    check_double_precision,
    known_links,
    side_index,
    side_matrix,
)
from starris_torch.rate.base import Backward, Kernel
from starris_torch.rate.transmission import Transmission
from starris_torch.surface import coefficients as cf
from starris_torch.tensors import times_matrix


def known_kernel(csi: StatisticalCSI, transmission: Transmission) -> Kernel:
    check_double_precision(csi, "the rate of known channels")
    G, q, d = (x.reshape(-1, *x.shape[-2:]) for x in known_links(csi))
    scale = normalized_gains(csi).reference.rsqrt()[..., None]
    on_side = side_matrix(csi.side)[None].to(G.dtype)
    G_T, q, d, on_side = (
        x.to(csi.device).contiguous() for x in (G.mT, scale * q, scale * d, on_side)
    )
    entries = 2 * (csi.num_antennas + 2 * csi.num_users) * csi.num_elements
    kind = _MmseKernel if transmission.is_optimal else _KnownKernel
    return kind(entries, G_T, q, d, on_side, side_index(csi.side), transmission)


@dataclass(frozen=True)
class _KnownKernel(Kernel):
    """The links are complex128. q and d are divided by √NormalizedGains.reference."""

    G_transposed: Tensor  # [cases, N, M]
    q: Tensor  # [cases, K, N]
    d: Tensor  # [cases, K, M]
    on_side: Tensor  # the side_matrix, [1, 2, K]
    side_index: list[int]
    transmission: Transmission
    lbfgs_memory: ClassVar[int] = 16

    def sinr(self, re_im: Tensor, shares: Tensor | None) -> Tensor:
        h = self._channels(re_im)
        return self.transmission.block_sinr(h, h, shares)[..., 0, :].to(re_im.dtype)

    def _channels(self, re_im: Tensor) -> Tensor:
        """Return h as one draw, `[..., cases, 1, K, M]`."""
        x = self.q * cf.as_complex(re_im.double())[..., self.side_index, :]
        return (self.d + times_matrix(x, self.G_transposed))[..., None, :, :]


class _MmseKernel(_KnownKernel):
    def sinr_and_backward(self, re_im: Tensor, shares: Tensor | None) -> tuple[Tensor, Backward]:
        h, link = self._channels(re_im), self.transmission
        sinr, gram, C = link.mmse_terms(h, shares)

        def backward(d_sinr: Tensor) -> tuple[Tensor, Tensor | None]:
            # SINR_k = 1/C_kk − 1 and dC = −C d(PΓ) C give df = tr(X d(PΓ)), where P Γ = P h hᴴ.
            X = (C * (d_sinr[..., None, :] * (1 + sinr).square())[..., None, :]) @ C
            d_h = (X * (2 * link.snr_per_gain(shares))[..., None, :]) @ h
            # The conjugate is taken of the small tensors, and not of G and q.
            d_x = times_matrix(d_h[..., 0, :, :].conj_physical(), self.G_transposed.mT) * self.q
            d_re_im = cf.from_complex((self.on_side[0] @ d_x).conj()).to(re_im.dtype)
            if shares is None:
                return d_re_im, None
            d_shares = (gram * X.mT).sum(-1).real[..., 0, :] / link.noise
            return d_re_im, d_shares.to(shares.dtype)

        return sinr[..., 0, :].to(re_im.dtype), backward
