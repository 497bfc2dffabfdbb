"""A sweep gives one table, however many jobs solve it and however often it is stopped."""

import dataclasses
import importlib
import signal
import subprocess
import sys
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch
from support import as_flags, notes_of

import starris_torch as st
from starris_torch.experiments.sweeps import point
from starris_torch.experiments.sweeps.fingerprint import fingerprint

TINY = {"surface.elements": 4, "bs.antennas": 4}
POWERS = {"link.downlink_power_dbm": [20, 30]}


def tiny_sweep(**keywords):
    defaults = {"over": POWERS, "methods": ["random", "none"], "changes": TINY, "count": 5}
    return st.sweep("street", **defaults | {"sinr": "exact"} | keywords)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(point, "_MOST_CASES", 2)


@pytest.fixture
def solved(monkeypatch):
    """The parts that are solved in this process."""
    parts, measured = [], point.Point.measured
    monkeypatch.setattr(point.Point, "measured", lambda *x: parts.append(x[1]) or measured(*x))
    return parts


def unseeded(csi):
    phase = torch.rand(len(csi), 2, 4) + torch.tensor(np.random.rand(2, 4))
    return st.Design(torch.full_like(phase, 0.5**0.5), 6 * phase)


def mixed_sweep(**keywords):
    def with_a_note(csi):
        warnings.warn("a note of my own", st.InputWarning, stacklevel=1)
        return unseeded(csi)

    methods = {"lbfgs": "lbfgs", "mine": with_a_note, "net": st.load_network("multiuser")}
    return notes_and_rows(
        methods=methods, starts=1, objective=lambda c, d, se: se[..., 0], **keywords
    )


def notes_and_rows(**keywords):
    studies = []
    notes = notes_of(lambda: studies.append(tiny_sweep(**keywords)))
    return sorted(notes.splitlines()), studies[0].rows


@pytest.mark.slow
def test_processes_and_a_dask_cluster_give_the_rows_and_notes_of_one_job():
    from distributed import Client, LocalCluster

    expected = mixed_sweep()
    assert "a note of my own" in expected[0][0]
    assert mixed_sweep(jobs=2) == expected
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config("dask"):
            assert mixed_sweep() == expected
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_threads_give_the_same_rows_and_the_globals_stay(monkeypatch):
    before = torch.get_rng_state(), np.random.get_state()[1].tolist(), torch.get_num_threads()
    expected = tiny_sweep(methods=[unseeded]).rows
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (np.random.get_state()[1].tolist(), torch.get_num_threads())
    # Ray's back end cannot return results one by one.
    for one_by_one in (True, False):
        monkeypatch.setattr(
            joblib.parallel.ThreadingBackend, "supports_return_generator", one_by_one
        )
        with joblib.parallel_config("threading", n_jobs=2):
            assert tiny_sweep(methods=[unseeded]).rows == expected


def test_a_function_that_cannot_be_sent_is_named():
    lock = threading.Lock()
    with pytest.raises(st.InputError, match=r"mine at .* cannot be sent"):
        tiny_sweep(methods={"mine": lambda csi: lock and unseeded(csi)}, jobs=2)


def test_a_stopped_sweep_solves_only_what_is_missing(tmp_path, solved):
    def stop(done, total):
        if done > total / 3:
            raise KeyboardInterrupt

    expected, parts = tiny_sweep().rows, len(solved)
    with pytest.raises(KeyboardInterrupt):
        tiny_sweep(out=tmp_path, progress=stop)
    (store,) = tmp_path.iterdir()
    store.write_bytes(store.read_bytes()[:-20])
    assert tiny_sweep(out=tmp_path).rows == expected
    assert tiny_sweep(out=tmp_path, quantity="least_se").rows == expected
    # Only the part whose line was cut short has been solved twice.
    assert len(solved) == 2 * parts + 1


