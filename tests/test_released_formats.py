"""What users stored with a release must open in every later one. Never regenerate these files."""

import json
import shutil

import pytest
import torch
from support import ROOT, assert_close

import starris_torch as st

every_release = pytest.mark.parametrize(
    "release", sorted((ROOT / "tests/released").iterdir()), ids=lambda path: path.name
)


def expected(release):
    return json.loads((release / "expected.json").read_text())


@every_release
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_statistics_and_designs(release, suffix):
    csi = st.load(release / f"statistics.{suffix}")
    design = st.load_design(release / f"design.{suffix}", csi)
    assert_close(st.user_se(csi, design, "exact"), expected(release)["design"])
    assert (csi.surface_shape, design.phase_bits, design.made_for) == ((2, 2), 2, "exact")


@every_release
def test_configs_and_models(release):
    for name, csi in (
        ("run", st.load(release / "run/config.yaml")),
        ("per_user.safetensors", st.load(release / "statistics.npz")),
    ):
        network = st.load_network(release / name)
        assert_close(st.user_se(csi, network(csi), "exact"), expected(release)[name], rtol=1e-4)


@every_release
def test_checkpoints(release, starris):
    shutil.copytree(release / "run", "run")
    before = st.load_network("run").state_dict()
    changes = ["--set=training.steps=5", "--set=training.learning_rate=1e-6"]
    assert starris("train", "--out=run", "--resume", *changes).status == 0
    after = st.load_network("run").state_dict()
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 5
    for name in before:
        assert_close(after[name], before[name], atol=1e-5)
