"""A controller's table in the order in which the controller counts."""

import csv

import numpy as np
import pytest
from support import assert_close, random_case, random_design, real_elements, with_notes

import starris_torch as st

# The elements of a 2×3 surface, by their number from the bottom left and row by row.
COUNTED = {
    ("bottom-left", "rows"): [0, 1, 2, 3, 4, 5],
    ("top-left", "rows"): [3, 4, 5, 0, 1, 2],
    ("bottom-right", "rows"): [2, 1, 0, 5, 4, 3],
    ("top-right", "rows"): [5, 4, 3, 2, 1, 0],
    ("bottom-left", "columns"): [0, 3, 1, 4, 2, 5],
    ("top-left", "columns"): [3, 0, 4, 1, 5, 2],
    ("bottom-right", "columns"): [2, 5, 1, 4, 0, 3],
    ("top-right", "columns"): [5, 2, 4, 1, 3, 0],
}


def lines_of(path):
    with open(path) as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("element", [None, "states"])
@pytest.mark.parametrize("numbering", ["rows", "columns"])
@pytest.mark.parametrize(("corner", "by"), COUNTED)
def test_the_order_is_chosen_and_the_table_reads_back(corner, by, numbering, element, tmp_path):
    csi = random_case(0).replace(surface_shape=(2, 3), element_order=numbering)
    design, path = random_design(0).with_element(real_elements().get(element)), tmp_path / "x.csv"
    st.export_design(path, design, (2, 3), numbering, count_from=corner, count_by=by)
    lines, places = lines_of(path), np.array(COUNTED[corner, by])
    elements = places if numbering == "rows" else places % 3 * 2 + places // 3
    assert [3 * int(x["row"]) + int(x["column"]) for x in lines[::2]] == places.tolist()
    assert_close([float(x["phase"]) for x in lines], design.phase[:, elements].T.flatten())
    if places.tolist() != sorted(places):
        assert [int(x["index"]) for x in lines] == np.repeat(range(6), 2).tolist()
    assert_close(with_notes(st.load_design, path, csi)[0].coefficients, design.coefficients)


def test_the_command_takes_the_order(starris):
    st.save_statistics("case.npz", random_case(0).replace(surface_shape=(2, 3)))
    st.save_design("design.npz", random_design(0))
    export = ("export", "case.npz", "design.npz", "--count-from=top-left", "--count-by=columns")
    assert starris(*export, "--out=x.csv").status == 0
    assert [x["row"] + x["column"] for x in lines_of("x.csv")[:6:2]] == ["10", "00", "11"]
    assert "do not apply to a picture" in starris(*export, "--out=x.png").err
    assert "did you mean top-left" in starris(*export, "--count-from=topleft", "--out=x.csv").err


def test_an_order_needs_the_surfaces_shape(tmp_path):
    with pytest.raises(st.InputError, match="need surface_shape"):
        st.export_design(tmp_path / "x.csv", random_design(0), count_by="columns")
