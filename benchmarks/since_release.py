"""Our own times on the rows that an earlier commit can run too, beside that commit's."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import scaling
import torch

import starris_torch as st

CHECKOUT = Path(__file__).parents[1]
_ROUNDS = 3
_AT_70_DB = {"cases.snr_db": 70, "cases.direct_loss_db": 15, "cases.pilot_power_dbm": 20}


def _seconds_here(model: str) -> dict[str, float]:
    batch, one = st.sample("paper", 256, _AT_70_DB), st.load("paper", {"link.snr_db": 70})
    some, network = batch[:64], torch.inference_mode()(st.load_network(model).double())
    works = {
        "paper, one case, auto": (lambda: st.solve(one), 200),
        "paper, 256 cases, lbfgs": (lambda: st.solve(batch, "lbfgs", starts=1), 15),
        "exact, 64 cases, lbfgs": (lambda: st.solve(some, "lbfgs", starts=1, sinr="exact"), 2),
        "network, 256 cases": (lambda: network(batch), 200),
    }
    works |= {label: (work, 1) for label, work in scaling.RAYLEIGH.items()}
    least = {}
    for label, (work, repeats) in works.items():
        for _ in range(repeats):
            began = time.perf_counter()
            work()
            least[label] = min(time.perf_counter() - began, least.get(label, float("inf")))
    return least


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--model", default="runs/paper", help="a run of `starris train`")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        print(json.dumps(_seconds_here(arguments.model)))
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
            for _ in range(_ROUNDS)
        ]
    print("| work | then, ms | now, ms | now / then |\n| --- | --- | --- | --- |")
    for label in rounds[0][0]:
        then, now = (1000 * min(pair[side][label] for pair in rounds) for side in (0, 1))
        print(f"| {label} | {then:.4g} | {now:.4g} | {now / then:.2f} |")


if __name__ == "__main__":
    main()
