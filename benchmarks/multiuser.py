"""The packaged network `multiuser` on unseen scenes: its gain share by kind, and its speed."""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from scenes import scenes
from speed import timed
from torch import Tensor

import starris_torch as st
from starris_torch.channel.statistics import with_records
from starris_torch.experiments.comparison import gain_share
from starris_torch.resolver import problem_for
from starris_torch.solvers.methods import method_for

FAIR = {"sinr": "ergodic", "objective": "proportional", "optimize_power": True}
_SEED, _RANDOM_DESIGNS = 26_000, 4
_STOPS = (5, 7, 10, 14, 20, 28, 40, 56, 80, 160)
Cases = Callable[[int], st.StatisticalCSI]


def drawn(config: str, elements: int, changes: dict[str, Any] | None = None) -> Cases:
    changes = {"surface.elements": elements, "cases.shared_pilots_probability": 0} | (changes or {})
    return lambda count: with_records(
        st.sample(config, count, changes, seed=_SEED + elements), options={}
    )


def _each_side(users: int) -> dict[str, Any]:
    return {"users.transmit": users, "users.reflect": users}


_DIRECT_LOS = {"direct.path_loss": "street_los", "direct.rician_db": 9}
KINDS: dict[str, Cases] = {
    "as in training, 64": drawn("multiuser", 64),
    "as in training, 256": drawn("multiuser", 256),
    "as in training, 1,024": drawn("multiuser", 1024),
    "`street`, 64": drawn("street", 64),
    "`street`, 256": drawn("street", 256),
    "`indoor`, 1,024": drawn("indoor", 1024),
    "direct line of sight, 256": drawn("street", 256, _DIRECT_LOS | {"direct.blockage_db": 20}),
    "direct line of sight, unblocked, 625": drawn(
        "street", 625, _DIRECT_LOS | {"direct.blockage_db": 0}
    ),
    "strong direct links, 256": drawn("street", 256, {"direct.blockage_db": 0}),
    "no line of sight, 117": drawn("indoor", 117, {"cases.los_probability": 0}),
    "eight users and 32 antennas, 256": drawn("street", 256, _each_side(4) | {"bs.antennas": 32}),
    "four users on two pilots, 256": drawn("street", 256, {"link.pilot_length": 2}),
    "six users on two pilots, 144": drawn(
        "multiuser", 144, _each_side(3) | {"link.pilot_length": 2}
    ),
    "rays of another generator, 256": partial(scenes, rows=16),
}
_TIMED = (
    "as in training, 256",
    "`street`, 256",
    "rays of another generator, 256",
    "four users on two pilots, 256",
)


def shares_of(cases: st.StatisticalCSI) -> list[tuple[float | None, float | None]]:
    """The gain share and its error, alone and refined, against the default `solve`."""
    solve = partial(st.solve, cases, **FAIR)
    random = [solve("random", seed=seed).objective for seed in range(_RANDOM_DESIGNS)]
    known = solve().objective, torch.stack(random).mean(0)
    return [gain_share(solve(model="multiuser", refine=n).objective, *known) for n in (0, 20)]


def speed_of(fresh: Callable[[], st.StatisticalCSI]) -> tuple[float, float | None]:
    """The ms for each case of the network, and of one L-BFGS start stopped at its objective.

    Each sets up its own copy of the cases. Neither time includes the scoring on new draws.
    """
    network = st.load_network("multiuser")

    def lbfgs(stop: int) -> tuple[float, Tensor]:
        solver, problem = method_for(
            "lbfgs", problem_for(fresh(), FAIR), starts=1, max_iterations=stop
        )
        seconds, solution = timed(partial(solver, problem))
        return seconds, solver.reported(problem, solution)[0].objective.mean()

    with torch.no_grad():
        passes = [timed(partial(network, fresh()))[0] for _ in range(7)]
    target = st.solve(fresh(), model=network, refine=0).objective.mean()
    reached = (seconds for seconds, objective in map(lbfgs, _STOPS) if objective >= target)
    seconds, per_case = next(reached, None), 1000 / fresh().num_cases
    return per_case * statistics.median(passes), seconds and per_case * seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("shares", "speed"), help="default: both")
    parser.add_argument("--count", type=int, default=32, help="cases of each kind")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.part != "speed":
        print("| Scenes, and their elements | Alone | With `--refine 20` |\n| --- | --- | --- |")
        for name, cases in KINDS.items():
            cells = (f"{100 * x:.1f} ± {100 * y:.1f}" for x, y in shares_of(cases(arguments.count)))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
    if arguments.part != "shares":
        for name in _TIMED:
            for count in (arguments.count, 1):
                network, lbfgs = speed_of(partial(KINDS[name], count))
                found = f"{lbfgs:.0f} ms, {lbfgs / network:.1f} times" if lbfgs else "stays lower"
                print(f"{name}, batch of {count}: network {network:.1f} ms; lbfgs {found}")


if __name__ == "__main__":
    main()
