"""Draws the figures of the manual's theory pages: all of them, or those named as arguments."""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Rectangle

import starris_torch as st
from starris_torch.files.pictures import save_figure

FOLDER = Path(__file__).with_name("figures")
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.45"


def system() -> Figure:
    figure = Figure(figsize=(7.2, 3.7))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 14.4), ylim=(0, 7.4))
    axes.set_axis_off()

    def label(x, y, text, colour="black", size=11):
        axes.text(x, y, text, color=colour, size=size, ha="center", va="center")

    def link(start, end, colour, style="-", bend=0.0):
        look = {"arrowstyle": "-|>", "color": colour, "linestyle": style, "linewidth": 1.6}
        axes.annotate("", end, start, arrowprops=look | {"connectionstyle": f"arc3,rad={bend}"})

    axes.add_patch(Rectangle((0, 0), 9, 7.4, color="#EAF3F9"))
    axes.add_patch(Rectangle((9, 0), 5.4, 7.4, color="#FCF1E8"))
    label(1.7, 6.95, "reflect side $r$", size=12)
    label(12.6, 6.95, "transmit side $t$", size=12)

    axes.plot([1.0, 1.5, 2.0], [1.9, 3.9, 1.9], color="0.25")
    axes.add_patch(Rectangle((0.7, 3.9), 1.6, 0.25, color="0.25"))
    for x in (0.9, 1.3, 1.7, 2.1):
        axes.plot([x, x], [4.1, 4.6], color="0.25", marker="v", markevery=[1], markersize=7)
    label(1.5, 5.4, "base station\n$M$ antennas")

    for row in range(6):
        for column in range(4):
            corner = (8.36 + 0.33 * column, 3.7 + 0.4 * row - 0.1 * column)
            axes.add_patch(Rectangle(corner, 0.28, 0.34, color="#009E73", linewidth=0))
    label(9, 6.7, "STAR-RIS\n$N$ elements")

    for x, y, name in ((5.8, 2.4, "user $k$"), (12.6, 2.4, "user $i$")):
        phone = FancyBboxPatch((x - 0.13, y - 0.3), 0.26, 0.6, "round,pad=0.08", color="0.25")
        axes.add_patch(phone)
        label(x, y - 0.7, name)

    link((2.5, 4.4), (8.2, 5.1), "black")
    label(5.3, 5.15, r"$\mathbf{G}$", size=14)
    link((8.2, 4.4), (6.15, 2.75), BLUE)
    label(7.5, 3.25, r"$\mathbf{q}_k$", BLUE, 14)
    label(7.6, 4.5, r"$\mathbf{v}_r$", "#007A59", 14)
    link((9.8, 4.4), (12.25, 2.75), ORANGE)
    label(11.4, 3.85, r"$\mathbf{q}_i$", ORANGE, 14)
    label(10.25, 4.6, r"$\mathbf{v}_t$", "#007A59", 14)
    link((2.5, 3.9), (5.45, 2.6), BLUE, "--")
    label(4.3, 3.55, r"$\mathbf{d}_k$", BLUE, 14)
    link((2.4, 3.6), (12.25, 2.1), ORANGE, "--", 0.4)
    label(8.2, 1.25, r"$\mathbf{d}_i$", ORANGE, 14)
    for x, user, side, colour in ((2.4, "k", "r", BLUE), (12.1, "i", "t", ORANGE)):
        cascade = rf"\mathbf{{G}}\,\mathrm{{diag}}(\mathbf{{v}}_{side})\,\mathbf{{q}}_{user}"
        label(x, 0.45, rf"$\mathbf{{h}}_{user} = \mathbf{{d}}_{user} + {cascade}$", colour, 12)
    return figure


def rates() -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, elements = figure.subplots(), [16, 64, 144, 256, 576, 1024]
    curves = {
        "known channels, mmse": ("#009E73", "^", None),
        "ergodic rate, rzf": (BLUE, "o", st.ErgodicRate("rzf")),
        "bound, rzf": (ORANGE, "s", st.SampledRate("rzf")),
        "bound, maximum ratio": (GREY, "v", st.ExactRate()),
    }
    scenes = [st.load("street", {"surface.elements": count}) for count in elements]
    for label, (colour, marker, rate) in curves.items():
        cases = scenes if rate else [st.draw_cases(csi, 50, seed=0) for csi in scenes]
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
        "knows the lines of sight": BLUE,
        "takes them for fading": ORANGE,
        "random phases": GREY,
    }
    points = {label: [] for label in curves}
    for factor_db in factors_db:
        csi = st.load("street", {"bs_ris.rician_db": factor_db, "ris_user.rician_db": factor_db})
        designs = (
            st.solve(csi, sinr="exact"),
            st.solve(_as_rayleigh(csi), sinr="exact"),
            st.solve(csi, "random", sinr="exact"),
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
    ideal, chance = (st.solve(csi, method, sinr="exact").design for method in ("auto", "random"))
    for label, colour, design_for in (
        (
            "knows the phase noise",
            BLUE,
            lambda x: st.solve(csi, sinr=st.SampledRate("mr", 2048, x)).design,
        ),
        ("ignores it", ORANGE, lambda x: ideal),
        ("random phases", GREY, lambda x: chance),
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


FIGURES = {"system": system, "rates": rates, "rician": rician_factor, "phase-noise": phase_noise}

if __name__ == "__main__":
    for name in sys.argv[1:] or FIGURES:
        save_figure(FOLDER / f"{name}.png", FIGURES[name]())
