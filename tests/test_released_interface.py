"""Every name, keyword and flag of format version 1's release, used as its manual used them.

The numbers were recorded with that release. Add to this file; never change what it has.
"""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from support import QUICK_TRAINING, SMALL, as_flags, assert_close, random_design, random_variables

import starris_torch as st

GOAL_FLAGS = [
    *("--sinr=exact", "--protocol=es", "--phase-bits=2", "--coupled", "--objective=sum"),
    *("--weights=1,2,3,4", "--optimize-power"),
]
COMMON_FLAGS = ["--seed=1", "--device=cpu", "--json"]


def fingerprint(values):
    flat = torch.view_as_real(values) if values.is_complex() else values
    flat = flat.detach().double().flatten()
    return float(flat @ torch.arange(1.0, len(flat) + 1).double().sqrt())


def seeded_results():
    csi, design = st.load("paper", SMALL), random_design(0, N=9)
    directional = st.sample("directional", 3, SMALL, seed=4)
    return {
        "sample": st.sample("paper", 5).gain_direct,
        "sample's pilots": st.sample("paper", 5, seed=7).pilot_power_w,
        "directional": directional.R_ris_users,
        "random": st.solve(directional, "random", seed=2).design.phase,
        "pgam": st.solve(csi, "pgam", max_iterations=3, seed=1).design.coefficients,
        "lbfgs": st.solve(csi, "lbfgs", sinr="exact", max_iterations=3).sum_se,
        "surface": st.StarRIS(5, seed=3).phase,
        "nmse": st.nmse(csi, design),
    }


def seeded_draws():
    # Distinct eigenvalues of diagonal matrices, so that every LAPACK gives the same factors.
    variables = random_variables(0) | {"R_bs": np.diag([0.5, 0.8, 1, 1.2, 1.5])}
    csi = st.StatisticalCSI(**variables | {"R_ris": np.diag(np.linspace(0.5, 1.5, 6))})
    design = random_design(0)
    return {
        "channel": st.draw_channels(csi, design, 4, seed=5).channel,
        "estimate": st.draw_channels(csi, design, 4, seed=5).estimate,
        "mr": st.simulate(csi, design, 20_000, seed=5).sinr,
        "rzf": st.simulate(csi, design, 300, precoder="rzf").sinr_error,
    }


RECORDED = {
    "sample": 4.912793545e-06,
    "sample's pilots": 0.07171548778,
    "directional": 14724.65656,
    "random": 889.905367,
    "pgam": -3.190667523,
    "lbfgs": 2.610687957,
    "surface": 69.8812178,
    "nmse": 8.358048596e-09,
    "channel": -6.550532018e-06,
    "estimate": 5.346317993e-06,
    "mr": 1.235659112,
    "rzf": 0.1101695317,
}


def test_seeded_results_are_those_of_the_release():
    found = seeded_results() | seeded_draws()
    assert found.keys() == RECORDED.keys()
    for name, values in found.items():
        assert fingerprint(values) == pytest.approx(RECORDED[name], rel=1e-5, abs=0), name


def test_statistics(tmp_path):
    variables = random_variables(0, ris_users=True, bs_users=True) | {"surface_shape": (2, 3)}
    csi = st.StatisticalCSI(**variables)
    for name, value in variables.items():
        if name != "side":
            assert_close(getattr(csi, name), value, atol=1e-30)
    assert (csi.num_antennas, csi.num_elements, csi.num_users, csi.num_cases) == (5, 6, 3, 1)
    assert (csi.side, csi.batch_shape, csi.dtype) == (("t", "r", "t"), (), torch.float64)
    assert csi.to("cpu", torch.float32).device == torch.device("cpu")
    assert csi.replace(R_ris_users=None).R_ris_users is None
    assert csi
    st.save_statistics(path=tmp_path / "x.npz", csi=csi)
    assert st.load(source=tmp_path / "x.npz", changes={"link.direct": False}).gain_direct.sum() == 0
    batch = st.sample(config="paper", count=3, changes=SMALL, seed=1)
    assert [case.batch_shape for case in batch] == [()] * 3
    assert batch[torch.tensor([0, 0])].num_cases == 2


