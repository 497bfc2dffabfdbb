"""The fast paths against the plain formulas, and gradients against finite differences."""

import numpy as np
import pytest
import torch
from support import (
    assert_close,
    design_gradient,
    prepared,
    random_case,
    random_design,
    random_sight,
    random_variables,
    relative_error,
    sight_case,
)

import starris_torch as st
from starris_torch.rate.rician import rician_sinr
from starris_torch.surface import coefficients as cf
from starris_torch.surface.design import re_im_of

KINDS = [{}, {"real": True}, {"ris_users": True}, {"ris_users": True, "bs_users": True}]
PAIRS = {
    "paper": (st.PaperRate(), random_case),
    "exact": (st.ExactRate(), random_case),
    "uplink": (st.ExactRate(True), random_case),
    "general form on Rayleigh fading": (st.ExactRate(), random_case),
    "lines of sight": (st.ExactRate(), sight_case),
    "lines of sight, uplink": (st.ExactRate(True), sight_case),
    "shared pilots": (st.ExactRate(), lambda seed, **kind: sight_case(seed, [0, 0, 1], **kind)),
    "sampled": (st.SampledRate("mr", 16), random_case),
    "sampled, rzf": (st.SampledRate("rzf", 16, phase_noise_deg=10), sight_case),
    "sampled, zf, uplink": (st.SampledRate("zf", 16, uplink=True), sight_case),
}


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("seed", range(8))
def test_fast_paths_agree_in_value_and_gradient(pair, seed):
    fast, make = PAIRS[pair]
    plain = rician_sinr if pair.startswith("general") else fast.plain
    csi, protocol = make(seed, **KINDS[seed % 4]), "ts" if seed % 3 == 2 else "es"
    shares = None if seed < 4 else [0.3, 1.0, 0.7] if protocol == "ts" else [0.2, 0.5, 0.3]
    design = random_design(seed, protocol=protocol, power_share=shares, uplink=fast.uplink)
    value, gradient = design_gradient(lambda d: fast(csi, d), design)
    expected, expected_gradient = design_gradient(lambda d: plain(csi, d), design)
    assert_close(value, expected, rtol=1e-10)
    assert relative_error(gradient, expected_gradient) < 1e-10

    re_im = re_im_of(design)[None]
    shares = None if shares is None else design.power_share[None]
    backward = prepared(csi, sinr=fast, protocol=protocol).kernel.sinr_and_backward(re_im, shares)[
        1
    ]
    by_hand = backward(torch.tensor([[1.0, 2.0, 3.0]], dtype=torch.float64))[0]
    along_phase = (by_hand * cf.times_j(re_im)).sum(cf.RE_IM_AXIS)[0]
    along_amplitude = (by_hand * re_im).sum(cf.RE_IM_AXIS)[0] / design.amplitude
    assert relative_error(torch.stack((along_amplitude, along_phase)), expected_gradient) < 1e-10


@pytest.mark.parametrize("rate", [st.PaperRate(), st.ExactRate()], ids=str)
def test_low_ranks_go_through_the_subspace_unchanged(rate):
    positions, rng = st.correlation.planar_array(12, 12, 0.5), np.random.default_rng(0)
    R_ris, *own = (
        st.correlation.from_paths(positions, [0.5, 0.3, 0.2], *rng.uniform(-80, 80, (2, 3)))
        for _ in range(4)
    )
    csi = st.StatisticalCSI(
        **random_variables(0) | {"R_ris": R_ris, "R_ris_users": torch.stack(own)}
    )
    design = random_design(0, N=144)
    assert type(prepared(csi, sinr=rate).kernel.surface).__name__ == "LowRankTerms"
    for found, expected in zip(
        design_gradient(lambda d: rate(csi, d), design),
        design_gradient(lambda d: rate.plain(csi, d), design),
        strict=True,
    ):
        assert relative_error(found, expected) < 1e-10


@pytest.mark.parametrize("rate", [st.PaperRate(), st.ExactRate(True)], ids=str)
def test_a_plain_formula_can_be_solved_for(rate):
    csi, options = random_case(0), {"method": "lbfgs", "starts": 1, "optimize_power": True}
    plain, fast = (st.solve(csi, sinr=sinr, **options) for sinr in (rate.plain, rate))
    assert_close(plain.sum_se, fast.sum_se, rtol=1e-5)
    assert plain.design.uplink == rate.uplink


