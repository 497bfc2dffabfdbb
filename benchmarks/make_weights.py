"""Trains packaged networks on one thread, and stores each with its command, seed and figures.

Others' numbers rest on released weights, so those are trained again only if they are named.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import starris_torch as st
from starris_torch.files.config import read_config
from starris_torch.files.models import PACKAGED, packaged_file, save_network

_FIGURES = ("sum_se", "objective", "gain_share", "gain_share_error")
# The config exact is the default run, and so is kept short.
_FLAGS = {"exact": ["--set=training.steps=6000", "--set=training.batch_size=64"]}


def train_and_package(name: str, runs: Path) -> None:
    folder, began = runs / name, time.perf_counter()
    words = ["train", name, *_FLAGS.get(name, ())]
    command = [sys.executable, "-m", "starris_torch", *words, f"--out={folder}"]
    subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    results = json.loads((folder / "results.json").read_text())
    provenance = {
        "command": shlex.join(["starris", *words]),
        "seed": read_config(name).seed,
        "minutes": round((time.perf_counter() - began) / 60, 1),
        "threads": 1,
        "versions": json.loads((folder / "run.json").read_text())["versions"],
        "unseen_cases": results["cases"],
        "figures": {
            row["method"]: {key: row[key] for key in _FIGURES} for row in results["methods"]
        },
    }
    save_network(packaged_file(name), st.load_network(folder), provenance)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["multiuser"], help=", ".join(PACKAGED))
    parser.add_argument("--runs", type=Path, default=Path("runs/weights"), help="must be new")
    arguments = parser.parse_args()
    for name in arguments.names:
        train_and_package(name, arguments.runs)
