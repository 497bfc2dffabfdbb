"""The ergodic rate, against reference values and a simulation that is written out in numpy."""

import json

import numpy as np
import pytest
import torch
from support import (
    REFERENCE,
    assert_close,
    design_gradient,
    downlink_sinr,
    prepared,
    random_batch,
    random_case,
    random_design,
    relative_error,
    sight_case,
)

import starris_torch as st
from starris_torch.rate.base import Kernel
from starris_torch.solvers.starts import random_starts

EXPECTED = json.loads((REFERENCE / "ergodic.json").read_text())
LINKS = [(name, perfect) for name in ("mr", "zf", "rzf") for perfect in (False, True)]
LINKS += [("mmse", True)]


@pytest.mark.parametrize("precoder", ["mr", "rzf"])
def test_reference_ergodic_ses(precoder):
    csi = st.load(REFERENCE / "sight_orthogonal.npz")
    design = st.load_design(REFERENCE / "sight_orthogonal_design.npz")
    expected, prelog = EXPECTED["sight_orthogonal"][precoder], 1 - pilot_share(csi)
    measured = st.simulate(csi, design, 30_000, precoder=precoder).ergodic
    error = prelog * measured.sinr_error / (1 + measured.sinr) / np.log(2)
    gap = abs(prelog * torch.log2(1 + measured.sinr) - torch.tensor(expected))
    assert (gap < 0.003 + 3 * error).all()
    assert (error < 0.006).all()
    assert_close(st.user_se(csi, design, st.ErgodicRate(precoder, 30_000)), expected, 0, 0.015)


def pilot_share(csi):
    return float(csi.pilot_length / csi.coherence_length)


def rayleigh_draws(csi, design, count, phase_noise_deg):
    """Channels and their linear MMSE estimates `[count, K, M]`, with nothing from the library."""
    rng, (M, N, K) = np.random.default_rng(7), (csi.num_antennas, csi.num_elements, csi.num_users)

    def gauss(*shape):
        return (rng.normal(size=(count, *shape, 2)) @ [1, 1j]) / 2**0.5

    def root(matrix):
        values, vectors = np.linalg.eigh(matrix.numpy())
        return vectors * np.sqrt(values.clip(0)) @ vectors.conj().T

    at_bs, at_surface = root(csi.R_bs), root(csi.R_ris)
    G = at_bs @ gauss(M, N) @ at_surface
    q = csi.gain_cascade.numpy()[:, None] ** 0.5 * gauss(K, N) @ at_surface.T
    d = csi.gain_direct.numpy()[:, None] ** 0.5 * gauss(K, M) @ at_bs.T
    errors = np.exp(1j * np.radians(phase_noise_deg) * rng.normal(size=(count, 2, N)))
    v = (design.coefficients.numpy() * errors)[:, ["tr".index(side) for side in csi.side]]
    h = d + np.einsum("smn,skn->skm", G, q * v)
    noise = float(csi.noise_power_w / (csi.pilot_length * csi.pilot_power_w))
    R = np.einsum("skm,skn->kmn", h, h.conj()) / count
    W = R @ np.linalg.inv(R + noise * np.eye(M))
    return h, np.einsum("kmn,skn->skm", W, h + noise**0.5 * gauss(K, M))


def plain_ergodic_se(csi, design, precoder, perfect_csi, uplink, phase_noise_deg):
    """Each user's mean of log2(1 + SINR), and the largest standard error among them."""
    h, estimate = rayleigh_draws(csi, design, 10_000, phase_noise_deg)
    noise, se = float(csi.noise_power_w), np.zeros(h.shape[:2])
    sides = np.array(csi.side)
    groups = [sides == "t", sides == "r"] if design.protocol == "ts" else [sides != ""]
    for users in groups:
        H = (h if perfect_csi else estimate)[:, users].swapaxes(1, 2)
        K = users.sum()
        power = float(csi.uplink_power_w) if uplink else float(csi.downlink_power_w) / K
        gram = H.conj().swapaxes(1, 2) @ H + (precoder != "zf") * noise / power * np.eye(K)
        f = (H if precoder == "mr" else H @ np.linalg.inv(gram)).swapaxes(1, 2)
        f = f / np.linalg.norm(f, axis=-1, keepdims=True)
        first, second = (f, h[:, users]) if uplink else (h[:, users], f)
        se[:, users] = np.log2(1 + downlink_sinr(first, second, noise / power)) * users.mean()
    se *= 1 - pilot_share(csi)
    return se.mean(0), se.std(0).max() / len(se) ** 0.5


