"""Prints the tables of docs/sweeps.md and docs/plots.md. Run nothing else meanwhile."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import joblib
import torch
from distributed import Client, LocalCluster
from run import print_header, print_row

import starris_torch as st

SWEEPS = {
    "`street`, 16 to 256 elements, three methods, 8 cases": {
        "config": "street",
        "over": {"surface.elements": [16, 64, 256]},
    },
    "`shopfront`, three powers, `lbfgs`, 40 cases": {
        "config": "shopfront",
        "over": {"link.downlink_power_dbm": [20, 30, 40]},
        "methods": ["lbfgs"],
        "count": 40,
    },
}
COMMANDS = (
    "sweep street --over surface.elements=16,64 --method random,none",
    "sweep paper --over link.snr_db=50,60",
    "sample street --set surface.elements=64 --out cases.npz",
    "sample street --set surface.elements=64 --out cases.mat",
    "sample known --out cases.npz",
)


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def jobs() -> None:
    print_header("sweep", "one job, s", "two jobs / one", "two Dask workers / one", "same rows")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    for name, keywords in SWEEPS.items():
        one, seconds = timed(st.sweep, **keywords)
        two, in_processes = timed(st.sweep, **keywords, jobs=2)
        # The next sweep must start its workers anew, as a user's first one does.
        joblib.externals.loky.get_reusable_executor(reuse=True).shutdown()
        with Client(LocalCluster(n_workers=2, **local)) as client, joblib.parallel_config("dask"):
            dask, on_dask = timed(st.sweep, **keywords)
            client.shutdown()
        ratios = (f"{each / seconds:.2f}" for each in (in_processes, on_dask))
        print_row(name, f"{seconds:.0f}", *ratios, one.rows == two.rows == dask.rows)


def peak_mb(command: str, count: int) -> float:
    """Return the peak resident memory of a command in a process of its own, on Linux."""
    words = [sys.executable, "-m", "starris_torch", *command.split(), f"--count={count}"]
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        _, status, usage = os.wait4(subprocess.Popen(words, cwd=folder, **quiet).pid, 0)
    assert status == 0, command
    return usage.ru_maxrss / 1024


def memory() -> None:
    print_header("`starris`", "peak MB at 2,000 cases", "at 20,000", "ratio")
    for command in COMMANDS:
        few, many = peak_mb(command, 2000), peak_mb(command, 20_000)
        print_row(f"`{command}`", f"{few:.0f}", f"{many:.0f}", f"{many / few:.2f}")


def coverage() -> None:
    names = ("at the users, dB from a simulation", "2 mm beside them", "100×100 map, s")
    print_header("scene", "elements", *names)
    for name, elements in (("street", 256), ("shopfront", 256), ("indoor", 576), ("street", 4096)):
        at_users, beside = [], []
        for seed in range(1 if elements > 1024 else 5):
            changes = {"surface.elements": elements, "seed": seed}
            csi = st.load(name, changes)
            design = st.solve(name, "lbfgs", changes=changes, starts=1).design
            gain = st.draw_channels(csi, design, 4000).channel.abs().square().sum(-1).mean(0)
            simulated = 10 * (gain * csi.downlink_power_w / csi.noise_power_w).log10()
            for gaps, shift in ((at_users, 0.0), (beside, 0.002)):
                points = csi.user_positions_m + torch.tensor([0, 0, shift])
                gaps += (st.coverage(name, design, points, changes) - simulated).abs().tolist()
        _, seconds = timed(st.plot.coverage, name, design, changes)
        spread = f"median {torch.tensor(beside).median():.2f}, most {max(beside):.1f}"
        print_row(f"`{name}`", elements, f"at most {max(at_users):.2f}", spread, f"{seconds:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, jobs, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    chosen = parser.parse_args().only
    for part in [parts[chosen]] if chosen else parts.values():
        part()
