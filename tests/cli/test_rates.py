"""The ergodic rate, known channels and the conventional RIS on the command line."""

import numpy as np
import pytest
import scipy.io
from support import (
    assert_close,
    downlink_sinr,
    effective_channels,
    fading_samples,
    known_case,
    random_case,
    sight_case,
)

import starris_torch as st

QUICK = ("--method=lbfgs", "--starts=1", "--objective=sum")


@pytest.fixture
def fading(starris):
    st.save_statistics("fading.npz", csi := sight_case(0))
    return csi


@pytest.fixture
def known(starris):
    st.save_statistics("known.mat", csi := known_case(0, cases=(2,)))
    return csi


@pytest.mark.parametrize("precoder", [None, "zf"])
def test_solve_stores_the_beams_of_known_channels(starris, known, precoder):
    flags = [f"--precoder={precoder}"] if precoder else []
    results = starris("solve", "known.mat", *QUICK, *flags, "--out=d.mat", "--json").json["results"]
    stored, design = scipy.io.loadmat("d.mat"), st.load_design("d.mat", known)
    assert (stored["format_version"], design.precoder) == (4, precoder or "mmse")
    for index, result in enumerate(results):
        h = effective_channels(known[index], design[index])
        assert_close(
            downlink_sinr(h, stored["precoders"][index], 1e-12),
            result["sinr"]["ergodic"],
            1e-8,
            1e-12,
        )
        assert result.keys().isdisjoint(["standard_error"])
    again = starris("evaluate", "known.mat", "d.mat", "--json")
    assert again.err == ""
    assert_close(again.json["results"][1]["sum_se"]["ergodic"], results[1]["sum_se"]["ergodic"])


@pytest.mark.parametrize(
    ("flags", "link"),
    [
        ([], {"precoder": "rzf"}),
        (["--precoder=mr", "--uplink"], {"precoder": "mr", "uplink": True}),
        (["--precoder=mmse", "--perfect-csi"], {"precoder": "mmse", "perfect_csi": True}),
        (["--precoder=zf", "--phase-noise-deg=20"], {"precoder": "zf", "phase_noise_deg": 20}),
    ],
)
def test_solve_and_evaluate_report_the_ergodic_rate(starris, fading, flags, link):
    solved = starris(
        "solve", "fading.npz", "--sinr=ergodic", *QUICK, *flags, "--out=d.npz", "--json"
    )
    expected = st.simulate(fading, st.load_design("d.npz"), 8000, seed=3, **link).ergodic.sum_se
    for outcome in (solved, starris("evaluate", "fading.npz", "d.npz", "--json")):
        (result,) = outcome.json["results"]
        error = result["standard_error"]["ergodic"]["sum_se"]
        assert 0 < error < 0.02 * expected
        assert abs(result["sum_se"]["ergodic"] - expected) < 4 * error
    assert "precoders" not in np.load("d.npz")


def test_evaluate_shows_the_ergodic_rate_beside_the_bound(starris, fading):
    assert starris("solve", "fading.npz", "--sinr=exact", *QUICK, "--out=d.npz").status == 0
    (plain,) = starris("evaluate", "fading.npz", "d.npz", "--json").json["results"]
    assert plain["sum_se"].keys() == {"exact", "ergodic"}
    (result,) = starris("evaluate", "fading.npz", "d.npz", "--monte-carlo=500", "--json").json[
        "results"
    ]
    measured = st.simulate(fading, st.load_design("d.npz"), 500)
    assert_close(result["sum_se"]["simulated"], measured.sum_se)
    assert_close(result["sum_se"]["ergodic"], measured.ergodic.sum_se)
    assert "SE ergodic" in starris("evaluate", "fading.npz", "d.npz").out


def test_a_precoder_alone_turns_a_closed_form_into_the_sampled_bound(starris, fading):
    st.save_statistics("rayleigh.npz", random_case(0))
    for source, rate in (("rayleigh.npz", "sampled"), ("fading.npz", "ergodic")):
        (result,) = starris("solve", source, "--precoder=rzf", *QUICK, "--json").json["results"]
        assert list(result["sum_se"]) == [rate]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fading.npz", "--sinr=ergodic", "--precoder=mmse"], "rzf"),
        (["fading.npz", "--precoder=mmse"], "rzf"),
        (["fading.npz", "--sinr=exact", "--perfect-csi"], "rate ergodic"),
        (["known.mat", "--sinr=paper"], "known channels"),
        (["known.mat", "--draws=1"], "draws"),
    ],
)
def test_refusals(starris, fading, known, arguments, words):
    outcome = starris("solve", *arguments)
    assert outcome.status == 2
    assert words in outcome.err


def test_compare_and_budget_take_known_channels(starris, known):
    rows = starris("compare", "known.mat", "--starts=2", "--json").json["methods"]
    se = {row["method"]: row["sum_se"]["ergodic"] for row in rows}
    assert se["auto"] == pytest.approx(max(se.values()), rel=1e-6)
    assert se["auto"] > se["random phases"]
    outcome = starris("budget", "known.mat")
    assert outcome.status == 0
    assert "nan" not in outcome.out


def test_a_sweep_over_the_rate(starris):
    small = ["--set=surface.elements=9", "--set=bs.antennas=4", "--count=1", "--method=random"]
    outcome = starris("sweep", "shopfront", "--over=design.sinr=exact,ergodic", *small, "--out=s")
    assert outcome.status == 0, outcome.err


@pytest.mark.slow
def test_on_the_shop_front_a_star_ris_beats_the_other_surfaces(starris):
    outcome = starris("compare", "shopfront", "--json")
    value = {row["method"]: row["objective"] for row in outcome.json["methods"]}
    assert value["auto"] > value["split"] > value["reflect-only"] > value["no surface"]
    assert "note" not in outcome.err.lower()


def test_evaluate_leaves_out_what_a_surface_is_too_large_for(starris):
    large = "--set=surface.elements=2500"
    assert starris("solve", "paper", large, "--out=d.npz").status == 0
    (result,) = starris("evaluate", "paper", "d.npz", large, "--json").json["results"]
    assert result["sum_se"].keys() == {"paper"}
    assert "past the limit" in starris("evaluate", "paper", "d.npz", large, "--sinr=exact").err


def test_evaluate_scores_samples_by_what_they_deliver(starris):
    st.save_statistics("samples.npz", csi := fading_samples(is_keyhole=True))
    st.save_design("d.npz", st.StarRIS(16)())
    (result,) = starris("evaluate", "samples.npz", "d.npz", "--json").json["results"]
    delivered = st.simulate(csi, st.load_design("d.npz"), 4000, precoder="rzf").ergodic.sum_se
    assert "exact" not in result["sum_se"]
    assert_close(result["sum_se"]["ergodic"], delivered, 0.02)
