"""Statistics from rays, and the readers of ray tracers' results.

sionna_street.npz is a trace of examples/sionna_street.py by Sionna RT 2.2.0, and the same trace
converted by DeepMIMO 4.0.5.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scenes import LINK, rays, scene
from support import REFERENCE, assert_close, random_design

import starris_torch as st
from starris_torch.channel.matrices import FactoredCorrelation

TRACE = dict(np.load(REFERENCE / "sionna_street.npz"))
WAVELENGTH_M = 299_792_458 / 3.5e9


def from_rays(bs_ris, users, direct=None, **more):
    return st.statistics_from_rays(
        bs_positions=st.correlation.linear_array(4),
        surface_positions=st.correlation.planar_array(3, 3, 0.5),
        bs_ris=bs_ris,
        users=users,
        direct=direct,
        side="t" * len(users),
        pilot_length=4,
        coherence_length=200,
        **LINK | more,
    )


def test_a_mirror_sends_a_ray_on_at_its_own_angle():
    bs_ris = st.Rays([1e-4], [10], [0], [60], [20], [True])
    users = [st.Rays([1e-4j], [azimuth], [-20], line_of_sight=[True]) for azimuth in (120, 60)]
    mirror = st.Design([[1.0] * 9, [0.0] * 9], torch.zeros(2, 9))
    specular, backwards = st.draw_channels(from_rays(bs_ris, users), mirror, 1).channel[0].abs()
    assert_close(specular, [9e-8] * 4)
    assert backwards.max() < 4e-8


def test_the_closed_form_is_near_the_paths():
    csi = scene(0, rows=6)
    solution = st.solve(csi, "lbfgs", starts=1)
    assert_close(st.simulate(csi, solution.design, 4000).sum_se, solution.sum_se, rtol=0.07)


def test_a_scattered_path_keeps_its_modulus():
    csi = from_rays(st.Rays([1e-4], [10], [0], [60], [20]), [st.Rays([1e-4], [100], [0])])
    modulus = st.draw_channels(csi, random_design(0, 9), 50).channel.abs()
    assert_close(modulus, modulus.mean().expand_as(modulus))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_large_surfaces_build_no_full_matrix(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(FactoredCorrelation, "matrix", property(lambda _: pytest.fail("built")))
    csi = scene(1, rows=80, side="tr", antennas=4)
    solution = st.solve(csi, "lbfgs", starts=1, max_iterations=5)
    st.save_statistics(tmp_path / f"rays.{suffix}", csi)
    again = st.load(tmp_path / f"rays.{suffix}")
    assert_close(st.sum_se(again, solution.design), solution.sum_se)
    assert_close(*(st.simulate(case, solution.design, 50).sinr for case in (again, csi)))
    assert solution.sum_se > 2 * st.solve(csi, "random").sum_se


def test_padding_and_blocked_links_are_left_out():
    rng, design = np.random.default_rng(0), random_design(0, 9)
    bs_ris, user, direct = rays(rng, -70), rays(rng, -70), rays(rng, -130)
    padded = st.Rays(*(np.append(column, np.nan) for column in vars(user).values()))
    faint = replace(direct, amplitude=1e-20 * direct.amplitude)
    expected = st.user_se(from_rays(bs_ris, [user, user], [faint, direct]), design)
    for blocked in (None, st.Rays([], [], [])):
        assert_close(
            st.user_se(from_rays(bs_ris, [padded, user], [blocked, direct]), design), expected
        )


def test_the_aperture_counts_on_both_hops():
    bs_ris, user = st.Rays([1e-4], [10], [0], [30], [0], [True]), st.Rays([1e-4], [-90], [60])
    ratio = from_rays(bs_ris, [user], element_area_wavelengths2=0.25).gain_cascade / 1e-16
    assert_close(ratio, [(np.pi * 0.5) ** 2])


def test_feed_is_another_name_for_bs_ris():
    rng = np.random.default_rng(0)
    link, users = rays(rng, -70), [rays(rng, -70)]
    assert torch.equal(from_rays(..., users, feed=link).los_feed, from_rays(link, users).los_feed)
    for blocked in (from_rays(None, users), from_rays(..., users, feed=None)):
        assert not blocked.gain_cascade.any()
    for bs_ris, feed in ((link, link), (None, link), (link, None), (..., ...)):
        with pytest.raises(st.InputError, match="bs_ris and feed"):
            from_rays(bs_ris, users, feed=feed)
    with pytest.raises(st.InputError, match=r"^bs_ris: must be Rays"):
        from_rays(1, users)
    with pytest.raises(st.InputError, match=r"^feed: must be Rays"):
        from_rays(..., users, feed=1)
    with pytest.raises(st.InputError, match="rician_bs_ris comes from the rays"):
        from_rays(link, users, rician_bs_ris=1)


def sionna(rx, tx):
    return st.Rays.from_sionna(SimpleNamespace(**TRACE), rx, tx)


def deepmimo(rx, tx):
    prefix = ("bs_", "out_")[tx]
    tables = {k.removeprefix(prefix): v for k, v in TRACE.items() if k.startswith(prefix)}
    return st.Rays.from_deepmimo(SimpleNamespace(**tables), rx)


@pytest.mark.parametrize("read", [sionna, deepmimo])
def test_a_traced_line_of_sight_follows_the_geometry(read):
    bs_ris, offset = read(3, 0), TRACE["targets"][:, 3].astype(float) - TRACE["sources"][:, 0]
    distance = np.linalg.norm(offset)
    assert bs_ris.line_of_sight.tolist() == [True] + [False] * (len(bs_ris.amplitude) - 1)
    free_space = (
        WAVELENGTH_M / (4 * np.pi * distance) * np.exp(-2j * np.pi * distance / WAVELENGTH_M)
    )
    assert_close(abs(bs_ris.amplitude[0]), abs(free_space), rtol=1e-4)
    if read is sionna:
        assert_close(bs_ris.amplitude[0], free_space, rtol=1e-3)
    elevation = np.rad2deg(np.arcsin(offset[2] / distance))
    assert_close(
        [bs_ris.departure_elevation_deg[0], -bs_ris.arrival_elevation_deg[0]], elevation, 1e-4
    )
    assert_close(
        bs_ris.departure_azimuth_deg[0], np.rad2deg(np.arctan2(offset[1], offset[0])), 1e-4
    )


def test_both_tracers_give_one_se():
    scores = []
    for read in (sionna, deepmimo):
        links = [[read(k, tx) for k in range(3)] for tx in (1, 0)]
        csi = from_rays(read(3, 0), *links, element_area_wavelengths2=4.0)
        scores.append(st.solve(csi, "lbfgs", starts=1).sum_se)
    assert_close(*scores, rtol=0.01)


def test_a_link_with_no_path_is_blocked():
    lost = SimpleNamespace(**TRACE | {"valid": 0 * TRACE["valid"]})
    csi = from_rays(sionna(3, 0), [st.Rays.from_sionna(lost, 0, 1), sionna(1, 1)])
    assert (st.user_se(csi, random_design(0, 9)) > 0).tolist() == [False, True]


def test_amplitudes_in_decibels_get_a_note():
    with pytest.warns(st.InputWarning, match="gains in dB"):
        from_rays(sionna(3, 0), [st.Rays([-60, -70], [70, 100], [-10, -20])])
