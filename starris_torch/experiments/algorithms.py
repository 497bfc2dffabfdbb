"""A user's own algorithm, which is any function from statistics to a design, as a table's row."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, error_prefix
from starris_torch.networks.interface import required_design
from starris_torch.resolver import LIMITS, common_options
from starris_torch.solvers.solution import Solution
from starris_torch.surface.design import (
    SHARES,
    Design,
    check_sizes,
    concatenated,
    expanded,
    space_of,
)

Algorithm = Callable[[StatisticalCSI], Design | Solution | Sequence[Design | Solution]]


class Output(NamedTuple):
    """The designs that an algorithm gave for all cases, and the time that it took."""

    design: Design
    seconds: float


def output_of(name: str, algorithm: Algorithm, csi: StatisticalCSI) -> Output:
    """Call an algorithm once, on the cases as they are, and check its designs."""
    if isinstance(algorithm, type):
        raise InputError(f"{name} is the class {algorithm.__name__}; write {algorithm.__name__}()")
    began = time.perf_counter()
    try:
        result = algorithm(csi)
    except Exception as error:
        error.add_note(f"This came from {name}, which was given {csi}.")
        if csi.batch_shape:
            error.add_note("If it is written for one case, give lambda cases: [*map(mine, cases)]")
        raise
    seconds = time.perf_counter() - began
    with error_prefix(name):
        is_list = isinstance(result, list | tuple)
        design = _joined(result, csi) if is_list else _design_of(result)
    return Output(checked_design(name, design, csi), seconds)


def checked_design(name: str, design: Design, csi: StatisticalCSI) -> Design:
    """Return a design without its gradient, if it is feasible and fits the cases; else raise."""
    with error_prefix(name):
        if check_sizes(csi, design) > max(csi.batch_shape, (1,)):
            raise InputError(f"has {len(design)} designs, but the statistics are one case")
        design.check(csi)
    return design.detach()


def limits_of(outputs: Iterable[Output]) -> dict[str, Any]:
    """Return the hardware limits that all these designs obey, and power if any has shares."""
    common = common_options([output.design for output in outputs], {"sinr": None})
    return {key: common[key] for key in LIMITS if common.get(key)}


def _design_of(result: object) -> Design:
    design = result.design if isinstance(result, Solution) else result
    return required_design(design, "the function")


def _joined(results: Any, csi: StatisticalCSI) -> Design:
    """Return one batch for a list that has a design for each case."""
    designs = [_design_of(result) for result in results]
    if len(designs) != csi.num_cases or any(x.batch_shape > (1,) for x in designs):
        raise InputError(f"must return a list of one design for each of the {csi.num_cases} cases")
    for index, design in enumerate(designs):
        checked_design(f"case {index}", design, csi[index] if csi.batch_shape else csi)
    kinds = {(space_of(x), x.uplink, *(getattr(x, key) is None for key in SHARES)) for x in designs}
    if len(kinds) > 1:
        raise InputError("its designs differ in their protocol, their limits or their shares")
    return concatenated([expanded(design, 1) for design in designs])
