"""An active surface against a passive one, from an element, a rate and a constraint of your own.

Zhang, Dai, Chen, Liu, Yang, Schober and Poor, "Active RIS vs. Passive RIS: Which Will Prevail in
6G?", IEEE Trans. Commun. 71(3), 2023. The set-up is from a third party's copy of their code. The
gains in their abstract are not reproduced: both surfaces gain more here.
"""

import torch
from common import Table, angles, mean, phasors, ratio, rician, watts

import starris_torch as st

table = Table(__file__, count=40)
M, K, N, count, power_w, noise_w = 4, 4, 512, table.count, watts(10), watts(-100)
bs_m, surface_m = 0 - 60j, 300 + 10j  # positions in the plane, as x + jy
users_m = 300 + 5 * torch.complex(angles(count, K, 1).cos(), angles(count, K, 1).sin())
G = (4 * 10**-3.73 * abs(surface_m - bs_m) ** -2.2) ** 0.5 * phasors(count, M, N)
q = rician(4 * 10**-3.73 * abs(users_m - surface_m) ** -2.2, 1, phasors(count, K, N), (count, K, N))
direct_m = abs(users_m - bs_m)
direct_gains = {"strong": 10**-3.73 * direct_m**-2.2, "weak": 10**-4.12 * direct_m**-2.8}


def amplifier(v):
    """Reflect with any gain up to 50 dB: under energy splitting, |v_r| is free from 0 to 1."""
    return v * torch.tensor([[0], [10 ** (50 / 20)]])


def with_amplified_noise(csi, design):
    """The noise σ² (1 + ‖v ∘ q_k‖²) gives the same SINRs as σ² with a weaker channel h_k."""
    scale = (1 + (csi.q * design.coefficients[..., 1:, :]).norm(dim=-1, keepdim=True) ** 2) ** -0.5
    return csi.replace(q=scale * csi.q, d=scale * csi.d)


def active_sinr(csi, design):
    return st.ErgodicRate("mmse", perfect_csi=True)(with_amplified_noise(csi, design), design)


def surface_power_left(csi, design, se):
    beams = st.precoders(with_amplified_noise(csi, design), design, precoder="mmse")
    incident_w = noise_w + (beams @ csi.G.conj()).abs().square().sum(-2)
    return 0.01 * power_w - (design.amplitude[..., 1, :] ** 2 * incident_w).sum(-1, keepdim=True)


active = {"element": amplifier, "sinr": active_sinr, "subject_to": surface_power_left}
active |= {"optimize_power": False}
sum_se = {}
for link, gain_d in direct_gains.items():
    d = rician(gain_d, 1, phasors(count, K, M), (count, K, M))
    for name, share, options in (
        ("no surface", 1, {"method": "none"}),
        ("passive", 1, {"method": "lbfgs", "protocol": "reflect", "starts": 2}),
        ("active", 0.99, {"method": "lbfgs", "starts": 1, "max_iterations": 100, **active}),
    ):
        powers = {"downlink_power_w": share * power_w, "noise_power_w": noise_w}
        cases = st.known_channels(G=G, q=q, d=d, side="r" * K, **powers)
        found = st.solve(cases, **options)
        sum_se[f"{link}, {name}"] = found.sum_se
        table.add(f"{link}, {name}", mean(found.sum_se), solved=[(cases, found)])
without = sum_se["strong, no surface"]
for name in ("strong, passive", "strong, active"):
    table.add(f"{name}, gain in %", ratio(100 * (sum_se[name] - without), without))

ax = st.plot.cdf(sum_se)
ax.set_xlabel("sum rate (bit/s/Hz)")
table.finish(ax)
