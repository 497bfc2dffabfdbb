"""What a fixed-size network was built for, and the checks of its input against that.

Statistics of another size or kind are refused. Values outside the training range get a warning.
"""

import warnings
from dataclasses import dataclass

from torch import Tensor

from starris_torch.channel.statistics import (
    StatisticalCSI,
    beyond_the_paper,
    check_statistics,
    has_variable,
)
from starris_torch.errors import InputError, OutOfRangeWarning
from starris_torch.networks.fixed_size_inputs import RANGE_SOURCES
from starris_torch.rate.base import Rate
from starris_torch.rate.objective import Objective
from starris_torch.surface.space import Space


@dataclass(frozen=True)
class NetworkSpec:
    """The sizes of a DesignNetwork and of its system, and what it is trained for.

    `has_gate` is None, unless the network keeps the choice that an earlier task has made.
    """

    antennas: int
    elements: int
    surface_shape: tuple[int, int] | None
    reads_users_correlations: bool
    width: int
    depth: int
    rate: Rate
    objective: Objective
    space: Space
    has_gate: bool | None = None


def check_fit(spec: NetworkSpec, csi: StatisticalCSI) -> None:
    """Raise InputError if the network cannot read these statistics."""
    check_statistics(csi)
    shapes, weights = (spec.surface_shape, csi.surface_shape), spec.objective.user_weights
    if feature := beyond_the_paper(csi):
        expected = f"Rayleigh fading with orthogonal pilots, and cannot read {feature}"
    elif csi.element_order != "rows":
        expected = "elements that are numbered row by row, but element_order is columns"
    elif spec.elements != csi.num_elements or (None not in shapes and shapes[0] != shapes[1]):
        trained, given = _size(spec.elements, shapes[0]), _size(csi.num_elements, shapes[1])
        expected = f"a surface of {trained}, but R_ris has {given}"
    elif spec.antennas != csi.num_antennas:
        expected = f"an array of {spec.antennas} antennas, but R_bs has {csi.num_antennas}"
    elif weights and len(weights) != csi.num_users:
        expected = f"the weights of {len(weights)} users, but side has {csi.num_users}"
    elif spec.reads_users_correlations and not has_variable(csi, "R_ris_users"):
        expected = "per-user correlations, but R_ris_users is missing"
    elif not spec.reads_users_correlations and has_variable(csi, "R_ris_users"):
        expected = "shared correlations, and cannot read R_ris_users"
    else:
        return
    raise InputError(f"the network was trained for {expected}; train one for these statistics")


def _size(elements: int, shape: tuple[int, int] | None) -> str:
    return f"{elements} elements" + (f" ({shape[0]}×{shape[1]})" if shape else "")


def warn_if_out_of_range(trained: Tensor, extremes: Tensor) -> None:
    """Warn if inputs lie outside the training range. Both arguments are (low, high) pairs."""
    outside = (extremes[0] < trained[0]) | (extremes[1] > trained[1])
    names = [name for name, out in zip(RANGE_SOURCES, outside.tolist(), strict=True) if out]
    # Without per-user matrices, their features only repeat those of the shared ones.
    for shared in ("R_bs", "R_ris"):
        if shared in names:
            names = [name for name in names if name != f"{shared}_users"]
    if named := [name for name in dict.fromkeys(names) if name]:
        warnings.warn(
            f"outside what the network saw in training: {', '.join(named)}; "
            "check its designs against a solver, or add --refine",
            OutOfRangeWarning,
            stacklevel=2,
        )
