"""Time and memory at ten times the size. Each point is a process of its own."""

import json
import math
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from scenes import rayleigh_channels, scenes

import starris_torch as st

_PGAM_STEPS = {"method": "pgam", "max_iterations": 20, "tolerance": 0, "starts": 2}
_LBFGS_STEPS = {"method": "lbfgs", "max_iterations": 20, "tolerance": 1e-7, "starts": 1}
Work = Callable[[], object]


def _paper(count: int, rows: int = 8, columns: int = 8, **options: Any) -> Work:
    grid = {"surface.rows": rows, "surface.columns": columns}
    return lambda: st.solve(
        st.sample("paper", count, grid, seed=0) if count else st.load("paper", grid), **options
    )


def _rays(count: int, rows: int, side: str = "ttrr", draws: int = 0, **options: Any) -> Work:
    def work() -> object:
        rate = st.SampledRate("rzf", draws) if draws else "exact"
        return st.solve(scenes(count, rows, side), sinr=rate, **options)

    return work


def _known(count: int, elements: int) -> Work:
    return lambda: st.solve(rayleigh_channels(count, 8, elements), "lbfgs", starts=1)


POINTS = {
    "paper, lbfgs, 1,000 cases": _paper(1000, method="lbfgs", starts=1),
    "paper, lbfgs, 10,000 cases": _paper(10000, method="lbfgs", starts=1),
    "exact, 20 PGAM steps, 64 cases": _paper(64, **_PGAM_STEPS, sinr="exact"),
    "exact, 20 PGAM steps, 640 cases": _paper(640, **_PGAM_STEPS, sinr="exact"),
    "paper, 20 PGAM steps, 40×40": _paper(0, 40, 40, **_PGAM_STEPS),
    "paper, 20 PGAM steps, 125×128": _paper(0, 125, 128, **_PGAM_STEPS),
    "exact, 20 PGAM steps, 8×8": _paper(0, **_PGAM_STEPS, sinr="exact"),
    "exact, 20 PGAM steps, 20×32": _paper(0, 20, 32, **_PGAM_STEPS, sinr="exact"),
    "paper, whole PGAM, 128×128": _paper(0, 128, 128, method="pgam"),
    "rays, default solve, 40×40": _rays(1, 40),
    "rays, default solve, 128×128": _rays(1, 128),
    "rays, 20 steps, 64 cases": _rays(64, 8, **_LBFGS_STEPS),
    "rays, 20 steps, 640 cases": _rays(640, 8, **_LBFGS_STEPS),
    "rays, 20 steps, 16 cases of 4 users": _rays(16, 16, **_LBFGS_STEPS),
    "rays, 20 steps, 16 cases of 40 users": _rays(16, 16, "tr" * 20, **_LBFGS_STEPS),
    "rays, rzf, 20 steps, 5,120 draws": _rays(1, 8, draws=5120, **_LBFGS_STEPS),
    "rays, rzf, 20 steps, 51,200 draws": _rays(1, 8, draws=51200, **_LBFGS_STEPS),
    "known channels, 64 cases of 64 elements": _known(64, 64),
    "known channels, 64 cases of 640 elements": _known(64, 640),
    "known channels, 640 cases of 64 elements": _known(640, 64),
}


def measure(label: str) -> dict[str, float]:
    output = subprocess.run([sys.executable, __file__, label], capture_output=True, check=True)
    return dict(json.loads(output.stdout))


def _peak_megabytes() -> float:
    """From Linux's own record: getrusage would report the parent's peak, if that is higher."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if "VmHWM" in line), math.nan)


def _run_here(label: str) -> None:
    st.solve(st.load("paper"), "pgam", max_iterations=2)
    before, began = _peak_megabytes(), time.perf_counter()
    POINTS[label]()
    seconds, peak = time.perf_counter() - began, _peak_megabytes()
    print(json.dumps({"seconds": seconds, "added_mb": peak - before, "peak_mb": peak}))


if __name__ == "__main__":
    _run_here(sys.argv[1])
