"""Prints the tables of docs/sweeps.md and docs/plots.md. Run nothing else meanwhile."""

import argparse
import re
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
    "`street`, 16 to 256 elements, three methods, 16 cases": {
        "config": "street",
        "over": {"surface.elements": [16, 64, 256]},
        "count": 16,
        "sinr": "exact",
    },
    "`shopfront`, three powers, `lbfgs`, 50 cases": {
        "config": "shopfront",
        "over": {"link.downlink_power_dbm": [20, 30, 40]},
        "methods": ["lbfgs"],
        "count": 50,
    },
}
COMMANDS = (
    "sweep street --over surface.elements=16,64 --method random,none --sinr exact",
    "sweep paper --over link.snr_db=50,60",
    "sample street --set surface.elements=64 --out cases.npz",
    "sample street --set surface.elements=64 --out cases.mat",
    "sample known --out cases.npz",
)
_REPORTING = """
import atexit
from starris_torch.cli.app import main
atexit.register(lambda: print(open("/proc/self/status").read()))
main()
"""


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def on_processes(keywords):
    study = st.sweep(**keywords, jobs=2)
    # The next sweep must start its workers anew, as a user's first one does.
    joblib.externals.loky.get_reusable_executor(reuse=True).shutdown()
    return study


def on_dask(keywords):
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **local) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        return st.sweep(**keywords)


def jobs(rounds: int = 3) -> None:
    """The machine's speed varies, so the three ways take turns. Times include starting workers."""
    print_header("sweep", "one job, s", "two jobs / one", "two Dask workers / one", "same rows")
    for name, keywords in SWEEPS.items():
        ways = (lambda x: st.sweep(**x), on_processes, on_dask)
        runs = [timed(way, keywords) for _ in range(rounds) for way in ways]
        seconds = torch.tensor([time for _, time in runs]).view(rounds, -1)
        ratios = (seconds[:, 1:] / seconds[:, :1]).T
        cells = [f"{x.median():.2f} ({x.min():.2f} to {x.max():.2f})" for x in ratios]
        same = all(study.rows == runs[0][0].rows for study, _ in runs)
        print_row(name, f"{seconds[:, 0].median():.0f}", *cells, same)


def peak_mb(command: str, count: int) -> float:
    """Return the peak resident memory of a command in a process of its own, on Linux."""
    words = [sys.executable, "-c", _REPORTING, *command.split(), f"--count={count}"]
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=True)
    return int(re.search(r"VmHWM:\s*(\d+)", printed.stdout)[1]) / 1024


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
            sinr = "ergodic" if name == "shopfront" else "exact"
            design = st.solve(name, "lbfgs", changes=changes, sinr=sinr, starts=1).design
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
