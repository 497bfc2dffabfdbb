"""The commands' signatures and help. Their bodies load lazily, so that --help is instant."""

import io
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Context, Option

from starris_torch import __version__
from starris_torch.cli import options as o
from starris_torch.errors import InputError, InputWarning, TrainingError

app = typer.Typer(
    help="Design STAR-RIS surfaces from statistical CSI.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def train(
    context: Context,
    source: Annotated[
        str | None,
        Argument(metavar="[CONFIG]", help="A config, or a statistics file. [default: paper]"),
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="[default: runs/CONFIG]")] = None,
    resume: Annotated[bool, Option("--resume", help="Continue the run in the folder.")] = False,
    network: o.Network = None,
    tables: o.Tables = None,
    sinr: o.Sinr = None,
    precoder: o.Precoder = None,
    draws: o.Draws = None,
    phase_noise_deg: o.PhaseNoise = None,
    uplink: o.Uplink = False,
    protocol: o.Protocol = None,
    phase_bits: o.PhaseBits = None,
    coupled: o.Coupled = False,
    objective: o.Objective = None,
    weights: o.Weights = None,
    optimize_power: o.OptimizePower = False,
    changes: o.Changes = None,
    seed: o.Seed = None,
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Train a network, then compare it with the solvers on unseen cases."""
    settings = o.given_changes(context.params)
    from starris_torch.cli.training import run_train

    run_train(source, out, resume, network, settings, device, tables or [], as_json)


@app.command()
def solve(
    context: Context,
    source: o.Input,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save as .npz or .mat.")] = None,
    export: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Write a controller's .csv, or a .png or .pdf; repeatable."),
    ] = None,
    method: Annotated[
        str,
        Option(
            metavar="NAME",
            help="auto, pgam, lbfgs, global, network; or a baseline: random, split, reflect, none.",
        ),
    ] = "auto",
    model: o.Model = None,
    network: o.Network = None,
    refine: o.Refine = 0,
    starts: o.Starts = 5,
    sinr: o.Sinr = None,
    precoder: o.Precoder = None,
    draws: o.Draws = None,
    phase_noise_deg: o.PhaseNoise = None,
    uplink: o.Uplink = False,
    protocol: o.Protocol = None,
    phase_bits: o.PhaseBits = None,
    coupled: o.Coupled = False,
    objective: o.Objective = None,
    weights: o.Weights = None,
    optimize_power: o.OptimizePower = False,
    elements: Annotated[
        int | None, Option(metavar="N", help="Elements that transmit (split) or exist (reflect).")
    ] = None,
    max_iterations: Annotated[int | None, Option(metavar="N", help="Of each climb.")] = None,
    tolerance: Annotated[float | None, Option(metavar="GAIN", help="Ends a climb.")] = None,
    step_growth: Annotated[float, Option(metavar="FACTOR", help="Of PGAM's step.")] = 1.0,
    changes: o.Changes = None,
    seed: o.Seed = None,
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Design a surface for each case."""
    settings = o.given_changes(context.params)
    from starris_torch.cli.designing import run_solve
    from starris_torch.cli.job import read_job

    run_solve(
        read_job(source, settings, device, model, network),
        out,
        export or [],
        as_json,
        method.lower(),
        refine,
        elements,
        starts=starts,
        max_iterations=max_iterations,
        tolerance=tolerance,
        step_growth=step_growth,
    )


