import numpy as np
import pytest
import torch
from support import (
    REFERENCE,
    assert_close,
    dense_statistics,
    random_batch,
    random_case,
    random_design,
)

import starris_torch as st


def errors_away(csi, design, form, simulation):
    return (st.user_sinr(csi, design, form) - simulation.sinr).abs() / simulation.sinr_error


@pytest.mark.parametrize("name", ["shared", "interleaved", "one_user", "per_user"])
def test_simulation_agrees_with_exact_and_not_with_paper(name):
    csi, design = (
        st.load(REFERENCE / f"{name}.npz"),
        st.load_design(REFERENCE / f"{name}_design.npz"),
    )
    simulation = st.simulate(csi, design, 100_000)
    assert errors_away(csi, design, "exact", simulation).max() < 4
    assert errors_away(csi, design, "paper", simulation).max() > 4


@pytest.mark.parametrize("snr_db", [50, 70])
def test_the_papers_scenario(snr_db):
    csi = st.load("paper", {"link.snr_db": snr_db})
    design = st.solve(csi).design
    measured, error, *_ = st.simulate(csi, design, 10_000)
    assert abs(st.sum_se(csi, design, "exact") - measured) < 4 * error
    assert abs(st.sum_se(csi, design, "paper") - measured) > 4 * error


@pytest.mark.parametrize(
    "options",
    [
        {"power_share": [0.7, 0.25, 0.05]},
        {"protocol": "ts"},
        {"protocol": "ts", "power_share": [0.9, 1, 0.1], "time_share": [0.2, 0.8]},
    ],
    ids=str,
)
def test_time_switching_and_unequal_power(options):
    csi, design = random_case(3, ris_users=True), random_design(3, **options)
    simulation = st.simulate(csi, design, 60_000)
    assert errors_away(csi, design, "exact", simulation).max() < 4
    assert abs(st.sum_se(csi, design, "exact") - simulation.sum_se) < 4 * simulation.sum_se_error
    assert errors_away(csi, random_design(3), "exact", simulation).max() > 4


def test_drawn_covariances_and_nmse_match_their_formulas():
    csi, design = random_case(1, ris_users=True, bs_users=True), random_design(1)
    channel, estimate = st.draw_channels(csi, design, 100_000)
    _, R, _, psi = dense_statistics(csi, design)
    for k in range(3):
        for draws, expected in ((channel, R[k]), (estimate, psi[k])):
            assert_close(
                st.correlation.from_samples(draws[:, k]), expected, atol=0.03 * abs(expected).max()
            )
    measured = (channel - estimate).abs().square().sum((0, 2)) / channel.abs().square().sum((0, 2))
    assert_close(st.nmse(csi, design), measured, rtol=0.03)
    assert_close(
        st.nmse(csi, design),
        [1 - p.trace().real / r.trace().real for p, r in zip(psi, R, strict=True)],
    )


@pytest.mark.parametrize("precoder", ["zf", "rzf"])
def test_nulling_precoders_equal_their_definitions(precoder):
    csi, design = random_case(2, M=8), random_design(2)
    h, estimate = (x.numpy().swapaxes(1, 2) for x in st.draw_channels(csi, design, 500))
    noise = float(csi.noise_power_w / csi.downlink_power_w)
    gram = estimate.conj().swapaxes(1, 2) @ estimate
    beams = estimate @ np.linalg.inv(gram + (precoder == "rzf") * 3 * noise * np.eye(3))
    shares = (abs(estimate) ** 2).sum((0, 1)) / (abs(estimate) ** 2).sum()
    received = h.conj().swapaxes(1, 2) @ (
        beams * np.sqrt(shares / (abs(beams) ** 2).sum(1).mean(0))
    )
    signal = abs(received.mean(0).diagonal()) ** 2
    expected = signal / ((abs(received) ** 2).mean(0).sum(1) - signal + noise)
    assert_close(st.simulate(csi, design, 500, precoder=precoder).sinr, expected, rtol=1e-7)


def test_the_standard_error_is_the_scatter_between_seeds():
    csi, design = random_case(0), random_design(0)
    runs = [st.simulate(csi, design, 2000, seed=seed) for seed in range(60)]
    assert_close(
        np.mean([run.sum_se_error for run in runs]), np.std([run.sum_se for run in runs]), rtol=0.3
    )
    assert runs[0].sum_se == st.simulate(csi, design, 2000).sum_se


@pytest.mark.parametrize("precoder", ["mr", "zf", "rzf"])
def test_batches_and_users_with_no_channel(precoder):
    csi, live = random_batch(2), torch.tensor([1, 0, 1])
    csi = csi.replace(gain_direct=csi.gain_direct * live, gain_cascade=csi.gain_cascade * live)
    sinr = st.simulate(csi, random_design(0), 200, precoder=precoder).sinr
    assert torch.equal(sinr > 0, (live > 0).expand(2, 3))
    assert sinr.isfinite().all()


def test_zero_forcing_needs_enough_antennas():
    with pytest.raises(st.InputError, match="use rzf"):
        st.simulate(random_case(0, M=2), random_design(0), precoder="zf")
