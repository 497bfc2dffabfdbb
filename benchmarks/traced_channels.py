"""What a design delivers on channels that were traced element by element, in plain numpy.

No array response is assumed, and paths on both faces of the surface count. A link is a dict:

    amplitude   [paths, ...]: each path at each antenna and element, with the element's gain
    is_behind   [paths]: whether it meets the surface on the face away from the base station
    is_straight [paths]: whether it keeps its phase; every other path gets a uniformly random one
"""

import numpy as np


def drawn_channels(links, v, draws, random):
    """Return h_k `[draws, K, M]` for the coefficients v `[2, N]`, with transmission in row 0."""

    def phasors(link):
        return np.exp(
            2j * np.pi * random.random((draws, len(link["amplitude"]))) * ~link["is_straight"]
        )

    bs_ris, channels = links["bs_ris"], []
    feed_phasors = phasors(bs_ris)
    for user in range(len(links) // 2):
        onward, direct = links[f"user{user}"], links[f"direct{user}"]
        is_reflected = bs_ris["is_behind"][:, None] == onward["is_behind"]
        at_surface = v[is_reflected.astype(int)] * onward["amplitude"]
        by_pair = np.einsum("pmn,pqn->pqm", bs_ris["amplitude"], at_surface)
        cascade = np.einsum("sp,sq,pqm->sm", feed_phasors, phasors(onward), by_pair)
        channels.append(cascade + phasors(direct) @ direct["amplitude"])
    return np.stack(channels, 1)


def delivered_se(links, v, link, draws=20_000, seed=0):
    """Return each user's ergodic SE under regularised zero forcing, with LMMSE estimates.

    `link` holds the powers and lengths of `StatisticalCSI`.
    """
    random = np.random.default_rng(seed)
    h = drawn_channels(links, v, draws, random)
    _, users, antennas = h.shape
    pilot_noise = link["noise_power_w"] / (link["pilot_length"] * link["pilot_power_w"])
    noise, identity = link["noise_power_w"] / link["downlink_power_w"], np.eye(antennas)
    centred = h - h.mean(0)
    covariance = np.einsum("skm,skn->kmn", centred, centred.conj()) / draws
    received = centred + random.normal(size=(*h.shape, 2)) @ [1, 1j] * (pilot_noise / 2) ** 0.5
    weight = covariance @ np.linalg.inv(covariance + pilot_noise * identity)
    estimates = (h.mean(0) + np.einsum("kmn,skn->skm", weight, received)).swapaxes(1, 2)
    gram = estimates @ estimates.conj().swapaxes(1, 2)
    beams = np.linalg.solve(gram + users * noise * identity, estimates)
    beams /= np.linalg.norm(beams, axis=1, keepdims=True) + 1e-300
    power = abs(h.conj() @ beams) ** 2 / users
    signal = np.einsum("skk->sk", power)
    bits = np.log2(1 + signal / (power.sum(-1) - signal + noise)).mean(0)
    return (1 - link["pilot_length"] / link["coherence_length"]) * bits