@pytest.mark.slow
def test_a_killed_command_resumes(starris):
    flags = ["street", "--over=surface.elements=4,9,16", "--method=lbfgs", "--count=70"]
    flags += ["--starts=1", *as_flags({"bs.antennas": 4})]
    command = [sys.executable, "-m", "starris_torch", "sweep", *flags]
    store = Path("killed/sweep-surface.elements.jsonl")
    with subprocess.Popen([*command, "--out=killed"], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (store.exists() and store.read_text().count("\n") > 1):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = subprocess.run([*command, "--out=killed", "--jobs=2"], capture_output=True, text=True)
    assert ("Resuming" in resumed.stderr, "note" in resumed.stderr) == (True, False)
    subprocess.run([*command, "--out=whole"], check=True)
    tables = (Path(name, "sweep-surface.elements.csv").read_text() for name in ("killed", "whole"))
    assert len({*tables}) == 1


def weighted(weight):
    return lambda csi, design, se: se.sum(-1) + weight * se[..., 0]


@pytest.mark.parametrize(
    ("changed", "name", "kept"),
    [
        ({"count": 4}, "count", 0),
        ({"seed": 1}, "seed", 0),
        ({"changes": TINY | {"link.direct": False}}, "link.direct", 0),
        ({"objective": weighted(2)}, "objective", 0),
        ({"over": {"link.downlink_power_dbm": [30, 40]}}, "link.downlink_power_dbm", 1),
    ],
)
def test_changed_settings_are_named_and_not_mixed(tmp_path, changed, name, kept):
    first = {"objective": weighted(1), "methods": ["random"]}
    tiny_sweep(out=tmp_path, **first)
    (note,), rows = notes_and_rows(out=tmp_path, **first | changed)
    assert f"({name}). {kept} of the 2 points" in note
    assert rows == tiny_sweep(**first | changed).rows


def test_a_function_changes_its_fingerprint_with_all_that_it_depends_on():
    def made(source):
        exec(source, names := {"torch": torch, "__name__": "mine"})
        return fingerprint(names["f"])

    source = """
W, OPTIONS = torch.tensor([1.0, 2.0]), {"scale": 3}
def helper(x): return x + 4
class Net(torch.nn.Module):
    def forward(self, x): return 5 * x
NET = Net()
NET.offset = 6
def f(x, power=7): return [helper(NET(y)) * W * OPTIONS["scale"] ** power - 8 for y in x]
"""
    assert made(source) == made("\n# a comment\nUNUSED = 0" + source)
    assert len({made(source.replace(str(digit), "9")) for digit in range(1, 10)}) == 9
    assert fingerprint(partial(weighted, 1)) != fingerprint(partial(weighted, 2))


@pytest.mark.parametrize("name", ["los", "multiuser", "exact"])
def test_a_network_changes_its_fingerprint_with_its_weights_but_not_with_use(name):
    network = st.load_network(name)
    before = fingerprint(network)
    notes_of(
        st.solve, st.sample("exact" if name == "exact" else "street", 2, seed=0), model=network
    )
    assert fingerprint(network) == before == fingerprint(st.load_network(name))
    next(network.parameters()).data.view(-1)[0] += 1e-3
    assert fingerprint(network) != before


@pytest.mark.parametrize(
    "source",
    [
        "import mine.rates\ndef f(): return mine.rates.rate()",
        "def f():\n from mine.rates import rate\n return rate()",
        "def f():\n from mine import rates\n return rates.rate()",
        "import functools, mine.values\nf = functools.partial(vars, mine.values)",
    ],
)
def test_an_edit_to_an_imported_module_is_seen(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/rates.py").write_text("from mine.values import EVM\ndef rate(): return EVM")
    importlib.invalidate_caches()

    def made(evm):
        (tmp_path / "mine/values.py").write_text(f"EVM = {evm}")
        exec(source, names := {"__name__": "script"})
        found = fingerprint(names["f"])
        for name in [name for name in sys.modules if name.partition(".")[0] == "mine"]:
            del sys.modules[name]
        return found

    assert made(0.1) == made(0.1) != made(0.9)


def test_hooks_and_attributes_count_but_unrelated_globals_do_not():
    network = torch.nn.Identity()
    before = fingerprint(network)
    network.register_forward_hook(lambda *x: 2 * x[-1])
    assert fingerprint(network) != before
    rate = dataclasses.dataclass(type("Rate", (), {}))()
    before, rate.evm = fingerprint(rate), 0.9
    assert fingerprint(rate) != before
    assert len({fingerprint(eval("lambda x: x.design", {"design": n})) for n in (1, 2)}) == 1
