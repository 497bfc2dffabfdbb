"""The figure `convergence`: PGAM's climb from each start."""

from dataclasses import replace

from starris_torch.errors import InputError
from starris_torch.experiments.bench import Bench
from starris_torch.experiments.compare import Tracker
from starris_torch.experiments.sheet import Sheet
from starris_torch.goal import Goal
from starris_torch.solvers.global_search import unsupported
from starris_torch.solvers.pgam import Pgam
from starris_torch.solvers.problem import Problem, for_each_row

STARTS_PANEL, VARIABLES_PANEL = (
    "PGAM from each start",
    "mean of many starts, by choice of variables",
)
SEPARATE, JOINT = "separate amplitude and phase", "one complex variable"
_MANY_STARTS = 40


def convergence(bench: Bench, track: Tracker) -> Sheet:
    config, csi = bench.figure_config, bench.case({})
    goal = Goal(**config.design.model_dump()).resolved(csi)
    if goal != replace(Goal(), sinr=goal.sinr):
        raise InputError("the figure convergence shows Algorithm 1; of design.*, only sinr applies")
    problem, sheet = Problem(csi, goal), Sheet("iteration", columns=2)
    count = config.sweep.starts
    starts = problem.random_starts(max(count, _MANY_STARTS), 1, config.seed, vary_split=False)
    advance = track("convergence", 2)
    for name, separate in ((SEPARATE, True), (JOINT, False)):
        results = for_each_row(problem, starts, Pgam(separate=separate))
        for index in range(count if separate else 0):
            for iteration in range(int(results.iterations[index]) + 1):
                sheet.add(
                    STARTS_PANEL, f"start {index + 1}", iteration, results.history[index, iteration]
                )
        for iteration, value in enumerate(results.history.mean(0)):
            sheet.add(VARIABLES_PANEL, name, iteration, value)
        advance(1)
    label = "best found" if unsupported(csi, goal) else "global optimum"
    best = bench.score({}, goal.form)
    for panel in (STARTS_PANEL, VARIABLES_PANEL):
        for end in (0, max(point.x for point in sheet.points if point.panel == panel)):
            sheet.add(panel, label, end, best)
    return sheet
