"""The bodies of `starris compare` and `starris score`."""

import warnings
from pathlib import Path

from torch import nn

from starris_torch.cli import output
from starris_torch.cli.job import Job, read_network
from starris_torch.errors import InputError, OutOfRangeWarning
from starris_torch.experiments.compare import Entries, compared, every_method, network_entries
from starris_torch.experiments.fixed_sets import record_of, scored
from starris_torch.files.models import PACKAGED, load_network, packaged_file
from starris_torch.networks.interface import proposals
from starris_torch.solvers.options import Options
from starris_torch.solvers.request import Request


def run_compare(job: Job, refine: int, starts: int, tables: list[Path], as_json: bool) -> None:
    output.check_tables(tables)
    networks = {"network": job.network} if job.network is not None else _packaged_network(job)
    if refine and not networks:
        raise InputError("--refine polishes a network's design; add --model DIR")
    plain = Request("auto", job.goal, Options(starts, job.config.seed))
    entries: Entries = {}
    for name, network in networks.items():
        entries |= network_entries(name, network, job.csi, plain, refine)
    with output.progress_bars() as track:
        table = compared([job.csi], job.goal, entries | every_method(job.csi, plain), track)
    output.note(table.cautions["auto"])
    scope = f", mean of {table.cases} cases" if table.cases > 1 else ""
    title = f"Sum SE in bit/s/Hz{scope}, designed for {table.sinr}"
    output.report_comparison(title, table, tables, as_json)


def _packaged_network(job: Job) -> dict[str, nn.Module]:
    """The first that was trained for this rate, can read the cases, and has seen their like."""
    goal = job.goal
    if goal.protocol == "ts" or goal.uplink or goal.objective != "sum" or goal.weights:
        return {}
    for name in PACKAGED:
        network = load_network(packaged_file(name))
        with warnings.catch_warnings():
            warnings.simplefilter("error", OutOfRangeWarning)
            try:
                if network.trained_for.sinr == goal.sinr:
                    proposals(network, job.csi, several=False)
                    return {f"network {name}": network}
            except (InputError, OutOfRangeWarning):
                continue
    return {}


def run_score(
    name: str,
    model: Path | None,
    network_class: str | None,
    refine: int,
    tables: list[Path],
    as_json: bool,
) -> None:
    record, network = record_of(name), read_network(model, network_class)
    if network is None:
        raise InputError("score needs a network: add --model DIR, or a packaged name")
    output.check_tables(tables)
    with output.progress_bars() as track:
        table = scored(network, name, refine, track)
    title = f"Test set {name}: {table.cases} cases; best is {record['best_found_by']}"
    output.report_comparison(title, table, tables, as_json, best_found_by=record["best_found_by"])
