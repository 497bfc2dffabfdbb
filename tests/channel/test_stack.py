"""`stack`: each case of the batch has the SE that it has alone."""

import pickle

import numpy as np
import pytest
import torch
from scenes import LINK
from support import (
    STRONG_PILOTS,
    assert_close,
    dense_sinr,
    known_arrays,
    known_case,
    random_batch,
    random_case,
    random_design,
    sight_case,
    with_notes,
)

import starris_torch as st

DESIGN = random_design(0, power_share=[0.2, 0.5, 0.3])


def traced(is_los=True, direct=None, paths=2):
    user = st.Rays(
        [1e-4, 4e-5, 2e-5][:paths], [60, 110, 80][:paths], -20, None, None, [is_los, 0, 0][:paths]
    )
    return st.statistics_from_rays(
        bs_positions=st.correlation.linear_array(5),
        surface_positions=st.correlation.planar_array(2, 3, 0.5),
        bs_ris=st.Rays([2e-3, 5e-4], [40, 10], -10, [-140, -100], 10, [is_los, False]),
        users=[user, st.Rays([1e-4], -50, 0), user],
        direct=direct and [None, direct, None],
        pilot_length=3,
        coherence_length=100,
        **LINK,
    )


def sampled(seed, count=40):
    arrays = {name: known_arrays(seed, M=5, cases=(count,))[name] for name in "Gqd"}
    return st.statistics_from_samples(**arrays, side="trt", pilot_length=3, **STRONG_PILOTS)


