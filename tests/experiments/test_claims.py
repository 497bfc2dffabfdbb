"""The claims in docs/experiments.md that hold, on small grids."""

import functools

import numpy as np
import pytest
import torch
from support import assert_close

import starris_torch as st
from starris_torch.experiments.compare import no_progress_bar
from starris_torch.experiments.experiment import Experiment
from starris_torch.experiments.figure import SIMULATED_SUFFIX
from starris_torch.experiments.on_off import on_off_rate
from starris_torch.experiments.paper_figures import JOINT, SEPARATE, STARTS_PANEL, VARIABLES_PANEL
from starris_torch.experiments.reproduce import FIGURES, figure_configs

GRIDS = {
    "convergence": {},
    "elements": {"sweep.elements_per_row": [3, 5]},
    "antennas": {"sweep.elements_per_row": [3, 5], "sweep.antennas": [8, 24], "sweep.blocks": 4},
    "snr": {"sweep.elements_per_row": [3, 5], "sweep.snr_db": [30, 60]},
    "approximation": {"sweep.snr_db": [30, 80], "surface.rows": 4},
    "pilots": {"sweep.pilot_power_dbm": [-80, -60, 20], "surface.rows": 4},
}
both_forms = pytest.mark.parametrize("form", ["paper", "exact"])


@functools.cache
def figure_data(name):
    quick = {"sweep.draws": 1500} | ({} if name == "convergence" else {"sweep.starts": 1})
    return FIGURES[name](
        Experiment(figure_configs([name], GRIDS[name] | quick)[name]), no_progress_bar
    )


def curves(name, panel):
    points = [point for point in figure_data(name).points if point.panel.startswith(panel)]
    return {
        p.curve: np.array([q.y for q in figure_data(name).curve(p.panel, p.curve)]) for p in points
    }


def test_pgam_rises_to_the_optimum_at_different_rates():
    starts, variables = curves("convergence", STARTS_PANEL), curves("convergence", VARIABLES_PANEL)
    best = starts.pop("global optimum")[0]
    assert_close([history[-1] for history in starts.values()], [best] * 5, rtol=1e-4)
    assert len({len(history) for history in starts.values()}) > 1
    assert_close(variables[SEPARATE][-1], variables[JOINT][-1], rtol=1e-4)


@both_forms
@pytest.mark.slow
def test_se_grows_with_n_and_falls_with_each_restriction(form):
    se = curves("elements", f"surfaces, {form}")
    assert se["ES, 0.25 λ"][0] < se["ES, 0.25 λ"][1]
    order = [se[name][1] for name in ("ES, 0.25 λ", "MS", "conventional", "reflect-only")]
    assert (np.diff(order) <= 1e-9).all()
    assert (se["ES, direct links blocked"] < se["ES, 0.25 λ"]).all()
    assert np.diff(se["ES, 0.25 λ"] - se["MS"]) > 0


@pytest.mark.parametrize(
    ("panel", "sign"),
    [
        ("area follows spacing, paper", 1),
        ("area follows spacing, exact", 1),
        ("area fixed, paper", -1),
        ("area fixed, exact", 1),
    ],
)
def test_wider_spacing_helps_except_under_paper_at_a_fixed_area(panel, sign):
    se = curves("elements", panel)
    assert (sign * np.diff([se[f"ES, {s} λ"][1] for s in (0.125, 0.25, 0.5)]) > 0).all()


@both_forms
def test_se_grows_with_m_and_beats_the_baselines(form):
    small, large = (curves("antennas", f"N = {count}, {form}") for count in (9, 25))
    assert all(np.diff(values) > 0 for values in large.values())
    for name in ("random phases", "reflect-only, N/2", *["uncorrelated"] * (form == "paper")):
        assert (large[name] < large["ES, 0.25 λ"]).all()
    assert (small["ES, 0.25 λ"] < large["ES, 0.25 λ"]).all()


def test_on_off_wins_while_its_pilots_are_free():
    se = curves("antennas", "N = 25, ON/OFF")
    assert (se["ON/OFF, pilots free"] > np.maximum(se["ES, paper"], se["ES, exact"])).all()
    assert_close(se["ON/OFF, pilots charged"], se["ON/OFF, pilots free"] * (400 - 26 * 4) / 396)
    csi = st.load("paper", {"surface.rows": 2, "bs.antennas": 4, "link.coherence_length": 60})
    assert on_off_rate(csi, 2, 0).charged == 0


def test_on_off_without_a_cascade_is_maximum_ratio_on_the_direct_link():
    csi = st.load(
        "paper", {"surface.rows": 1, "surface.columns": 1, "users.transmit": 0, "users.reflect": 1}
    )
    csi = csi.replace(gain_cascade=[0])
    channel = st.draw_channels(csi, st.solve(csi, "none").design, 4000).channel
    snr = channel.abs().square().sum((1, 2)) * csi.downlink_power_w / csi.noise_power_w
    rate = on_off_rate(csi, 400, 0)
    assert abs(rate.uncharged - 399 / 400 * torch.log2(1 + snr).mean()) < 4 * rate.uncharged_error


@both_forms
def test_es_and_ms_coincide_at_low_snr_only(form):
    small, large = (curves("snr", f"N = {count}, {form}") for count in (9, 25))
    assert_close(large["ES"][0], large["MS"][0], rtol=1e-4)
    assert large["ES"][1] > large["MS"][1] > large["random MS"][1]
    assert (large["ES"] > small["ES"]).all()


def test_the_power_slip_explains_low_snr_and_the_approximations_high_snr():
    se = curves("approximation", "designed for paper")
    assert_close(se["paper at K times the power"][0], se["exact"][0], rtol=0.02)
    assert se["paper"][0] < se["exact"][0] / 3
    assert se["paper"][1] > 1.1 * se["exact"][1]
    assert se["no surface, exact"][1] > se["exact"][1]


def test_stronger_pilots_lower_the_error_and_raise_the_rate():
    error = curves("pilots", "estimation error")
    assert (np.diff(error["exact"]) < 0).all()
    assert_close(error["exact" + SIMULATED_SUFFIX], error["exact"], rtol=0.05)
    assert (np.diff(curves("pilots", "rate")["exact"]) > 0).all()


@pytest.mark.parametrize("name", ["elements", "snr", "approximation", "pilots"])
def test_markers_sit_on_the_exact_curves(name):
    lines = {point[:3]: point.y for point in figure_data(name).points}
    markers = [
        p
        for p in figure_data(name).points
        if p.curve.endswith(SIMULATED_SUFFIX) and p.standard_error
    ]
    assert markers
    for panel, curve, x, y, error, *_ in markers:
        assert abs(y - lines[panel, curve.removesuffix(SIMULATED_SUFFIX), x]) < 4 * error
