"""The examples, the notebook, and the examples in the public docstrings."""

import doctest
import re
import runpy

import nbclient
import nbformat
import pytest
import torch
from starris_torch.trainers import DesignModule
from support import ROOT, assert_close

import starris_torch as st

# What we show runs without any note, also those that other tests ignore.
pytestmark = pytest.mark.filterwarnings("error")
EXAMPLES = ROOT / "examples"


def public_objects():
    """Each public class and function, by the name that a user types."""
    modules = {"st": st, "st.correlation": st.correlation, "st.plot": st.plot}
    named = {
        f"{prefix}.{name}": getattr(module, name)
        for prefix, module in modules.items()
        for name in module.__all__
        if f"{prefix}.{name}" not in modules
    }
    return named | {"starris_torch.trainers.DesignModule": DesignModule}


PUBLIC = public_objects()


def ran(name, fewer_lines_than):
    assert len((EXAMPLES / name).read_text().splitlines()) < fewer_lines_than
    return runpy.run_path(str(EXAMPLES / name))


@pytest.mark.slow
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


@pytest.mark.slow
def test_distortion():
    names = ran("distortion.py", 40)
    csi, ideal = names["csi"], names["ideal"]
    undistorted = st.sum_se(csi, ideal.design, lambda *x: names["with_distortion"](*x, 0, 4096))
    assert_close(undistorted, ideal.sum_se, rtol=0.02)
    assert names["delivered"][0] < names["delivered"][1] < ideal.sum_se


NETWORKS = {
    "mlp.py": ("MLP", "shopfront"),
    "graph_network.py": ("GraphNetwork", "shopfront"),
    "known_channels_network.py": ("KnownChannelsNetwork", "known"),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_reference_network_learns(name):
    torch.manual_seed(0)
    (kind, config), few = NETWORKS[name], {"surface.elements": 16, "bs.antennas": 4}
    network, cases = ran(name, 60)[kind](), st.sample(config, 8, few, seed=0)
    rate = None if config == "known" else st.ErgodicRate(draws=8)
    loss, optimizer = st.SumSELoss(rate), torch.optim.Adam(network.parameters(), 1e-3)
    losses = []
    for _ in range(8):
        optimizer.zero_grad()
        losses.append(loss(cases, network(cases)))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    if name != "mlp.py":
        other = st.sample(config, 1, few | {"users.transmit": 0, "users.reflect": 3}, seed=0)
        network(other).check(other)


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_a_reference_networks_training_call(name, tmp_path, monkeypatch, capsys):
    train = st.train

    def briefly(model, config, changes):
        few = {"training.steps": 40, "training.validation_cases": 1, "training.test_cases": 2}
        return train(model, config, changes=changes | few | {"surface.elements": 16})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(st, "train", briefly)
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert "gain share" in capsys.readouterr().out


@pytest.mark.slow
def test_the_known_channels_network_trains_on_a_file(starris):
    flags = ["--set=surface.elements=4", "--set=bs.antennas=4"]
    assert starris("sample", "known", "--count=12", "--out=mine.mat", *flags).status == 0
    network = f"--network={EXAMPLES}/known_channels_network.py:KnownChannelsNetwork"
    report = starris("train", "mine.mat", network, "--set=training.steps=3", "--json").json
    assert report["sinr"] == "ergodic"
    trained = ran("known_channels_network.py", 60)["KnownChannelsNetwork"]()
    assert st.load_network(report["run"], into=trained).decide.weight.any()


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


def test_the_reference_lists_each_public_name_once():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\.\. auto\w+:: ([\w.]+)", page, re.MULTILINE)) == sorted(PUBLIC)
