"""Traces Sionna RT's built-in street, designs a surface for it, and draws the design.

It needs `pip install sionna-rt`.
"""

import sionna.rt as rt

import starris_torch as st

scene = rt.load_scene(rt.scene.simple_street_canyon)
scene.frequency = 3.5e9
scene.tx_array = scene.rx_array = rt.PlanarArray(
    num_rows=1, num_cols=1, pattern="iso", polarization="V"
)
surface_m = [-16.0, 8.0, 6.0]  # across the mouth of a side street, in the x-z plane
users_m = [[-22.0, 30.0, 1.5], [-20.0, 45.0, 1.5], [-24.0, -35.0, 1.5]]
# The surface is traced twice: as the transmitter 1, towards the users, and as the receiver 3.
scene.add([rt.Transmitter("bs", [40.0, -5.0, 10.0]), rt.Transmitter("out", surface_m)])
scene.add([rt.Receiver(f"rx{i}", place) for i, place in enumerate([*users_m, surface_m])])
paths = rt.PathSolver()(scene, max_depth=3)

csi = st.statistics_from_rays(
    bs_positions=st.correlation.linear_array(16),
    surface_positions=st.correlation.planar_array(24, 24, spacing_wavelengths=0.5),
    bs_ris=st.Rays.from_sionna(paths, rx=3, tx=0),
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
# A sum of so few paths is far from Gaussian, so the sampled rate is used, not the closed form.
solution = st.solve(csi, sinr="sampled")
no_surface = st.solve(csi, "none", sinr="sampled")
print(f"{solution.sum_se:.2f} bit/s/Hz with the surface, and {no_surface.sum_se:.2f} without")
st.export_design("street.png", solution.design, surface_shape=(24, 24))
