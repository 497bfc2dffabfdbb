"""What a design is for: one form of the rate, one feasible set, one objective."""

from dataclasses import dataclass, replace
from typing import Any

from starris_torch.errors import check_choice
from starris_torch.rate.closed_form import FORMS
from starris_torch.rate.objectives import Objective, objective_for
from starris_torch.surface.constraints import PROTOCOLS, Constraint, constraint_for


@dataclass(frozen=True)
class Goal:
    """The options that solvers and networks share. An impossible combination raises InputError."""

    sinr: str = "paper"
    protocol: str = "es"
    coupled: bool = False
    phase_bits: int | None = None
    objective: str = "sum"
    weights: tuple[float, ...] | None = None
    optimize_power: bool = False

    def __post_init__(self) -> None:
        check_choice("sinr", self.sinr, FORMS)
        check_choice("protocol", self.protocol, PROTOCOLS)
        self.constraint()
        object.__setattr__(self, "weights", self.criterion().weights)

    def constraint(self) -> Constraint:
        return constraint_for(self.protocol, self.coupled, self.phase_bits)

    def criterion(self) -> Objective:
        return objective_for(self.objective, self.weights)

    def updated(self, **options: Any) -> "Goal":
        """This goal with those of `options` that are given, which is those that are not `...`."""
        return replace(self, **{k: v for k, v in options.items() if v is not ...})
