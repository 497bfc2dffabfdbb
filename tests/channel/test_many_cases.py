"""Random cases are the same whether they are built at once or a few at a time."""

import numpy as np
import pytest
import scipy.io
import torch
from support import as_flags, assert_close

import starris_torch as st
from starris_torch.channel import scenarios
from starris_torch.channel.scenarios.case_numbers import CaseNumbers
from starris_torch.channel.stacking import arrays_by_case
from starris_torch.files import spool
from starris_torch.files.config import read_config
from starris_torch.tensors import chunks, generator

TINY = {"surface.elements": 4, "bs.antennas": 2}
KNOWN = TINY | {"link.known_channels": True}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(scenarios, "CHUNK_ENTRIES", 512)
    monkeypatch.setattr(spool, "chunks", lambda count, each: chunks(count, each, 100))


@pytest.mark.parametrize("draw", [torch.rand, torch.randn])
@pytest.mark.parametrize("count", [1, 1093, 2185, 7001])
def test_any_part_is_that_of_one_large_draw(draw, count):
    whole, parts = generator(3), generator(3)
    expected = draw(3, count, 5, dtype=torch.float64, generator=whole)
    numbers = CaseNumbers(draw, parts, count, 5, sets=3)
    for part in (slice(0, count), slice(count // 3, count // 2), slice(count - 1, count)):
        assert torch.equal(numbers[part], expected[:, part])
    assert torch.equal(whole.get_state(), parts.get_state())


@pytest.mark.parametrize("name", ["paper", "directional", "los"])
def test_blocks_join_to_the_cases_that_are_built_at_once(name, request):
    expected = arrays_by_case(st.sample(name, 37, TINY, seed=0))
    request.getfixturevalue("small_blocks")
    found = arrays_by_case(st.sample(name, 37, TINY, seed=0))
    assert found.keys() == expected.keys()
    for key, values in found.items():
        assert_close(values, expected[key], rtol=1e-12)


def test_known_channels_have_new_fading_in_each_block(small_blocks):
    fixed = KNOWN | {"users.positions_m": [[30, 20, 1.5]], "direct.spread_deg": 0}
    cases = scenarios.RandomCases(read_config("street", fixed), 40, (0, 1), generator(0))
    assert cases.block < 20
    assert len(cases[0:40].d[:, 0, 0].real.unique()) == 40
    assert torch.equal(cases[13:35].G, cases[0:40].G[13:35])


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(("name", "changes"), [("paper", TINY), ("los", TINY), ("street", KNOWN)])
def test_the_command_writes_what_save_statistics_would(
    starris, small_blocks, suffix, name, changes
):
    flags = ["--count=37", "--seed=0", *as_flags(changes)]
    run = starris("sample", name, f"--out=blocks.{suffix}", *flags)
    assert run.status == 0, run.err
    st.save_statistics(f"whole.{suffix}", st.sample(name, 37, changes, seed=0))
    read = np.load if suffix == "npz" else scipy.io.loadmat
    found, expected = (dict(read(f"{stem}.{suffix}")) for stem in ("blocks", "whole"))
    assert found.keys() == expected.keys()
    for key in found.keys() - {"__header__"}:
        assert np.array_equal(found[key], expected[key]), key
    assert len(st.load(f"blocks.{suffix}")) == 37


def test_a_file_that_could_not_be_read_again_is_refused_at_once(starris):
    status, _, err = starris("sample", "street", "--count=100000", "--out=many.npz")
    assert (status, "past the limit" in err) == (2, True)


def test_the_positions_follow_their_cases(tmp_path):
    cases = st.sample("street", 5, TINY, seed=0)
    positions = cases.user_positions_m
    # The direct link has the path loss 35.3 log10(d) of 38.901, and a constant.
    distance = (positions - torch.tensor([0, 0, 10.0])).norm(dim=-1)
    assert (10 * cases.gain_direct.log10() + 35.3 * distance.log10()).std() < 1e-9
    assert torch.equal(cases[3].user_positions_m, positions[3])
    assert torch.equal(st.stack([cases[4], cases[:2]]).user_positions_m, positions[[4, 0, 1]])
    assert torch.equal(st.sample("street", 5, KNOWN, seed=0).user_positions_m, positions)
    stronger = cases[1].replace(downlink_power_w=[1.0, 2.0])
    for copies in (stronger, st.draw_cases(cases[1], 2, seed=0), stronger[:2]):
        assert torch.equal(copies.user_positions_m, positions[[1, 1]])
    for name in ("cases.npz", "cases.mat"):
        for csi in (cases, cases[0], cases[:1], st.sample("street", 2, KNOWN, seed=0)):
            st.save_statistics(tmp_path / name, csi)
            assert torch.equal(st.load(tmp_path / name).user_positions_m, csi.user_positions_m)


def test_other_cases_have_no_positions(tmp_path):
    csi = st.load("street", TINY)
    assert st.load("paper").user_positions_m is None
    assert csi.replace(side="rrtt").user_positions_m is None
    st.save_statistics(tmp_path / "own.npz", csi)
    for unrelated in (np.zeros((4, 2)), np.full((4, 3), np.nan), np.array("hall")):
        np.savez(
            tmp_path / "x.npz", **{**np.load(tmp_path / "own.npz"), "user_positions_m": unrelated}
        )
        assert st.load(tmp_path / "x.npz").user_positions_m is None
    assert st.stack([csi, st.load(tmp_path / "x.npz")]).user_positions_m is None