def unit_diagonal(matrices):
    roots = np.sqrt(np.einsum("...ii->...i", matrices).real)
    scaled = matrices / roots[..., None] / roots[..., None, :]
    np.einsum("...ii->...i", scaled)[:] = 1
    return scaled


def assert_derivative(score):
    """Of a function of one number, at zero."""
    step, at = 1e-5, torch.zeros((), dtype=torch.float64, requires_grad=True)
    (derivative,) = torch.autograd.grad(score(at), at)
    ahead, behind = (score(torch.tensor(s, dtype=torch.float64)) for s in (step, -step))
    assert abs(derivative) > 1e-7
    assert_close(derivative, (ahead - behind) / (2 * step), rtol=1e-6, atol=1e-10)


RAYLEIGH = ["R_bs", "R_ris", "R_bs_users", "R_ris_users", "gain_direct", "gain_cascade"]
RAYLEIGH += ["noise_power_w", "pilot_power_w", "downlink_power_w"]
LOS = [f"{kind}_{link}" for kind in ("los", "rician") for link in ("bs_ris", "ris_user", "direct")]


@pytest.mark.parametrize("at_unit_scale", [False, True])
@pytest.mark.parametrize(
    ("form", "name"),
    [(form, name) for form in ("paper", "exact", "los") for name in RAYLEIGH]
    + [("los", name) for name in LOS],
)
def test_gradients_reach_every_statistic(form, name, at_unit_scale):
    make = random_sight if form == "los" else random_variables
    variables = make(1, ris_users=name == "R_ris_users", bs_users=name == "R_bs_users")
    if at_unit_scale:
        variables |= {k: unit_diagonal(v) for k, v in variables.items() if k.startswith("R_")}
    value, design = torch.as_tensor(np.asarray(variables[name])), random_design(1)
    random = torch.Generator().manual_seed(0)
    noise = torch.randn(value.shape, dtype=value.dtype, generator=random)

    def score(step):
        moved = value * (1 + step * noise)
        if name.startswith("R_"):
            # These matrices are singular, and T R Tᴴ stays semidefinite.
            turn = torch.eye(value.shape[-1]) + step * noise
            moved = turn @ value @ turn.mH
        csi = st.StatisticalCSI(**variables | {name: moved})
        return st.sum_se(csi, design, "paper" if form == "paper" else "exact")

    assert_derivative(score)


@pytest.mark.parametrize("rate", ["paper", "exact", st.SampledRate("rzf", 16)], ids=str)
@pytest.mark.parametrize("R_ris", [torch.eye(6), torch.ones(6, 6)], ids=["identity", "rank one"])
def test_gradients_are_finite_at_repeated_eigenvalues(rate, R_ris):
    matrices = {"R_ris": R_ris.double().requires_grad_(), "R_bs": torch.eye(5).requires_grad_()}
    csi = st.StatisticalCSI(**random_variables(0) | matrices)
    for gradient in torch.autograd.grad(
        st.sum_se(csi, random_design(0), rate), [*matrices.values()]
    ):
        assert gradient.isfinite().all()
        assert gradient.any()


@pytest.mark.parametrize(
    "surface",
    [
        lambda x: st.correlation.local_scattering_planar(2, 3, 60 + 20 * x, -10.0, 8.0),
        lambda x: st.correlation.local_scattering_linear(6, 20.0, 8 + 5 * x),
        lambda x: st.correlation.isotropic(2, 3, 0.25 + x / 5),
        lambda x: st.correlation.exponential(6, 0.5 + x / 2),
        lambda x: st.correlation.from_paths(
            st.correlation.planar_array(2, 3, 0.5) * (1 + x), [0.6, 0.4], [50, 100], [-10, 20]
        ),
    ],
)
def test_gradients_pass_through_the_correlation_models(surface):
    csi, design = random_case(2), random_design(2)
    assert_derivative(lambda x: st.sum_se(csi.replace(R_ris=surface(x)), design, "exact"))


def test_drawn_channels_are_differentiable_in_the_design():
    csi, design = sight_case(0), random_design(0)

    def received(step):
        turned = design.replace(phase=design.phase + step * torch.arange(6))
        channel, estimate = st.draw_channels(csi, turned, 4)
        return 1e13 * (channel.conj() * estimate).sum().real

    assert_derivative(received)
