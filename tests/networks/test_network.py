import pytest
import torch
from support import SMALL, assert_close, random_batch

import starris_torch as st
from starris_torch.networks.fixed_size_checks import NetworkSpec
from starris_torch.resolver import objects_of


def untrained(per_user=False, **keywords):
    trained_for = objects_of({"sinr": "paper"} | keywords)
    return st.DesignNetwork(NetworkSpec(5, 6, None, per_user, 16, 2, *trained_for)).double()


@pytest.mark.parametrize("per_user", [False, True])
def test_reordering_users_changes_nothing_but_their_shares(per_user):
    csi, order = (
        random_batch(2, side="trttr", ris_users=per_user, bs_users=per_user),
        [4, 2, 0, 1, 3],
    )
    names = ["gain_direct", "gain_cascade"] + ["R_ris_users", "R_bs_users"] * per_user
    moved = csi.replace(
        side=[csi.side[k] for k in order], **{n: getattr(csi, n)[:, order] for n in names}
    )
    network = untrained(per_user, optimize_power=True)
    assert_close(network(moved).coefficients, network(csi).coefficients, atol=1e-12)
    assert_close(network(moved).power_share, network(csi).power_share[:, order])
    assert not torch.allclose(network(csi).coefficients[0], network(csi).coefficients[1])


@pytest.mark.parametrize("side", ["t", "rr", "trtrrrr"])
@pytest.mark.parametrize(
    "goal",
    [
        {},
        {"protocol": "ms", "phase_bits": 1},
        {"coupled": True, "phase_bits": 2},
        {"protocol": "ts", "objective": "min", "optimize_power": True},
    ],
    ids=str,
)
def test_designs_are_feasible_for_any_users_and_pass_a_gradient(side, goal):
    csi, network = random_batch(2, side=side), untrained(**goal)
    network(csi).check(csi)
    assert network(csi[0]).amplitude.shape == (2, 6)
    st.SumSELoss(objective=goal.get("objective", "sum"))(csi, network(csi)).backward()
    for name, parameter in network.named_parameters():
        assert name.startswith("gate") or parameter.grad.isfinite().all()
    assert network.surface.weight.grad.abs().max() > 0


def test_the_network_reads_the_users_correlations():
    csi, network = random_batch(1, ris_users=True), untrained(per_user=True)
    mirrored = csi.replace(R_ris_users=csi.R_ris_users.conj())
    assert not torch.allclose(network(csi).coefficients, network(mirrored).coefficients, atol=1e-3)


def test_a_trained_network_is_near_the_optimum_and_refining_closes_the_gap(trained_run):
    csi = st.sample("paper", 64, SMALL, seed=99)
    network = st.load_network(trained_run)
    plain, refined = (st.solve(csi, model=network, refine=steps).sum_se for steps in (0, 20))
    assert_close(plain, st.sum_se(csi, network(csi)), rtol=1e-5)
    assert (refined >= plain).all()
    best = st.solve(csi).sum_se
    assert 0.97 < (plain / best).mean() < (refined / best).mean()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"surface.rows": 4}, "surface of 9 elements"),
        ({"surface.rows": 1, "surface.columns": 9}, r"\(1×9\)"),
        ({"bs.antennas": 4}, "array of 8 antennas"),
        ({"users.surface_spread_deg": 5}, "R_ris_users"),
    ],
)
def test_other_hardware_is_refused(trained_run, changes, reason):
    with pytest.raises(st.InputError, match=reason):
        st.load_network(trained_run)(st.load("paper", SMALL | changes))


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"link.snr_db": 110}, "gain_cascade"),
        ({"link.direct": False}, "gain_direct"),
        ({"surface.correlation": "uncorrelated"}, "R_ris"),
        ({"bs.correlation": "uncorrelated"}, "R_bs"),
    ],
)
def test_unseen_statistics_bring_a_warning(trained_run, changes, name):
    with pytest.warns(st.OutOfRangeWarning, match=name):
        st.load_network(trained_run)(st.load("paper", SMALL | changes)).check()


def test_a_new_direction_brings_a_warning(trained_run):
    csi = st.load("paper", SMALL)
    turns = torch.exp(1j * torch.arange(9.0).double())
    with pytest.warns(st.OutOfRangeWarning, match="R_ris"):
        st.load_network(trained_run)(csi.replace(R_ris=csi.R_ris * turns.outer(turns.conj())))
