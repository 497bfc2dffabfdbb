"""The packaged network `los` on unseen scenes: its gain share by size, and against time."""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from speed import timed
from torch import Tensor

import starris_torch as st
from starris_torch.experiments.comparison import gain_share
from starris_torch.files.pictures import save_figure

# Training drew grids with even sides only, of up to about 1,100 elements.
SHAPES = {(8, 8): 64, (9, 13): 64, (16, 16): 64, (21, 25): 48, (32, 32): 48, (64, 64): 12}
_TIMED_SHAPE, _SEED = (16, 16), 7000
_STOPS = (1, 2, 3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 160)
Cases = Callable[[], st.StatisticalCSI]


def unseen(shape: tuple[int, int]) -> Cases:
    sizes = {"surface.rows": shape[0], "surface.columns": shape[1]}
    return lambda: st.sample("los", SHAPES[shape], sizes, seed=_SEED + shape[0])


def best_and_random(cases: st.StatisticalCSI) -> tuple[Tensor, Tensor]:
    """The default solve's SE, and the mean of eight random designs'."""
    random = [st.solve(cases, "random", seed=seed).sum_se for seed in range(8)]
    return st.solve(cases).sum_se, torch.stack(random).mean(0)


def against_time(
    fresh: Cases, best: Tensor, random: Tensor
) -> dict[str, list[tuple[float, float]]]:
    """(ms for each case, gain share in %). Each contender sets up its own copy of the cases."""
    network = st.load_network("los")

    def point(**options: object) -> tuple[float, float]:
        seconds, solution = timed(partial(st.solve, fresh(), **options))
        return 1000 * seconds / len(best), 100 * gain_share(solution.sum_se, best, random)[0]

    with torch.no_grad():
        passes = [timed(partial(network, fresh()))[0] for _ in range(7)]
    return {
        "network": [
            (1000 * statistics.median(passes) / len(best), point(model=network, refine=0)[1])
        ],
        "network, refined": [point(model=network, refine=steps) for steps in (2, 5, 10, 20)],
        "lbfgs": [point(method="lbfgs", max_iterations=stop) for stop in _STOPS],
        "lbfgs, one start": [
            point(method="lbfgs", starts=1, max_iterations=stop) for stop in _STOPS
        ],
        "pgam": [point(method="pgam", max_iterations=stop) for stop in _STOPS[::3]],
    }


def figure_of(curves: dict[str, list[tuple[float, float]]]) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for (label, points), style in zip(
        curves.items(), ("C0*", "C0o-", "C1s-", "C1s:", "C2^-"), strict=True
    ):
        axes.plot(
            *zip(*points, strict=True), style, label=label, markersize=14 if "*" in style else 4
        )
    axes.set(xscale="log", xlabel="time for each case (ms)", ylabel="gain share (%)")
    axes.grid(alpha=0.3, which="both")
    axes.legend(frameon=False, loc="lower right")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, help="where to draw the gain share against time")
    path = parser.parse_args().figure
    print("| surface | cases | network | with `--refine 20` |\n| --- | --- | --- | --- |")
    for shape, count in SHAPES.items():
        cases = unseen(shape)()
        known = best_and_random(cases)
        shares = [
            gain_share(st.solve(cases, model="los", refine=n).sum_se, *known) for n in (0, 20)
        ]
        cells = " | ".join(f"{100 * share:.1f} ± {100 * error:.1f}" for share, error in shares)
        print(f"| {shape[0]}×{shape[1]} | {count} | {cells} |", flush=True)
        if shape == _TIMED_SHAPE:
            curves = against_time(unseen(shape), *known)
    ((network_ms, share),) = curves["network"]
    print(f"\nThe network: {share:.1f}% in {network_ms:.2f} ms for each case")
    for name in ("lbfgs", "lbfgs, one start", "pgam"):
        reached = [ms for ms, found in curves[name] if found >= share]
        print(name, f"takes {reached[0] / network_ms:.1f} times as long" if reached else "is lower")
    if path:
        save_figure(path, figure_of(curves))


if __name__ == "__main__":
    main()
