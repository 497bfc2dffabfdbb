"""What a network is for: the hardware that it fits, and the range that it has seen."""

import warnings
from dataclasses import dataclass

from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI, beyond_the_paper, correlations
from starris_torch.errors import InputError, OutOfRangeWarning
from starris_torch.goal import Goal
from starris_torch.networks.features import WATCHED_SOURCES


@dataclass(frozen=True)
class NetworkSpec:
    """All that is needed to rebuild a network, and to know what it may be given."""

    antennas: int
    elements: int
    surface_shape: tuple[int, int] | None
    reads_users_correlations: bool
    width: int
    depth: int
    goal: Goal


def check_fit(spec: NetworkSpec, csi: StatisticalCSI) -> None:
    shapes = (spec.surface_shape, csi.surface_shape)
    if feature := beyond_the_paper(csi):
        problem = f"Rayleigh fading with orthogonal pilots, and cannot read {feature}"
    elif csi.element_order != "rows":
        problem = "elements that are numbered row by row, but element_order is columns"
    elif spec.elements != csi.num_elements or (None not in shapes and shapes[0] != shapes[1]):
        trained, given = (
            f"{count} elements" + (f" ({shape[0]}×{shape[1]})" if shape else "")
            for count, shape in zip((spec.elements, csi.num_elements), shapes, strict=True)
        )
        problem = f"a surface of {trained}, but R_ris has {given}"
    elif spec.antennas != csi.num_antennas:
        problem = f"an array of {spec.antennas} antennas, but R_bs has {csi.num_antennas}"
    elif spec.goal.weights and len(spec.goal.weights) != csi.num_users:
        problem = f"the weights of {len(spec.goal.weights)} users, but side has {csi.num_users}"
    elif spec.reads_users_correlations != ("R_ris_users" in correlations(csi)):
        problem = (
            "per-user correlations, but R_ris_users is missing"
            if spec.reads_users_correlations
            else "shared correlations, and cannot read R_ris_users"
        )
    else:
        return
    raise InputError(f"the network was trained for {problem}; train one for these statistics")


def warn_if_unseen(seen: Tensor, extremes: Tensor) -> None:
    outside = (extremes[0] < seen[0]) | (extremes[1] > seen[1])
    names = [name for name, out in zip(WATCHED_SOURCES, outside.tolist(), strict=True) if out]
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
