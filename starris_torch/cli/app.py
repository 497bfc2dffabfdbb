"""Declares the commands, with their arguments and help.

Each imports its own module only when it runs, so that `--help` does not wait for torch.
"""

import io
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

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
@o.config_flags(o.DESIGN_FLAGS)
def train(
    source: Annotated[
        str | None,
        Argument(metavar="[CONFIG]", help="A config, or a statistics file. [default: paper]"),
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="[default: runs/CONFIG]")] = None,
    resume: Annotated[bool, Option("--resume", help="Continue the run in the folder.")] = False,
    network: o.Network = None,
    tables: o.Tables = None,
    *,
    changes: dict[str, Any],
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Train a network, then compare it with the solvers on unseen cases."""
    from starris_torch.cli.train import run_train

    run_train(source, out, resume, network, changes, device, tables or [], as_json)


@app.command()
@o.config_flags(o.DESIGN_FLAGS)
def solve(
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
            help="auto, pgam, lbfgs, global, network, fixed_surface; or a baseline: random, split, "
            "half_split, reflect, none.",
        ),
    ] = "auto",
    model: o.Model = None,
    network: o.Network = None,
    refine: o.Refine = 0,
    starts: o.Starts = 5,
    start: Annotated[
        Path | None, Option(metavar="DESIGN", help="A design to start from, or to keep.")
    ] = None,
    elements: Annotated[
        int | None, Option(metavar="N", help="Elements that transmit (split) or exist (reflect).")
    ] = None,
    max_iterations: Annotated[int | None, Option(metavar="N", help="Of each search.")] = None,
    tolerance: Annotated[float | None, Option(metavar="GAIN", help="Ends a search.")] = None,
    step_growth: Annotated[float, Option(metavar="FACTOR", help="Of PGAM's step.")] = 1.0,
    *,
    changes: dict[str, Any],
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Design a surface for each case."""
    from starris_torch.cli.solve import run_solve

    stops = {"max_iterations": max_iterations, "tolerance": tolerance, "step_growth": step_growth}
    options = {"refine": refine, "elements": elements, "starts": starts, "start": start} | stops
    inputs = (source, changes, device, model, network)
    run_solve(*inputs, method.lower(), options, out, export or [], as_json)


@app.command()
@o.config_flags(o.EVALUATION_FLAGS)
def evaluate(
    source: o.Input,
    design: o.DesignFile,
    monte_carlo: Annotated[
        int | None, Option(metavar="DRAWS", help="Also simulate this many blocks.")
    ] = None,
    *,
    changes: dict[str, Any],
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Score a design: the bound, and the ergodic SE by simulation."""
    from starris_torch.cli.evaluate import run_evaluate

    run_evaluate(source, design, changes, device, monte_carlo, as_json)


@app.command()
@o.config_flags(o.DESIGN_FLAGS)
def compare(
    source: o.Input,
    tables: o.Tables = None,
    model: o.Model = None,
    network: o.Network = None,
    refine: o.Refine = 0,
    starts: o.Starts = 5,
    *,
    changes: dict[str, Any],
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Tabulate every method that applies: its SEs, its gain share and its time."""
    from starris_torch.cli.compare import run_compare

    run_compare(source, changes, device, model, network, refine, starts, tables or [], as_json)


@app.command()
def score(
    test_set: Annotated[
        str, Argument(metavar="SET", help="paper, exact, directional, indoor, shopfront or known.")
    ],
    model: o.Model = None,
    network: o.Network = None,
    refine: o.Refine = 0,
    tables: o.Tables = None,
    as_json: o.Json = False,
) -> None:
    """Score a network on one of the fixed test sets."""
    from starris_torch.cli.compare import run_score

    run_score(test_set.lower(), model, network, refine, tables or [], as_json)


@app.command()
@o.config_flags(o.DESIGN_FLAGS)
def sweep(
    context: typer.Context,
    source: o.Input,
    over: Annotated[
        list[str], Option(metavar="KEY=V1,V2,...", help="The x axis; a second one gives panels.")
    ],
    by: Annotated[
        list[str] | None,
        Option(metavar="KEY=V1,V2,...", help="Each value gives every method a curve; repeatable."),
    ] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="Where the figure goes. A sweep resumes from there.")
    ] = Path("figures"),
    methods: o.Methods = None,
    count: Annotated[
        int, Option("--count", "--cases", metavar="B", help="Random cases; 0 is the nominal one.")
    ] = 8,
    quantity: Annotated[
        str, Option(metavar="NAME", help="The y axis: objective, sum_se, least_se or power.")
    ] = "objective",
    jobs: Annotated[int, Option(metavar="N", help="Processes; -1 is one for each core.")] = 1,
    model: o.Model = None,
    network: o.Network = None,
    refine: o.Refine = 0,
    starts: o.Starts = 5,
    *,
    changes: dict[str, Any],
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Plot the SE of some methods against any key of a config."""
    from starris_torch.cli.figures import run_sweep

    inputs = (source, changes, device, model, network)
    options = {"count": count, "starts": starts, "refine": refine, "out": out, "jobs": jobs}
    options["quantity"] = quantity.lower()
    # A file has its own number of cases.
    if getattr(context.get_parameter_source("count"), "name", None) == "DEFAULT":
        del options["count"]
    run_sweep(*inputs, (over, by or []), methods or [], options, as_json)


@app.command()
@o.config_flags(o.DESIGN_FLAGS)
def plot(
    kind: Annotated[str, Argument(metavar="PICTURE", help="coverage, pattern, cdf or surface.")],
    source: o.Input,
    design: Annotated[
        Path | None, Argument(metavar="[DESIGN]", help="A design file. [default: solved for]")
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A .pdf, .png or .svg file; a CSV goes beside it. [default: figures/PICTURE.pdf]",
        ),
    ] = None,
    methods: Annotated[
        list[str] | None,
        Option("--method", metavar="A,B,...", help="[default: auto; for cdf, auto,random,none]"),
    ] = None,
    model: o.Model = None,
    network: o.Network = None,
    count: Annotated[
        int | None, Option(metavar="B", help="Random cases of the cdf. [default: 20]")
    ] = None,
    height: Annotated[
        float | None, Option(metavar="METRES", help="Of the coverage map. [default: the users']")
    ] = None,
    elevation: Annotated[
        float | None,
        Option(
            metavar="DEG", help="Of the pattern's cut. [default: the strongest at each azimuth]"
        ),
    ] = None,
    *,
    changes: dict[str, Any],
    as_json: o.Json = False,
) -> None:
    """Draw a coverage map, a far-field pattern, the CDF of the users' SEs, or the surface."""
    from starris_torch.cli.plot import run_plot

    flags = {"count": count, "height": height, "elevation": elevation}
    models = (model, network)
    run_plot(kind.lower(), source, design, out, methods or [], models, flags, changes, as_json)


