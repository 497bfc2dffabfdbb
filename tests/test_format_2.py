"""What format version 2 adds. Never regenerate the files in released/2."""

import json

import pytest
import torch
from support import ROOT, assert_close

import starris_torch as st

FOLDER = ROOT / "tests/released/2"


class Own(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(24, 8)

    def forward(self, csi):
        v = self.layer(st.features(csi)).mean(-2).unflatten(-1, (2, 4))
        return st.Design.from_coefficients(v + 1j)


def expected(name):
    return json.loads((FOLDER / "expected.json").read_text())[name]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("name", ["rays", "samples", "factors"])
def test_rays_samples_and_uplink_designs(name, suffix):
    csi = st.load(FOLDER / f"{name}.{suffix}")
    design = st.load_design(FOLDER / f"uplink_design.{suffix}", csi)
    assert (design.uplink, design.precoder, design.phase_noise_deg) == (True, "rzf", 10)
    assert_close(st.user_se(csi, design, st.ExactRate(uplink=True)), expected(name)["exact"])
    simulated = st.simulate(csi, design, 64, phase_noise_deg=0)
    assert_close(simulated.sinr, expected(name)["simulated"], rtol=1e-5)


def test_a_users_own_network():
    csi, model = (
        st.load(FOLDER / "statistics.npz"),
        st.load_network(FOLDER / "own.safetensors", Own()),
    )
    assert csi.element_order == "columns"
    assert_close(st.user_se(csi, model(csi), "exact"), expected("own.safetensors"), rtol=1e-4)
