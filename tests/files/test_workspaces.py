"""Files that hold more than we read, and MATLAB's logical sparse matrices."""

import io
import struct

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from matlab_files import WRITERS, cells
from support import STRONG_PILOTS, assert_close, known_arrays, random_variables, with_notes

import starris_torch as st

KNOWN = known_arrays(0, cases=(20,))
SAMPLES = KNOWN | STRONG_PILOTS | {"pilot_length": 3}


def octave_text(path, variables):
    with open(path, "w") as file:
        for name, value in variables.items():
            file.write(f"# name: {name}\n")
            if isinstance(value, str):
                file.write(f"# type: string\n# elements: 1\n# length: {len(value)}\n{value}\n\n")
                continue
            array = np.atleast_2d(value)
            sizes = " ".join(map(str, array.shape))
            file.write(f"# type: complex matrix\n# ndims: {array.ndim}\n {sizes}\n")
            file.writelines(f" ({x.real},{x.imag})\n" for x in array.flatten("F"))


ALL_WRITERS = WRITERS | {"text": octave_text, "npz": lambda path, x: np.savez(path, **x)}


def loaded(tmp_path, variables, writer="v5"):
    path = tmp_path / ("workspace.npz" if writer == "npz" else "workspace.mat")
    ALL_WRITERS[writer](path, {name: x for name, x in variables.items() if x is not None})
    return with_notes(st.load, path)


@pytest.mark.parametrize("writer", ALL_WRITERS)
@pytest.mark.parametrize("content", [SAMPLES, KNOWN], ids=["samples", "known"])
def test_a_direct_link_under_another_name_gets_a_note(writer, content, tmp_path):
    d, others = KNOWN["d"], {"positions": np.ones((3, 3)), "carrier": 3.5e9, "title": "hall"}
    for value in (d, d.T, d[0]):
        csi, notes = loaded(tmp_path, content | others | {"d": None, "h_bu": value}, writer)
        assert "; h_bu has the shape of d" in notes
        assert not csi.gain_direct.any()
    assert loaded(tmp_path, content | others | {"d": None}, writer)[1] == ""
    csi, notes = loaded(tmp_path, content | {"Hd": d}, writer)
    assert notes == ""
    assert_close(csi.gain_direct.mean(), (abs(d) ** 2).mean())


@pytest.mark.parametrize("writer", WRITERS)
def test_also_in_a_struct_or_in_cells(writer, tmp_path):
    for value in ({"setup": {"Hd": KNOWN["d"]}}, {"Hd": cells(list(KNOWN["d"].swapaxes(0, 1)))}):
        assert "Hd has the shape of d" in loaded(tmp_path, SAMPLES | {"d": None} | value, writer)[1]


def test_as_a_keyword_it_is_refused():
    with pytest.raises(st.InputError, match="has no Hd; did you mean d"):
        st.statistics_from_samples(**SAMPLES, Hd=KNOWN["d"])


@pytest.mark.parametrize("writer", ["v5", "v7.3", "npz"])
@pytest.mark.parametrize("name", ["H", "Q", "D", "g"])
def test_an_unrelated_variable_never_stops_a_file(writer, name, tmp_path):
    for value in (np.eye(7), cells([np.eye(2), np.eye(5)]), "text"):
        csi, notes = loaded(tmp_path, SAMPLES | {"d": None, name: value}, writer)
        assert (csi.num_antennas, csi.num_elements) == (4, 6)
        assert notes == "" or (name == "D" and "was not taken as d" in notes)


def logical_sparse(name, matrix):
    """Return a variable as MATLAB writes it: the values are single bytes, tagged as doubles."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)

    sparse = scipy.sparse.csc_array(matrix)
    integers = [np.array(x, "<i4").tobytes() for x in (matrix.shape, sparse.indices, sparse.indptr)]
    parts = [(6, struct.pack("<II", 0x1205, sparse.nnz)), (5, integers[0]), (1, name.encode())]
    parts += [(5, integers[1]), (5, integers[2]), (9, b"\1" * sparse.nnz)]
    return element(14, b"".join(element(*part) for part in parts))


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (2, 2), (3, 1, 4)])
def test_a_logical_sparse_matrix_is_read_as_scipy_reads_it(sizes, tmp_path):
    matrix = scipy.linalg.block_diag(*(np.ones((size, size)) for size in sizes))
    head, path = io.BytesIO(), tmp_path / "workspace.mat"
    scipy.io.savemat(head, {k: x for k, x in random_variables(0).items() if k != "R_bs"})
    path.write_bytes(head.getvalue() + logical_sparse("R_bs", matrix))
    assert_close(scipy.io.loadmat(path)["R_bs"].toarray(), matrix)
    assert_close(st.load(path).R_bs, matrix, atol=1e-12)


@pytest.mark.parametrize("name", "dD")
def test_a_distance_is_no_direct_link(name, tmp_path):
    csi, notes = loaded(tmp_path, SAMPLES | {"d": None, name: np.full((3, 4), 50.0)})
    assert f"{name} is real, fixed and large" in notes
    assert not csi.gain_direct.any()


def test_a_direct_link_for_each_user_gets_a_note(tmp_path):
    each = {f"hd{user}": KNOWN["d"][:, user] for user in range(3)}
    assert "hd0, hd1, hd2 has the shape of d" in loaded(tmp_path, SAMPLES | each | {"d": None})[1]