@pytest.mark.parametrize(
    ("precoder", "perfect_csi", "uplink", "phase_noise_deg", "protocol"),
    [
        ("mr", False, False, 0, "es"),
        ("zf", False, True, 0, "es"),
        ("zf", True, False, 0, "es"),
        ("rzf", False, False, 60, "es"),
        ("rzf", False, False, 0, "ts"),
        ("rzf", True, True, 0, "ts"),
        ("mmse", True, True, 30, "es"),
    ],
)
def test_against_a_simulation_in_numpy(precoder, perfect_csi, uplink, phase_noise_deg, protocol):
    csi = random_case(3).replace(uplink_power_w=3.0, downlink_power_w=30.0, pilot_power_w=1.0)
    design, link = random_design(1, protocol=protocol), (uplink, phase_noise_deg)
    expected, error = plain_ergodic_se(csi, design, precoder, perfect_csi, *link)
    options = {"phase_noise_deg": phase_noise_deg, "uplink": uplink, "perfect_csi": perfect_csi}
    rate = st.ErgodicRate(precoder, 10_000, **options)
    assert error < 0.02 * expected.max()
    assert_close(st.user_se(csi, design, rate), expected, 0, 5 * error)
    measured = st.simulate(csi, design, 10_000, precoder=precoder, **options).ergodic
    assert_close(measured.sum_se, expected.sum(), 0, 6 * measured.sum_se_error.item())


@pytest.mark.parametrize(("precoder", "perfect_csi"), LINKS)
@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize("protocol", ["es", "ts"])
def test_the_kernel_has_the_value_and_gradient_of_the_plain_formula(
    precoder, perfect_csi, uplink, protocol
):
    csi, rate = sight_case(2), st.ErgodicRate(precoder, 16, 10, uplink, perfect_csi)
    shares = [0.3, 1.0, 0.7] if protocol == "ts" else [0.2, 0.5, 0.3]
    design = random_design(4, protocol=protocol, power_share=shares, uplink=uplink)
    value, gradient = design_gradient(lambda x: rate(csi, x), design)
    expected, expected_gradient = design_gradient(lambda x: rate.plain(csi, x), design)
    assert_close(value, expected, rtol=1e-8)
    assert relative_error(gradient, expected_gradient) < 1e-7


def cases_of_each_kind():
    rayleigh = random_batch(2)
    return {
        "Rayleigh": rayleigh,
        "one G": st.sample("paper", 2, {"surface.elements": 9, "bs.antennas": 6}, seed=0),
        "shared pilots": sight_case(2).replace(pilot_index=[0, 1, 0]),
        "rays": st.sample("indoor", 2, {"surface.elements": 16, "bs.antennas": 8}, seed=0),
    }


def derived_and_autograd(csi, rate, protocol, in_single_precision=False):
    """SINRs and gradients for three rows, by the tuned path and by autograd on the plain one."""
    problem = prepared(csi, sinr=rate, protocol=protocol, optimize_power=True)
    problem = problem.select(torch.arange(3) % problem.num_rows)
    point = random_starts(problem, 3, 0).diagonal().T
    inputs = problem.re_im(point), problem.shares(point)
    tuned = problem.in_single_precision() if in_single_precision else problem
    assert (tuned is not problem) == in_single_precision
    weights = torch.arange(1.0, csi.num_users + 1, dtype=torch.float64).expand(3, -1)
    found = (
        tuned.kernel.sinr_and_backward(*inputs),
        Kernel.sinr_and_backward(problem.kernel, *inputs),
    )
    return zip(*((sinr, *backward(weights)) for sinr, backward in found), strict=True)


@pytest.mark.parametrize(("precoder", "perfect_csi"), LINKS)
@pytest.mark.parametrize(("uplink", "protocol"), [(False, "es"), (True, "es"), (True, "ts")])
def test_the_derived_gradient_is_that_of_autograd(precoder, perfect_csi, uplink, protocol):
    rate = st.ErgodicRate(precoder, 8, 10 * uplink, uplink, perfect_csi)
    for ours, autograd in derived_and_autograd(sight_case(2), rate, protocol):
        assert relative_error(ours, autograd) < 1e-9


@pytest.mark.parametrize("in_single_precision", [False, True])
def test_the_derived_gradient_for_each_kind_of_statistics(in_single_precision):
    for csi in cases_of_each_kind().values():
        rate = st.ErgodicRate("rzf", 8)
        for ours, autograd in derived_and_autograd(csi, rate, "es", in_single_precision):
            assert relative_error(ours, autograd) < (1e-3 if in_single_precision else 1e-9)


def test_a_reported_rate_is_that_of_simulate_on_the_same_draws():
    for csi in cases_of_each_kind().values():
        found = st.solve(csi, "random", sinr=st.ErgodicRate(), seed=3)
        expected = st.simulate(csi, found.design, 2048, precoder="rzf", seed=3).ergodic
        assert_close(found.sum_se, expected.sum_se, rtol=1e-5)


