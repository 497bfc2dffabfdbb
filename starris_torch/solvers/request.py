"""A request to solve, and the reasons why one cannot be met."""

import math
from dataclasses import dataclass, field

from torch import nn

from starris_torch import limits
from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, check_choice, check_count
from starris_torch.goal import Goal
from starris_torch.networks.interface import trained_goal
from starris_torch.solvers import global_search
from starris_torch.solvers.options import Options
from starris_torch.surface.design import Design, check_sizes

METHODS = ("auto", "pgam", "lbfgs", "global", "network", "random", "split", "reflect", "none")
FIXED_SURFACES = ("split", "reflect", "none")
_SEARCHING = ("auto", "pgam", "lbfgs")


@dataclass(frozen=True)
class Request:
    method: str
    goal: Goal
    options: Options = field(default_factory=Options)
    network: nn.Module | None = None
    refine: int = 0
    elements: int | None = None
    start: Design | None = None

    def check(self, csi: StatisticalCSI) -> None:
        check_choice("method", self.method, METHODS)
        self._check_numbers(csi)
        self._check_owners()
        method, goal = self.method, self.goal
        if method == "global" and (reason := global_search.unsupported(csi, goal)):
            raise InputError(f"the method global does not apply: {reason}; use auto or lbfgs")
        if method in FIXED_SURFACES and goal.protocol == "ts":
            raise InputError(f"the method {method} serves all users at once, so it cannot use ts")
        if method == "random" and goal.optimize_power:
            raise InputError("the method random optimises nothing; leave out optimize_power")
        if method == "network":
            self._check_network()
        if self.start is not None and check_sizes(csi, self.start) > max(csi.batch_shape, (1,)):
            raise InputError(f"start has {len(self.start)} cases, but the statistics have one")

    def _check_numbers(self, csi: StatisticalCSI) -> None:
        options = self.options
        check_count("starts", options.starts, 1, limits.STARTS)
        check_count("seed", options.seed, 0, limits.SEED)
        check_count("refine", self.refine, 0)
        if options.max_iterations is not None:
            check_count("max_iterations", options.max_iterations, 1)
        if options.tolerance is not None and not 0 <= options.tolerance < math.inf:
            raise InputError(f"tolerance must be finite and not negative, not {options.tolerance}")
        if not 1 <= options.step_growth <= 10:
            raise InputError(f"step_growth must be from 1 to 10, not {options.step_growth}")
        if self.elements is not None:
            check_count("elements", self.elements, 0, csi.num_elements)
        limits.check_array("the designs", 2 * csi.num_cases * csi.num_elements)
        limits.check_array("one case's starts", 16 * options.starts * csi.num_elements)

    def _check_owners(self) -> None:
        options = self.options
        for option, given, owners in (
            ("model", self.network is not None, ("network",)),
            ("refine", self.refine > 0, ("network",)),
            ("elements", self.elements is not None, ("split", "reflect")),
            ("start", self.start is not None, _SEARCHING),
            ("step_growth", options.step_growth != 1, ("pgam",)),
            ("max_iterations", options.max_iterations is not None, _SEARCHING + FIXED_SURFACES),
            ("tolerance", options.tolerance is not None, _SEARCHING + FIXED_SURFACES),
        ):
            if given and self.method not in owners:
                raise InputError(
                    f"{option} belongs to the method {' or '.join(owners)}, not {self.method}"
                )

    def _check_network(self) -> None:
        if self.network is None:
            raise InputError("the method network needs a model: give a run's folder with --model")
        trained, goal = trained_goal(self.network), self.goal
        if trained is not None and (trained.protocol == "ts") != (goal.protocol == "ts"):
            raise InputError(
                f"the model was trained for protocol {trained.protocol}, and cannot give "
                f"{goal.protocol} designs; train one with --set design.protocol={goal.protocol}"
            )
