"""A number that answers another question gets a note. A clean input gets none."""

import pytest
import torch
from support import (
    STRONG_PILOTS,
    fading_samples,
    known_case,
    notes_of,
    random_case,
    steady_direct_link,
)

import starris_torch as st

SMALL_STREET = {"surface.elements": 16, "bs.antennas": 8}


def test_starved_users(starris):
    assert "3 of the 4 users are starved" in (text := notes_of(st.solve, "street", "lbfgs"))
    assert "proportional or min" in text
    assert "starved" in starris("solve", "street", "--method=lbfgs").err
    for objective in ("sum", "proportional"):
        assert "starved" not in notes_of(st.solve, "street", "lbfgs", objective=objective)


def test_a_user_with_no_channel_is_not_called_starved():
    csi = st.load("paper", {"bs.antennas": 8, "surface.elements": 9})
    mask = torch.tensor([0.0, 1, 1, 1])
    csi = csi.replace(gain_direct=mask * csi.gain_direct, gain_cascade=mask * csi.gain_cascade)
    assert notes_of(st.solve, csi) == ""


def test_a_channel_that_does_not_harden():
    text = notes_of(st.solve, steady_direct_link())
    assert "does not harden" in text
    assert "design for the rate ergodic" in text
    assert notes_of(st.solve, steady_direct_link(), sinr="ergodic") == ""


@pytest.mark.parametrize("config", ["paper", "exact", "directional"])
def test_the_papers_configs_get_no_note(config):
    assert notes_of(st.solve, config, "lbfgs", starts=1) == ""


def test_a_closed_form_is_checked_against_the_samples():
    csi, design = fading_samples(is_keyhole=True), st.StarRIS(16)().detach()
    delivered = st.simulate(csi, design, 1024).sum_se
    text = notes_of(st.sum_se, csi, design, "exact")
    assert f"but the samples deliver {delivered:.2f}" in text
    assert "use the rate sampled" in text
    assert "the samples deliver" in notes_of(st.solve, csi, "lbfgs", starts=1)
    assert notes_of(st.sum_se, csi, design, "sampled") == ""
    assert notes_of(st.sum_se, fading_samples(is_keyhole=False), design, "exact") == ""


def test_a_closed_form_is_checked_against_the_rays():
    """One scattered path has a random phase but a steady gain, which no Gaussian has."""
    csi = st.statistics_from_rays(
        bs_positions=st.correlation.linear_array(4),
        surface_positions=st.correlation.planar_array(3, 3, 0.5),
        bs_ris=st.Rays([2e-3], [40], [-10], [-140], [10], [False]),
        users=[st.Rays([1e-3], [60], [-20], line_of_sight=[False])],
        side="t",
        pilot_length=1,
        **STRONG_PILOTS,
    )
    assert "the rays deliver" in notes_of(st.solve, csi, "lbfgs", sinr="exact", starts=1)


def test_a_design_that_is_scored_by_another_rate():
    csi, rate = random_case(0), st.SampledRate("rzf")
    design = st.solve(csi, "lbfgs", sinr=rate, starts=1, objective="sum").design
    assert "made for sampled with rzf, but was scored by" in notes_of(st.sum_se, csi, design)
    assert "made for sampled with rzf" in notes_of(st.simulate, csi, design, 10)
    assert notes_of(st.sum_se, csi, design, rate) == ""
    assert notes_of(st.sum_se, csi, design, "exact") == ""
    assert notes_of(st.simulate, csi, design, 10, precoder="rzf") == ""


def test_a_design_for_known_channels_is_scored_by_its_own_precoder():
    csi = known_case(0)
    assert notes_of(st.sum_se, csi, st.solve(csi, "lbfgs", objective="sum").design) == ""
    design = st.solve(csi, "lbfgs", sinr=st.ErgodicRate("zf"), objective="sum").design
    assert "made for ergodic with zf" in notes_of(st.sum_se, csi, design)


def test_a_design_for_a_rate_of_ones_own(starris):
    csi = random_case(0)
    design = st.solve(csi, "lbfgs", sinr=lambda *x: st.ExactRate()(*x) / 2, objective="sum").design
    assert "made for a rate of your own" in notes_of(st.sum_se, csi, design)
    st.save_statistics("case.npz", csi)
    st.save_design("design.npz", design)
    assert "made for a rate of your own" in starris("evaluate", "case.npz", "design.npz").err


def test_load_gives_statistics_only():
    text = notes_of(st.load, "paper", {"design.protocol": "ms"})
    assert "design.protocol has no effect here" in text
    assert "st.solve" in text
    csi = st.load("exact")
    assert "asks for sinr: exact" in notes_of(st.solve, csi)
    assert notes_of(st.solve, csi, "lbfgs", sinr="exact", starts=1) == ""


def test_a_model_that_was_trained_for_another_objective(starris):
    words, csi = "the model was trained for objective sum, not min", st.load("street", SMALL_STREET)
    assert words in notes_of(st.solve, csi, model="sight", objective="min")
    assert "trained for objective" not in notes_of(st.solve, csi, model="sight")
    over = ["--over=surface.elements=16,25", "--count=1", "--method=random"]
    assert words in starris("sweep", "street", *over, "--model=sight", "--objective=min").err


def test_users_whom_a_conventional_ris_cannot_reach():
    with_direct = known_case(0, side="trr")
    csi = with_direct.replace(d=None)
    for objective in ("min", "proportional"):
        text = notes_of(st.solve, csi, "lbfgs", protocol="reflect", objective=objective)
        assert "does not serve (here 0), so a fair objective is zero" in text
    assert notes_of(st.solve, csi, "lbfgs", protocol="reflect", optimize_power=False) == ""
    assert notes_of(st.solve, csi, "lbfgs", protocol="ms", objective="min", starts=1) == ""
    assert notes_of(st.solve, with_direct, "lbfgs", protocol="reflect", objective="min") == ""


def test_beams_for_a_design_that_was_made_for_the_bound():
    csi = known_case(0)
    design = st.solve(csi, "random", sinr="exact").design
    assert "these are the beams of ergodic with mmse" in notes_of(st.precoders, csi, design)
    assert notes_of(st.precoders, csi, st.solve(random_case(0, M=4), "random").design) == ""


def test_draws_where_nothing_is_drawn(starris):
    st.save_statistics("known.npz", known_case(0))
    assert "draws has no effect" in starris("solve", "known.npz", "--draws=7").err
