"""`features`: ready-made inputs for a user's own network."""

import math

import torch
from torch import Tensor

from starris_torch.channel.scaling import normalized_gains, rician_shares
from starris_torch.channel.statistics import (
    StatisticalCSI,
    check_statistics,
    correlation,
    has_variable,
    los_links,
    same_pilot,
    stored_array,
)
from starris_torch.tensors import to_device


def features(csi: StatisticalCSI, dtype: torch.dtype | None = None) -> Tensor:
    """Real inputs of order 1 for each user, `[..., K, 24]`, whatever the sizes and the statistics.

    They are in torch's default precision unless `dtype` is given, and on the device of `csi`.

    | Columns | Hold |
    | --- | --- |
    | 0 | the side: 1 for t, −1 for r |
    | 1, 2 | the downlink SNR at the array, directly and through random phases, in 20 dB |
    | 3, 4 | the same for the uplink |
    | 5, 6 | the same for the pilot, in 40 dB |
    | 7 | the cascade's share of those two |
    | 8 to 10 | log K; the logarithm of the users on its side; and of those on its pilot |
    | 11 to 13 | κ/(1 + κ) of the feed, its link to the surface, and its direct link |
    | 14, 15 | how concentrated R_bs,k and R_ris,k are, from 0 to 1 |
    | 16 to 19 | the correlation of neighbouring elements in q_k: in a row, then in a column |
    | 20 to 23 | the same in G |

    >>> st.features(st.sample("exact", 8)).shape
    torch.Size([8, 4, 24])
    """
    check_statistics(csi)
    units, side = normalized_gains(csi), csi.side
    links = [csi.num_antennas * gain for gain in (units.direct, units.cascade * csi.num_elements)]

    def level(noise: Tensor, decibels: int) -> list[Tensor]:
        return [(link / noise + 1e-3).log10().clamp_max(8) * 10 / decibels for link in links]

    def concentration(name: str) -> Tensor:
        matrices = correlation(csi, name)
        values = matrices.concentration / math.log(max(2, matrices.size))
        return values if has_variable(csi, name) else values[..., None]

    sight = {link: rician_shares(csi, link)[0] for link in ("feed", "users", "direct")}
    columns = [
        torch.tensor([1.0 if letter == "t" else -1.0 for letter in side]),
        *level(units.downlink_noise, 20),
        *level(units.uplink_noise, 20),
        *level(units.pilot_noise, 40),
        links[1] / (links[0] + links[1]).clamp_min(1e-300),
        torch.tensor(math.log(len(side))),
        torch.tensor([math.log(side.count(letter)) for letter in side]),
        same_pilot(csi).sum(-1).log(),
        sight["feed"][..., None],
        sight["users"],
        sight["direct"],
        concentration("R_bs_users"),
        concentration("R_ris_users"),
        *_between_neighbours(csi, "R_ris_users", "users").unbind(-1),
        *_between_neighbours(csi, "R_ris", "feed").unbind(-1),
    ]
    table = torch.stack([x.double().expand(csi.num_cases, len(side)) for x in columns], -1)
    return to_device(
        table.view(*csi.batch_shape, len(side), -1), csi.device, dtype or torch.get_default_dtype()
    )


def _between_neighbours(csi: StatisticalCSI, name: str, link: str) -> Tensor:
    """`[..., K or 1, 4]`. Its angles are the phase slopes of the wave, and so its direction."""
    rows, columns = csi.surface_shape or (1, csi.num_elements)
    steps = (1, columns) if csi.element_order == "rows" else (rows, 1)
    here = (columns - 1) // 2 * steps[0] + (rows - 1) // 2 * steps[1]
    next_ones = [
        here + step * (count > 1) for step, count in zip(steps, (columns, rows), strict=True)
    ]
    values = correlation(csi, name).column(here)[..., next_ones].to(torch.complex128)
    if link == "feed":
        values = values.conj()
    if link == "feed" or not has_variable(csi, name):
        values = values[..., None, :]
    if link in los_links(csi):
        response = stored_array(csi, f"los_{link}")
        fixed = response[..., next_ones] * response[..., here, None].conj()
        share = rician_shares(csi, link)[0][..., None]
        if link == "feed":
            fixed, share = fixed.mean(-2, keepdim=True), share[..., None]
        values = share * fixed + (1 - share) * values
    return torch.view_as_real(values.resolve_conj()).flatten(-2)
