import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import SMALL, as_flags, assert_close

import starris_torch as st

FLAGS = as_flags(SMALL)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("flags", [[], ["--protocol=ts", "--optimize-power", "--phase-bits=2"]])
def test_sample_solve_evaluate_export(starris, suffix, flags):
    cases, design = f"cases{suffix}", f"new/design{suffix}"
    assert starris("sample", "paper", "--count=3", "--seed=0", "--out", cases, *FLAGS).status == 0
    solved = starris("solve", cases, "--out", design, "--json", *flags).json["results"]
    scored = starris("evaluate", cases, design, "--json", "--monte-carlo=4000").json["results"]
    assert len(solved) == len(scored) == 3
    for first, second in zip(solved, scored, strict=True):
        for form in ("paper", "exact"):
            assert_close(first["sinr"][form], second["sinr"][form], atol=1e-20)
        gap = second["sum_se"]["simulated"] - second["sum_se"]["exact"]
        assert abs(gap) < 4 * second["standard_error"]["sum_se"]
    assert "mean of 3" in starris("evaluate", cases, design).out
    assert starris("export", cases, design, "--out=x.png").status == 2
    assert starris("export", cases, design, "--out=x.csv").status == 0
    assert len(Path("x.csv").read_text().splitlines()) == 1 + 3 * 2 * 9


def test_the_exact_form_is_shown_beside_the_papers(starris):
    at_70 = ["paper", "--set=link.snr_db=70"]
    for arguments in (["solve", *at_70, "--out=d.npz"], ["evaluate", *at_70, "d.npz"]):
        status, out, err = starris(*arguments)
        assert (status, err) == (0, "")
        assert "11.7702" in out
        assert "9.0890" in out


def test_flags_win_over_the_configs_design_section(starris):
    for flags, form in (([], "exact"), (["--sinr=paper"], "paper")):
        (result,) = starris("solve", "exact", "--method=lbfgs", "--json", *FLAGS, *flags).json[
            "results"
        ]
        assert_close(result["objective"], result["sum_se"][form])


def test_exact_is_left_out_of_a_large_surface(starris):
    large = as_flags({"surface.rows": 128, "surface.columns": 128})
    (result,) = starris("solve", "paper", "--json", *large).json["results"]
    assert list(result["sum_se"]) == list(result["sinr"]) == ["paper"]


def test_compare_lists_every_method_that_applies(starris, trained_run):
    rows = starris("compare", "paper", *FLAGS, "--model", trained_run, "--refine=5", "--json").json
    scores = {row["method"]: row["sum_se"]["paper"] for row in rows["methods"]}
    assert {"network", "network + 5 steps", "global", "pgam", "split", "no surface"} < set(scores)
    assert_close(scores["auto"], max(scores.values()))
    table = starris("compare", "paper", *FLAGS, "--protocol=ts", "--weights=1,2,3,4").out
    assert "weighted SE" in table
    assert "global" not in table


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "papr"], "did you mean paper"),
        (["solve", "absent.npz"], "absent.npz: cannot be read"),
        (["solve", "data.csv"], "unknown kind of file"),
        (["solve", "paper", "--set=link.snr=3"], "link.snr_db"),
        (["solve", "paper", "--set=link.snr_db"], "KEY=VALUE"),
        (["solve", "paper", "--set=[red]x=1"], "[red]x"),
        (["solve", "paper", "--device=gpu"], "--device gpu"),
        (["solve", "paper", "--seed=-1"], "seed"),
        (["solve", "paper", "--protocol=xs"], "protocol"),
        (["solve", "paper", "--coupled", "--phase-bits=1"], "cannot be coupled"),
        (["solve", "directional", "--method=global", "--sinr=paper"], "per-user correlations"),
        (["solve", "paper", "--out=design.txt"], ".npz or .mat"),
        (["solve", "paper", "--out=taken/design.npz"], "taken is a file"),
        (["solve", "paper", "--sinr=exact", "--precoder=zf"], "precoder is an option of"),
        (["sample", "paper", "--count=0", "--out=x.npz"], "--count"),
        (["sample", "paper", "--count=1000000000", "--out=x.npz"], "past the limit"),
        (["reproduce", "element"], "did you mean elements"),
        (["reproduce", "--out=taken"], "taken is a file"),
        (["train", "--out=taken/run"], "taken is a file"),
        (["train", "--resume"], "no run to resume"),
        (["train", "--set=training.steps=0"], "training.steps"),
    ],
)
def test_mistakes_exit_2_with_one_line_and_write_nothing(starris, arguments, message):
    Path("taken").touch()
    status, out, err = starris(*arguments)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err
    assert [path.name for path in Path().iterdir()] == ["taken"]


def test_the_input_is_never_overwritten(starris):
    st.save_statistics("x.npz", st.load("paper", SMALL))
    assert starris("solve", "x.npz", "--out=./x.npz").status == 2
    assert "R_bs" in np.load("x.npz").files


def imported_by(program):
    code = f"import sys\n{program}\nprint(*sys.modules)"
    return set(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, check=True, text=True
        ).stdout.split()
    )


def test_heavy_libraries_load_only_when_needed():
    help_text = (
        "from starris_torch.cli.app import app; app(['solve', '--help'], standalone_mode=False)"
    )
    assert not {"torch", "numpy"} & imported_by(help_text)
    assert not {"lightning", "matplotlib"} & imported_by(
        "from starris_torch import *; solve(load('paper'))"
    )


def test_a_model_for_another_rate_is_refined_and_says_so(starris, trained_run):
    arguments = ["solve", "paper", *FLAGS, "--model", trained_run, "--sinr=exact"]
    refined, raw = starris(*arguments).out, starris(*arguments, "--refine=0").out
    assert "Designed for exact" in refined
    assert "refined by lbfgs, since the model was trained for another" in refined
    assert "refined" not in raw
