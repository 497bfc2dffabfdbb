"""Physical scenarios: their gains against the free-space law and 3GPP TR 38.901, and errors."""

import math
import warnings

import pytest
import torch
from support import assert_close

import starris_torch as st
from starris_torch.channel.scenarios.path_loss import path_loss_db

WAVELENGTH_M = 299_792_458 / 28e9


def matched_gain(side, bs_m, user_m, wavefront="auto"):
    """Return the free-space gain through a phase-matched surface of side × side elements.

    The surface is at the origin and faces along y. The base station has one antenna.
    """
    changes = {
        "bs": {"antennas": 1, "rows": 1, "position_m": bs_m},
        "surface": {"elements": side**2, "position_m": [0, 0, 0], "facing_deg": 90},
        "users.positions_m": [user_m],
        "link": {"direct": False, "wavefront": wavefront, "downlink_power_dbm": 90},
    } | {hop: {"path_loss": "free_space", "rician_db": math.inf} for hop in ("bs_ris", "ris_user")}
    csi = st.load("indoor", changes)
    v = (csi.los_bs_ris[0] * csi.los_ris_user[0]).conj().sgn()
    design = st.Design.from_coefficients(torch.stack([v * (s == csi.side[0]) for s in "tr"]))
    return float(st.draw_channels(csi, design, 1).channel.abs().square())


@pytest.mark.parametrize("side", [4, 16])
@pytest.mark.parametrize("user_m", [[-20, 30, 5], [10, -25, -12]])
def test_the_far_field_follows_the_free_space_law(side, user_m):
    bs_m, area = [30, 40, 10], (WAVELENGTH_M / 2) ** 2
    d1, d2 = math.hypot(*bs_m), math.hypot(*user_m)
    cosines = bs_m[1] / d1 * abs(user_m[1]) / d2
    expected = (side**2 * area) ** 2 * cosines / (4 * math.pi * d1 * d2) ** 2
    assert_close(matched_gain(side, bs_m, user_m), expected, rtol=1e-6)


def test_the_near_field_stops_growing_as_the_square():
    near = ([0, 0.05, 0], [0.01, -0.05, 0])
    gains = [matched_gain(side, *near) for side in (2, 4, 64, 128)]
    assert gains[1] / gains[0] > 14
    assert gains[3] / gains[2] < 1.5
    assert gains[3] < 1 < matched_gain(128, *near, wavefront="plane")


@pytest.mark.parametrize(
    ("model", "carrier_ghz", "heights_m", "ground_m", "loss_db"),
    [
        # Worked from 3GPP TR 38.901, Table 7.4.1-1. At 3.5 GHz the breakpoint is 210 m.
        ("street_los", 3.5, (10, 1.5), 100, 85.314),
        ("street_los", 3.5, (10, 1.5), 500, 107.108),
        ("street_nlos", 3.5, (10, 1.5), 100, 104.644),
        ("street_nlos", 28, (10, 4.5), 50, 112.390),
        ("indoor_los", 28, (3, 1), 10, 78.790),
        ("indoor_nlos", 28, (3, 1), 10, 91.960),
        ("indoor_nlos", 3.5, (3, 3), 1, 43.281),
        ("free_space", 2.4, (1, 1), 100, 80.052),
        ("power_law", 2.4, (1, 1), 100, 100.052),
    ],
)
def test_path_losses(model, carrier_ghz, heights_m, ground_m, loss_db):
    ends = torch.tensor([[0, 0, heights_m[0]], [ground_m, 0, heights_m[1]]], dtype=torch.float64)
    assert_close(path_loss_db(model, *ends, carrier_ghz, 3), loss_db, atol=2e-3)


@pytest.mark.parametrize("name", ["street", "indoor"])
def test_the_packaged_surfaces_are_worth_having(name):
    csi = st.load(name)
    solution = st.solve(csi, "lbfgs", sinr="exact", starts=1)
    assert solution.sum_se > 1.2 * st.solve(csi, "random", sinr="exact").sum_se
    measured = st.simulate(csi, solution.design, 3000)
    assert abs(measured.sum_se - solution.sum_se) < 4 * measured.sum_se_error


def test_powers_sides_and_pilots_follow_the_config():
    places = [[30, 20, 1.5], [35, 40, 1.5], [25, 15, 1.5]]
    csi = st.load("street", {"users.positions_m": places, "link.pilot_length": 2})
    assert (csi.side, csi.pilot_index.tolist()) == (("r", "t", "r"), [0, 1, 0])
    assert_close([csi.downlink_power_w, csi.noise_power_w], [1, 2e7 * 10**-19.5])
    moved = st.load("street", {"users.positions_m": places, "surface.position_m": [28, 18, 4]})
    assert moved.side == ("t", "t", "r")
    assert_close(moved.gain_direct, csi.gain_direct)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"users.positions_m": [[20, 30, 1.5]]}, "users.positions_m: user 0 lies in the surface's"),
        ({"users.positions_m": [[0, 0, 10]]}, "user 0 and bs.position_m are in one place"),
        ({"bs.position_m": [30, 30, 4]}, "bs.position_m and surface.position_m are one place"),
        ({"cases.regions_m": [[[0, 5], [0, 5], 2]]}, "cases.regions_m has next to no room"),
        ({"users.positions_m": [[20, 20, 0]]}, "ris_user.path_loss"),
        ({"link.carrier_ghz": 3500}, "link.carrier_ghz"),
        ({"link.snr_db": 60}, "use link.downlink_power_dbm"),
    ],
)
def test_impossible_scenarios_name_the_key(changes, message):
    with pytest.raises(st.InputError, match=message):
        st.load("street", changes)


