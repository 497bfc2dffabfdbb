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
    parser.add_argument("--blocked", action="store_true", help="block the direct links")
    csi = st.load("directional", {"link.direct": not parser.parse_args().blocked})
    print("| flags | sum SE | change | weakest user | seconds |\n| --- | --- | --- | --- | --- |")
    scores: dict[str, torch.Tensor] = {}
    for flags, options in ROWS.items():
        began = time.perf_counter()
        solution = st.solve(csi, sinr="exact", **{"optimize_power": False} | options)
        seconds, scores[flags] = time.perf_counter() - began, solution.sum_se
        weakest = st.user_se(csi, solution.design, "exact").min()
        change = solution.sum_se / scores["(none)"] - 1
        print(
            f"| `{flags}` | {solution.sum_se:.3f} | {change:+.1%} | {weakest:.3f} "
            f"| {seconds:.0f} |",
            flush=True,
        )
    for freer, tighter in FREER:
        print(f"{freer} less {tighter}: {scores[freer] - scores[tighter]:+.2g}")


if __name__ == "__main__":
    main()
