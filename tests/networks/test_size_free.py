"""The size-free network's symmetries, and the packaged weights and test sets."""

from pathlib import Path

import pytest
import torch
from scenes import scenes
from support import (
    QUICK_TRAINING,
    as_flags,
    assert_close,
    random_sight,
    unusual_statistics,
)

import starris_torch as st
from starris_torch.experiments import fixed_sets
from starris_torch.files.models import PACKAGED, packaged_file
from starris_torch.resolver import problem_for
from starris_torch.solvers.multistart import Lbfgs


@pytest.fixture(scope="module")
def network():
    return st.load_network("los").double()


def variables(seed=0):
    return random_sight(seed, side="trrt", M=8, N=30, ris_users=True, bs_users=True)


def test_the_order_of_users_does_not_matter(network):
    given, order = variables(), [2, 0, 3, 1]
    moved = {k: v[order] for k, v in given.items() if "user" in k or "direct" in k or "gain" in k}
    other = st.StatisticalCSI(**given | moved | {"side": [given["side"][k] for k in order]})
    assert_close(
        network(other).coefficients, network(st.StatisticalCSI(**given)).coefficients, atol=1e-6
    )


def test_the_output_follows_the_order_and_the_phases_of_the_elements(network):
    random, csi = torch.Generator().manual_seed(0), st.StatisticalCSI(**variables(1))
    order = torch.randperm(30, generator=random)
    feed, user = torch.exp(6j * torch.rand(2, 30, dtype=torch.float64, generator=random))
    other = csi.replace(
        los_bs_ris=(csi.los_bs_ris * feed)[:, order],
        R_ris=(feed.conj()[:, None] * csi.R_ris * feed)[order][:, order],
        los_ris_user=(csi.los_ris_user * user)[:, order],
        R_ris_users=(user[:, None] * csi.R_ris_users * user.conj())[:, order][:, :, order],
    )
    expected = (network(csi).coefficients / (feed * user))[:, order]
    assert_close(network(other).coefficients, expected, atol=1e-6)


def test_a_case_does_not_depend_on_its_batch(network):
    cases = scenes(3, rows=5)
    assert_close(network(cases)[1].coefficients, network(cases[1]).coefficients, atol=1e-6)


@pytest.mark.parametrize("csi", unusual_statistics(), ids=str)
@pytest.mark.parametrize("refine", [0, 3])
def test_any_statistics_get_a_feasible_design(csi, refine):
    solution = st.solve(csi, model="los", refine=refine, sinr="exact")
    solution.design.check(csi)
    assert solution.sum_se > 0


def test_it_is_near_the_solver_on_scenes_of_another_kind():
    cases = scenes(6, rows=9)
    random, best = (
        st.solve(cases, method, sinr="exact").sum_se.mean() for method in ("random", "lbfgs")
    )
    alone, refined = (st.solve(cases, model="los", refine=n).sum_se.mean() for n in (0, 20))
    assert alone - random > 0.8 * (best - random)
    assert refined - random > 0.95 * (best - random)


@pytest.mark.parametrize(
    "flags",
    [
        ["--protocol=ms", "--phase-bits=2"],
        ["--uplink", "--optimize-power", "--objective=proportional"],
    ],
    ids=str,
)
@pytest.mark.slow
def test_it_trains_under_limits_and_objectives(starris, flags):
    quick = {k: v for k, v in QUICK_TRAINING.items() if k != "cases.users_per_side"}
    quick |= {"cases.users_per_side": 1, "training.steps": 3, "surface.rows": 2}
    quick |= {"design.sinr": "exact"}
    assert starris("train", "indoor", "--out=run", *as_flags(quick), *flags).status == 0
    csi = st.load("street", {"surface.elements": 12})
    design = st.solve(csi, model="run").design
    design.check(csi)
    assert (design.phase_bits, design.uplink) == (
        (None, True) if "--uplink" in flags else (2, False)
    )


def test_packaged_weights_are_small_and_say_what_made_them():
    assert sum(packaged_file(name).stat().st_size for name in PACKAGED) < 6e6
    for name in PACKAGED:
        provenance = st.load_network(name).provenance
        longer = (
            " --set=training.steps=6000 --set=training.batch_size=64" if name == "exact" else ""
        )
        assert (provenance["command"], provenance["seed"]) == (f"starris train {name}{longer}", 0)
        assert provenance["figures"]["network"]["gain_share"] > 0.8


def test_an_existing_path_wins_over_a_packaged_name(starris, trained_run):
    assert st.load_network("paper").spec.elements == 64
    Path("paper").symlink_to(trained_run)
    assert st.load_network("paper").spec.elements == 9


def test_compare_shows_the_packaged_network_that_fits(starris):
    flags = ["--starts=1", "--json"]
    for source, changes, expected in (
        ("paper", [], ["network paper"]),
        ("indoor", ["--set=surface.elements=4", "--sinr=exact"], ["network los"]),
        ("paper", ["--set=surface.elements=4"], []),
    ):
        rows = starris("compare", source, *changes, *flags).json["methods"]
        assert [row["method"] for row in rows if row["method"].startswith("network")] == expected


@pytest.mark.parametrize("name", fixed_sets.SETS)
def test_a_test_set_holds_the_best_of_its_own_cases(name):
    record = fixed_sets.record_of(name)
    cases = fixed_sets.cases_of_set(record)
    assert_close(fixed_sets.check_value(cases, record["sinr"]), record["check"], rtol=1e-7)
    problem = problem_for(cases[:2], {"sinr": record["sinr"]} | record.get("design", {}))
    solver = Lbfgs(starts=2)
    found = solver.reported(problem, solver(problem))[0].objective
    ratio = found / torch.tensor(record["best_se"][:2], dtype=torch.float64)
    assert 0.8 < ratio.min() <= ratio.max() < 1 + 1e-4
    assert len(record["best_se"]) == len(record["random_se"]) == len(cases)


def test_one_command_scores_a_network(starris):
    report = starris("score", "paper", "--model=paper", "--json").json
    assert 0.99 < report["methods"][0]["gain_share"] <= 1
    assert report["best_found_by"]
