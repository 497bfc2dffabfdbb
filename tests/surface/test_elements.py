"""Elements, and designs that are put on them."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as hs
from real_elements import LIMIT_LOSSES_DB, losses_db
from support import assert_close, leaky, random_case, random_design, random_states, real_elements

import starris_torch as st
from starris_torch.surface import coefficients as cf
from starris_torch.surface.design import space_of

ELEMENTS = real_elements()
every_element = pytest.mark.parametrize("element", ELEMENTS.values(), ids=ELEMENTS)


def practical(theta, least=0.2, steepness=1.6, offset=0.43 * np.pi):
    return least + (1 - least) * ((np.sin(theta - offset) + 1) / 2) ** steepness


def test_each_element_follows_its_formula():
    ideal = random_design(0)
    v, table = ideal.coefficients.numpy(), random_states(0)
    nearest = (abs(v[:, None] - table[..., None]) ** 2).sum(0).argmin(0)
    other = st.Element.phase_dependent(0.5, 0.7, -1.0, loss_db=6)
    for element, expected in (
        (ELEMENTS["loss"], v * 10**-0.1),
        (ELEMENTS["phase_dependent"], v * practical(np.angle(v))),
        (other, v * practical(np.angle(v), 0.5, 0.7, -1.0) * 10**-0.3),
        (ELEMENTS["states"], table[:, nearest]),
        (leaky, 0.8 * v + 0.1j * v[::-1]),
    ):
        for design in (
            ideal.with_element(element),
            st.Design.from_coefficients(v, element=element),
        ):
            assert_close(design.coefficients, expected, atol=1e-11)
            assert design.element == element
            design.check()
        assert_close(element(ideal.coefficients), expected)
    assert ideal.with_element(ELEMENTS["states"]).state.tolist() == nearest.tolist()
    assert (ideal.element, ideal.state, ideal.with_element(leaky).state) == (None, None, None)


def test_the_limits_of_the_losses_of_imperfect_elements():
    """Wu and Zhang (2020), and Abeywickrama et al. (2020), for many elements and one user."""
    found = losses_db(1000, 200)
    assert_close([found[x] for x in LIMIT_LOSSES_DB], [*LIMIT_LOSSES_DB.values()], atol=0.1)


@pytest.mark.parametrize("name", ["loss", "phase_dependent", "function"])
@pytest.mark.parametrize("limits", [{"protocol": "ms"}, {"protocol": "ts", "phase_bits": 2}])
def test_a_design_keeps_its_setting_and_its_shares(name, limits):
    v, shares = random_design(1).coefficients, [0.5, 0.2, 0.3]
    ideal = st.Design.from_coefficients(v, **limits, power_share=shares, made_for="exact")
    back = ideal.with_element(ELEMENTS[name]).with_element(st.Element(1.0)).with_element(None)
    assert torch.equal(back.coefficients, ideal.coefficients)
    assert (repr(back), back.power_share.tolist()) == (repr(ideal), shares)


@every_element
def test_batches_precisions_and_pickles_keep_the_element(element):
    v = torch.stack([random_design(seed).coefficients for seed in range(3)])
    design = st.Design.from_coefficients(v, element=element)
    for copy in (design[1], design.to(torch.float32)[1], pickle.loads(pickle.dumps(design))[1]):
        copy.check()
        alone = st.Design.from_coefficients(v[1], element=element)
        assert copy.element == element
        assert_close(copy.coefficients, alone.coefficients, atol=1e-6)
        assert_close(
            copy.with_element(None).phase.cos(), alone.with_element(None).phase.cos(), atol=1e-6
        )


@every_element
def test_coefficients_that_the_element_cannot_give_are_not_scored(element):
    ideal = random_design(0)
    wrong = ideal.with_element(element).replace(amplitude=ideal.amplitude)
    with pytest.raises(st.InputError, match="infeasible"):
        wrong.check()
    with pytest.raises(st.InputError, match="infeasible"):
        st.sum_se(random_case(0), wrong)
    with pytest.raises(st.InputError, match="with_element"):
        ideal.replace(element=element)


def test_an_active_element_is_scored_without_a_note():
    csi, design = random_case(0), random_design(0)
    stronger = csi.replace(gain_cascade=9 * csi.gain_cascade)
    assert_close(st.sum_se(csi, design.with_element(lambda v: 3 * v)), st.sum_se(stronger, design))


@given(seed=hs.integers(0, 1000), count=hs.sampled_from([1, 2, 3, 4, 6, 40]))
def test_the_spaces_of_a_table(seed, count):
    table, random = random_states(seed, count), torch.Generator().manual_seed(seed)
    space = space_of(random_design(0).with_element(st.Element.from_states(*table)))
    point, direction = torch.randn(2, 3, 2, 2, 5, dtype=torch.float64, generator=random)
    distances = (abs(cf.as_complex(point).numpy()[..., None] - table[:, None]) ** 2).sum(1)
    nearest = space.project(point)
    assert_close((nearest - point).square().sum((1, 2)), distances.min(-1))
    moves = space.moves(nearest, direction)
    assert torch.equal(space.project(moves), moves)
    relaxed, inside = space.relaxed, space.relaxed.project(point)
    assert_close(relaxed.project(moves), moves, atol=1e-3)
    stepped = inside + 1e-7 * relaxed.tangent(inside, direction)
    assert_close(relaxed.project(stepped), stepped, atol=1e-8)


@every_element
def test_a_torch_optimiser_improves_a_surface_of_real_elements(element):
    csi, surface = random_case(3, ris_users=True), st.StarRIS(6, element=element)
    optimizer, values = torch.optim.Adam(surface.parameters(), lr=0.1), []
    surface.project_after_step(optimizer)
    for _ in range(80):
        optimizer.zero_grad()
        loss = st.SumSELoss("exact")(csi, surface())
        loss.backward()
        optimizer.step()
        values.append(-loss.item())
    surface().check()
    best = float(st.solve(csi, "lbfgs", sinr="exact", element=element).sum_se)
    assert surface().element == element
    # Under a table, the gradient is only that of the relaxation.
    share = 0.5 if element is ELEMENTS["states"] else 0.7
    assert max(values) - values[0] > share * (best - values[0]) > 0.01


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: st.Element(loss_db=-2), "loss_db must be one number from 0"),
        (lambda: st.Element(loss_db=[1, 2]), "loss_db must be one number"),
        (lambda: st.Element(loss_db=math.nan), "NaN"),
        (lambda: st.Element.phase_dependent(least=1.2), "least must be"),
        (lambda: st.Element.phase_dependent(offset=77.4), "in radians"),
        (lambda: st.Element.from_states([0.5, 0.8], [0.5, 0.8j]), "state 1 gives out more"),
        (lambda: st.Element.from_states([0.5, 0.5], [0.5]), "one number for each state"),
        (lambda: st.Element.from_states([], []), "one number for each state"),
        (lambda: st.Element.from_states(*np.zeros((2, 1025))), "past the limit of 1,024"),
        (lambda: st.StarRIS(4, element=2.0), "element must be an Element"),
        (lambda: st.StarRIS(4, element=st.Element), "is the class"),
        (lambda: st.StarRIS(4, element=st.Element.phase_dependent), "brackets"),
        (lambda: st.StarRIS(4, element="los_db=2"), "did you mean loss_db"),
        (lambda: st.StarRIS(4, element="lossy"), "is no file"),
        (lambda: st.StarRIS(4, element="loss_db=1,loss_db=5"), "a parameter twice"),
        (lambda: st.StarRIS(4, element="absent.csv"), "cannot be read"),
        (lambda: st.StarRIS(4, element=ELEMENTS["states"], phase_bits=2), "gives the phases"),
        (lambda: st.StarRIS(4, element=ELEMENTS["states"], coupled=True), "gives the phases"),
        (lambda: st.StarRIS(4, "ms", element=ELEMENTS["states"]), "gives the amplitudes"),
        (lambda: st.StarRIS(4, "ts", element=ELEMENTS["states"]), "one for each side's turn"),
        (lambda: random_design(0, protocol="ts").with_element(ELEMENTS["states"]), "side's turn"),
    ],
)
def test_bad_elements_are_refused(make, reason):
    with pytest.raises(st.InputError, match=reason):
        make()


def test_the_phase_dependent_model_is_named_with_or_without_parameters():
    for text, expected in {
        "phase_dependent": st.Element.phase_dependent(),
        "phase-dependent, least=0.3": st.Element.phase_dependent(least=0.3),
        "least=0.3": st.Element.phase_dependent(least=0.3),
        "phase_dependent,loss_db=0": st.Element.phase_dependent(),
    }.items():
        assert st.StarRIS(4, element=text)().element == expected
