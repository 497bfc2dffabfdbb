"""Times every benchmark's own work here and on an earlier commit, in turns."""

import argparse
import itertools
import json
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


def _one_by_one(config: str, method: str) -> None:
    for case in st.sample(config, 6, seed=1):
        st.solve(case, method, sinr="exact")


def _seconds_here(model: str, only: str) -> dict[str, float]:
    batch, one = st.sample("paper", 256, AT_70_DB), st.load("paper", {"link.snr_db": 70})
    some, network = batch[:64], torch.inference_mode()(st.load_network(model).double())
    works = {
        "paper, one case, auto": (lambda: st.solve(one), 200),
        "paper, 256 cases, lbfgs": (lambda: st.solve(batch, "lbfgs", starts=1), 15),
        "exact, 64 cases, lbfgs": (lambda: st.solve(some, "lbfgs", starts=1, sinr="exact"), 2),
        "network, 256 cases": (lambda: network(batch), 200),
    }
    rzf = st.SampledRate("rzf")
    for label, cases, sinr in (
        ("lines of sight, 64 cases of 64 elements", lambda: scenes(64, 8), "exact"),
        ("lines of sight, 16 cases of 1,024 elements", lambda: scenes(16, 32), "exact"),
        ("rzf, 512 draws, 16 cases", lambda: st.sample("paper", 16, AT_70_DB), rzf),
    ):
        works[label] = (lambda c=cases, s=sinr: st.solve(c(), "lbfgs", sinr=s, starts=1), 1)
    for name, method in itertools.product(("exact", "directional", "indoor"), ("lbfgs", "auto")):
        works[f"{name}, 6 cases one by one, {method}"] = (partial(_one_by_one, name, method), 1)
    works |= {label: (work, 1) for label, work in scaling.POINTS.items()}
    least = {}
    for label, (work, repeats) in ((k, v) for k, v in works.items() if re.search(only, k)):
        for _ in range(repeats):
            began = time.perf_counter()
            work()
            least[label] = min(time.perf_counter() - began, least.get(label, float("inf")))
    return least


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--model", default="paper", help="a run's folder, or a packaged name")
    parser.add_argument("--only", default="", help="a regular expression for the rows' names")
    parser.add_argument("--rounds", type=int, default=3, help="each row's least time is shown")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        print(json.dumps(_seconds_here(arguments.model, arguments.only)))
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "then.tar")
        subprocess.run(
            ["git", "-C", CHECKOUT, "archive", "-o", archive, arguments.commit], check=True
        )
        shutil.unpack_archive(archive, folder)
        for name in ("configs", "trainers"):
            shutil.move(Path(folder, name), Path(folder, "starris_torch", name))
        command = [sys.executable, __file__, *sys.argv[1:], "--here"]
        rounds = [
            [
                json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))
                for path in (folder, "")
            ]
            for _ in range(arguments.rounds)
        ]
    print("| work | then, ms | now, ms | now / then |\n| --- | --- | --- | --- |")
    for label in rounds[0][0]:
        then, now = (1000 * min(pair[side][label] for pair in rounds) for side in (0, 1))
        print(f"| {label} | {then:.4g} | {now:.4g} | {now / then:.2f} |")


if __name__ == "__main__":
    main()
