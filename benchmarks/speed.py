"""Our solvers beside SciPy and pymanopt, which are stopped when they reach our SE."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from peers import SETTINGS, EigenLoss, Peer, dense_pgam
from scenes import AT_70_DB

import starris_torch as st
from starris_torch.resolver import problem_for
from starris_torch.solvers.problem import PreparedProblem
from starris_torch.solvers.starts import random_starts

EQUAL = 1e-4
_TUNING_CASES = {"paper": 8, "exact": 3}
_DENSE_CASES = 2


@dataclass(frozen=True)
class Work:
    label: str
    csi: st.StatisticalCSI
    form: str
    run: Callable[[st.StatisticalCSI], st.Design]
    repeats: int


def works(network: torch.nn.Module) -> list[Work]:
    def solver(**options: Any) -> Callable[[st.StatisticalCSI], st.Design]:
        return lambda csi: st.solve(csi, **options).design

    batch = st.sample("paper", 256, AT_70_DB, seed=0)
    one = st.load("paper", {"link.snr_db": 70})
    return [
        Work("paper, one case, auto", one, "paper", solver(), 31),
        Work(
            "paper, 256 cases, lbfgs",
            batch,
            "paper",
            solver(method="lbfgs", starts=1),
            7,
        ),
        Work(
            "exact, 64 cases, lbfgs",
            batch[:64],
            "exact",
            solver(method="lbfgs", starts=1, sinr="exact"),
            2,
        ),
        Work("network, 256 cases", batch, "paper", torch.inference_mode()(network), 31),
    ]


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def measure(work: Work) -> list[dict[str, Any]]:
    """One row for each contender. They take turns, so that all meet the same load."""
    csi = work.csi
    scores = st.sum_se(csi, work.run(csi), work.form).reshape(-1).numpy()
    targets = scores * (1 - EQUAL)
    cases = [csi[i] for i in range(csi.num_cases)] if csi.batch_shape else [csi]
    losses = [EigenLoss(case, work.form) for case in cases]
    # Everyone starts where our lbfgs does.
    start = random_starts(PreparedProblem(problem_for(cases[0], {})), 1, 0).view(4, -1).numpy()
    _check_same_loss(cases[0], losses[0], start, work.form)

    def run_peer(peer: Peer, indices: Any) -> list[float]:
        return [peer(losses[i], start.copy(), targets[i]) for i in indices]

    tuning = [i % len(cases) for i in range(_TUNING_CASES[work.form])]
    chosen = {}
    for family, settings in SETTINGS.items():
        times = {
            name: min(timed(lambda peer=peer: run_peer(peer, tuning))[0] for _ in range(2))
            for name, peer in settings.items()
        }
        best = min(times, key=times.__getitem__)
        chosen[f"{family} ({best})"] = settings[best]

    turns = np.array_split(np.arange(max(len(cases), work.repeats)) % len(cases), work.repeats)
    ours = []
    spent, reached = dict.fromkeys(chosen, 0.0), {name: [] for name in chosen}
    for turn in turns:
        if work.form == "paper":  # so short that the peers' turn would leave the caches cold
            work.run(csi)
        ours.append(timed(lambda: work.run(csi))[0] / len(cases))
        for name, peer in chosen.items():
            seconds, values = timed(lambda peer=peer, turn=turn: run_peer(peer, turn))
            spent[name] += seconds
            reached[name] += values
    mean = scores.mean()
    rows = [{"contender": "ours", "seconds": statistics.mean(ours), "se": mean}]
    rows += [
        {"contender": name, "seconds": spent[name] / len(values), "se": np.mean(values)}
        for name, values in reached.items()
    ]
    if work.form == "paper":
        few = range(min(_DENSE_CASES, len(cases)))
        seconds, values = timed(lambda: [dense_pgam(cases[i], start, targets[i]) for i in few])
        scale = mean / scores[: len(few)].mean()
        rows.append(
            {
                "contender": "dense PGAM",
                "seconds": seconds / len(few),
                "se": np.mean(values) * scale,
            }
        )
    return [
        row | {"speed_up": row["seconds"] / rows[0]["seconds"], "se": row["se"] / mean}
        for row in rows
    ]


def _check_same_loss(
    case: st.StatisticalCSI, loss: EigenLoss, start: np.ndarray, form: str
) -> None:
    v = start[::2] + 1j * start[1::2]
    ours = st.sum_se(case, st.Design(abs(v), np.angle(v)), form)
    torch.testing.assert_close(loss(torch.from_numpy(start)), ours, rtol=1e-9, atol=0)
