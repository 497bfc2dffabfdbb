"""Notes on a sweep that runs, but does not vary what the user may think it does."""

from collections.abc import Mapping, Sequence

from starris_torch import names
from starris_torch.errors import note
from starris_torch.experiments.sweeps.axes import Axis, Setting, config_key
from starris_torch.experiments.sweeps.fingerprint import holds_generator
from starris_torch.experiments.sweeps.study import Measured, depends_on
from starris_torch.rate.base import Rate
from starris_torch.settings import Config, PaperConfig

_DOWNLINK_POWERS = {"link.snr_db", "cases.snr_db", "link.downlink_power_dbm"}


def note_conflicts(axes: Sequence[Axis], fixed: Setting, config: Config) -> None:
    """Give a note where a swept key replaces a value that a flag, or another swept key, has set."""
    taken = dict.fromkeys(fixed.for_random_cases(config).keys, "is also given one fixed value")
    for axis in axes:
        keys = sorted({k for each in axis.settings for k in each.for_random_cases(config).keys})
        if clashes := [key for key in keys if key in taken]:
            key = config_key(axis.name) if config_key(axis.name) in clashes else clashes[0]
            note(
                f"{key} {taken[key]}, which conflicts with the sweep of {axis.name}; the swept "
                "values are used, so leave the other out"
            )
        taken |= dict.fromkeys(keys, f"is also set by {axis.name}")


def note_unused_options(axes: Sequence[Axis], fixed: Setting) -> None:
    """Give a note for an option, such as a precoder, that is set beside a user's own object."""
    settings = [fixed, *(setting for axis in axes for setting in axis.settings)]
    given = {key for setting in settings for key, value in setting.changes.items() if value}
    for choice in sorted(names.TABLES.keys() & {key for x in settings for key in x.objects}):
        for key in sorted(given & {*map(config_key, names.option_keys(choice))}):
            note(f"{key} has no effect where {choice} is a function or an object; set it in that")


def note_other_rates(axes: Sequence[Axis], rates: Mapping[tuple[int, ...], Rate]) -> None:
    """Give a note for a key that also changes which rate is the default. `rates` is by place."""
    for at, axis in enumerate(axes):
        pairs = ((rates[(*x[:at], 0, *x[at + 1 :])], rate) for x, rate in rates.items())
        for one, two in pairs if config_key(axis.name) != "design.sinr" else ():
            if (one.is_approximate, one.is_bound) != (two.is_approximate, two.is_bound):
                note(
                    f"{axis.name} also changes the rate, from {one.name} to {two.name}, so its "
                    "values do not compare; name one rate for all with --sinr"
                )
                break


def note_own_generator(functions: object) -> None:
    if holds_generator(functions):
        note(
            "a function of yours holds a random generator, so its draws depend on the number of "
            "jobs, and may repeat; use torch.rand or np.random.rand, which a sweep seeds"
        )


def note_wrong_direction(axes: Sequence[Axis], config: Config, links: set[bool]) -> set[str]:
    """Give a note for each swept power of the other direction, and return those keys.

    `links` holds each point's `uplink`.
    """
    users = "link.pilot_power_dbm" if isinstance(config, PaperConfig) else "link.uplink_power_dbm"
    reasons = {}
    for axis in axes:
        if links == {True} and axis.keys <= _DOWNLINK_POWERS:
            reasons[axis.name] = f"this is the uplink; for the users' power, sweep {users}"
        if links == {False} and axis.keys == {"link.uplink_power_dbm"}:
            reasons[axis.name] = (
                "this is the downlink; add --uplink, or sweep link.downlink_power_dbm"
            )
    for name, reason in reasons.items():
        note(f"{name} changes nothing here: {reason}")
    return {*reasons}


def note_results(points: Sequence[Measured], axes: Sequence[Axis], noted: set[str]) -> None:
    """Give a note on infeasible cases, and on each swept key that has changed no result."""
    if count := sum(point.means["sum_se"].cases < point.cases for point in points):
        note(
            f"at {count} of the {len(points)} points, some cases are infeasible, and the mean "
            "is over the others. The figure and the CSV give their number"
        )
    for at, axis in enumerate(axes):
        if len(axis.labels) > 1 and axis.name not in noted and not depends_on(points, at):
            note(
                f"{axis.name} changes nothing here: all its values give the same results. Check "
                "that it applies to this scenario, this rate and these methods"
            )
