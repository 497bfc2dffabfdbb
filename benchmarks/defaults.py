"""Our `lbfgs` beside SciPy at its default tolerance: at our defaults, and at SciPy's SE."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
from peer_losses import ErgodicLoss, KnownLoss, LibraryLoss, SampledLoss, SubspaceLoss
from scenes import AT_70_DB, rayleigh_channels, scenes
from speed import timed
from torch import Tensor
from wmmse import alternating_wmmse

import starris_torch as st

Loss = Callable[..., Tensor]
_TURNS, _SCORING_DRAWS = 4, 4096
# Two mean SEs count as equal within this share. It is far below the error of a mean over draws.
_EQUAL = 1e-4
_TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6)


@dataclass(frozen=True)
class Work:
    label: str
    cases: Callable[..., st.StatisticalCSI]  # takes a seed, unless is_known
    loss: Callable[[st.StatisticalCSI], Loss]
    rate: Any
    is_known: bool = False

    def solve(self, cases: st.StatisticalCSI, **options: Any) -> st.Design:
        problem = {"sinr": self.rate, "objective": "sum", "optimize_power": self.is_known}
        return st.solve(cases, "lbfgs", **problem, **options).design

    def mean_se(self, cases: st.StatisticalCSI, design: st.Design) -> float:
        return float(st.sum_se(cases, design, self.rate.with_draws(_SCORING_DRAWS, seed=1)).mean())


_MMSE = st.ErgodicRate("mmse", perfect_csi=True)
_PAPER = partial(st.sample, "paper", 16, AT_70_DB, seed=0)
WORKS = [
    Work(
        "known channels of a street, 64 cases",
        partial(st.sample, "known", 64, seed=0),
        KnownLoss,
        _MMSE,
        True,
    ),
    Work(
        "known channels of a street, 256 cases",
        partial(st.sample, "known", 256, seed=0),
        KnownLoss,
        _MMSE,
        True,
    ),
    Work(
        "known Rayleigh channels, 64 cases",
        partial(rayleigh_channels, 64, 8, 64),
        KnownLoss,
        _MMSE,
        True,
    ),
    Work(
        "ergodic rzf, 256 draws, 16 cases",
        _PAPER,
        partial(ErgodicLoss, draws=256),
        st.ErgodicRate(),
    ),
    Work(
        "ergodic rzf in a street, 256 draws, 8 cases",
        partial(st.sample, "street", 8, seed=0),
        partial(LibraryLoss, rate=st.ErgodicRate()),
        st.ErgodicRate(),
    ),
    Work(
        "sampled rzf, 512 draws, 16 cases",
        _PAPER,
        partial(SampledLoss, draws=512),
        st.SampledRate("rzf"),
    ),
    Work(
        "lines of sight, 64 cases of 64 elements",
        partial(scenes, 64, 8),
        SubspaceLoss,
        st.ExactRate(),
    ),
    Work(
        "lines of sight, 16 cases of 1,024 elements",
        partial(scenes, 16, 32),
        SubspaceLoss,
        st.ExactRate(),
    ),
]


def _variables(work: Work, start: st.Design, users: int) -> list[Tensor]:
    """Return the peer's columns `[4, N]` and, for known channels, the roots of equal shares."""
    columns = torch.view_as_real(start.coefficients).mT.reshape(4, -1)
    roots = columns.new_full((users,), (columns.shape[1] / users) ** 0.5)
    return [columns, roots] if work.is_known else [columns]


def _by_scipy(loss: Loss, start: list[Tensor]) -> tuple[list[Tensor], int]:
    sizes = [part.numel() for part in start]

    def parts_of(point: Tensor) -> list[Tensor]:
        columns, *roots = point.split(sizes)
        return [torch.nn.functional.normalize(columns.view(4, -1), dim=0), *roots]

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.from_numpy(x).requires_grad_()
        value = loss(*parts_of(point))
        return -value.item(), -torch.autograd.grad(value, point)[0].numpy()

    x = torch.cat([part.flatten() for part in start]).numpy()
    found = scipy.optimize.minimize(value_and_gradient, x, jac=True, method="L-BFGS-B")
    return parts_of(torch.from_numpy(found.x)), found.nfev


