"""A rate of your own: modems that lose 1 dB in decoding, and saturate at an SINR of 6 dB."""

import starris_torch as st


def with_real_modems(csi, design):
    sinr = st.ExactRate()(csi, design) / 10**0.1
    return 1 / (1 / sinr + 1 / 4)


csi = st.load("street", {"surface.elements": 100, "direct.blockage_db": 30})
options = {"protocol": "ms", "phase_bits": 2, "objective": "sum", "starts": 2, "max_iterations": 40}
aware = st.solve(csi, "lbfgs", sinr=with_real_modems, **options)
unaware = st.solve(csi, "lbfgs", sinr="exact", **options)
aware.design.check(csi)

unaware_se = st.sum_se(csi, unaware.design, sinr=with_real_modems)
print(f"designed for these modems: {aware.sum_se:.3f} bit/s/Hz; for ideal ones: {unaware_se:.3f}")
