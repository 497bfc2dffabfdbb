import json

import numpy as np
import pytest
import torch
from support import (
    REFERENCE,
    assert_close,
    dense_sinr,
    prepared,
    random_batch,
    random_case,
    random_design,
)

import starris_torch as st
from starris_torch.solvers.starts import random_starts

EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
both_forms = pytest.mark.parametrize("form", ["paper", "exact"])
every_kind = pytest.mark.parametrize(
    "kind",
    [
        {},
        {"real": True},
        {"ris_users": True},
        {"ris_users": True, "real": True},
        {"bs_users": True},
        {"ris_users": True, "bs_users": True},
        {"side": "rr"},
    ],
    ids=str,
)


@both_forms
@pytest.mark.parametrize("name", EXPECTED)
def test_reference_values(name, form):
    csi, design = (
        st.load(REFERENCE / f"{name}.npz"),
        st.load_design(REFERENCE / f"{name}_design.npz"),
    )
    assert_close(st.user_sinr(csi, design, form), EXPECTED[name]["sinr"][form])
    assert_close(st.sum_se(csi, design, form), EXPECTED[name]["sum_se"][form])


@both_forms
@every_kind
@pytest.mark.parametrize("protocol", ["es", "ts"])
@pytest.mark.parametrize("unequal_power", [False, True])
def test_a_batch_equals_the_dense_formula(form, kind, protocol, unequal_power):
    batch = random_batch(3, **kind)
    shares = np.linspace(0.1, 0.5, batch.num_users) if unequal_power else None
    design = random_design(1, protocol=protocol, power_share=shares)
    expected = [dense_sinr(batch[i], design, form) for i in range(3)]
    assert_close(st.user_sinr(batch, design, form), expected)


def test_time_shares_weight_each_users_rate():
    csi, design = random_case(0), random_design(0, protocol="ts")
    rates = (1 - 4 / 100) * np.log2(1 + dense_sinr(csi, design, "exact"))
    assert_close(st.user_se(csi, design, "exact"), rates * [2 / 3, 1 / 3, 2 / 3])
    assert_close(
        st.user_se(csi, design.replace(time_share=[0.1, 0.9]), "exact"), rates * [0.1, 0.9, 0.1]
    )


def test_the_loss_is_minus_the_mean_objective():
    batch, design = random_batch(3), random_design(0)
    rates = st.user_se(batch, design).numpy()
    assert_close(st.SumSELoss()(batch, design), -rates.sum(1).mean())
    assert_close(st.SumSELoss(weights=[1, 0, 3])(batch, design), -(rates @ [1, 0, 3]).mean())
    assert_close(st.SumSELoss(objective="min")(batch, design), -rates.min(1).mean())
    assert_close(
        st.SumSELoss(objective="proportional")(batch, design), -np.cbrt(rates.prod(1)).mean()
    )


def assert_gradient_is_right(problem):
    point = random_starts(problem, 2, 0)[1].clone().requires_grad_()
    with torch.no_grad():
        _, analytic = problem.value_and_gradient(point)
    (automatic,) = torch.autograd.grad(problem.value(point).sum(), point)
    assert_close(analytic, automatic, atol=1e-10 * float(automatic.abs().max()))
    direction = torch.randn(
        point.shape, dtype=point.dtype, generator=torch.Generator().manual_seed(0)
    )
    rise = problem.value(point + 1e-6 * direction) - problem.value(point - 1e-6 * direction)
    assert_close((analytic * direction).sum(-1), rise / 2e-6, rtol=1e-5)


@both_forms
@every_kind
@pytest.mark.parametrize("protocol", ["es", "ts"])
@pytest.mark.parametrize("power", [False, True])
def test_analytic_gradients_equal_autograd_and_differences(form, kind, protocol, power):
    options = {"sinr": form, "protocol": protocol, "optimize_power": power}
    assert_gradient_is_right(prepared(random_batch(2, **kind), **options))


@pytest.mark.parametrize("protocol", ["es", "ts"])
@pytest.mark.parametrize(
    "options", [{"objective": "min"}, {"objective": "proportional"}, {"weights": (1, 2, 5)}]
)
def test_every_objective_has_its_gradient(protocol, options):
    problem = prepared(random_batch(2), sinr="exact", protocol=protocol, **options)
    assert_gradient_is_right(problem.with_objective(problem.objective.smooth_stages()[0]))


