"""Our solvers and their peers, each at its own default tolerance, and told nothing of the other."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
import torch
from los_peers import SampledLoss, SubspaceLoss
from scenes import AT_70_DB, scenes
from speed import timed
from torch import Tensor

import starris_torch as st

Loss = Callable[[Tensor], Tensor]
_TURNS = 2


@dataclass(frozen=True)
class Work:
    label: str
    cases: Callable[[], st.StatisticalCSI]
    loss: Callable[[st.StatisticalCSI], Loss]
    precoder: str = "mr"


WORKS = [
    Work("lines of sight, 64 cases of 64 elements", lambda: scenes(64, 8), SubspaceLoss),
    Work("lines of sight, 16 cases of 1,024 elements", lambda: scenes(16, 32), SubspaceLoss),
    Work(
        "rzf, 512 draws, 16 cases",
        lambda: st.sample("paper", 16, AT_70_DB),
        lambda case: SampledLoss(case, 512),
        "rzf",
    ),
]


def _columns(design: st.Design) -> Tensor:
    return torch.view_as_real(design.coefficients).mT.reshape(4, -1)


def _design(columns: Tensor) -> st.Design:
    return st.Design.from_coefficients(torch.complex(columns[..., ::2, :], columns[..., 1::2, :]))


def _by_scipy(loss: Loss, start: Tensor) -> tuple[Tensor, int]:
    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.from_numpy(x).requires_grad_()
        value = loss(torch.nn.functional.normalize(point.view(4, -1), dim=0))
        return -value.item(), -torch.autograd.grad(value, point)[0].numpy()

    found = scipy.optimize.minimize(
        value_and_gradient, start.numpy().ravel(), jac=True, method="L-BFGS-B"
    )
    return torch.from_numpy(found.x).view(4, -1), found.nfev


def measure(work: Work) -> Iterator[dict[str, Any]]:
    """Ours from its own start and from the peer's, a random one. Each sets up its own cases."""
    cases = work.cases()
    rate = st.SampledRate("rzf") if work.precoder == "rzf" else st.ExactRate()
    start = st.solve(cases[0], "random", sinr="exact").design
    agreement = 0.02 if work.precoder == "rzf" else 1e-9
    expected = st.sum_se(cases[0], start, rate)
    torch.testing.assert_close(
        work.loss(cases[0])(_columns(start)), expected, rtol=agreement, atol=0
    )

    def mean_se(design: st.Design) -> float:
        if work.precoder == "mr":
            return float(st.sum_se(cases, design).mean())
        return float(st.simulate(cases, design, 4096, precoder="rzf", seed=1).sum_se.mean())

    ours = {"ours": {"starts": 1}, "ours from the peer's start": {"start": start}}
    seconds, designs, found = dict.fromkeys(("SciPy", *ours), 0.0), {}, []
    for turn in np.array_split(np.arange(len(cases)), _TURNS):
        for name, options in ours.items():
            fresh, began = work.cases(), time.perf_counter()
            designs[name] = st.solve(fresh, "lbfgs", sinr=rate, **options).design
            seconds[name] += (time.perf_counter() - began) / _TURNS
        began = time.perf_counter()
        found += [_by_scipy(work.loss(cases[int(i)]), _columns(start)) for i in turn]
        seconds["SciPy"] += time.perf_counter() - began
    designs["SciPy"] = _design(torch.stack([columns for columns, _ in found]))
    for name, spent in seconds.items():
        row = {"seconds": spent / len(cases), "se": mean_se(designs[name])}
        yield row | {"contender": name, "speed_up": seconds["SciPy"] / spent}
    if cases.num_elements > 64:
        evaluations = np.mean([count for _, count in found])
        dense = evaluations * _dense_evaluation_seconds(cases[0], start)
        speed_up = seconds["SciPy"] / len(cases) / dense
        name = "SciPy on the dense formula, from one evaluation's time"
        yield {
            "contender": name,
            "seconds": dense,
            "se": mean_se(designs["SciPy"]),
            "speed_up": speed_up,
        }


def _dense_evaluation_seconds(case: st.StatisticalCSI, design: st.Design) -> float:
    def evaluate() -> None:
        phase = design.phase.clone().requires_grad_()
        st.ExactRate().plain(case, design.replace(phase=phase)).log1p().sum().backward()

    return timed(evaluate)[0]


def auto_beside_lbfgs() -> Iterator[tuple[str, float, float, float]]:
    """For cases taken one at a time: seconds for `lbfgs` and `auto`, and the ratio of mean SEs."""
    for name in ("exact", "directional", "indoor"):
        cases = st.sample(name, 6, seed=1)
        seconds, scores = torch.zeros(2), torch.zeros(2, dtype=torch.float64)
        for case in cases:
            for index, method in enumerate(("lbfgs", "auto")):
                spent, solution = timed(lambda c=case, m=method: st.solve(c, m, sinr="exact"))
                seconds[index] += spent / len(cases)
                scores[index] += solution.sum_se
        yield name, *seconds.tolist(), float(scores[1] / scores[0])
