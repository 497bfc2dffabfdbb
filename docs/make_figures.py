"""Draws the manual's figures on the rates, on lines of sight and on phase noise."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import starris_torch as st
from starris_torch.files.pictures import save_figure

FOLDER = Path(__file__).with_name("figures")
KNOWING, IGNORING, RANDOM = "#0072B2", "#D55E00", "0.45"


def rates() -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, elements = figure.subplots(), [16, 64, 144, 256, 576, 1024]
    curves = {
        "known channels, mmse": ("#009E73", "^", None),
        "ergodic rate, rzf": (KNOWING, "o", st.ErgodicRate("rzf")),
        "bound, rzf": (IGNORING, "s", st.SampledRate("rzf")),
        "bound, maximum ratio": (RANDOM, "v", st.ExactRate()),
    }
    scenes = [st.load("street", {"surface.elements": count}) for count in elements]
    for label, (colour, marker, rate) in curves.items():
        cases = scenes if rate else [st.draw_cases(csi, 50) for csi in scenes]
        found = [st.solve(csi, sinr=rate, objective="sum", optimize_power=True) for csi in cases]
        sum_se = [float(solution.sum_se.mean()) for solution in found]
        axes.plot(elements, sum_se, color=colour, marker=marker, label=label)
    axes.set_xscale("log")
    axes.set_xticks(elements, map(str, elements))
    axes.minorticks_off()
    return _labelled(figure, "number of elements")


def rician_factor() -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, factors_db = figure.subplots(), range(-10, 21, 5)
    curves = {
        "knows the lines of sight": KNOWING,
        "takes them for fading": IGNORING,
        "random phases": RANDOM,
    }
    points = {label: [] for label in curves}
    for factor_db in factors_db:
        csi = st.load("street", {"bs_ris.rician_db": factor_db, "ris_user.rician_db": factor_db})
        designs = (
            st.solve(csi),
            st.solve(_as_rayleigh(csi), sinr="exact"),
            st.solve(csi, "random"),
        )
        for label, solution in zip(curves, designs, strict=True):
            design = solution.design
            points[label].append((st.sum_se(csi, design), st.simulate(csi, design, 4000).sum_se))
    for label, colour in curves.items():
        closed, simulated = torch.tensor(points[label]).T
        axes.plot(factors_db, closed, color=colour, label=label)
        axes.plot(factors_db, simulated, "o", color=colour, fillstyle="none")
    axes.plot([], [], "ko", fillstyle="none", label="simulated")
    return _labelled(figure, "Rician factor of both hops (dB)")


def _as_rayleigh(csi: st.StatisticalCSI) -> st.StatisticalCSI:
    """The same second moments at each array, with no fixed part."""
    bs_ris, users = csi.los_bs_ris, csi.los_ris_user[..., None]
    share, shares = (
        csi.rician_bs_ris / (1 + csi.rician_bs_ris),
        csi.rician_ris_user / (1 + csi.rician_ris_user),
    )
    return csi.replace(
        R_bs=csi.R_bs.lerp(bs_ris @ bs_ris.mH / csi.num_elements, share + 0j),
        R_ris=csi.R_ris.lerp(bs_ris.mH @ bs_ris / csi.num_antennas, share + 0j),
        R_ris_users=csi.R_ris_users.lerp(users @ users.mH, shares[:, None, None] + 0j),
        **dict.fromkeys(("los_bs_ris", "rician_bs_ris", "los_ris_user", "rician_ris_user")),
    )


def phase_noise() -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, deviations_deg = figure.subplots(), range(0, 91, 15)
    csi = st.load(
        "indoor", {"surface.elements": 256, "link.downlink_power_dbm": 34, "direct.blockage_db": 40}
    )
    ideal, chance = st.solve(csi).design, st.solve(csi, "random").design
    for label, colour, design_for in (
        (
            "knows the phase noise",
            KNOWING,
            lambda x: st.solve(csi, sinr=st.SampledRate("mr", 2048, x)).design,
        ),
        ("ignores it", IGNORING, lambda x: ideal),
        ("random phases", RANDOM, lambda x: chance),
    ):
        measured = [
            st.simulate(csi, design_for(x), 8000, phase_noise_deg=x)[:2] for x in deviations_deg
        ]
        axes.errorbar(
            deviations_deg,
            *torch.tensor(measured).T,
            color=colour,
            marker="o",
            markersize=4,
            label=label,
        )
    return _labelled(figure, "deviation of each phase (degrees)")


def _labelled(figure: Figure, x_label: str) -> Figure:
    (axes,) = figure.axes
    axes.set(xlabel=x_label, ylabel="sum SE (bit/s/Hz)", ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    save_figure(FOLDER / "rates.png", rates())
    save_figure(FOLDER / "rician.png", rician_factor())
    save_figure(FOLDER / "phase-noise.png", phase_noise())