def test_the_fft_path_equals_the_matrix_and_builds_none():
    csi = st.load("paper", {"surface.rows": 15, "surface.columns": 19, "link.direct": False})
    design = random_design(0, N=285)
    dense = csi.replace(R_ris=st.correlation.isotropic(15, 19, 0.25))
    assert_close(st.user_sinr(csi, design), st.user_sinr(dense, design))
    assert_gradient_is_right(prepared(csi))
    large = st.load("paper", {"surface.rows": 128, "surface.columns": 128})
    assert st.solve(large, "pgam", starts=1, max_iterations=2).sum_se > 0
    for needs_a_matrix in (lambda: large.R_ris, lambda: st.solve(large, sinr="exact")):
        with pytest.raises(st.InputError, match="past the limit"):
            needs_a_matrix()


@both_forms
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"users.transmit": 1, "users.reflect": 0},
        {"users.transmit": 0},
        {"link.direct": False},
        {"link.direct": False, "link.pilot_power_dbm": -90},
        {"users.surface_spread_deg": 10, "users.bs_spread_deg": 5, "bs.antennas": 16},
    ],
    ids=str,
)
def test_float32_follows_float64_at_every_snr(form, changes):
    csi = st.load("paper", changes)
    csi = csi.replace(downlink_power_w=csi.noise_power_w * 10.0 ** torch.arange(-2, 15).double())
    results = []
    for dtype in (torch.float64, torch.float32):
        design = random_design(0, N=64).to(dtype)
        leaves = [
            t.expand(17, 2, 64).clone().requires_grad_() for t in (design.amplitude, design.phase)
        ]
        value = st.sum_se(csi.to(dtype), st.Design(*leaves), form)
        problem = prepared(csi.to(dtype), sinr=form)
        analytic = problem.value_and_gradient(problem.point_of(design))[1]
        assert value.dtype == dtype
        assert all(
            g.isfinite().all() for g in (*torch.autograd.grad(value.sum(), leaves), analytic)
        )
        results.append((value, analytic))
    assert_close(results[1][0], results[0][0], rtol=1e-4)
    assert (results[1][1] - results[0][1]).abs().max() < 1e-4 * results[0][1].abs().max()


@both_forms
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("live", [[1, 0, 1], [0, 0, 0]])
@pytest.mark.parametrize("objective", ["sum", "min", "proportional"])
def test_a_user_with_no_channel_has_rate_zero(form, dtype, live, objective):
    csi, live = random_case(0), torch.tensor(live)
    csi = csi.replace(gain_direct=csi.gain_direct * live, gain_cascade=csi.gain_cascade * live).to(
        dtype
    )
    for power in (False, True):
        surface = st.StarRIS(6, optimize_power=power, side=csi.side)
        assert torch.equal(st.user_se(csi, surface(), form) > 0, live > 0)
        st.SumSELoss(form, objective)(csi, surface()).backward()
        assert all(parameter.grad.isfinite().all() for parameter in surface.parameters())
    options = {"protocol": "ts", "optimize_power": True, "max_iterations": 3, "starts": 1}
    solution = st.solve(csi, "lbfgs", sinr=form, objective=objective, **options)
    solution.design.check(csi)
    assert (solution.objective > 0) == live.any()


@both_forms
def test_the_scale_of_a_correlation_may_hold_its_gain(form):
    csi, design = random_case(0), random_design(0)
    moved = csi.replace(
        R_bs=csi.R_bs * 1e-25,
        gain_direct=csi.gain_direct * 1e25,
        gain_cascade=csi.gain_cascade * 1e25,
    )
    assert_close(
        st.sum_se(moved.to(torch.float32), design, form), st.sum_se(csi, design, form), 1e-5
    )


@both_forms
@every_kind
def test_nothing_is_left_behind_on_the_cpu(form, kind):
    csi = random_batch(2, **kind).to("meta", torch.float32)
    surface = st.StarRIS(6, "ts", optimize_power=True, side=csi.side).to("meta")
    assert st.SumSELoss(form, "min")(csi, surface()).is_meta


def test_large_batches_give_the_same_in_chunks():
    batch, design = st.sample("exact", 300, seed=0), random_design(0, N=64)
    assert_close(st.sum_se(batch, design, "exact")[-2:], st.sum_se(batch[-2:], design, "exact"))


def test_mismatched_sizes_are_named():
    with pytest.raises(st.InputError, match=r"7 elements.*have 6"):
        st.sum_se(random_case(0), random_design(0, N=7))
    with pytest.raises(st.InputError, match="did you mean exact"):
        st.sum_se(random_case(0), random_design(0), "exakt")
