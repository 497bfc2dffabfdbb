"""Statistics files: the layouts that are accepted, the errors, and the spellings of variables."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matlab_files import WRITERS, cells, struct_array
from support import (
    assert_close,
    random_batch,
    random_design,
    random_sight,
    random_variables,
)

import starris_torch as st
from starris_torch.files.migrate import OLD_VARIABLES

CLEAN = random_variables(0, ris_users=True, bs_users=True)
MATRICES = ("R_bs", "R_ris", "R_ris_users", "R_bs_users")
LAYOUTS = {
    "clean": CLEAN,
    "columns": CLEAN | {name: CLEAN[name][:, None] for name in ("gain_direct", "gain_cascade")},
    "doubles": CLEAN | {"pilot_length": 4.0, "coherence_length": np.array([[100.0]])},
    "single": CLEAN | {name: CLEAN[name].astype(np.complex64) for name in MATRICES},
    "sparse": CLEAN | {"R_ris": scipy.sparse.csc_array(CLEAN["R_ris"])},
    "users last": CLEAN | {name: np.moveaxis(CLEAN[name], 0, 2) for name in MATRICES[2:]},
    "users in cells": CLEAN | {"R_ris_users": cells(CLEAN["R_ris_users"])},
    "struct": {"stats": CLEAN, "notes": {"run": 3.0}},
    "side as a string": CLEAN | {"side": "TRT"},
    "side as cells": CLEAN | {"side": cells("tRt")},
    "extra variables": CLEAN | {"r_ris": 50.0, "comment": "hello", "H": np.full((2, 2), np.nan)},
    "names in another case": {name.upper(): value for name, value in CLEAN.items()},
    "rounding": CLEAN | {"R_bs": CLEAN["R_bs"] + 1e-9 * (np.tri(5) - 3 * np.eye(5))},
}


@pytest.mark.parametrize("version", WRITERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_files_as_people_save_them(version, layout, tmp_path):
    WRITERS[version](tmp_path / "case.mat", LAYOUTS[layout])
    csi, design = st.load(tmp_path / "case.mat"), random_design(0)
    assert_close(csi.R_ris, CLEAN["R_ris"], atol=1e-6)
    expected = st.user_sinr(st.StatisticalCSI(**CLEAN), design, "exact")
    assert_close(st.user_sinr(csi, design, "exact"), expected, rtol=1e-5)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("count", "side", "M", "N"),
    [(1, "trt", 5, 6), (3, "trt", 3, 3), (4, "r", 1, 2), (2, "tr", 2, 1), (1, "t", 1, 1)],
)
def test_written_files_read_back_whatever_sizes_tie(suffix, count, side, M, N, tmp_path):
    batch, path = (
        random_batch(count, side=side, M=M, N=N, ris_users=True, bs_users=True),
        tmp_path / f"x{suffix}",
    )
    for csi in (batch, batch[0]):
        st.save_statistics(path, csi)
        loaded = st.load(path)
        assert (loaded.batch_shape, loaded.side) == (csi.batch_shape, csi.side)
        design = st.solve(csi, "random", protocol="ts").design
        assert_close(st.user_sinr(loaded, design, "exact"), st.user_sinr(csi, design, "exact"))
        st.save_design(path, design)
        for reread in (st.load_design(path), st.load_design(path, csi)):
            assert reread.batch_shape == csi.batch_shape
            assert_close(reread.phase, design.phase)


def test_symmetry_settles_users_last_when_all_sizes_tie(tmp_path):
    variables = random_variables(0, N=3, ris_users=True)
    np.savez(
        tmp_path / "x.npz",
        **variables | {"R_ris_users": np.moveaxis(variables["R_ris_users"], 0, 2)},
    )
    assert_close(st.load(tmp_path / "x.npz").R_ris_users, variables["R_ris_users"], atol=1e-14)


def test_cases_may_be_on_the_last_axis(tmp_path):
    batch = random_batch(7, ris_users=True)
    moved = {
        "gain_direct": batch.gain_direct.T,
        "R_ris": batch.R_ris.permute(1, 2, 0),
        "R_ris_users": batch.R_ris_users.permute(2, 3, 1, 0),
    }
    np.savez(tmp_path / "x.npz", **CLEAN | {name: value.numpy() for name, value in moved.items()})
    for name in moved:
        assert_close(getattr(st.load(tmp_path / "x.npz"), name), getattr(batch, name), atol=1e-14)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R_ris": CLEAN["R_ris"] * np.nan}, "R_ris contains NaN"),
        ({"R_bs": np.tri(5)}, "R_bs is not Hermitian"),
        ({"R_bs": np.eye(5) - 0.5}, "R_bs is not positive semidefinite"),
        ({"R_bs": np.ones((5, 4))}, "R_bs has shape"),
        ({"R_ris_users": np.ones((3, 5, 5))}, "R_ris_users has shape"),
        ({"gain_direct": np.ones(4)}, "gain_direct has shape"),
        ({"gain_direct": np.ones((4, 3)), "pilot_power_w": np.ones(5)}, "numbers of cases differ"),
        ({"gain_cascade": -90 * np.ones(3)}, "gain_cascade is negative (decibels?)"),
        ({"gain_cascade": 1j * np.ones(3)}, "gain_cascade is complex"),
        ({"noise_power_w": -94}, "noise_power_w is not positive"),
        ({"side": [0, 1, 0]}, "side is numeric"),
        ({"side": "txt"}, "side contains 'x'"),
        ({"pilot_length": 2}, "fewer pilots"),
        ({"pilot_length": 4.5}, "pilot_length must be a whole number"),
        ({"coherence_length": 3}, "coherence_length must exceed"),
        ({"coherence_length": None}, "needs coherence_length"),
        ({"R_bs": None, "r_bs": np.eye(5), "R_BS": np.eye(5)}, "R_bs is repeated"),
        ({"R_bs": np.ones((1, 5))}, "R_bs has shape"),
        ({"format_version": 99}, "upgrade"),
    ],
)
def test_bad_statistics_exit_2_and_name_the_cause(starris, suffix, changes, message):
    variables = {name: value for name, value in (CLEAN | changes).items() if value is not None}
    np.savez("x.npz", **variables) if suffix == ".npz" else scipy.io.savemat("x.mat", variables)
    status, out, err = starris("solve", f"x{suffix}", "--json")
    assert (status, out) == (2, "")
    assert err.startswith(f"error: x{suffix}: ")
    assert message in err


@pytest.mark.parametrize("version", [*WRITERS, "npz"])
@pytest.mark.parametrize("kept", [0, 0.05, 0.5, 0.99])
def test_truncated_files(version, kept, tmp_path):
    path = tmp_path / ("x.npz" if version == "npz" else "x.mat")
    np.savez(path, **CLEAN) if version == "npz" else WRITERS[version](path, CLEAN)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(st.InputError, match="truncated"):
        st.load(path)


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.savez(tmp_path / "x.npz", **CLEAN | {"side": cells([Marker()])})
    with pytest.raises(st.InputError, match="side holds Python objects"):
        st.load(tmp_path / "x.npz")
    np.savez(tmp_path / "x.npz", **CLEAN, extra=cells([Marker()]))
    st.load(tmp_path / "x.npz")
    assert not (tmp_path / "unpickled").exists()


def test_a_huge_sparse_matrix_is_refused_before_it_is_filled(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", CLEAN | {"R_ris": scipy.sparse.eye_array(100_000).tocsc()})
    with pytest.raises(st.InputError, match=r"R_ris.*past the limit"):
        st.load(tmp_path / "x.mat")


def test_two_structs_are_ambiguous(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"first": CLEAN, "second": CLEAN})
    with pytest.raises(st.InputError, match="first and second"):
        st.load(tmp_path / "x.mat")


def test_a_file_takes_link_changes_and_refuses_geometry(tmp_path):
    np.savez(tmp_path / "x.npz", **CLEAN)
    csi = st.load(tmp_path / "x.npz", {"link.snr_db": 100, "link.direct": False})
    assert_close([csi.downlink_power_w, csi.gain_direct.sum()], [1e-3, 0])
    with pytest.raises(st.InputError, match=r"bs\.antennas does not apply"):
        st.load(tmp_path / "x.npz", {"bs.antennas": 4})


def with_old_names(variables):
    old_name = {new: old for old, new in OLD_VARIABLES.items()}
    return {old_name.get(name, name): value for name, value in variables.items()}


def scores(csi):
    return st.user_se(csi, random_design(0), "exact")


@pytest.mark.parametrize("version", [*WRITERS, "npz"])
def test_old_names_are_read_and_the_new_ones_are_written(version, tmp_path):
    case = random_sight(0) | {"side": "trt"}
    path = tmp_path / ("x.npz" if version == "npz" else "x.mat")
    stored = with_old_names(case)
    np.savez(path, **stored) if version == "npz" else WRITERS[version](path, stored)
    assert_close(scores(st.load(path)), scores(st.StatisticalCSI(**case)))
    st.save_statistics(tmp_path / "written.npz", st.load(path))
    with np.load(tmp_path / "written.npz") as written:
        assert set(written) & {*OLD_VARIABLES, *OLD_VARIABLES.values()} == {*OLD_VARIABLES.values()}


def test_old_names_in_a_struct_array(tmp_path):
    # Three cases of one κ each must not be taken for the κ of each of the three users.
    cases = [
        random_sight(0) | {"side": "trt", "rician_ris_user": kappa} for kappa in (1.0, 2.0, 5.0)
    ]
    scipy.io.savemat(tmp_path / "x.mat", {"S": struct_array([with_old_names(x) for x in cases])})
    for found, case in zip(scores(st.load(tmp_path / "x.mat")), cases, strict=True):
        assert_close(found, scores(st.StatisticalCSI(**case)))


def test_a_variable_under_both_its_names_is_refused(tmp_path):
    np.savez(tmp_path / "x.npz", **random_sight(0), rician_feed=99.0)
    with pytest.raises(st.InputError, match="rician_feed and rician_bs_ris name one variable"):
        st.load(tmp_path / "x.npz")
