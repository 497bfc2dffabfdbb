"""Transceiver distortion as a rate of your own, on the library's differentiable draws."""

import starris_torch as st

EVM = 0.3  # the error vector magnitude of every transmitter and receiver


def with_distortion(csi, design, evm=EVM, draws=512, seed=0):
    """Maximum ratio, with Gaussian distortion in proportion to the power at each antenna."""
    channel, estimate = st.draw_channels(csi, design, draws, seed)  # [..., draws, K, M]
    sent = estimate.abs().square().sum(-2).mean(-2)  # by each antenna, [..., M]
    gains = channel.conj() @ estimate.mT  # h_kᴴ ĥ_i
    signal = gains.diagonal(dim1=-2, dim2=-1).mean(-2).abs().square()
    received = gains.abs().square().sum(-1).mean(-2)
    from_transmitter = evm**2 * (channel.abs().square().mean(-3) * sent[..., None, :]).sum(-1)
    noise = (csi.noise_power_w / csi.downlink_power_w * sent.sum(-1))[..., None]
    return signal / ((1 + evm**2) * (received + from_transmitter) - signal + noise)


def on_fresh_draws(csi, design):
    return with_distortion(csi, design, draws=4096, seed=1)


csi = st.load("street", {"surface.elements": 100})
ideal = st.solve(csi, "lbfgs", sinr="exact", objective="sum")
aware = st.solve(csi, "lbfgs", sinr=with_distortion, objective="sum", starts=3, tolerance=1e-4)
delivered = [st.sum_se(csi, solution.design, on_fresh_draws) for solution in (ideal, aware)]
print(f"ideal transceivers: {ideal.sum_se:.3f} bit/s/Hz")
print("with distortion: {:.3f} for that design, {:.3f} for one that knows it".format(*delivered))
