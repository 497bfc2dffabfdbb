"""Runs on_stand_in.py in a process of its own, since its device cannot be removed again."""

import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("part", ["test_rates or objectives", "not (test_rates or objectives)"])
def test_everything_runs_on_a_second_device(part, tmp_path):
    command = [sys.executable, "-m", "pytest", str(Path(__file__).with_name("on_stand_in.py"))]
    command += ["-k", part, "--tb=short", "-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-5000:]
