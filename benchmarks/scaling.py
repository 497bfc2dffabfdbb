"""Time and memory at ten times the batch and ten times N. Each point is a process of its own."""

import json
import math
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import starris_torch as st

_FIXED_WORK = {"method": "pgam", "max_iterations": 20, "tolerance": 0, "starts": 2}


def _grid(rows: int, columns: int) -> dict[str, int]:
    return {"surface.rows": rows, "surface.columns": columns}


POINTS: dict[str, tuple[int, dict[str, int], dict[str, Any]]] = {
    "paper, lbfgs, 1,000 cases": (1000, {}, {"method": "lbfgs", "starts": 1}),
    "paper, lbfgs, 10,000 cases": (10000, {}, {"method": "lbfgs", "starts": 1}),
    "exact, 20 PGAM steps, 64 cases": (64, {}, _FIXED_WORK | {"sinr": "exact"}),
    "exact, 20 PGAM steps, 640 cases": (640, {}, _FIXED_WORK | {"sinr": "exact"}),
    "paper, 20 PGAM steps, 40×40": (0, _grid(40, 40), _FIXED_WORK),
    "paper, 20 PGAM steps, 125×128": (0, _grid(125, 128), _FIXED_WORK),
    "exact, 20 PGAM steps, 8×8": (0, {}, _FIXED_WORK | {"sinr": "exact"}),
    "exact, 20 PGAM steps, 20×32": (0, _grid(20, 32), _FIXED_WORK | {"sinr": "exact"}),
    "paper, whole PGAM, 128×128": (0, _grid(128, 128), {"method": "pgam"}),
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
    count, changes, options = POINTS[label]
    st.solve(st.load("paper"), "pgam", max_iterations=2)
    before, began = _peak_megabytes(), time.perf_counter()
    st.solve(st.sample("paper", count, changes) if count else st.load("paper", changes), **options)
    seconds, peak = time.perf_counter() - began, _peak_megabytes()
    print(json.dumps({"seconds": seconds, "added_mb": peak - before, "peak_mb": peak}))


if __name__ == "__main__":
    _run_here(sys.argv[1])