def test_the_gradient_matches_finite_differences():
    csi, design, rate = sight_case(0), random_design(0), st.ErgodicRate(draws=8)

    def se(phase):
        return st.user_se(csi, design.replace(phase=phase), rate)

    assert torch.autograd.gradcheck(se, design.phase.clone().requires_grad_())


def test_a_batch_gives_what_its_cases_give():
    cases, design, rate = random_batch(3), random_design(0), st.ErgodicRate(draws=16)
    each = torch.stack([rate(cases[index], design) for index in range(3)])
    assert_close(rate(cases, design), each, rtol=1e-8)


def test_more_knowledge_never_lowers_the_rate():
    csi, design = sight_case(5), random_design(5)
    estimated = st.simulate(csi, design, 4000, precoder="rzf", uplink=True)
    perfect = st.simulate(csi, design, 4000, precoder="mmse", uplink=True, perfect_csi=True)
    assert estimated.sum_se < estimated.ergodic.sum_se < perfect.ergodic.sum_se


def test_the_standard_error_is_the_spread_over_seeds():
    csi, design = random_case(1), random_design(1)
    runs = [st.simulate(csi, design, 300, precoder="rzf", seed=s).ergodic for s in range(40)]
    values, errors = torch.tensor([run[:2] for run in runs]).T
    assert 0.7 < values.std() / errors.mean() < 1.4


def test_samples_are_used_as_they_are():
    """With perfect CSI and one user, the rate of a sample is log2(1 + ρ‖h‖²/σ²)."""
    rng = np.random.default_rng(0)
    G, q = (rng.choice([1e-4, 1e-3], (80, rows, 5)) * (1 + 1j) for rows in (3, 1))
    link = {"noise_power_w": 1e-12, "pilot_power_w": 0.1, "downlink_power_w": 1.0}
    csi = st.statistics_from_samples(
        G=G, q=q, side="r", pilot_length=1, coherence_length=100, **link
    )
    design = random_design(0, N=5)
    h = np.einsum("smn,sn->sm", G, q[:, 0] * design.coefficients[1].numpy())
    se = 0.99 * np.log2(1 + 1e12 * (abs(h) ** 2).sum(-1))
    assert_close(st.sum_se(csi, design, st.ErgodicRate("mr", 60, perfect_csi=True)), se[:60].mean())
    assert_close(st.simulate(csi, design, 20, perfect_csi=True).ergodic.sum_se, se[60:].mean())


def test_a_solution_is_reported_on_draws_that_it_has_not_seen():
    csi, rate = random_case(2, N=16), st.ErgodicRate(draws=4)
    with pytest.warns(st.InputWarning, match="draws"):
        found = st.solve(csi, "lbfgs", sinr=rate, starts=1)
    truth = st.simulate(csi, found.design, 20_000, precoder="rzf", seed=9).ergodic.sum_se
    assert abs(found.sum_se - truth) < 4 * found.sum_se_error
    assert st.sum_se(csi, found.design, rate) > truth + 4 * found.sum_se_error
    assert_close(found.user_se.sum(), found.sum_se)
    assert_close(found.objective, found.sum_se)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"precoder": "mmse"}, "mmse.*perfect.*rzf"),
        ({"precoder": "best"}, "precoder"),
        ({"draws": 1}, "draws"),
        ({"perfect_csi": "yes"}, "perfect_csi"),
        ({"phase_noise_deg": float("nan")}, "phase_noise_deg"),
    ],
)
def test_bad_options(arguments, words):
    with pytest.raises(st.InputError, match=words):
        st.ErgodicRate(**arguments)


def test_mmse_needs_perfect_csi_everywhere():
    with pytest.raises(st.InputError, match=r"mmse.*rzf"):
        st.simulate(random_case(0), random_design(0), 10, precoder="mmse")
    with pytest.raises(st.InputError, match=r"mmse.*rzf"):
        st.SampledRate("mmse")


@pytest.mark.filterwarnings("ignore::starris_torch.InputWarning")
@pytest.mark.parametrize(("uplink", "power_w"), [(True, 1e9), (True, 1e-11), (False, 1e-11)])
def test_rzf_is_reported_in_double_precision_at_extreme_snrs(uplink, power_w):
    csi = random_case(0, M=2).replace(**{f"{'up' if uplink else 'down'}link_power_w": power_w})
    found = st.solve(csi, "random", sinr=st.ErgodicRate(draws=8, uplink=uplink))
    expected = st.simulate(csi, found.design, 2048, precoder="rzf", uplink=uplink).ergodic
    assert_close(found.sum_se, expected.sum_se, rtol=1e-5)
