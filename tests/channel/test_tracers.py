"""The readers of Sionna RT's and DeepMIMO's results, on real traces.

`benchmarks/traced_street.py --save` wrote traced_street.npz, with Sionna RT 2.2.0 and DeepMIMO 4.
`solid` is the scene of examples/sionna_street.py, and in `hollow` paths pass through the buildings.
Each has its rays, DeepMIMO's conversion of them, and its channels traced element by element.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from support import REFERENCE, assert_close, random_design, with_notes
from traced_channels import delivered_se

import starris_torch as st

pytestmark = pytest.mark.filterwarnings("error")
STORED = dict(np.load(REFERENCE / "traced_street.npz"))
WAVELENGTH_M = 299_792_458 / 3.5e9
LINK = {"noise_power_w": 6e-13, "pilot_power_w": 0.2, "downlink_power_w": 1.0}
LINK |= {"pilot_length": 3, "coherence_length": 200}
FROM_SIONNA = {"frequency": 3_500_000_000, "raytracer_name": "Sionna Ray Tracing"}


def stored(scene, part):
    prefix = f"{scene}/{part}/"
    return {key.removeprefix(prefix): x for key, x in STORED.items() if key.startswith(prefix)}


def sionna(rx, tx, scene="solid", **changes):
    return st.Rays.from_sionna(SimpleNamespace(**stored(scene, "sionna") | changes), rx, tx)


def deepmimo(rx, tx, scene="solid", **changes):
    tables = stored(scene, f"deepmimo{tx}") | {"rt_params": FROM_SIONNA} | changes
    return st.Rays.from_deepmimo(SimpleNamespace(**tables), rx)


def statistics(read, scene="solid", rows=24, **changes):
    links = {
        "bs_ris": read(3, 0, scene),
        "users": [read(user, 1, scene) for user in range(3)],
        "direct": [read(user, 0, scene) for user in range(3)],
    }
    return st.statistics_from_rays(
        bs_positions=st.correlation.linear_array(4),
        surface_positions=st.correlation.planar_array(rows, rows, 0.5),
        element_area_wavelengths2=0.25,
        **links | LINK | changes,
    )


def offset_m(rx, tx):
    trace = stored("solid", "sionna")
    return trace["targets"][:, rx].astype(float) - trace["sources"][:, tx]


@pytest.mark.parametrize("read", [sionna, deepmimo])
def test_a_traced_line_of_sight_follows_the_geometry(read):
    rays, (x, y, z) = read(3, 0), offset_m(3, 0)
    distance = np.linalg.norm([x, y, z]) / WAVELENGTH_M
    assert rays.line_of_sight.tolist() == [True] + [False] * (len(rays.amplitude) - 1)
    assert_close(rays.amplitude[0], np.exp(-2j * np.pi * distance) / (4 * np.pi * distance), 1e-4)
    assert_close(rays.length_wavelengths[0], distance)
    assert_close(np.diff(rays.ends_wavelengths, axis=0)[0] * WAVELENGTH_M, [x, y, z])
    elevations = [rays.departure_elevation_deg[0], -rays.arrival_elevation_deg[0]]
    assert_close(elevations, np.degrees(np.arctan2(z, np.hypot(x, y))), 1e-4)
    assert_close(rays.departure_azimuth_deg[0], np.degrees(np.arctan2(y, x)), 1e-4)


@pytest.mark.parametrize("read", [sionna, deepmimo])
@pytest.mark.parametrize("user", range(3))
def test_a_straight_path_through_walls_keeps_its_phase(read, user):
    rays, traced = read(user, 0, "hollow"), stored("hollow", f"direct{user}")
    (by_antenna,) = traced["amplitude"][traced["is_straight"]]
    (amplitude,) = rays.amplitude[rays.line_of_sight]
    towards = offset_m(user, 0) / np.linalg.norm(offset_m(user, 0))
    response = np.exp(1j * np.pi * (np.arange(4) - 1.5) * towards[1])
    assert_close(amplitude * response, by_antenna, 0.02)


@pytest.mark.parametrize("scene", ["solid", "hollow"])
def test_the_prediction_is_what_channels_traced_element_by_element_deliver(scene):
    csi, converted = statistics(sionna, scene), statistics(deepmimo, scene)
    rate = st.ErgodicRate(draws=64)
    goal = {"objective": "proportional", "optimize_power": False}
    found = st.solve(csi, "lbfgs", sinr=rate, starts=1, max_iterations=20, **goal)
    names = ["bs_ris", *(f"{kind}{user}" for kind in ("user", "direct") for user in range(3))]
    links = {name: stored(scene, name) for name in names}
    delivered = delivered_se(links, found.design.coefficients.numpy(), LINK, 4000)
    assert csi.side == converted.side == ("t", "t", "r")
    assert_close(found.user_se, delivered, 0.02)
    assert delivered.sum() > 2 + delivered_se(links, np.zeros((2, 576)), LINK, 4000).sum()
    assert_close(*(st.ExactRate()(case, found.design) for case in (converted, csi)), 1e-3)


def test_other_tracers_keep_their_phases():
    phase = stored("solid", "deepmimo0")["phase"] + 40
    other = FROM_SIONNA | {"raytracer_name": "Remcom Wireless Insite"}
    for parameters in (other, None):
        rays = deepmimo(3, 0, phase=phase, rt_params=parameters)
        assert_close(np.angle(rays.amplitude[0], deg=True), 40, 1e-4)
    assert_close(
        deepmimo(3, 0, rt_params=other).length_wavelengths, sionna(3, 0).length_wavelengths
    )


def test_a_dataset_that_may_lack_the_carriers_phase_gets_a_note():
    assert "has the phase 0" in with_notes(deepmimo, 3, 0, rt_params=None)[1]


def test_delays_that_count_from_the_first_path():
    delay = stored("solid", "deepmimo0")["delay"]
    rays = deepmimo(3, 0, delay=delay - delay[3, 0])
    assert_close(rays.length_wavelengths, sionna(3, 0).length_wavelengths, 1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (lambda: {"users": [sionna(user, 0) for user in range(3)]}, "users[0] does not start"),
        (lambda: {"direct": [sionna(user, 0) for user in (0, 2, 1)]}, "direct[1] does not join"),
    ],
)
def test_links_that_do_not_meet_get_a_note(changes, words):
    assert words in with_notes(statistics, sionna, rows=3, **changes())[1]


def test_a_link_with_no_path_is_blocked():
    trace = stored("solid", "sionna")
    for lost in (sionna(0, 1, valid=0 * trace["valid"]), sionna(0, 1, a=trace["a"][..., :0])):
        csi = statistics(sionna, rows=3, users=[lost, sionna(1, 1)], direct=None)
        assert (st.ExactRate()(csi, random_design(0, 9)) > 0).tolist() == [False, True]