KINDS = {
    "per user": lambda: [
        random_case(0),
        random_case(1, ris_users=True),
        random_case(2, bs_users=True),
    ],
    "line of sight": lambda: [random_case(0), sight_case(1), random_case(2, real=True)],
    "labels": lambda: [sight_case(0, [5, 1, 2]), sight_case(1).replace(uplink_power_w=0.3)],
    "rays": lambda: [traced(False), traced(), traced(direct=st.Rays([1e-6], [25], [-5]))],
    "samples": lambda: [sampled(0), sampled(1, 60), sight_case(0)],
    "known": lambda: [known_case(0), st.known_channels(**known_arrays(1) | {"d": None})],
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_case_keeps_its_se(kind):
    cases = KINDS[kind]()
    for batch in (st.stack(cases), torch.utils.data.default_collate(cases)):
        for rate in (st.ExactRate(), st.ExactRate(uplink=True)):
            design = DESIGN.replace(uplink=rate.uplink)
            assert_close(rate(batch, design), torch.stack([rate(case, design) for case in cases]))
    for index, case in enumerate(cases):
        alone, inside = (st.simulate(x, DESIGN, 2000, precoder="rzf") for x in (case, batch[index]))
        assert abs(alone.sum_se - inside.sum_se) <= 5 * alone.sum_se_error + 1e-9


def test_the_dense_formula_agrees():
    cases = KINDS["per user"]()
    expected = [dense_sinr(case, DESIGN, "paper") for case in cases]
    assert_close(st.user_sinr(st.stack(cases), DESIGN, "paper"), expected)


@pytest.mark.parametrize("rate", [st.SampledRate("rzf", 32), st.ErgodicRate("rzf", 32)], ids=str)
def test_each_case_draws_from_its_own_samples(rate):
    cases = KINDS["samples"]()[:2]
    batch = pickle.loads(pickle.dumps(st.stack(cases)))
    alone = torch.stack([rate(case, DESIGN) for case in cases])
    assert_close(rate(batch, DESIGN), alone)
    assert_close(rate.plain(batch, DESIGN), alone, 1e-8)
    assert_close(rate(batch[[1, 0, 1]], DESIGN), alone[[1, 0, 1]])
    assert_close(rate(st.stack([batch[1:], cases[0]]), DESIGN), alone.flip(0))
    options = {"sinr": rate, "start": DESIGN, "max_iterations": 3, "optimize_power": True}
    together = with_notes(st.solve, batch, "pgam", **options)[0]
    each = [with_notes(st.solve, case, "pgam", **options)[0].design.amplitude for case in cases]
    assert_close(together.design.amplitude, torch.stack(each), atol=1e-4)
    assert with_notes(st.solve, batch, "lbfgs", sinr=rate, max_iterations=3)[0].sum_se.shape == (2,)


def test_batches_are_joined_and_one_case_becomes_a_batch():
    batch, case = random_batch(3), random_case(7)
    joined = st.stack(x for x in (batch, case, batch[:1]))
    expected = st.sum_se(batch, DESIGN).tolist()
    assert_close(st.sum_se(joined, DESIGN), [*expected, st.sum_se(case, DESIGN), expected[0]])
    assert st.features(st.stack([case])).shape == (1, 3, 24)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_stacked_batch_is_stored(suffix, tmp_path):
    batch, path = st.stack([*KINDS["rays"](), traced(paths=3)]), tmp_path / f"cases.{suffix}"
    st.save_statistics(path, batch)
    assert_close(*(st.ErgodicRate(draws=8)(x, DESIGN) for x in (st.load(path), batch)))
    with pytest.raises(st.InputError, match="samples is one case"):
        st.save_statistics(path, st.stack(KINDS["samples"]()))


def test_gradients_reach_each_case():
    gain = torch.tensor(1e-14, dtype=torch.float64, requires_grad=True)
    case = random_case(0).replace(gain_cascade=gain)
    scores = (st.sum_se(x, DESIGN, "exact").sum() for x in (st.stack([sight_case(1), case]), case))
    assert_close(*(torch.autograd.grad(x, gain, retain_graph=True)[0] for x in scores), 1e-7)


def test_a_large_grid_is_not_copied_for_each_case():
    cases = [st.load("paper", {"surface.elements": 80**2, "link.snr_db": x}) for x in (50, 60)]
    design = random_design(0, 80**2)
    assert_close(st.sum_se(st.stack(cases), design), [st.sum_se(x, design) for x in cases])


def test_rays_beside_gaussian_fading_are_refused():
    with pytest.raises(st.InputError, match="made of rays in some cases and is Gaussian in others"):
        st.stack([traced(), random_case(0)])


@pytest.mark.parametrize(
    ("cases", "words"),
    [
        (lambda: [], "at least one case"),
        (lambda: [random_case(0), "paper"], "item 1: statistics must be a StatisticalCSI"),
        (
            lambda: [random_case(0), random_case(0, side="ttr")],
            "case 0 has trt, and case 1 has ttr",
        ),
        (lambda: [random_case(0), random_case(0, N=7)], "num_elements differs"),
        (lambda: [sight_case(0), sight_case(0, [0, 1, 0])], "pilot_index differs"),
        (lambda: [random_case(0, M=4), known_case(0)], "known channels and statistics"),
    ],
)
def test_cases_that_make_no_batch(cases, words):
    with pytest.raises(st.InputError, match=words):
        st.stack(cases())


@pytest.mark.parametrize(
    "use",
    [
        st.solve,
        st.compare,
        st.features,
        st.load,
        lambda cases: st.sum_se(cases, DESIGN),
        lambda cases: st.simulate(cases, DESIGN),
        lambda cases: st.save_statistics("cases.npz", cases),
        lambda cases: st.load_network("paper")(cases),
        lambda cases: st.load_network("los")(cases),
        lambda cases: st.train(torch.nn.Linear(1, 1), cases),
        lambda cases: st.train(torch.nn.Linear(1, 1), st.stack(cases)),
    ],
)
def test_a_list_of_cases_is_pointed_to_stack(use):
    with pytest.raises(st.InputError, match=r"st\.stack"):
        use([random_case(0), random_case(1)])


def test_a_network_for_batches_serves_one_case():
    class ForBatches(torch.nn.Module):
        def forward(self, csi):
            return st.Design.from_coefficients(1 + st.features(csi)[:, :2, :6])

    case = random_case(0)
    expected = ForBatches()(st.stack([case]))[0].coefficients
    assert_close(st.solve(case, model=ForBatches()).design.coefficients, expected, atol=1e-6)
    assert np.isfinite(st.compare(case, {"mine": ForBatches()}, starts=1)["mine"]["gain_share"])