@app.command()
@o.config_flags({"uplink": o.DESIGN_FLAGS["uplink"]})
def budget(
    source: o.Input,
    design: Annotated[
        Path | None, Option(metavar="FILE", help="The surface's setting. [default: solved for]")
    ] = None,
    out: Annotated[
        Path | None,
        Option("--out", "--layout", metavar="FILE", help="Draw the layout, as .png or .pdf."),
    ] = None,
    *,
    changes: dict[str, Any],
    as_json: o.Json = False,
) -> None:
    """Show each user's gains and received SNRs, in dB."""
    from starris_torch.cli.budget import run_budget

    run_budget(source, design, out, changes, as_json)


@app.command()
@o.config_flags({})
def sample(
    source: Annotated[str, Argument(metavar="CONFIG", help="A packaged name or a .yaml file.")],
    count: Annotated[int, Option(metavar="B", help="How many cases.")],
    out: Annotated[Path, Option(metavar="FILE", help="A .npz or .mat file.")],
    *,
    changes: dict[str, Any],
    device: Annotated[str | None, Option(hidden=True)] = None,
    as_json: o.Json = False,
) -> None:
    """Write random cases as a statistics file."""
    from starris_torch.cli.write_files import run_sample

    run_sample(source, count, out, changes, as_json)


@app.command()
@o.config_flags({"element": o.EVALUATION_FLAGS["element"]}, seed=False)
def export(
    source: o.Input,
    design: o.DesignFile,
    out: Annotated[Path, Option(metavar="FILE", help="A .csv, .png or .pdf file.")],
    case: Annotated[int | None, Option(metavar="I", help="One case of a batch, from 0.")] = None,
    count_from: Annotated[
        str,
        Option(
            metavar="CORNER",
            help="The table starts at bottom-left, top-left, bottom-right or top-right.",
        ),
    ] = "bottom-left",
    count_by: Annotated[
        str, Option(metavar="ORDER", help="The table goes by rows, or by columns.")
    ] = "rows",
    *,
    changes: dict[str, Any],
    as_json: o.Json = False,
) -> None:
    """Write a design as a controller's table, or as a picture."""
    from starris_torch.cli.write_files import run_export

    order = {"count_from": count_from.lower(), "count_by": count_by.lower()}
    run_export(source, design, out, case, order, changes, as_json)


@app.command()
@o.config_flags({"sinr": o.DESIGN_FLAGS["sinr"]})
def reproduce(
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
    *,
    changes: dict[str, Any],
    device: o.Device = None,
    as_json: o.Json = False,
) -> None:
    """Redraw the paper's experiments, and two of our own."""
    from starris_torch.cli.figures import run_reproduce

    run_reproduce(figures or [], out, model, network, changes, device, as_json)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. The exit status is 1 for a failed run, 2 for bad input, 130 if interrupted."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            kind = "note" if category is InputWarning else "warning"
            print(f"{kind}: {message}", file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):
        # An old Windows code page cannot print every file name, which must not fail a finished run.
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
