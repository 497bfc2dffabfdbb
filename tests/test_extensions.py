"""Spaces, objectives and rates that the library does not know work through its base classes."""

import pickle
from dataclasses import dataclass

import pytest
import torch
from support import SMALL, assert_close, random_batch, random_case, sight_case

import starris_torch as st
from starris_torch import resolver
from starris_torch.networks.fixed_size_checks import NetworkSpec
from starris_torch.rate.objective import Objective, SumSE
from starris_torch.solvers.multistart import Lbfgs
from starris_torch.solvers.one_shot import FromNetwork
from starris_torch.solvers.problem import Problem
from starris_torch.stored import stored_form
from starris_torch.surface.protocols import EnergySplitting
from starris_torch.surface.space import Space


@dataclass(frozen=True, kw_only=True)
class Lossy(Space):
    """Energy splitting in which an element passes on only this share of the amplitude."""

    gain: float = 0.5

    def project(self, re_im):
        return self.gain * EnergySplitting(phase_bits=self.phase_bits).project(re_im)


@dataclass(frozen=True)
class Weighted(Objective):
    first: float = 1.0

    def of(self, outcome):
        return self.first * outcome.se[..., 0] + outcome.se[..., 1:].sum(-1)


@pytest.mark.parametrize("options", [{}, {"optimize_power": True}, {"phase_bits": 2}], ids=str)
@pytest.mark.parametrize("method", ["auto", "lbfgs", "pgam"])
def test_an_own_space_reaches_the_optimum_of_an_equivalent_problem(method, options):
    csi = random_case(0)
    solution = st.solve(csi, method, protocol=Lossy(gain=0.5), **options)
    solution.design.check(csi)
    assert_close(solution.design.amplitude.square().sum(0), [0.25] * 6)
    assert_close(st.sum_se(csi, solution.design), solution.sum_se)
    weaker = csi.replace(gain_cascade=csi.gain_cascade * 0.25)
    assert_close(solution.sum_se, st.solve(weaker, method, **options).sum_se, rtol=0.02)


def test_a_design_keeps_its_own_space_except_in_a_file(tmp_path):
    design = st.solve(random_batch(2), "lbfgs", protocol=Lossy()).design
    pickle.loads(pickle.dumps(design[1].to(torch.float32))).check()
    with pytest.raises(st.InputError, match="must lie in Lossy"):
        design.replace(amplitude=2 * design.amplitude).check()
    with pytest.raises(st.InputError, match="cannot hold your own space"):
        st.save_design(tmp_path / "design.npz", design)
    assert not list(tmp_path.iterdir())


def test_an_own_space_is_a_module_and_a_table():
    csi, surface = random_case(0), st.StarRIS(6, Lossy(gain=0.9))
    st.SumSELoss()(csi, surface()).backward()
    assert surface.phase.grad.any()
    table = st.compare(csi, {"mine": surface()}, protocol=Lossy(gain=0.9), starts=1)
    assert table["lbfgs"]["objective"] > table["mine"]["objective"]


def test_our_network_is_refined_in_a_space_whose_sides_differ():
    class Unequal(Space):
        def project(self, re_im):
            return self.nearest_phasors(re_im) * re_im.new_tensor([0.6, 0.8])[:, None, None]

    csi, spec = (
        random_case(0),
        NetworkSpec(5, 6, None, False, 8, 0, st.PaperRate(), SumSE(), Unequal()),
    )
    network, problem = st.DesignNetwork(spec), Problem(csi, spec.rate, spec.objective, spec.space)
    alone, refined = (FromNetwork(model=network, refine=steps)(problem) for steps in (0, 5))
    assert refined.sum_se > alone.sum_se


@pytest.mark.parametrize(
    ("projection", "message"),
    [
        (lambda re_im: re_im[..., 0], "shape of its argument"),
        (lambda re_im: re_im / 0, "NaN or infinity"),
        (lambda re_im: re_im / 2, "infeasible coefficients"),
    ],
)
def test_a_faulty_projection_is_named(projection, message):
    class Faulty(Space):
        def project(self, re_im):
            return projection(re_im)

    with pytest.raises(st.InputError, match=message):
        st.solve(random_case(0), protocol=Faulty())


@pytest.mark.parametrize("method", ["global", "reflect"])
def test_a_method_that_cannot_use_an_own_space_says_so(method):
    with pytest.raises(st.InputError, match=f"the method {method}"):
        st.solve(random_case(0), method, protocol=Lossy())


@pytest.mark.parametrize("options", [{}, {"protocol": "ts"}, {"sinr": "exact"}], ids=str)
def test_an_own_objective_with_autograd_equals_the_built_in_one(options):
    csi, options = random_batch(2), {"sinr": "paper", "optimize_power": False} | options
    own = st.solve(csi, "lbfgs", objective=Weighted(3.0), **options)
    built_in = st.solve(csi, "lbfgs", weights=[3, 1, 1], **options)
    assert_close(own.objective, built_in.objective, rtol=1e-6)
    loss = st.SumSELoss(options["sinr"], Weighted(3.0))(csi, own.design)
    assert_close(-loss, own.objective.mean())


def test_options_of_another_objective_are_refused():
    with pytest.raises(st.InputError, match="weights is an option of the objective sum"):
        st.solve(random_case(0), objective=Weighted(), weights=[1, 2, 3])


def test_a_solver_takes_a_problem():
    csi = sight_case(0)
    problem = Problem(csi, st.ExactRate(), Weighted(), EnergySplitting())
    assert_close(Lbfgs()(problem).objective, st.solve(csi, "lbfgs", sinr="exact").sum_se, rtol=1e-6)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"sinr": "exact", "uplink": True, "protocol": "ts", "objective": "min"},
        {"precoder": "rzf", "draws": 8, "phase_noise_deg": 5.0, "optimize_power": True},
        {"coupled": True, "phase_bits": 2, "weights": (1.0, 2.0, 3.0, 4.0)},
    ],
    ids=str,
)
def test_objects_and_their_stored_form_give_each_other(keywords):
    problem = resolver.problem_for(st.load("paper", SMALL), keywords)
    objects = (problem.rate, problem.objective, problem.space)
    assert stored_form(*objects).items() >= keywords.items()
    assert resolver.objects_of(stored_form(*objects)) == objects
