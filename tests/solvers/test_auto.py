"""`auto` is `lbfgs` and a second search, and it reports what it is doing."""

import logging

import pytest
import torch
from crossings import crossing
from scenes import scene
from support import SMALL, random_case, sight_case

import starris_torch as st
from starris_torch.cli import progress
from starris_torch.solvers.problem import PreparedProblem


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::starris_torch.InputWarning")
@pytest.mark.parametrize("seed", [101, 104, 109, 111, 122, 124, 126, 127, 132, 136, 149, 155])
def test_auto_is_never_worse_than_lbfgs_for_a_bounded_work(seed, monkeypatch):
    drawn, evaluate, calls = crossing(seed), PreparedProblem.value_and_gradient, []

    def counted(problem, point):
        calls[-1] += 1
        return evaluate(problem, point)

    monkeypatch.setattr(PreparedProblem, "value_and_gradient", counted)
    scores = []
    for method in ("lbfgs", "auto"):
        calls.append(0)
        scores.append(st.solve(drawn.case(), method, **drawn.options).objective)
    assert scores[1] >= scores[0] - 1e-7 * abs(scores[0])
    assert calls[1] <= 3.5 * calls[0]


def test_the_second_search_finds_a_better_choice_of_users():
    lbfgs, auto = (st.solve(scene(6), method, sinr="exact").sum_se for method in ("lbfgs", "auto"))
    assert auto > 1.02 * lbfgs


@pytest.mark.slow
def test_two_phase_bits_are_not_below_one():
    cases = st.sample("exact", 12, {"surface.elements": 36, "bs.antennas": 8}, seed=5)[:3]
    one, two = (st.solve(cases, "lbfgs", sinr="exact", phase_bits=b).sum_se for b in (1, 2))
    assert (two < one).any()
    assert (st.solve(cases, sinr="exact", phase_bits=2).sum_se >= one * (1 - 1e-12)).all()


def test_a_start_from_a_stricter_limit_is_not_made_worse():
    csi, quick = st.sample("directional", 3, SMALL, seed=0), {"sinr": "exact", "max_iterations": 1}
    switched = st.solve(csi, "lbfgs", sinr="exact", protocol="ms", starts=1, max_iterations=30)
    unaided = st.solve(csi, coupled=True, starts=1, **quick).sum_se
    aided = st.solve(csi, coupled=True, start=switched.design, starts=1, **quick).sum_se
    assert (unaided < switched.sum_se).any()
    assert torch.all(aided >= switched.sum_se * (1 - 1e-12))


@pytest.mark.filterwarnings("ignore::starris_torch.InputWarning")
def test_auto_is_not_worse_than_lbfgs_from_the_same_start():
    csi, options = sight_case(0), {"sinr": st.ErgodicRate("rzf", 4), "max_iterations": 30}
    start = st.solve(csi, "lbfgs", sinr=st.ErgodicRate("rzf"), starts=1).design
    lbfgs, auto = (st.solve(csi, x, start=start, **options).sum_se for x in ("lbfgs", "auto"))
    assert auto >= lbfgs


def test_a_search_logs_its_steps(caplog):
    with caplog.at_level(logging.DEBUG, "starris_torch"):
        st.solve(random_case(0), sinr="exact", phase_bits=1, starts=1, max_iterations=12)
    assert caplog.messages[:2] == ["search 1 of 2, iteration 1", "search 1 of 2, iteration 11"]
    assert "search 2 of 2, rounding, iteration 1" in caplog.messages


def test_a_command_shows_progress_inside_a_case(starris, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    outcome = starris("solve", "indoor", "--sinr=exact", "--starts=1", "--max-iterations=2")
    assert "solving: 0/1, " in outcome.err
    assert "search 2 of 2, iteration 1" in outcome.err
