"""Prints the table in docs/hardware.md: what each limit costs on `directional`."""

import argparse
import time
from typing import Any

import torch

import starris_torch as st

ROWS: dict[str, dict[str, Any]] = {
    "(none)": {},
    "--optimize-power": {"optimize_power": True},
    "--coupled": {"coupled": True},
    "--protocol ms": {"protocol": "ms"},
    "--protocol ts": {"protocol": "ts"},
    "--phase-bits 3": {"phase_bits": 3},
    "--phase-bits 2": {"phase_bits": 2},
    "--phase-bits 1": {"phase_bits": 1},
    "--objective proportional": {"objective": "proportional"},
    "--objective min": {"objective": "min"},
}
FREER = [
    ("--optimize-power", "(none)"),
    ("(none)", "--coupled"),
    ("--coupled", "--protocol ms"),
    ("(none)", "--phase-bits 3"),
    ("--phase-bits 3", "--phase-bits 2"),
    ("--phase-bits 2", "--phase-bits 1"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=0, help="random cases; 0 is the nominal one")
    parser.add_argument("--snr-db", type=float, default=60, help="of the nominal case")
    arguments = parser.parse_args()
    if arguments.count:
        csi = st.sample("directional", arguments.count)
    else:
        csi = st.load("directional", {"link.snr_db": arguments.snr_db})
    print("| flags | sum SE | change | weakest user | seconds |\n| --- | --- | --- | --- | --- |")
    scores: dict[str, torch.Tensor] = {}
    for flags, options in ROWS.items():
        began = time.perf_counter()
        solution = st.solve(csi, sinr="exact", **options)
        seconds, scores[flags] = time.perf_counter() - began, solution.sum_se
        weakest = st.user_se(csi, solution.design, "exact").amin(-1).mean()
        change = solution.sum_se.mean() / scores["(none)"].mean() - 1
        print(
            f"| `{flags}` | {solution.sum_se.mean():.3f} | {change:+.1%} | {weakest:.3f} "
            f"| {seconds:.0f} |",
            flush=True,
        )
    for freer, tighter in FREER:
        print(f"{freer} less {tighter}: at least {(scores[freer] - scores[tighter]).min():+.2g}")


if __name__ == "__main__":
    main()
