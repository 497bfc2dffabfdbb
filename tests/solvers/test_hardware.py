import itertools

import numpy as np
import pytest
import torch
from support import SMALL, assert_close, prepared, random_batch, random_case

import starris_torch as st
from starris_torch.solvers.lbfgs import lbfgs
from starris_torch.surface import coefficients as cf

QUICK = {"starts": 2, "max_iterations": 25}


def enumerated_optimum(case, form, protocol, bits):
    """Every discrete choice is tried, and what stays continuous is searched from three starts."""
    elements = case.num_elements
    problem = prepared(case, sinr=form, protocol=protocol, phase_bits=bits)
    signs = (1, -1) if bits else (1,)
    choices = {
        "ms": [(s, 0) for s in signs] + [(0, s) for s in signs],
        "ts": list(itertools.product(signs, signs)),
        "es": list(itertools.product(signs, signs)),
    }[protocol]
    signed = torch.tensor(list(itertools.product(choices, repeat=elements))).mT.double()
    if bits and protocol != "es":
        design = st.Design(signed.abs(), np.pi * (signed < 0).double(), protocol=protocol)
        return st.sum_se(case, design, form).max()
    draws = torch.rand(3, *signed.shape, generator=torch.Generator().manual_seed(0)).double()
    re_im = cf.from_polar(signed * (draws if bits else 1), 6.28 * draws * (not bits))
    starts = problem.project(re_im.flatten(0, 1).flatten(1))
    return lbfgs(problem.select(torch.zeros(len(starts), dtype=int)), starts, 60).value.max()


@pytest.mark.parametrize("form", ["paper", "exact"])
@pytest.mark.parametrize(
    ("protocol", "bits", "elements"), [("ms", None, 6), ("ms", 1, 6), ("ts", 1, 6), ("es", 1, 4)]
)
@pytest.mark.slow
def test_searches_find_the_enumerated_optimum(form, protocol, bits, elements):
    batch = random_batch(20, N=elements, ris_users=True)
    found = st.solve(batch, "lbfgs", sinr=form, protocol=protocol, phase_bits=bits).sum_se
    best = torch.stack([enumerated_optimum(batch[i], form, protocol, bits) for i in range(20)])
    assert (found >= best * (1 - 1e-5)).sum() >= 19


def test_ms_search_beats_rounding_and_matches_the_split_surface():
    csi = st.load("paper")
    rounded, split = st.solve(csi, "pgam", protocol="ms"), st.solve(csi, "split")
    assert_close(split.sum_se, 8.433, rtol=1e-4)
    for method in ("auto", "lbfgs"):
        solution = st.solve(csi, method, protocol="ms")
        assert rounded.sum_se < split.sum_se <= solution.sum_se + 1e-12 < 8.61765
        assert set(solution.design.amplitude.flatten().tolist()) == {0.0, 1.0}


@pytest.mark.slow
def test_a_freer_space_never_scores_lower():
    csi = st.sample("directional", 3, SMALL, seed=0)

    def score(**options):
        return st.solve(csi, sinr="exact", **QUICK, **options).sum_se + 1e-12 * (not options)

    free, coupled, switched = score(), score(coupled=True), score(protocol="ms")
    assert (free >= coupled).all()
    assert (coupled + 1e-12 >= switched).all()
    assert (score(optimize_power=True) + 1e-11 >= free).all()
    one, two = score(phase_bits=1), score(phase_bits=2)
    assert (two + 1e-12 >= one).all()
    design = st.solve(csi, "lbfgs", sinr="exact", **QUICK).design
    rounded = design.replace(phase=(design.phase / (np.pi / 2)).round() * np.pi / 2)
    assert (two >= st.sum_se(csi, rounded, "exact")).all()


@pytest.mark.parametrize(
    "options", [{"coupled": True}, {"phase_bits": 1}, {"coupled": True, "phase_bits": 2}]
)
def test_hardware_limits_cost_nothing_under_paper_with_shared_correlations(options):
    solution = st.solve(st.load("paper"), **options)
    solution.design.check()
    assert_close(solution.sum_se, 8.61765, rtol=1e-6)


def test_fair_objectives_lift_the_weakest_user():
    csi = st.load("paper", {"link.snr_db": 50})
    weakest = [
        st.user_se(csi, st.solve(csi, "lbfgs", objective=name, starts=2).design).min()
        for name in ("sum", "proportional", "min")
    ]
    assert 1.5 * weakest[0] < weakest[1] <= weakest[2]


def test_min_with_free_power_equalises_the_rates():
    csi = random_case(0)
    design = st.solve(csi, "lbfgs", sinr="exact", objective="min", optimize_power=True).design
    rates = st.user_se(csi, design, "exact")
    assert_close(rates, [rates.mean()] * 3, rtol=1e-3)


@pytest.mark.parametrize("objective", ["min", "proportional"])
def test_time_shares_are_optimal_under_the_fair_objectives(objective):
    csi, loss = random_case(0), st.SumSELoss(objective=objective)
    solution = st.solve(csi, protocol="ts", objective=objective, optimize_power=False, **QUICK)
    shares = np.linspace(0.01, 0.99, 99)
    rivals = [-loss(csi, solution.design.replace(time_share=[t, 1 - t])) for t in shares]
    assert max(rivals) <= solution.objective * (1 + 1e-12) < max(rivals) * 1.05


def test_weights_move_rate_to_the_favoured_user():
    csi = st.load("paper", {"link.snr_db": 50})
    plain, favoured = (
        st.user_se(csi, st.solve(csi, weights=w).design) for w in (None, [5, 1, 1, 1])
    )
    assert favoured[0] > 1.5 * plain[0]


SPACES = [
    {"protocol": "ms", "phase_bits": 2, "optimize_power": True},
    {"protocol": "ts", "phase_bits": 1, "objective": "min"},
    {"protocol": "ts", "coupled": True, "optimize_power": True, "objective": "proportional"},
    {"coupled": True, "phase_bits": 3, "weights": [1, 2, 3]},
    {"coupled": True, "objective": "min", "optimize_power": True},
]


@pytest.mark.parametrize("options", SPACES, ids=str)
@pytest.mark.parametrize("method", ["pgam", "lbfgs"])
def test_combinations_are_feasible_and_score_what_they_claim(options, method, tmp_path):
    csi = random_batch(2, ris_users=True)
    solution = st.solve(csi, method, sinr="exact", starts=1, max_iterations=8, **options)
    st.save_design(tmp_path / "design.mat", solution.design)
    design = st.load_design(tmp_path / "design.mat", csi)
    assert_close(st.sum_se(csi, design, "exact"), solution.sum_se)
    loss = st.SumSELoss("exact", options.get("objective", "sum"), options.get("weights"))
    assert_close(-loss(csi, design), solution.objective.mean())
    assert solution.sum_se.min() > 0