def test_correlations_and_paths():
    c = st.correlation
    line = c.linear_array(antennas=4, spacing_wavelengths=0.5)
    plane = c.planar_array(rows=2, columns=2, spacing_wavelengths=0.5)
    matrices = [
        c.uncorrelated(size=4),
        c.exponential(size=4, coefficient=0.5j),
        c.isotropic(rows=2, columns=2, spacing_wavelengths=0.25),
        c.finite_angles(antennas=4, spacing_wavelengths=0.3),
        c.from_paths(positions=line, gain=[1], azimuth_deg=[10], elevation_deg=5),
        c.from_samples(samples=np.ones((3, 4))),
        c.local_scattering_linear(antennas=4, azimuth_deg=5, spread_deg=9, spacing_wavelengths=0.5),
        c.local_scattering_planar(
            rows=2, columns=2, azimuth_deg=5, elevation_deg=1, spread_deg=9, spacing_wavelengths=0.5
        ),
    ]
    for matrix in matrices:
        assert_close(matrix.diagonal(), np.ones(4))
    paths = st.Paths(gain=[1e-6], azimuth_deg=[30], elevation_deg=[-10])
    gain, _, _ = paths
    link = {k: v for k, v in random_variables(0).items() if k.endswith(("_w", "_length"))}
    csi = st.statistics_from_paths(
        bs_positions=line,
        surface_positions=plane,
        feed_at_bs=paths,
        feed_at_surface=paths,
        users_at_surface=[paths],
        users_at_bs=[st.Paths([1e-12], [5])],
        side="t",
        surface_shape=(2, 2),
        **link,
    )
    assert_close(csi.gain_cascade, [gain[0] ** 2])


def test_designs_and_scores(tmp_path):
    csi = st.StatisticalCSI(**random_variables(0))
    options = {"protocol": "ts", "coupled": False, "phase_bits": 1, "made_for": "exact"}
    shares = {"power_share": [0.5, 1, 0.5], "time_share": [0.25, 0.75]}
    design = st.Design(amplitude=np.ones((2, 6)), phase=np.zeros((2, 6)), **options, **shares)
    design.check(csi=csi)
    st.save_design(path=tmp_path / "d.mat", design=design.detach().clone().to(torch.float32))
    design = st.load_design(path=tmp_path / "d.mat", csi=csi)
    assert {name: getattr(design, name) for name in options} == options
    assert {name: getattr(design, name).tolist() for name in shares} == shares
    assert (design.num_elements, design.batch_shape, design.coefficients.shape) == (6, (), (2, 6))
    assert design
    st.export_design(path=tmp_path / "d.csv", design=design, surface_shape=(2, 3))
    pair = {"csi": csi, "design": design.replace(made_for=None)}
    rates = st.user_se(**pair, sinr="exact")
    assert_close(st.sum_se(**pair, sinr="exact"), rates.sum())
    assert_close(st.user_sinr(**pair), st.user_sinr(**pair, sinr="paper"))
    loss = st.SumSELoss(sinr="exact", objective="sum", weights=[1, 0, 0], reduction="none")
    assert_close(loss(**pair), -rates[0])
    done = []
    simulation = st.simulate(**pair, draws=50, precoder="zf", seed=1, progress=done.append)
    assert simulation._fields == ("sum_se", "sum_se_error", "sinr", "sinr_error")
    assert sum(done) == 50
    assert st.draw_channels(**pair, draws=2, seed=1)._fields == ("channel", "estimate")
    assert st.nmse(**pair).shape == (3,)


def test_the_surface_module():
    options = {"coupled": False, "phase_bits": 2, "optimize_power": True, "optimize_time": True}
    surface = st.StarRIS(num_elements=4, protocol="ts", side="tr", seed=1, **options)
    assert set(surface.state_dict()) == {"amplitude", "phase", "power_share", "time_share"}
    surface.project_after_step(optimizer=torch.optim.SGD(surface.parameters(), lr=1)).remove()
    surface.project_()
    surface().check()


