"""What solvers and the trainer ask of a network, which is any module from statistics to a design.

All else is optional. A module that has one of these gets it used:

    trained_for                   the Goal that solvers take as their default
    second_opinions(csi)          further designs for refinement to start from
    calibrate(batches)            called once before training, with some of the training cases
    training_loss(csi, loss, t)   in place of loss(csi, self(csi)), at the share t of training:
                                  the mean to descend, and the mean to show
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import nn

from starris_torch.channel.statistics import StatisticalCSI, as_batch, beyond_the_paper
from starris_torch.errors import InputError, error_prefix
from starris_torch.goal import Goal
from starris_torch.rate.choice import OWN
from starris_torch.surface.design import Design

_UNDECIDED = Goal(sinr=None)


def trained_goal(network: nn.Module) -> Goal | None:
    goal = getattr(network, "trained_for", None)
    return goal if isinstance(goal, Goal) else None


def remember_goal(network: nn.Module, goal: Goal) -> None:
    """Give a user's module what ours have by themselves. Its own rate is kept by name only."""
    if not hasattr(type(network), "trained_for"):
        network.trained_for = replace(goal, sinr=goal.form)  # type: ignore[assignment]


def default_goal(network: nn.Module | None, csi: StatisticalCSI) -> Goal:
    """What a network was trained for, if that is known, and else the library's defaults."""
    if network is None:
        return _UNDECIDED
    if not isinstance(network, nn.Module):
        raise InputError(
            f"model must be a torch module, a path or a packaged name, not {type(network).__name__}"
        )
    goal = trained_goal(network)
    if goal is None:
        return _goal_shown_by(network, csi)
    # A file cannot hold a user's own rate. A network that cannot read more than the paper's
    # statistics says so itself.
    if goal.sinr == OWN or (goal.sinr == "paper" and beyond_the_paper(csi)):
        return replace(goal, sinr=None)
    return goal


def _goal_shown_by(network: nn.Module, csi: StatisticalCSI) -> Goal:
    with torch.no_grad():
        (design,) = proposals(network, csi[:1] if csi.batch_shape else csi, several=False)
    return Goal(
        sinr=None,
        protocol="ms" if design.protocol == "reflect" else design.protocol,
        coupled=design.coupled,
        phase_bits=design.phase_bits,
        optimize_power=design.power_share is not None,
        uplink=design.uplink,
    )


def as_input(network: nn.Module, csi: StatisticalCSI) -> StatisticalCSI:
    """A batch, even of one case, in the precision and on the device of the network's weights."""
    weight = next((p for p in network.parameters() if p.is_floating_point()), None)
    csi = as_batch(csi)
    return csi if weight is None else csi.to(weight.device, weight.dtype)


def proposals(network: nn.Module, csi: StatisticalCSI, several: bool) -> list[Design]:
    """The network's design, checked; with `several`, its second opinions after it."""
    batch = as_input(network, csi)
    with evaluating(network):
        designs = [checked_output(network(batch), batch)]
        if several and hasattr(network, "second_opinions"):
            others = network.second_opinions(batch)  # type: ignore[operator]
            listed = [others] if isinstance(others, Design) else others
            designs += [checked_output(design, batch) for design in listed]
    return designs


def checked_output(design: object, csi: StatisticalCSI) -> Design:
    if not isinstance(design, Design):
        raise InputError(
            f"the network returned a {type(design).__name__}, not a Design; end it with "
            "st.Design.from_coefficients(v), for complex v [cases, 2, N]"
        )
    if design.batch_shape not in ((), (1,), csi.batch_shape):
        raise InputError(
            f"the network's output has the wrong shape: {len(design)} designs for "
            f"{csi.num_cases} cases"
        )
    if design.num_elements != csi.num_elements:
        raise InputError(
            f"the network's output has the wrong shape: {design.num_elements} elements, where the "
            f"statistics have {csi.num_elements}"
        )
    with error_prefix("the network's output"):
        design.check(csi)
    return design


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training