def test_antenna_gains_enter_each_link_once():
    plain, gains = (st.load("street", x) for x in ({}, {"bs.gain_dbi": 8, "users.gain_dbi": -3}))
    for name in ("gain_direct", "gain_cascade"):
        assert_close(getattr(gains, name), 10**0.5 * getattr(plain, name))


def test_a_pilot_offset_changes_only_the_pilots():
    cases = st.sample(
        "street", 50, {"cases.pilot_offset_db": [-10, 0], "surface.elements": 4}, seed=0
    )
    offset_db = 10 * (cases.pilot_power_w / st.load("street").pilot_power_w).log10()
    assert -10 < offset_db.min() < -8 < -2 < offset_db.max() < 0
    plain = st.sample("street", 50, {"cases.rays_probability": 1, "surface.elements": 4}, seed=0)
    for name in ("downlink_power_w", "gain_cascade", "R_ris_users"):
        assert torch.equal(getattr(cases, name), getattr(plain, name))


def test_a_share_of_the_batches_has_fewer_pilots_and_nothing_else_changes():
    small = {"surface.elements": 4, "bs.antennas": 2}
    changes = small | {"cases.shared_pilots_probability": 0.5}
    batches = [st.sample("street", 1, changes, seed=seed) for seed in range(60)]
    lengths = [int(batch.pilot_length) for batch in batches]
    assert set(lengths) == {1, 2, 3, 4}
    assert 20 < lengths.count(4) < 40
    seed = lengths.index(3)
    assert batches[seed].pilot_index.tolist() == [0, 1, 2, 0]
    assert torch.equal(batches[seed].R_ris, st.sample("street", 1, small, seed=seed).R_ris)


@pytest.mark.parametrize("rays", [0, 1])
def test_a_ray_keeps_its_modulus(rays):
    changes = {"cases.rays_probability": rays, "link.scattered_paths": 1, "bs_ris.rician_db": None}
    G = st.draw_cases(
        st.sample("street", 1, changes | {"surface.elements": 4}, seed=0), 20, seed=0
    ).G
    assert bool((G.abs() - 1).abs().max() < 1e-9) == bool(rays)


def test_both_ends_of_a_ray_have_its_power():
    changes = {"cases.rays_probability": 1, "bs_ris.rician_db": None, "surface.elements": 9}
    csi = st.sample("street", 1, changes, seed=0)[0]
    G = st.draw_cases(csi, 4000, seed=0).G
    assert_close((G @ G.mH).mean(0) / 9, csi.R_bs, atol=0.06)
    assert_close((G.mH @ G).mean(0) / 16, csi.R_ris, atol=0.06)


@pytest.mark.parametrize(
    ("config", "changes"),
    [("paper", {}), ("street", {}), ("street", {"cases.rays_probability": 1})],
    ids=str,
)
def test_known_channels_are_independent_draws_of_each_cases_statistics(config, changes):
    changes = changes | {"bs.antennas": 4, "surface.elements": 4, "design.sinr": None}
    with warnings.catch_warnings(action="ignore", category=st.InputWarning):
        statistics = st.sample(config, 1500, changes, seed=0)
        known = st.sample(config, 1500, changes | {"link.known_channels": True}, seed=0)
    for link, gain in ((known.d, statistics.gain_direct), (known.q, statistics.gain_cascade)):
        assert_close((link.abs().square().mean(-1) / gain).mean(), 1, atol=0.04)
    assert_close(known.G.abs().square().mean(), 1, atol=0.04)
    scattered = known.G - known.G.mean(0)
    between = (scattered[1:] * scattered[:-1].conj()).mean(0).abs().max()
    assert between < 0.1 * scattered.abs().square().mean()
    assert_close(known.downlink_power_w, statistics.downlink_power_w)


def test_the_nominal_case_of_known_channels():
    csi = st.load("known")
    assert (csi.G.shape, csi.batch_shape) == ((8, 64), ())
    assert torch.equal(csi.G, st.load("known").G)
    assert st.solve("known", "lbfgs").design.precoder == "mmse"
    with pytest.raises(st.InputError, match=r"no effect under link\.known_channels"):
        st.load("known", {"link.pilot_power_dbm": 0})
