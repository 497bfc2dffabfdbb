import pytest
import torch
from support import SMALL, assert_close

import starris_torch as st


def optimise(surface, csi, loss, steps=120):
    optimizer = torch.optim.Adam(surface.parameters(), lr=0.2)
    surface.project_after_step(optimizer)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(csi, surface()).backward()
        optimizer.step()
        schedule.step()
    return -loss(csi, surface()).item()


def test_adam_with_projection_reaches_the_global_optimum():
    csi, loss = st.load("paper"), st.SumSELoss(sinr="paper")
    surface = st.StarRIS(csi.num_elements)
    optimizer = torch.optim.Adam(surface.parameters(), lr=0.1)
    for _ in range(200):
        optimizer.zero_grad()
        loss(csi, surface()).backward()
        optimizer.step()
        surface.project_()
    st.Design(surface.amplitude, surface.phase).check()
    assert_close(st.sum_se(csi, surface()), 8.61765, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"protocol": "ms"},
        {"protocol": "ts"},
        {"coupled": True},
        {"phase_bits": 2},
        {"optimize_power": True},
        {"protocol": "ts", "optimize_power": True},
    ],
    ids=str,
)
def test_every_set_trains_to_near_the_solver(options):
    csi = st.load("paper", SMALL | {"link.direct": False, "link.snr_db": 70})
    surface = st.StarRIS(9, side=csi.side, **options).double()
    value = optimise(surface, csi, st.SumSELoss())
    surface().check(csi)
    assert value > 0.9 * st.solve(csi, "lbfgs", **options).sum_se
    before = surface().coefficients
    surface.project_()
    surface().replace(amplitude=surface.amplitude, phase=surface.phase).check(csi)
    assert_close(surface().coefficients, before, atol=1e-12)


def test_time_shares_are_learned_under_min():
    csi = st.load("paper", SMALL | {"users.reflect": 1})
    surface = st.StarRIS(9, "ts", optimize_time=True, side=csi.side)
    value = optimise(surface, csi, st.SumSELoss(objective="min"))
    best = st.solve(csi, protocol="ts", objective="min", optimize_power=False)
    assert value > 0.95 * best.objective


def test_the_hook_projects_until_it_is_removed():
    surface = st.StarRIS(4)
    optimizer = torch.optim.SGD(surface.parameters(), lr=1.0)
    handle = surface.project_after_step(optimizer)
    surface.amplitude.sum().backward()
    optimizer.step()
    st.Design(surface.amplitude, surface.phase).check()
    handle.remove()
    optimizer.step()
    assert (surface.amplitude < 0).all()
