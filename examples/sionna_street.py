"""From Sionna RT's built-in street to a design and a picture. Needs `pip install sionna-rt`."""

import sionna.rt as rt

import starris_torch as st

scene = rt.load_scene(rt.scene.simple_street_canyon)
scene.frequency = 3.5e9
scene.tx_array = scene.rx_array = rt.PlanarArray(
    num_rows=1, num_cols=1, pattern="iso", polarization="V"
)
surface_m = [-16.0, 8.0, 6.0]  # across the mouth of a side street, in the x-z plane
users_m = [[-22.0, 30.0, 1.5], [-20.0, 45.0, 1.5], [-24.0, -35.0, 1.5]]
scene.add([rt.Transmitter("bs", [40.0, -5.0, 10.0]), rt.Transmitter("out", surface_m)])
scene.add([rt.Receiver(f"rx{i}", place) for i, place in enumerate([*users_m, surface_m])])
paths = rt.PathSolver()(scene, max_depth=3)

csi = st.statistics_from_rays(
    bs_positions=st.correlation.linear_array(16),
    surface_positions=st.correlation.planar_array(24, 24, spacing_wavelengths=0.5),
    feed=st.Rays.from_sionna(paths, rx=3, tx=0),
    users=[st.Rays.from_sionna(paths, rx=k, tx=1) for k in range(3)],
    direct=[st.Rays.from_sionna(paths, rx=k, tx=0) for k in range(3)],
    side=["t" if y > surface_m[1] else "r" for _, y, _ in users_m],
    element_area_wavelengths2=0.25,
    noise_power_w=6e-13,
    pilot_power_w=0.2,
    downlink_power_w=1.0,
    pilot_length=3,
    coherence_length=200,
)
solution = st.solve(csi, sinr="sampled")  # on the paths themselves: so few are far from Gaussian
unaided = st.solve(csi, "none", sinr="sampled")
print(f"{solution.sum_se:.2f} bit/s/Hz with the surface, and {unaided.sum_se:.2f} without")
st.export_design("street.png", solution.design, surface_shape=(24, 24))
