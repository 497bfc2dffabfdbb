"""The arguments and flags that several commands share.

Nothing here may import torch, since that would make `--help` slow.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Command = Callable[..., None]


def _flag(name: str, text: str, metavar: str | None = None) -> Any:
    return Option(name, help=text, metavar=metavar, show_default=False)


Input = Annotated[
    str,
    Argument(metavar="INPUT", help="A packaged config's name, or a .yaml, .npz or .mat file."),
]
DesignFile = Annotated[
    Path, Argument(metavar="DESIGN", help="A .npz or .mat design file, or an exported .csv.")
]
Device = Annotated[str | None, _flag("--device", "cpu, cuda, cuda:1, ... [default: cpu]", "NAME")]
Json = Annotated[bool, _flag("--json", "Print one JSON document and nothing else.")]
Model = Annotated[
    Path | None,
    _flag("--model", "A run's folder, a model file, or paper, exact, los or multiuser.", "DIR"),
]
Network = Annotated[
    str | None,
    _flag("--network", "Your own module's class, built with no arguments.", "FILE.py:CLASS"),
]
Tables = Annotated[
    list[Path] | None, _flag("--table", "Write the table as .csv or .tex; repeatable.", "FILE")
]
Methods = Annotated[
    list[str] | None,
    Option("--method", "--methods", metavar="A,B,...", help="[default: auto,random,none]"),
]
Refine = Annotated[
    int, _flag("--refine", "L-BFGS steps that improve the network's design.", "STEPS")
]
Starts = Annotated[int, Option("--starts", help="Random starts of a solver.", metavar="S")]


def _value(kind: type, text: str, metavar: str) -> Any:
    return Annotated[kind | None, Option(help=text, metavar=metavar, show_default=False)]


def _switch(name: str, text: str) -> Any:
    return Annotated[bool, _flag(name, text)]


_RATES, _PRECODERS = "paper|exact|sampled|ergodic", "mr|zf|rzf|mmse"
# Each of these flags sets the key of its name in the config's section `design`.
DESIGN_FLAGS = {
    "sinr": _value(str, "The rate to design for.", _RATES),
    "precoder": _value(str, "Implies --sinr sampled, unless that is ergodic.", _PRECODERS),
    "draws": _value(int, "Channel draws. [default: 512; 256 if ergodic; 32 in training]", "N"),
    "phase_noise_deg": _value(float, "Deviation of each phase; sampled, unless ergodic.", "DEG"),
    "perfect_csi": _switch("--perfect-csi", "Under --sinr ergodic, beams use the true channels."),
    "uplink": _switch("--uplink", "The uplink, in place of the downlink."),
    "protocol": _value(
        str, "Energy splitting, mode or time switching, or a conventional RIS.", "es|ms|ts|reflect"
    ),
    "phase_bits": _value(int, "Phases on a grid of 2^B.", "B"),
    "coupled": _switch("--coupled", "An element's two phases differ by a quarter turn."),
    "element": _value(
        str,
        "Real elements: a table of measured states, phase_dependent, or parameters such as "
        "loss_db=2 or least=0.3,steepness=1.6.",
        "FILE.csv|MODEL",
    ),
    "objective": _value(
        str, "What to optimise: sum, min, proportional, power or energy_efficiency.", "NAME"
    ),
    "weights": _value(str, "One weight for each user, for sum.", "W1,W2,..."),
    "fixed_power_w": _value(float, "Always taken, for energy_efficiency. [default: 1]", "W"),
    "element_power_w": _value(float, "Taken by each element, likewise. [default: 0.01]", "W"),
    "amplifier_efficiency": _value(float, "From 0 to 1, likewise. [default: 0.5]", "SHARE"),
    "min_se": _value(str, "A floor in bit/s/Hz for all users, or one for each.", "SE1,SE2,..."),
    "optimize_power": _switch("--optimize-power", "Optimise the users' power shares too."),
    "one_design": _switch("--one-design", "One surface for the mean over all cases."),
}
# For `evaluate`, which scores a design and makes none.
EVALUATION_FLAGS = {
    "precoder": _value(str, "The precoder of the simulation. [default: the design's]", _PRECODERS),
    "phase_noise_deg": DESIGN_FLAGS["phase_noise_deg"],
    "perfect_csi": DESIGN_FLAGS["perfect_csi"],
    "uplink": DESIGN_FLAGS["uplink"],
    "sinr": _value(str, "The rate that the design was made for.", _RATES),
    "element": _value(str, "Put the design on these real elements, as in solve.", "FILE.csv|MODEL"),
}
_SET = Annotated[list[str] | None, _flag("--set", "Change a config key; repeatable.", "KEY=VALUE")]
_SEED = _value(int, "Seed of all random draws. [default: 0]", "N")


def config_flags(
    design_flags: Mapping[str, Any], seed: bool = True
) -> Callable[[Command], Command]:
    """Return a decorator that gives a command `--set`, `--seed` and these design flags.

    The command has one parameter `changes` in their place. It receives the config keys that the
    flags set, as in `{"design.sinr": "exact", "seed": 1}`.
    """
    flags = {**design_flags, "changes": _SET} | ({"seed": _SEED} if seed else {})

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_changes(**arguments: Any) -> None:
            values = {name: arguments.pop(name) for name in flags}
            command(**arguments, changes=_changes(values))

        # Typer reads a command's flags from its signature and its annotations.
        parameters = dict(inspect.signature(command).parameters)
        changes = parameters.pop("changes")
        for name, kind in flags.items():
            default = False if kind.__origin__ is bool else None
            parameters[name] = changes.replace(name=name, annotation=kind, default=default)
        vars(with_changes)["__signature__"] = inspect.Signature([*parameters.values()])
        with_changes.__annotations__ = command.__annotations__ | flags
        return with_changes

    return decorate


def _changes(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the values of `--set`, and those of the other flags that were given, by dotted key."""
    from starris_torch.files.config import parse_changes

    changes = parse_changes(flags.pop("changes") or ())
    for name, value in flags.items():
        if value is not None and value is not False:
            key = name if name == "seed" else f"design.{name}"
            is_list = name == "weights" or (name == "min_se" and "," in value)
            changes[key] = value.split(",") if is_list else value
    return changes
