"""The faces of the surface, and the area of its elements, for rays and for paths.

The surface lies in the x-z plane, and negative azimuths are its front.
"""

import numpy as np
import pytest
import torch
from support import STRONG_PILOTS, assert_close, random_design, with_notes

import starris_torch as st

pytestmark = pytest.mark.filterwarnings("error")
GRID = st.correlation.planar_array(4, 4, 0.5).numpy() - [0.75, 0, 0.75]
LINK = STRONG_PILOTS | {"pilot_length": 1, "bs_positions": [[0, 0, 0]], "surface_positions": GRID}
DESIGN = random_design(0, 16)


def from_rays(bs_ris, user, **more):
    """Each link is a list of (amplitude, azimuth at the surface), and the first is in sight."""
    (a, arrival), (b, departure) = zip(*bs_ris, strict=True), zip(*user, strict=True)
    return st.statistics_from_rays(
        bs_ris=st.Rays(a, 30, 0, arrival, 0, np.arange(len(a)) == 0),
        users=[st.Rays(b, departure, 0, line_of_sight=np.arange(len(b)) == 0)],
        **LINK | more,
    )


def from_paths(bs_ris, user, **more):
    (a, arrival), (b, departure) = np.transpose(bs_ris), np.transpose(user)
    return st.statistics_from_paths(
        bs_ris_at_bs=st.Paths(a**2, 30),
        bs_ris_at_surface=st.Paths(a**2, arrival),
        users_at_surface=[st.Paths(b**2, departure)],
        **LINK | more,
    )


def power(bs_ris, user, side):
    """E|h|² if all these pairs of paths meet the coefficients of one side."""
    v = DESIGN.coefficients["tr".index(side)].numpy()
    return sum(
        abs(a * b * np.exp(2j * np.pi * GRID[:, 0] * np.cos(np.radians([i, o])).sum()) @ v) ** 2
        for a, i in bs_ris
        for b, o in user
    )


def modelled_power(csi):
    """E|h|² from the attributes of one antenna's and one user's statistics."""

    def second_moment(los, kappa, R):
        share = 0 if kappa is None else float(1 - 1 / (1 + kappa))
        mean = np.zeros(16) if los is None else los[0].numpy()
        return share * np.outer(mean, mean.conj()) + (1 - share) * R

    G = second_moment(csi.los_bs_ris, csi.rician_bs_ris, csi.R_ris.numpy().T)
    q = second_moment(csi.los_ris_user, csi.rician_ris_user, csi.R_ris_users[0].numpy())
    v = DESIGN.coefficients["tr".index(csi.side[0])].numpy()
    return float(csi.gain_cascade) * (v @ (G * q) @ v.conj()).real


FRONT, BEHIND = [(1e-4, -120), (5e-5, -70)], [(1e-4, 100), (3e-5, 40)]
USER = [(1e-4, -60), (6e-5, -100)]


@pytest.mark.parametrize("build", [from_rays, from_paths])
@pytest.mark.parametrize(("user", "side"), [(USER, "r"), (BEHIND, "t")])
def test_paths_on_their_own_faces_all_count(build, user, side):
    assert_close(modelled_power(build(FRONT, user, side=side)), power(FRONT, user, side))


@pytest.mark.parametrize("build", [from_rays, from_paths])
@pytest.mark.parametrize(
    ("bs_ris", "user", "words"),
    [
        (FRONT, [*USER, (1e-3, 100)], "99% for user 0"),
        ([*FRONT, (1e-3, 80)], USER, "99% for the base station"),
        ([*FRONT, (1e-4, 80)], [*USER, (5e-5, 20)], "44% for the base station, 16% for user 0"),
        ([*FRONT, (1e-5, 80)], USER, None),
    ],
)
def test_paths_on_the_wrong_face_are_left_out(build, bs_ris, user, words):
    csi, notes = with_notes(build, bs_ris, user, side="r")
    assert_close(modelled_power(csi), power(FRONT, USER, "r"))
    assert words in notes if words else not notes


def test_a_weak_path_gets_a_note_if_it_is_much_of_the_scattering():
    assert "1% for user 0" in with_notes(from_rays, FRONT, [USER[0], (1e-5, 80)])[1]
    assert with_notes(from_rays, FRONT, [USER[0], (3e-6, 80)])[1] == ""


@pytest.mark.parametrize("build", [from_rays, from_paths])
@pytest.mark.parametrize(("user", "side"), [(USER, "t"), (BEHIND, "r")])
def test_a_side_that_contradicts_the_paths_mirrors_the_user(build, user, side):
    csi, notes = with_notes(build, FRONT, user, side=side)
    assert "side contradicts the paths of user 0" in notes
    assert_close(modelled_power(csi), power(FRONT, [(b, -azimuth) for b, azimuth in user], side))


def test_the_rays_give_the_sides():
    assert [
        from_rays(bs_ris, user).side for bs_ris in (FRONT, BEHIND) for user in (USER, BEHIND)
    ] == [
        ("r",),
        ("t",),
        ("t",),
        ("r",),
    ]


