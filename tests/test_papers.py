"""Small runs of the scripts in examples/papers. `make gallery` runs them whole."""

import ast
import dataclasses
import importlib
import itertools
import math
import runpy
import sys

import numpy as np
import pytest
import scipy.stats
import torch
from support import ROOT, assert_close, known_case

import starris_torch as st

# What we show runs without any note, also those that other tests ignore.
pytestmark = pytest.mark.filterwarnings("error")
PAPERS = ROOT / "examples/papers"
SCRIPTS = sorted(path.stem for path in PAPERS.glob("*.py") if path.stem != "common")


@pytest.fixture
def common(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(PAPERS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["script"])
    with torch.random.fork_rng():
        yield importlib.import_module("common")
    del sys.modules["common"]


@pytest.fixture
def run(common, tmp_path, monkeypatch):
    """Runs a script, which exits on a miss. Returns its names, and its results by name and x."""

    def ran(name, count=None, *flags):
        if count:
            sys.argv += ["--count", str(count), *flags]
            # The spread of a few cases is itself uncertain. Student's t has the same 99.7%.
            wider = scipy.stats.t.ppf(scipy.stats.norm.cdf(3), count - 1)
            monkeypatch.setattr(common, "STANDARD_ERRORS", wider)
        names = runpy.run_path(str(PAPERS / f"{name}.py"))
        assert (tmp_path / f"figures/{name}.png").stat().st_size > 10_000
        return names, {(row.name, row.at): row.ours.value for row in names["table"].rows}

    return ran


def rises(results, names, at=None):
    return all(results[a, at] < results[b, at] for a, b in itertools.pairwise(names))


@pytest.mark.slow
def test_weighted_sum_rate(run):
    _, results = run("weighted_sum_rate", 12)
    for dbm in (0, 5, 10):
        assert rises(results, ["no surface", "optimised, one start"], dbm)
        assert results["optimised, best of 4", dbm] > results["optimised, one start", dbm] - 1e-6


@pytest.mark.slow
def test_coupled_phases(run):
    names, results = run("coupled_phases", 16)
    assert rises(results, reversed(names["solutions"]))
    t, r = names["solutions"]["coupled phases"].design.coefficients.unbind(-2)
    assert_close((t * r.conj()).real, 0, atol=1e-9)
    assert_close(t.abs() ** 2 + r.abs() ** 2, 1)


@pytest.mark.slow
def test_least_power(run):
    names, results = run("least_power", 8, "--at", "50")
    assert rises(results, [f"unicast, {x}" for x in ("TS", "ES", "MS", "split")], 50)
    assert rises(results, [f"multicast, {x}" for x in ("ES", "MS", "split", "TS")], 50)

    # The best common beam lies in the span of the two channels, which a grid can search.
    cases = names["cases"]
    design = st.solve(cases, "random", optimize_power=False).design
    h = np.einsum("cmn,ckn->ckm", cases.G, cases.q * design.coefficients)
    angle, phase = np.mgrid[0 : np.pi / 2 : 400j, 0 : 2 * np.pi : 400j].reshape(2, -1)
    beams = np.linalg.qr(h.swapaxes(1, 2))[0] @ [np.cos(angle), np.sin(angle) * np.exp(1j * phase)]
    searched = (abs(h.conj() @ beams) ** 2).min(1).max(1) / 1e-12
    assert_close(names["multicast"](cases, design), np.stack([searched] * 2, 1), rtol=5e-3)


@pytest.mark.slow
def test_surface_or_relay(run):
    names, _ = run("surface_or_relay")
    N = np.array(names["sizes"])[:, None]
    amplitude = names["g_d"] ** 0.5 + N * (names["g_G"] * names["g_q"]) ** 0.5
    assert_close(names["surface_w"], names["noise_w"] / amplitude**2, rtol=1e-4)


@pytest.mark.slow
def test_statistical_csi(run):
    names, results = run("statistical_csi", 6)
    assert rises(results, ["random phases", "statistical design", "design for each draw"], -5)
    assert names["solutions"]["statistical design"].design.batch_shape == ()
    assert not torch.isin(names["new"].q.real, names["past"].q.real).any()


@pytest.mark.slow
def test_imperfect_elements(run):
    _, results = run("imperfect_elements", 12)
    for name, half_step in (("1 bit", math.pi / 2), ("3 bits", math.pi / 8)):
        limit = -20 * math.log10(math.sin(half_step) / half_step)
        assert_close(results[name, math.inf], limit, atol=1e-3)
    designs = [f"practical, {x}" for x in ("optimised", "each element's best", "ideal phases")]
    assert all(rises(results, designs, N) for N in (10, 100, 1000))


@pytest.mark.slow
def test_active_surface(run):
    names, results = run("active_surface", 5)
    for link in ("strong", "weak"):
        assert rises(results, [f"{link}, {x}" for x in ("no surface", "passive", "active")])

    cases, found, noise_w, total_w = names["cases"], names["found"], 1e-13, 1e-2
    weakened = names["with_amplified_noise"](cases, found.design)
    beams = st.precoders(weakened, found.design, precoder="mmse")
    left_w = names["surface_power_left"](cases, found.design, found.user_se)
    assert not found.design.amplitude[:, 0].any()
    for case, given in enumerate((x.G, x.q, x.d) for x in cases):
        G, q, d = (x.numpy() for x in given)
        v, W = found.design.coefficients[case, 1].numpy(), beams[case].numpy()
        for k in range(4):
            received = [abs(np.vdot(d[k] + G @ (v * q[k]), w)) ** 2 for w in W]
            noise = noise_w * (1 + np.linalg.norm(v * q[k]) ** 2)
            sinr = received[k] / (sum(received) - received[k] + noise)
            assert_close(found.user_se[case, k], np.log2(1 + sinr), rtol=1e-7)
        surface_w = abs(v) ** 2 @ (noise_w + sum(abs(G.conj().T @ w) ** 2 for w in W))
        assert 0.009 * total_w < surface_w <= 0.01 * total_w
        assert_close(left_w[case], 0.01 * total_w - surface_w, rtol=1e-6)
        assert_close(np.linalg.norm(W) ** 2, 0.99 * total_w, rtol=1e-7)


@pytest.mark.parametrize("name", [*SCRIPTS, "common"])
def test_only_public_names_are_used(name):
    for node in ast.walk(ast.parse((PAPERS / f"{name}.py").read_bytes())):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("starris_torch")
        elif isinstance(node, ast.Import):
            assert not any(alias.name.startswith("starris_torch.") for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "st":
            assert node.attr in st.__all__


def test_every_script_has_references_and_a_section(common):
    assert sorted(common.REFERENCES) == SCRIPTS
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert [name for name in SCRIPTS if f"examples/papers/{name}.py" not in page] == []


@pytest.mark.parametrize(
    ("value", "checked", "options", "expected"),
    [
        # Errors of 0.3 and 0.4 give 0.5 for the difference, and rounding adds 0.005.
        (11.50, "10.00±0.4", {}, "agrees"),
        (11.51, "10.00±0.4", {}, "MISS"),
        (11.51, "10.00±0.4", {"better": "higher"}, "better"),
        (8.49, "10.00±0.4", {"better": "higher"}, "MISS"),
        (8.49, "10.00±0.4", {"better": "lower"}, "better"),
        (10.91, "10.00", {}, "MISS"),
        (11.50, "10.00", {"cases": 9}, "agrees"),
        (11.51, "10.00", {"cases": 9}, "MISS"),
        (math.nan, "10.00", {"better": "higher"}, "MISS"),
    ],
)
def test_the_verdict(common, value, checked, options, expected):
    assert common.verdict(common.Estimate(value, 0.3, 16), checked, **options) == expected


def test_the_error_of_a_ratio_is_its_spread_over_repeated_runs(common):
    torch.manual_seed(0)
    below = torch.empty(400, 200, dtype=torch.float64).exponential_()
    above = below * torch.rand(400, 200)
    value, error, _ = np.array([*map(common.ratio_db, above, below)]).T
    assert_close(value.mean(), 10 * math.log10(0.5), atol=0.04)
    assert_close(error.mean(), value.std(), rtol=0.1)


def test_a_miss_is_printed_and_fails_the_script(common, capsys):
    cases = known_case(0, cases=(2,))
    feasible = st.solve(cases, "random", optimize_power=False)
    doubled = feasible.design.replace(amplitude=2 * feasible.design.amplitude)
    too_strong = dataclasses.replace(feasible, design=doubled)
    table = common.Table("coupled_phases.py")
    table.add("independent phases", 60, solved=[(cases, feasible)])
    table.add("coupled phases", 60, solved=[(cases, too_strong)])
    table.add("split surface", 60)
    table.add("random phases", 60, solved=[(cases, feasible)])
    assert [row.verdict for row in table.rows] == ["better", "MISS: infeasible", "MISS", "MISS"]
    with pytest.raises(SystemExit, match="random phases; cost of coupling was not computed"):
        table.finish(st.plot.cdf({"curve": [1.0]}))
    assert capsys.readouterr().out.count("MISS") == 3


def test_a_copy_under_another_name_prints_its_own_results(common, capsys):
    table = common.Table("mine.py")
    table.add("coupled phases", 1.5, at=10)
    table.finish(table.plot(["coupled phases"]))
    printed = capsys.readouterr().out
    assert "1.500" in printed
    assert "check" not in printed


def test_the_gallery_fails_if_a_script_does(tmp_path, monkeypatch):
    main = runpy.run_path(str(ROOT / "docs/make_gallery.py"))["main"]
    monkeypatch.setitem(main.__globals__, "SCRIPTS", tmp_path)
    (tmp_path / "references.yaml").write_text("{misses: {}, agrees: {}}")
    (tmp_path / "misses.py").write_text("raise SystemExit('MISS')")
    (tmp_path / "agrees.py").write_text("")
    with pytest.raises(SystemExit, match=r"failed: misses$"):
        main()
