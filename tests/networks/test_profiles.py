"""`phase_profiles` and `cascaded_beams`, against dense eigenvectors and closed forms."""

import numpy as np
import pytest
import torch
from scenes import scene
from support import assert_close, effective_channels, known_case, random_case, sight_case

import starris_torch as st


def second_moments(csi):
    """E[GᴴG] and each E[q_k q_kᴴ], by their definitions."""
    if csi.G is not None:
        return (csi.G.mH @ csi.G).numpy(), (csi.q[:, :, None] * csi.q[:, None].conj()).numpy()
    GG = csi.R_bs.trace() * csi.R_ris
    qq = (csi.R_ris if csi.R_ris_users is None else csi.R_ris_users).expand(csi.num_users, -1, -1)
    if csi.los_bs_ris is not None:
        GG = (GG + csi.rician_bs_ris * csi.los_bs_ris.mH @ csi.los_bs_ris) / (1 + csi.rician_bs_ris)
        kappa, los = csi.rician_ris_user[:, None, None], csi.los_ris_user
        qq = (qq + kappa * los[:, :, None] * los[:, None].conj()) / (1 + kappa)
    return GG.numpy(), (csi.gain_cascade[:, None, None] * qq).numpy()


@pytest.mark.parametrize(
    "csi",
    [
        random_case(0),
        random_case(1, N=40, ris_users=True),
        sight_case(2),
        sight_case(3, ris_users=True, bs_users=True),
        known_case(4),
        scene(5, rows=4),
    ],
    ids=str,
)
def test_beams_are_the_products_of_dense_eigenvectors(csi):
    (bs_gain, g), (user_gain, f) = map(np.linalg.eigh, second_moments(csi))
    expected = csi.num_elements * g.T[:-4:-1] * f[:, None, :, -1].conj()
    beams, snr = (x.numpy() for x in st.cascaded_beams(csi, 3, torch.float64))
    turn = np.exp(1j * np.angle((expected.conj() * beams).sum(-1, keepdims=True)))
    assert_close(beams, turn * expected, rtol=2e-3, atol=1e-6)
    per_noise = float(csi.downlink_power_w / csi.noise_power_w)
    assert_close(snr, user_gain[:, -1:] * bs_gain[:-4:-1] * per_noise, rtol=2e-3)
    profiles = st.phase_profiles(csi, torch.float64)
    assert_close(profiles, np.exp(1j * np.angle(beams[:, 0])))


def test_a_profile_is_optimal_for_one_antenna_and_one_user():
    csi = known_case(0, side="r", M=1, N=12)
    v = torch.stack((torch.zeros(12), st.phase_profiles(csi, torch.float64)[0]))
    h = effective_channels(csi, st.Design.from_coefficients(v))
    assert_close(abs(h[0, 0]), csi.d.abs().sum() + (csi.G * csi.q).abs().sum())


def test_the_snr_of_a_beam_is_what_the_user_receives():
    pure = {"bs_ris.rician_db": torch.inf, "ris_user.rician_db": torch.inf, "link.direct": False}
    csi = st.load("street", pure | {"link.wavefront": "plane", "surface.elements": 16})
    design = st.solve(csi, "random", sinr="exact").design
    beams, snr = st.cascaded_beams(csi, 2, torch.float64)
    amount = (beams[:, 0].conj() * design.coefficients[[0, 0, 1, 1]]).mean(-1)
    received = st.draw_channels(csi, design, 1).channel[0].norm(dim=-1) ** 2
    expected = received * csi.downlink_power_w / csi.noise_power_w
    assert_close(snr[:, 0] * amount.abs() ** 2, expected, rtol=1e-3)
    assert beams[:, 1].abs().max() < 1e-6


@pytest.mark.parametrize("config", ["paper", "directional", "street", "known"])
def test_shapes_and_batches(config):
    cases = st.sample(config, 3, {"surface.elements": 12, "bs.antennas": 4}, seed=0)
    profiles = st.phase_profiles(cases)
    assert (profiles.shape, profiles.dtype) == ((3, 4, 12), torch.complex64)
    assert_close(profiles.abs(), 1, rtol=1e-6)
    assert_close(profiles[1], st.phase_profiles(cases[1]), atol=1e-4)
    assert st.cascaded_beams(cases, 20)[1].shape == (3, 4, 20)


def test_users_with_no_channel_and_bad_input():
    blocked = sight_case(0).replace(gain_cascade=0.0)
    assert_close(st.phase_profiles(blocked), 1)
    assert not st.cascaded_beams(blocked)[1].any()
    with pytest.raises(st.InputError, match="must be a StatisticalCSI"):
        st.phase_profiles("street")
    with pytest.raises(st.InputError, match="directions"):
        st.cascaded_beams(blocked, 0)
    with pytest.raises(st.InputError, match="dtype"):
        st.phase_profiles(blocked, 4)
    with pytest.raises(st.InputError, match="the beams"):
        st.cascaded_beams(blocked, 10**9)
