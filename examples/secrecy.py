"""The sum secrecy rate against an eavesdropper, with a floor on each user's secrecy rate."""

import torch

import starris_torch as st

drawn = st.draw_cases(st.load("indoor", {"surface.elements": 64, "bs.antennas": 8}), 1, seed=0)[0]
# The last of the four drawn users, who is on the reflect side, becomes the eavesdropper.
csi = drawn.replace(q=drawn.q[:3], d=drawn.d[:3], side=drawn.side[:3])
G, q_eve, d_eve = drawn.G, drawn.q[3], drawn.d[3]


def secrecy(csi, design, se):
    """Each user's SE, less that of an eavesdropper who can cancel the other users' signals."""
    h_eve = d_eve + (design.coefficients[..., 1, :] * q_eve) @ G.T
    leaked = (st.precoders(csi, design) * h_eve.conj()[..., None, :]).sum(-1).abs().square()
    return se - torch.log2(1 + leaked / csi.noise_power_w)


unaware = st.solve(csi, "lbfgs", min_se=0.5, starts=1)
secure = st.solve(
    csi,
    "lbfgs",
    objective=lambda *given: secrecy(*given).sum(-1),
    subject_to=lambda *given: secrecy(*given) - 0.5,
    starts=1,
)
for name, found in (("for the sum SE", unaware), ("for secrecy", secure)):
    print(name, secrecy(csi, found.design, found.user_se).numpy().round(2), found.stop_reason)