def test_solve(trained_run):
    csi, done = st.load("paper", SMALL), []
    goal = {"sinr": "exact", "protocol": "es", "phase_bits": 2, "coupled": True}
    goal |= {"objective": "sum", "weights": [1, 2, 3, 4], "optimize_power": True}
    effort = {"starts": 1, "max_iterations": 2, "tolerance": 1e-9, "step_growth": 2.0, "seed": 1}
    solution = st.solve(csi=csi, method="pgam", device="cpu", progress=done.append, **goal | effort)
    assert done == [1]
    assert [field.name for field in dataclasses.fields(st.Solution)][:7] == [
        *("design", "sum_se", "objective", "history", "iterations", "stop_reason", "upper_bound")
    ]
    assert solution.stop_reason == st.StopReason.ITERATION_LIMIT
    assert {reason.name: str(reason) for reason in st.StopReason}.items() >= {
        "CONVERGED": "converged",
        "ITERATION_LIMIT": "iteration limit",
        "NO_ASCENT": "no step uphill",
        "OPTIMAL": "optimal",
        "BELOW_BOUND": "below the bound",
        "NO_SEARCH": "no search",
    }.items()
    for method in ("auto", "lbfgs", "global", "random", "split", "reflect", "none"):
        st.solve(csi, method, starts=1).design.check()
    assert st.solve(csi, "split", elements=2).design.amplitude[0].sum() == 2
    for model in (st.load_network(path=trained_run), trained_run, str(trained_run)):
        assert st.solve(csi, "network", model=model, refine=1).design.made_for == "paper"
    assert issubclass(st.InputError, ValueError)
    assert issubclass(st.OutOfRangeWarning, UserWarning)


def test_every_flag(starris):
    small = as_flags(SMALL)
    train = ["train", "paper", "--out=run", *as_flags(QUICK_TRAINING), *GOAL_FLAGS, *COMMON_FLAGS]
    assert {"run", "cases", "sinr", "objective", "methods", "caution"} <= set(starris(*train).json)
    (row, *_) = starris(*train, "--resume").json["methods"]
    assert {"method", "sum_se", "objective", "seconds_per_case", "ratio_to_best_solver"} <= set(row)
    job = ["paper", *small, "--starts=1", *GOAL_FLAGS, *COMMON_FLAGS]
    effort = ["--method=pgam", "--max-iterations=2", "--tolerance=1e-9", "--step-growth=2"]
    (result,) = starris("solve", *job, *effort, "--out=d.npz", "--export=d.csv").json["results"]
    keys = {"sum_se", "sinr", "user_se", "power_share", "objective", "iterations", "stop_reason"}
    assert keys <= set(result)
    assert starris("solve", *job, "--model=run", "--refine=1").status == 0
    assert starris("solve", "paper", *small, "--method=split", "--elements=2").status == 0
    compared = starris(
        "compare",
        "paper",
        *small,
        "--starts=1",
        "--model=run",
        "--refine=1",
        "--sinr=paper",
        "--protocol=es",
        "--objective=sum",
        *COMMON_FLAGS,
    ).json
    assert {"cases", "sinr", "methods"} <= set(compared)
    for flag in ("--phase-bits", "--coupled", "--weights", "--optimize-power"):
        assert flag in starris("compare", "--help").out
    scoring = ["--monte-carlo=20", "--precoder=rzf", "--sinr=exact", *COMMON_FLAGS]
    (result,) = starris("evaluate", "paper", "d.npz", *small, *scoring).json["results"]
    assert {"paper", "exact", "simulated"} <= set(result["sum_se"])
    assert {"sum_se", "sinr"} <= set(result["standard_error"])
    assert starris("sample", "paper", "--count=2", "--out=x.mat", *COMMON_FLAGS).json["cases"] == 2
    exported = starris("export", "paper", "d.npz", "--out=e.csv", "--case=0", *small, "--json")
    assert exported.json["files"] == ["e.csv"]
    assert Path("e.csv").read_text().startswith("row,column,side,amplitude,phase,phase_code,case,")
    figure = ["convergence", "--out=figs", "--model=run", "--sinr=paper", *small, *COMMON_FLAGS]
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        assert len(starris("reproduce", *figure).json["files"]) == 4
    assert starris("--version").out.strip() == st.__version__