@app.command()
def evaluate(
    context: Context,
    source: o.Input,
    design: o.DesignFile,
    monte_carlo: Annotated[
        int | None, Option(metavar="DRAWS", help="Also simulate this many blocks.")
    ] = None,
    precoder: Annotated[
        str | None, Option(metavar="mr|zf|rzf", help="Of the simulation. [default: the design's]")
    ] = None,
    phase_noise_deg: o.PhaseNoise = None,
    uplink: o.Uplink = False,
    sinr: Annotated[
        str | None,
        Option(metavar="paper|exact|sampled", help="The rate that the design was made for."),
    ] = None,
    changes: o.Changes = None,
    seed: o.Seed = None,
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Score a design under the closed forms, and by simulation."""
    settings = o.given_changes(context.params)
    from starris_torch.cli.evaluating import run_evaluate

    run_evaluate(source, design, settings, device, monte_carlo, as_json)


@app.command()
def compare(
    context: Context,
    source: o.Input,
    tables: o.Tables = None,
    model: o.Model = None,
    network: o.Network = None,
    refine: o.Refine = 0,
    starts: o.Starts = 5,
    sinr: o.Sinr = None,
    precoder: o.Precoder = None,
    draws: o.Draws = None,
    phase_noise_deg: o.PhaseNoise = None,
    uplink: o.Uplink = False,
    protocol: o.Protocol = None,
    phase_bits: o.PhaseBits = None,
    coupled: o.Coupled = False,
    objective: o.Objective = None,
    weights: o.Weights = None,
    optimize_power: o.OptimizePower = False,
    changes: o.Changes = None,
    seed: o.Seed = None,
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Tabulate every method that applies: its SEs, its gain share and its time."""
    settings = o.given_changes(context.params)
    from starris_torch.cli.comparing import run_compare
    from starris_torch.cli.job import read_job

    run_compare(
        read_job(source, settings, device, model, network), refine, starts, tables or [], as_json
    )


@app.command()
def score(
    test_set: Annotated[str, Argument(metavar="SET", help="paper, exact, directional or indoor.")],
    model: o.Model = None,
    network: o.Network = None,
    refine: o.Refine = 0,
    tables: o.Tables = None,
    as_json: o.Json = False,
) -> None:
    """Score a network on one of the fixed test sets."""
    from starris_torch.cli.comparing import run_score

    run_score(test_set.lower(), model, network, refine, tables or [], as_json)


@app.command()
def sweep(
    context: Context,
    source: Annotated[str, Argument(metavar="CONFIG", help="A packaged name or a .yaml file.")],
    over: Annotated[
        list[str], Option(metavar="KEY=V1,V2,...", help="The x axis; a second one gives panels.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="Where the figure goes.")] = Path("figures"),
    methods: Annotated[
        list[str] | None,
        Option("--method", "--methods", metavar="A,B,...", help="[default: auto,random,none]"),
    ] = None,
    count: Annotated[
        int, Option("--count", "--cases", metavar="B", help="Random cases; 0 is the nominal one.")
    ] = 8,
    model: o.Model = None,
    network: o.Network = None,
    refine: o.Refine = 0,
    starts: o.Starts = 5,
    sinr: o.Sinr = None,
    precoder: o.Precoder = None,
    draws: o.Draws = None,
    phase_noise_deg: o.PhaseNoise = None,
    uplink: o.Uplink = False,
    protocol: o.Protocol = None,
    phase_bits: o.PhaseBits = None,
    coupled: o.Coupled = False,
    objective: o.Objective = None,
    weights: o.Weights = None,
    optimize_power: o.OptimizePower = False,
    changes: o.Changes = None,
    seed: o.Seed = None,
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Plot the SE of some methods against any key of a config."""
    settings = o.given_changes(context.params)
    from starris_torch.cli.figures import SweepPlan, run_sweep

    plan = SweepPlan(over, methods or [], count, starts, refine, model, network)
    run_sweep(source, plan, out, settings, device, as_json)


@app.command()
def budget(
    context: Context,
    source: o.Input,
    design: Annotated[
        Path | None, Option(metavar="FILE", help="The surface's setting. [default: solved for]")
    ] = None,
    out: Annotated[
        Path | None,
        Option("--out", "--layout", metavar="FILE", help="Draw the layout, as .png or .pdf."),
    ] = None,
    uplink: o.Uplink = False,
    changes: o.Changes = None,
    seed: o.Seed = None,
    as_json: o.Json = False,
) -> None:
    """Show each user's gains and received SNRs, in dB."""
    settings = o.given_changes(context.params)
    from starris_torch.cli.budgeting import run_budget

    run_budget(source, design, out, settings, as_json)


@app.command()
def sample(
    context: Context,
    source: Annotated[str, Argument(metavar="CONFIG", help="A packaged name or a .yaml file.")],
    count: Annotated[int, Option(metavar="B", help="How many cases.")],
    out: Annotated[Path, Option(metavar="FILE", help="A .npz or .mat file.")],
    changes: o.Changes = None,
    seed: o.Seed = None,
    device: Annotated[str | None, Option(hidden=True)] = None,
    as_json: o.Json = False,
) -> None:
    """Write random cases as a statistics file."""
    settings = o.given_changes(context.params)
    from starris_torch.cli.writing import run_sample

    run_sample(source, count, out, settings, as_json)


@app.command()
def export(
    context: Context,
    source: o.Input,
    design: o.DesignFile,
    out: Annotated[Path, Option(metavar="FILE", help="A .csv, .png or .pdf file.")],
    case: Annotated[int | None, Option(metavar="I", help="One case of a batch, from 0.")] = None,
    changes: o.Changes = None,
    as_json: o.Json = False,
) -> None:
    """Write a design as a controller's table, or as a picture."""
    settings = o.given_changes(context.params)
    from starris_torch.cli.writing import run_export

    run_export(source, design, out, case, settings, as_json)


@app.command()
def reproduce(
    context: Context,
    figures: Annotated[
        list[str] | None,
        Argument(
            metavar="[FIGURE]...",
            help="convergence, elements, antennas, snr, approximation, pilots. [default: all]",
        ),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where the figures go.")] = Path("figures"),
    model: o.Model = None,
    network: o.Network = None,
    sinr: o.Sinr = None,
    changes: o.Changes = None,
    seed: o.Seed = None,
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Redraw the paper's experiments, and two of our own."""
    settings = o.given_changes(context.params)
    from starris_torch.cli.figures import run_reproduce

    run_reproduce(figures or [], out, model, network, settings, device, as_json)


def main(arguments: list[str] | None = None) -> None:
    """Exit status: 0 success, 1 a failed run, 2 bad input, 130 interrupted."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(
                f"{'note' if category is InputWarning else 'warning'}: {message}", file=sys.stderr
            )

    for stream in (sys.stdout, sys.stderr):
        # A legacy code page cannot spell every file name, and the work is done by then.
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        try:
            app(arguments, prog_name="starris")
        except (InputError, TrainingError) as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
