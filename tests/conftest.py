import json
import sys
from typing import NamedTuple

import pytest
import torch
from hypothesis import settings
from support import QUICK_TRAINING, as_flags

from starris_torch.cli.app import main

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
# The tests' tensors are tiny, and a second thread would only spin against their subprocesses.
torch.set_num_threads(1)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def exit_status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


@pytest.fixture
def starris(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        return Outcome(exit_status(*arguments), *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def trained_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained") / "run"
    longer = {"training.steps": 300, "training.batch_size": 32, "training.checkpoint_every": 100}
    longer |= {"training.learning_rate": 0.01, "training.test_cases": 16}
    assert exit_status("train", "paper", "--out", folder, *as_flags(QUICK_TRAINING | longer)) == 0
    return folder


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
