"""The examples, the notebook, and the examples in the public docstrings."""

import doctest
import runpy

import nbclient
import nbformat
import pytest
import torch
from support import ROOT, assert_close

import starris_torch as st

# What we show runs without any note, also those that other tests ignore.
pytestmark = pytest.mark.filterwarnings("error")
EXAMPLES = ROOT / "examples"
REFERENCE = runpy.run_path(str(ROOT / "docs/make_reference.py"))
PUBLIC = REFERENCE["public_objects"]()


def ran(name, fewer_lines_than):
    assert len((EXAMPLES / name).read_text().splitlines()) < fewer_lines_than
    return runpy.run_path(str(EXAMPLES / name))


def test_own_rate():
    names = ran("own_rate.py", 30)
    design = names["aware"].design
    assert (design.protocol, design.phase_bits) == ("ms", 2)
    assert names["aware"].sum_se > names["unaware_se"]


def test_secrecy():
    names = ran("secrecy.py", 30)
    unaware, secure = (
        names["secrecy"](names["csi"], found.design, found.user_se)
        for found in (names["unaware"], names["secure"])
    )
    assert unaware.min() < 0.5 <= secure.min()
    assert secure.sum() > unaware.sum()


def test_surface_position():
    names = ran("surface_position.py", 30)
    assert_close(names["x_m"], names["grid_m"][names["best"]], atol=0.25)
    found = st.sum_se(names["with_surface_at"](names["x_m"]), names["surface"]())
    assert_close(found, names["best_se"], rtol=1e-3)


def test_distortion():
    names = ran("distortion.py", 40)
    csi, ideal = names["csi"], names["ideal"]
    undistorted = st.sum_se(csi, ideal.design, lambda *x: names["with_distortion"](*x, 0, 4096))
    assert_close(undistorted, ideal.sum_se, rtol=0.02)
    assert names["delivered"][0] < names["delivered"][1] < ideal.sum_se


@pytest.mark.slow
def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    assert any("image/png" in output.get("data", {}) for output in notebook.cells[-1].outputs)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, names = doctest.DocTestRunner(), {"st": st, "torch": torch}
    own, *members = doctest.DocTestFinder().find(PUBLIC[name], name, globs=names)
    assert own.examples
    assert not any(runner.run(test).failed for test in (own, *members))


def test_the_reference_page_is_current():
    assert REFERENCE["PAGE"].read_text(encoding="utf-8") == REFERENCE["page_text"]()
