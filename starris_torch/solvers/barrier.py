"""The two smooth objectives by which constrained.py replaces a constrained problem.

Throughout, f is the objective, and c_j ≥ 0 are the C constraints. Tensors lead with a solver's rows.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from starris_torch.rate.constraints import Constrained
from starris_torch.rate.objective import Objective
from starris_torch.rate.outcome import Outcome
from starris_torch.tensors import Batched

# Feasibility aims at slacks of this many times their scale, so that it ends well inside.
_INSIDE = 0.05


@dataclass(frozen=True)
class Feasibility(Batched, Objective):
    """1 − ‖max(0, 0.05 − c_j / scale_j)‖_p, which is 1 once all constraints are met with room.

    As p grows, its maximum is the design whose largest shortfall is least.
    """

    constrained: Constrained
    scale: Tensor  # the usual size of each slack, [rows, C]
    sharpness: float  # p
    may_starve_users = False

    def of(self, outcome: Outcome) -> Tensor:
        shortfall = (_INSIDE - self.constrained.slack(outcome) / self.scale).clamp_min(1e-9)
        return 1 - ((self.sharpness * shortfall.log()).logsumexp(-1) / self.sharpness).exp()


@dataclass(frozen=True)
class Barrier(Batched, Objective):
    """1 + (f − f₀) / F + ε · mean_j φ((c_j − margin_j) / δ_j), a relaxed logarithmic barrier.

    φ(z) is log z from z = 1 on. Below that it is the parabola that continues it, so a design that
    breaks a constraint has a value too. The maximum is within ε F of the constrained one, if no
    slack there is below its δ. See Boyd and Vandenberghe, "Convex Optimization", section 11.2.
    """

    constrained: Constrained
    objective: Objective  # a smooth stage of the constrained objective
    start_value: Tensor  # f₀, [rows]
    size: Tensor  # F, [rows]
    weight: float  # ε
    knee: Tensor  # δ, [rows, C]
    margin: Tensor  # [rows, C]

    def __post_init__(self) -> None:
        object.__setattr__(self, "may_starve_users", self.constrained.may_starve_users)

    def of(self, outcome: Outcome) -> Tensor:
        z = (self.constrained.slack(outcome) - self.margin) / self.knee
        below = (z - 1).clamp_max(0)
        phi = z.clamp_min(1).log() + below * (1 - below / 2)
        gain = (self.objective.of(outcome) - self.start_value) / self.size
        return torch.add(1 + gain, phi.mean(-1), alpha=self.weight)
