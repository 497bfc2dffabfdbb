"""The body of `starris train`."""

import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import typer

from starris_torch.cli import output
from starris_torch.errors import InputError, TrainingError
from starris_torch.experiments.compare import untracked
from starris_torch.files.config import stated_values
from starris_torch.files.statistics import is_statistics_file
from starris_torch.trainers.run import prepare, train

_INTERRUPTED = 130


def run_train(
    source: str | None,
    out: Path | None,
    resume: bool,
    changes: dict[str, Any],
    device: str | None,
    as_json: bool,
) -> None:
    if device and ":" in device:
        raise InputError(f"--device {device}: train takes cuda; pick one with CUDA_VISIBLE_DEVICES")
    run = prepare(
        source, out, changes | ({"training.accelerator": device} if device else {}), resume
    )
    if not run.first_process:
        # The first process reports these; a failing exit here would make Lightning kill it.
        with suppress(KeyboardInterrupt, TrainingError):
            train(run, untracked)
        return
    folder = str(run.folder.path)
    again = shlex.join(["starris", "train", f"--out={folder}", "--resume"])
    per_side = dict.fromkeys(("users.transmit", "users.reflect"), "cases.users_per_side")
    stated = {} if source is None or is_statistics_file(source) else stated_values(source)
    output.note_nominal_keys(stated | changes, None if run.config.design.weights else per_side)
    for change in run.changes:
        output.note(f"this resume changes {change}")
    output.note(f"watch the run with: {shlex.join(['tensorboard', f'--logdir={folder}'])}")
    try:
        with output.progress_bars() as track:
            report = train(run, track)
    except KeyboardInterrupt:
        print(f"interrupted; the work so far is saved. Resume with: {again}", file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None
    except TrainingError as error:
        kept = (
            "the last good checkpoint is kept"
            if run.folder.checkpoint.exists()
            else "nothing was saved"
        )
        raise TrainingError(
            f"{error}, so training stopped; {kept}. Try a lower rate: "
            f"{again} --set training.learning_rate={run.config.training.learning_rate / 10:g}"
        ) from None
    output.note(report["caution"])
    if as_json:
        output.print_json(report)
        return
    title = (
        f"Mean sum SE in bit/s/Hz on {report['cases']} unseen cases, designed for {report['sinr']}"
    )
    design = run.config.design
    output.print_methods(
        title, report["methods"], output.objective_label(design.objective, design.weights)
    )
    print(f"'best' is the better of pgam and lbfgs, five starts each. The model is in {folder}")
