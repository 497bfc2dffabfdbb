import csv
from pathlib import Path

import pytest
import torch
from support import SMALL, as_flags, assert_close, random_design, sight_case

import starris_torch as st


def test_a_sweep_averages_the_cases_that_sample_gives(starris):
    flags = ["--over=surface.elements=4,9", "--count=3", "--method=lbfgs,none", "--starts=1"]
    files = starris("sweep", "street", *flags, "--sinr=exact", "--out=out", "--json").json["files"]
    assert {Path(name).suffix for name in files if Path(name).stat().st_size} >= {".png", ".pdf"}
    rows = list(csv.DictReader(Path("out/sweep-surface.elements.csv").read_text().splitlines()))
    (point,) = [row for row in rows if (row["curve"], float(row["x"])) == ("lbfgs", 9)]
    scores = st.solve(
        st.sample("street", 3, {"surface.elements": 9}, seed=0), "lbfgs", sinr="exact", starts=1
    ).sum_se
    assert_close(
        [float(point["y"]), float(point["standard_error"])], [scores.mean(), scores.std() / 3**0.5]
    )
    assert len(rows) == 4


def test_a_sweep_of_the_papers_snr_moves_its_random_cases(starris):
    flags = ["--over=link.snr_db=40,70", "--over=design.protocol=es,ts", "--method=random"]
    assert starris("sweep", "paper", *flags, *as_flags(SMALL)).status == 0
    rows = list(csv.DictReader(Path("figures/sweep-link.snr_db.csv").read_text().splitlines()))
    assert len({row["panel"] for row in rows}) == 2
    assert float(rows[1]["y"]) > 2 * float(rows[0]["y"])


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ("surface.element=4,9", "unknown key"),
        ("training.steps=1,2", "no effect outside training"),
        ("bs.antennas=4,x", "bs.antennas"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(starris, over, message):
    status, _, err = starris("sweep", "street", "--over", over)
    assert (status, message in err, Path("figures").exists()) == (2, True, False)


def test_the_budget_is_what_the_draws_receive(starris):
    csi, design = sight_case(0), random_design(0)
    st.save_statistics("case.npz", csi)
    st.save_design("design.npz", design)
    (budget,) = starris("budget", "case.npz", "--design=design.npz", "--json").json["results"]
    gain = st.draw_channels(csi, design, 40_000).channel.abs().square().mean((0, 2))
    snr_db = 10 * torch.log10(gain * csi.downlink_power_w / csi.noise_power_w)
    assert_close(budget["data_snr_db"], snr_db, atol=0.06)
    adds_db = 10 * gain.log10() - torch.tensor(budget["direct_gain_db"])
    assert_close(budget["surface_adds_db"], adds_db, atol=0.06)


def test_the_budget_follows_one_design(starris):
    changes = {"surface.elements": 4, "design.sinr": "exact"}
    st.save_statistics("cases.npz", st.sample("indoor", 2, changes, seed=0))
    one = "--set=design.one_design=true"
    assert starris("solve", "cases.npz", one, "--out=design.npz").status == 0
    solved, given = (
        [
            case["data_snr_db"]
            for case in starris("budget", "cases.npz", x, "--json").json["results"]
        ]
        for x in (one, "--design=design.npz")
    )
    assert_close(solved, given)


@pytest.mark.parametrize("name", ["paper", "street"])
def test_the_layout_is_drawn(starris, name):
    status, out, _ = starris("budget", name, "--out=layout.png", "--set=surface.elements=4")
    assert (status, "pilot SNR" in out) == (0, True)
    assert Path("layout.png").read_bytes().startswith(b"\x89PNG")
