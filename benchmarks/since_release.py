"""Times our side of every benchmark here and on an earlier commit.

Each commit has a process of its own. The two take turns on each row, so that they meet the same
load on the machine, and each row's least time is shown.
"""

import argparse
import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import scaling
import torch
from scenes import AT_70_DB, scenes

import starris_torch as st

CHECKOUT = Path(__file__).parents[1]
_LEAST_TURNS = 3


def _one_by_one(config: str, method: str) -> None:
    for case in st.sample(config, 6, seed=1):
        st.solve(case, method, sinr="exact")


def _works(model: str) -> dict[str, scaling.Work]:
    batch, one = st.sample("paper", 256, AT_70_DB, seed=0), st.load("paper", {"link.snr_db": 70})
    some, network = batch[:64], torch.inference_mode()(st.load_network(model).double())
    lbfgs, rzf = partial(st.solve, method="lbfgs", starts=1), st.SampledRate("rzf")
    works = {
        "paper, one case, auto": lambda: st.solve(one),
        "paper, 256 cases, lbfgs": lambda: lbfgs(batch),
        "exact, 64 cases, lbfgs": lambda: lbfgs(some, sinr="exact"),
        "network, 256 cases": lambda: network(batch),
        "lines of sight, 64 cases of 64 elements": lambda: lbfgs(scenes(64, 8), sinr="exact"),
        "lines of sight, 16 cases of 1,024 elements": lambda: lbfgs(scenes(16, 32), sinr="exact"),
        "rzf, 512 draws, 16 cases": lambda: lbfgs(
            st.sample("paper", 16, AT_70_DB, seed=0), sinr=rzf
        ),
    }
    for name, method in itertools.product(("exact", "directional", "indoor"), ("lbfgs", "auto")):
        works[f"{name}, 6 cases one by one, {method}"] = partial(_one_by_one, name, method)
    return works | scaling.POINTS


def _serve(works: dict[str, scaling.Work]) -> None:
    """For each label on standard input, print the least time of as many runs as fit in 0.3 s."""
    for label in sys.stdin:
        times: list[float] = []
        while sum(times) < 0.3:
            began = time.perf_counter()
            works[label.strip()]()
            times.append(time.perf_counter() - began)
        print(min(times), flush=True)


def _least_times(workers: list[subprocess.Popen], label: str, seconds: float) -> list[float]:
    times: list[list[float]] = [[], []]
    end = time.perf_counter() + seconds
    while len(times[0]) < _LEAST_TURNS or time.perf_counter() < end:
        for side in (0, 1) if len(times[0]) % 2 else (1, 0):
            print(label, file=workers[side].stdin, flush=True)
            times[side].append(float(workers[side].stdout.readline()))
    return [min(side) for side in times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--model", default="paper", help="a run's folder, or a packaged name")
    parser.add_argument("--only", default="", help="a regular expression for the rows' names")
    parser.add_argument("--seconds", type=float, default=30, help="to spend on each row, at least")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    works = _works(arguments.model)
    if arguments.serve:
        _serve(works)
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "then.tar")
        subprocess.run(
            ["git", "-C", CHECKOUT, "archive", "-o", archive, arguments.commit], check=True
        )
        shutil.unpack_archive(archive, folder)
        for name in ("configs", "trainers"):
            shutil.move(Path(folder, name), Path(folder, "starris_torch", name))
        command = [sys.executable, __file__, *sys.argv[1:], "--serve"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, **pipes)
            for path in (folder, "")
        ]
        print("| work | then, ms | now, ms | now / then |\n| --- | --- | --- | --- |")
        for label in filter(re.compile(arguments.only).search, works):
            then, now = (1000 * x for x in _least_times(workers, label, arguments.seconds))
            print(f"| {label} | {then:,.1f} | {now:,.1f} | {now / then:.2f} |", flush=True)
        for worker in workers:
            worker.communicate()


if __name__ == "__main__":
    main()