def test_a_line_of_elements_has_no_faces():
    line = {"surface_positions": GRID[:4] - GRID[:4].mean(0)}
    assert_close(from_rays(FRONT, USER + BEHIND, side="t", **line).gain_cascade, 1.25e-8 * 2.45e-8)
    with pytest.raises(st.InputError, match="side is needed"):
        from_rays(FRONT, USER, **line)
    with pytest.raises(st.InputError, match="span a plane"):
        from_rays(FRONT, USER, side="r", element_area_wavelengths2=0.25, **line)


def test_rounded_positions_are_still_flat():
    cos, sin = np.cos(0.1), np.sin(0.1)
    turned = (GRID @ [[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]).round(2)
    _, notes = with_notes(from_rays, FRONT, USER + BEHIND, side="r", surface_positions=turned)
    assert "44% for user 0" in notes


def test_the_base_station_loses_the_paths_that_the_surface_does():
    antennas = st.correlation.linear_array(3)
    csi, _ = with_notes(
        st.statistics_from_paths,
        bs_ris_at_bs=st.Paths([1e-8, 3e-8, 2e-8], [10, 50, -40]),
        bs_ris_at_surface=st.Paths([3e-8, 2e-8, 1e-8], [-90, 70, -150]),
        users_at_surface=[st.Paths([1e-8], [-90])],
        side="r",
        element_area_wavelengths2=0.25,
        **LINK | {"bs_positions": antennas},
    )
    responses = np.exp(1j * np.pi * np.outer(range(3), np.sin(np.radians([10, 50]))))
    assert_close(csi.R_bs, responses * [0.5, 3] @ responses.conj().T / 3.5)
    assert_close(csi.gain_cascade, [np.pi**2 * 3.5e-16])


@pytest.mark.parametrize("build", [from_rays, from_paths])
@pytest.mark.parametrize(
    ("area", "pitch", "words"),
    [
        (0.25, 1, None),
        (0.08, 1, None),
        (0.25, 4, None),
        (0.375, [1, 1, 1.5], None),
        (0.4, [1, 1, 1.5], "only 0.375"),
        (1.0, 1, "only 0.25"),
        (0.00183, 1, "check the unit"),
    ],
)
def test_an_elements_area(build, area, pitch, words):
    keywords = {"element_area_wavelengths2": area, "surface_positions": GRID * pitch, "side": "r"}
    csi, notes = with_notes(build, [(1e-5, -100)], [(1e-5, -70)], **keywords)
    hops = 4 * np.pi * area * np.cos(np.radians([10, 20]))
    assert_close(csi.gain_cascade, [1e-20 * hops.prod()])
    assert words in notes if words else not notes


def test_a_configs_element_area_must_fit_too():
    small = {"surface.elements": 16, "link.carrier_ghz": 3.5}
    assert (
        "only 0.25" in with_notes(st.load, "street", small | {"surface.element_area_m2": 0.25})[1]
    )
    assert with_notes(st.load, "street", small | {"surface.element_area_m2": 0.0018})[1] == ""


def test_a_pattern_in_the_trace_is_not_counted_twice_in_silence():
    def build(gain):
        user = st.Rays([gain**0.5 / (4 * np.pi * 500)], -70, 0, None, None, True, 500)
        bs_ris = st.Rays([1e-3], 0, 0, -100, 0, True, 900)
        return st.statistics_from_rays(
            bs_ris=bs_ris, users=[user], element_area_wavelengths2=0.25, **LINK
        )

    assert "4.8 dB above free space" in with_notes(build, 3.0)[1]
    assert with_notes(build, 1.0)[1] == ""


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(("area", "gain_db"), [(0.25, 4.97), (None, 0)])
def test_the_budget_shows_the_element_gain(starris, area, gain_db, suffix):
    csi = from_rays(FRONT, USER, element_area_wavelengths2=area).replace(downlink_power_w=1e3)
    st.save_statistics(path := f"rays.{suffix}", csi)
    assert_close(starris("budget", path, "--json").json["element_gain_db"], gain_db, atol=0.01)
    assert (
        f"element gain assumed is {gain_db:.2g}".removesuffix(".0") in starris("budget", path).out
    )


def test_the_budget_of_a_config_shows_it_too(starris):
    small = ("--set=surface.elements=4", "--json")
    assert_close(starris("budget", "street", *small).json["element_gain_db"], 4.97, atol=0.01)
    assert starris("budget", "paper", *small).json["element_gain_db"] is None


def test_a_faint_path_does_not_make_a_wrong_side_right():
    csi, notes = with_notes(from_paths, [*FRONT, (1e-6, 80)], [*BEHIND, (1e-6, -70)], side="r")
    assert "side contradicts" in notes
    assert_close(modelled_power(csi), power(FRONT, BEHIND, "r"))


def test_the_elements_gain_has_the_gradient_of_the_surfaces_turn():
    angle = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    x, _, z = torch.as_tensor(GRID).T
    turned = {"surface_positions": torch.stack((x * angle.cos(), x * angle.sin(), z), -1)}
    csi = from_rays([(1e-5, -100)], [(1e-5, -70)], element_area_wavelengths2=0.25, **turned)
    (slope,) = torch.autograd.grad(csi.gain_cascade.log().sum(), angle)
    assert_close(slope, np.tan(np.radians([-10, 20]) - 0.3).sum())