def _design(found: list[list[Tensor]]) -> st.Design:
    columns, *roots = map(torch.stack, zip(*found, strict=True))
    design = st.Design.from_coefficients(torch.complex(columns[:, ::2], columns[:, 1::2]))
    if not roots:
        return design
    return design.replace(power_share=torch.nn.functional.normalize(roots[0], dim=1).square())


def _tolerance_for_scipys_se(work: Work, variables: list[Tensor]) -> float | None:
    """Return the loosest tolerance that reaches SciPy's mean SE, on cases that are not timed."""
    cases = work.cases(seed=1)
    design = _design([_by_scipy(work.loss(case), variables)[0] for case in cases])
    goal = (1 - _EQUAL) * work.mean_se(cases, design)
    for tolerance in _TOLERANCES:
        if work.mean_se(cases, work.solve(cases, starts=1, tolerance=tolerance)) >= goal:
            return tolerance
    return None


def measure(work: Work) -> Iterator[dict[str, Any]]:
    """Ours from its own start and from the peer's, a random one. Each sets up its own cases."""
    cases = work.cases()
    start = st.solve(cases[0], "random", sinr="exact", optimize_power=False).design
    variables = _variables(work, start, cases.num_users)
    has_draws = work.rate.report_draws(cases) is not None
    torch.testing.assert_close(
        float(work.loss(cases[0])(*variables)),
        work.mean_se(cases[0], start),
        rtol=0.02 if has_draws else 1e-9,
        atol=0,
    )
    ours = {"ours": {"starts": 1}, "ours from SciPy's start": {"start": start}}
    if not work.is_known and (tolerance := _tolerance_for_scipys_se(work, variables)):
        ours[f"ours at tolerance {tolerance:g}"] = {"starts": 1, "tolerance": tolerance}
    seconds, designs, found, wmmse = dict.fromkeys(("SciPy", *ours), 0.0), {}, [], []
    for turn in np.array_split(np.arange(len(cases)), _TURNS):
        for name, options in ours.items():
            spent, designs[name] = timed(partial(work.solve, work.cases(), **options))
            seconds[name] += spent / _TURNS
        chosen, began = [cases[int(index)] for index in turn], time.perf_counter()
        found += [_by_scipy(work.loss(case), variables) for case in chosen]
        seconds["SciPy"] += time.perf_counter() - began
        for case in chosen if work.is_known else ():
            wmmse.append(timed(partial(alternating_wmmse, case, start.coefficients.numpy())))
    designs["SciPy"] = _design([parts for parts, _ in found])
    ses = {name: work.mean_se(cases, design) for name, design in designs.items()}
    if wmmse:
        name = "alternating WMMSE"
        seconds[name], ses[name] = sum(x[0] for x in wmmse), np.mean([x[1] for x in wmmse])
    if cases.num_elements >= 1024:
        name = "SciPy on the dense formula, from one evaluation's time"
        evaluations = sum(count for _, count in found)
        seconds[name] = evaluations * _dense_evaluation_seconds(cases[0], start)
        ses[name] = ses["SciPy"]
    for name, spent in seconds.items():
        row = {"seconds": spent / len(cases), "se": ses[name]}
        yield row | {"contender": name, "speed_up": seconds["SciPy"] / spent}


def _dense_evaluation_seconds(case: st.StatisticalCSI, design: st.Design) -> float:
    def evaluate() -> None:
        phase = design.phase.clone().requires_grad_()
        st.ExactRate().plain(case, design.replace(phase=phase)).log1p().sum().backward()

    return timed(evaluate)[0]
