"""Notes on a sweep that runs, but whose results may not be what the user thinks."""

from collections.abc import Sequence

from starris_torch.errors import note
from starris_torch.experiments.sweeps.axes import Axis
from starris_torch.experiments.sweeps.fingerprint import holds_generator
from starris_torch.experiments.sweeps.study import Measured, depends_on


def note_own_generator(functions: object) -> None:
    if holds_generator(functions):
        note(
            "a function of yours holds a random generator, so its draws depend on the number of "
            "jobs, and may repeat; use torch.rand or np.random.rand, which a sweep seeds"
        )


def note_results(points: Sequence[Measured], axes: Sequence[Axis]) -> None:
    """Give a note on infeasible cases, and on each swept key that has changed no result."""
    if count := sum(point.means["sum_se"].cases < point.cases for point in points):
        note(
            f"at {count} of the {len(points)} points, some cases are infeasible, and the mean "
            "is over the others. The figure and the CSV give their number"
        )
    for at, axis in enumerate(axes):
        if len(axis.labels) > 1 and not depends_on(points, at):
            note(
                f"{axis.name} changes nothing here: all its values give the same results. Check "
                "that it applies to this scenario, this rate and these methods"
            )
