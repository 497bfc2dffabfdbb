"""A sampled rate, measured on draws that no design has seen."""

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import note
from starris_torch.goal import Goal
from starris_torch.rate.simulation import Simulation, simulate
from starris_torch.solvers.request import Request
from starris_torch.solvers.solution import Solution
from starris_torch.surface.design import Design

REPORT_DRAWS = 2048
# A design scored clearly more on its own draws if by this share, and by this many errors.
_FLATTERY, _ERRORS = 0.03, 3


def measured(
    csi: StatisticalCSI, design: Design, goal: Goal, seed: int, draws: int = REPORT_DRAWS
) -> Simulation | None:
    """None unless the goal's rate is sampled."""
    if goal.sinr != "sampled":
        return None
    return simulate(
        csi,
        design,
        max(draws, goal.draws or 0),
        precoder=goal.precoder,
        seed=seed,
        uplink=goal.uplink,
        phase_noise_deg=goal.phase_noise_deg,
    )


def checked_on_fresh_draws(
    csi: StatisticalCSI, request: Request, solution: Solution, draws: int = REPORT_DRAWS
) -> Simulation | None:
    """`measured`, with a note if the search has fitted its own draws."""
    fresh = measured(csi, solution.design, request.goal, request.options.seed, draws)
    if fresh is None or request.method in ("random", "none", "network"):
        return fresh
    own, unseen, error = (float(x.mean()) for x in (solution.sum_se, *fresh[:2]))
    if own - unseen > max(_FLATTERY * unseen, _ERRORS * error / csi.num_cases**0.5):
        note(
            f"the design scores {own:.3f} bit/s/Hz on its own draws, but {unseen:.3f} on others; "
            "raise --draws (SampledRate's draws), or with samples of your own, give more"
        )
    return fresh
