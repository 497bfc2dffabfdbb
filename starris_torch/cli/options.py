"""The arguments and flags that commands share. Nothing here may import torch."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def _flag(name: str, text: str, metavar: str | None = None) -> Any:
    return Option(name, help=text, metavar=metavar, show_default=False)


Input = Annotated[
    str,
    Argument(metavar="INPUT", help="A packaged config's name, or a .yaml, .npz or .mat file."),
]
DesignFile = Annotated[Path, Argument(metavar="DESIGN", help="A .npz or .mat design file.")]
Changes = Annotated[
    list[str] | None, _flag("--set", "Change a config key; repeatable.", "KEY=VALUE")
]
Seed = Annotated[int | None, _flag("--seed", "Seed of all random draws. [default: 0]", "N")]
Device = Annotated[str | None, _flag("--device", "cpu, cuda, cuda:1, ... [default: cpu]", "NAME")]
Json = Annotated[bool, _flag("--json", "Print one JSON document and nothing else.")]
Model = Annotated[
    Path | None, _flag("--model", "A run's folder, a model file, or paper, exact or sight.", "DIR")
]
Network = Annotated[
    str | None,
    _flag("--network", "Your own module's class, built with no arguments.", "FILE.py:CLASS"),
]
Tables = Annotated[
    list[Path] | None, _flag("--table", "Write the table as .csv or .tex; repeatable.", "FILE")
]
Refine = Annotated[
    int, _flag("--refine", "Solver steps that polish the network's design.", "STEPS")
]
Starts = Annotated[int, Option("--starts", help="Random starts of a solver.", metavar="S")]

Sinr = Annotated[str | None, _flag("--sinr", "The rate to design for.", "paper|exact|sampled")]
Precoder = Annotated[str | None, _flag("--precoder", "zf and rzf imply sampled.", "mr|zf|rzf")]
Draws = Annotated[
    int | None, _flag("--draws", "Of a sampled rate. [default: 512; 32 a training step]", "N")
]
PhaseNoise = Annotated[
    float | None, _flag("--phase-noise-deg", "Deviation of each phase; implies sampled.", "DEG")
]
Uplink = Annotated[bool, _flag("--uplink", "The uplink, in place of the downlink.")]
Protocol = Annotated[
    str | None, _flag("--protocol", "Energy splitting, mode or time switching.", "es|ms|ts")
]
PhaseBits = Annotated[int | None, _flag("--phase-bits", "Phases on a grid of 2^B.", "B")]
Coupled = Annotated[bool, _flag("--coupled", "An element's two phases differ by a quarter turn.")]
Objective = Annotated[str | None, _flag("--objective", "What to maximise.", "sum|min|proportional")]
Weights = Annotated[
    str | None, _flag("--weights", "One weight for each user, for sum.", "W1,W2,...")
]
OptimizePower = Annotated[bool, _flag("--optimize-power", "Optimise the users' power shares too.")]

_GOAL_FLAGS = (
    "sinr",
    "precoder",
    "draws",
    "phase_noise_deg",
    "uplink",
    "protocol",
    "phase_bits",
    "coupled",
    "objective",
    "weights",
    "optimize_power",
)


def given_changes(flags: Mapping[str, Any]) -> dict[str, Any]:
    """A command's --set values, and the keys that its design flags and --seed stand for."""
    from starris_torch.files.config import parse_changes

    changes = parse_changes(flags["changes"] or ())
    for name in _GOAL_FLAGS:
        value = flags.get(name)
        if value is not None and value is not False:
            changes[f"design.{name}"] = value.split(",") if name == "weights" else value
    if flags.get("seed") is not None:
        changes["seed"] = flags["seed"]
    return changes
