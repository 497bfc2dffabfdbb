"""Prints the tables of docs/benchmarks.md. Run nothing else on the machine meanwhile."""

import argparse
import subprocess
import sys
from pathlib import Path

import scaling
import speed
import torch
from threadpoolctl import threadpool_limits

import starris_torch as st


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, default=Path("runs/paper"), help="trained if absent")
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--only", default="", help="the rows whose name contains this")
    arguments = parser.parse_args()
    if not arguments.model.exists():
        command = [sys.executable, "-m", "starris_torch", "train", f"--out={arguments.model}"]
        subprocess.run(command, check=True, stdout=sys.stderr)
    network = st.load_network(arguments.model).double()

    print("| work | threads | contender | ms a case | mean SE / ours | our speed-up |")
    print("| --- | --- | --- | --- | --- | --- |")
    for work in speed.works(network):
        for threads in arguments.threads if arguments.only in work.label else ():
            torch.set_num_threads(threads)
            # Two pools that spin against each other slow SciPy many times over, and its vectors
            # are too short to gain from threads: torch's pool alone is its best setting.
            with threadpool_limits({"libscipy_openblas": 1}):
                rows = speed.measure(work)
            for row in rows:
                print(
                    f"| {work.label} | {threads} | {row['contender']} "
                    f"| {1000 * row['seconds']:.4g} | {row['se']:.5f} | {row['speed_up']:.1f} |",
                    flush=True,
                )

    print("\n| work | seconds | added MB | peak MB |\n| --- | --- | --- | --- |")
    for label in (label for label in scaling.POINTS if arguments.only in label):
        point = scaling.measure(label)
        print(
            f"| {label} | {point['seconds']:.2f} | {point['added_mb']:.0f} "
            f"| {point['peak_mb']:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
