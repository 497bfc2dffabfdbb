"""Computes the paper's four figures, and two of our own: `approximation` and `pilots`.

Each function gives one figure. A curve is a label and a dict of settings (see experiment.py), and
`at` holds the settings of one point on the x axis. Most panels come twice: for the paper's
approximate closed form, `paper`, and for the one that drops no term, `exact`. ES is energy
splitting, and MS is mode switching. The method `split` is two conventional surfaces side by side.
"""

import math
from collections.abc import Collection

from starris_torch.channel.scenarios.paper import element_area_m2
from starris_torch.errors import InputError
from starris_torch.experiments.compare import ProgressBarFactory
from starris_torch.experiments.experiment import Experiment, Settings
from starris_torch.experiments.figure import SIMULATED_SUFFIX, FigureData
from starris_torch.experiments.on_off import on_off_rate
from starris_torch.rate.channels import draw_channels, nmse
from starris_torch.rate.objective import SumSE
from starris_torch.scoring import sum_se
from starris_torch.solvers import global_search
from starris_torch.solvers.local_search import from_each_start
from starris_torch.solvers.pgam import PAPER_TOLERANCE, GradientAscent
from starris_torch.solvers.problem import PreparedProblem
from starris_torch.solvers.starts import random_starts
from starris_torch.surface.protocols import EnergySplitting

STARTS_PANEL = "PGAM from each start"
VARIABLES_PANEL = "mean of many starts, by choice of variables"
SEPARATE, JOINT = "separate amplitude and phase", "one complex variable"
_MANY_STARTS = 40
_PAPER, _EXACT = {"design.sinr": "paper"}, {"design.sinr": "exact"}
_FORMS = {"paper": _PAPER, "exact": _EXACT}
_MS, _NO_SURFACE = {"design.protocol": "ms"}, {"method": "none"}


def convergence(experiment: Experiment, progress_bar: ProgressBarFactory) -> FigureData:
    """Return the sum SE after each iteration of projected gradient ascent (PGAM).

    One panel shows each start. The other compares the paper's variables with complex ones.
    """
    config, problem = experiment.paper_config, experiment.problem({})
    if (problem.objective, problem.space) != (SumSE(), EnergySplitting()):
        raise InputError("the figure convergence shows Algorithm 1; of design.*, only sinr applies")
    prepared, data = PreparedProblem(problem), FigureData("iteration", columns=2)
    count = config.sweep.starts
    starts = random_starts(prepared, max(count, _MANY_STARTS), config.seed, vary_split=False)
    advance = progress_bar("convergence", 2)
    for name, separate in ((SEPARATE, True), (JOINT, False)):
        ascent = GradientAscent(tolerance=PAPER_TOLERANCE, separate=separate, is_absolute=True)
        results = from_each_start(prepared, starts, ascent)
        if separate:
            for index in range(count):
                history = results.history[index, : int(results.iterations[index]) + 1]
                for iteration, value in enumerate(history):
                    data.add(STARTS_PANEL, f"start {index + 1}", iteration, value)
        for iteration, value in enumerate(results.history.mean(0)):
            data.add(VARIABLES_PANEL, name, iteration, value)
        advance(1)
    label = "best found" if global_search.unsupported_reason(problem) else "global optimum"
    best = experiment.sum_se({"design.sinr": problem.rate.name})
    for panel in (STARTS_PANEL, VARIABLES_PANEL):
        for end in (0, max(point.x for point in data.points if point.panel == panel)):
            data.add(panel, label, end, best)
    return data


def elements(experiment: Experiment, progress_bar: ProgressBarFactory) -> FigureData:
    """Return the sum SE against the number of elements, for each kind of surface and spacing."""
    config, data = experiment.paper_config, FigureData("elements N", columns=2)
    es, blocked = _es_label(config.surface.spacing_wavelengths), "ES, direct links blocked"
    fixed_area = {"surface.element_area_m2": element_area_m2(config)}
    advance = progress_bar("elements", len(config.sweep.elements_per_row))
    for per_row in config.sweep.elements_per_row:
        count, at = per_row**2, _square(per_row)
        surfaces: dict[str, Settings] = {
            es: {},
            "MS": _MS,
            "conventional": {"method": "split", "elements": count // 2},
            "reflect-only": {"method": "reflect"},
            blocked: {"link.direct": False},
        }
        _add_points(data, experiment, "surfaces", count, at, surfaces, (es, "MS", blocked))
        for title, area in (("area follows spacing", {}), ("area fixed", fixed_area)):
            _add_points(data, experiment, title, count, at, {es: {}} | _spacings(experiment, area))
        advance(1)
    return data


def antennas(experiment: Experiment, progress_bar: ProgressBarFactory) -> FigureData:
    """Return the sum SE against the number of antennas.

    Further panels show the baseline of on_off.py, which knows each block's channels from pilots.
    """
    config, data = experiment.paper_config, FigureData("antennas M", columns=2)
    sweep, on_off = config.sweep, FigureData(data.x_label, data.columns)
    advance = progress_bar("antennas", len(sweep.elements_per_row) * len(sweep.antennas))
    for per_row in sweep.elements_per_row:
        count = per_row**2
        curves: dict[str, Settings] = {
            _es_label(config.surface.spacing_wavelengths): {},
            "MS": _MS,
            **_spacings(experiment, {}),
            "uncorrelated": {"surface.correlation": "uncorrelated"},
            "random phases": {"method": "random"},
            "reflect-only, N/2": {"method": "reflect", "elements": count // 2},
        }
        for size in sweep.antennas:
            at = _square(per_row) | {"bs.antennas": size}
            _add_points(data, experiment, f"N = {count}", size, at, curves)
            rate = on_off_rate(experiment.statistics(at).to("cpu"), sweep.blocks, config.seed)
            panel = f"N = {count}, ON/OFF (mean rate) and ES (bound)"
            for name, form in _FORMS.items():
                on_off.add(panel, f"ES, {name}", size, experiment.sum_se(at | form))
            on_off.add(panel, "ON/OFF, pilots free", size, rate.uncharged, rate.uncharged_error)
            on_off.add(panel, "ON/OFF, pilots charged", size, rate.charged, rate.charged_error)
            advance(1)
    data.points += on_off.points
    return data


def snr(experiment: Experiment, progress_bar: ProgressBarFactory) -> FigureData:
    """Return the sum SE against the SNR, for each kind of surface."""
    sweep, data = experiment.paper_config.sweep, FigureData("SNR ρ/σ² (dB)", columns=2)
    advance = progress_bar("snr", len(sweep.elements_per_row) * len(sweep.snr_db))
    for per_row in sweep.elements_per_row:
        curves: dict[str, Settings] = {
            "ES": {},
            "MS": _MS,
            "conventional": {"method": "split", "elements": per_row**2 // 2},
            "random MS": _MS | {"method": "random"},
        }
        for snr_db in sweep.snr_db:
            at = _square(per_row) | {"link.snr_db": snr_db}
            _add_points(data, experiment, f"N = {per_row**2}", snr_db, at, curves, ("ES", "MS"))
            advance(1)
    return data


def approximation(experiment: Experiment, progress_bar: ProgressBarFactory) -> FigureData:
    """Return the two closed forms and a simulation against the SNR, all for the same designs.

    The paper form has K times too much noise. It is therefore also shown at K times the power,
    where it differs from the exact form only in the interference.
    """
    config, data = experiment.paper_config, FigureData("SNR ρ/σ² (dB)", columns=2)
    users = config.users.transmit + config.users.reflect
    advance = progress_bar("approximation", len(config.sweep.snr_db))
    for snr_db in config.sweep.snr_db:
        at: Settings = {"link.snr_db": snr_db}
        csi = experiment.statistics(at)
        stronger = experiment.statistics({"link.snr_db": snr_db + 10 * math.log10(users)})
        for name, form in _FORMS.items():
            panel, design = f"designed for {name}", experiment.design(at | form)
            data.add(panel, "exact", snr_db, sum_se(csi, design, "exact"))
            data.add(panel, "exact" + SIMULATED_SUFFIX, snr_db, *experiment.simulated(at | form))
            data.add(panel, "paper", snr_db, sum_se(csi, design, "paper"))
            data.add(panel, "paper at K times the power", snr_db, sum_se(stronger, design, "paper"))
            without = experiment.sum_se(at | _EXACT | _NO_SURFACE)
            data.add(panel, "no surface, exact", snr_db, without)
            learned = experiment.network_design(at)
            if learned is not None and learned.made_for == name:
                data.add(panel, "network, exact", snr_db, sum_se(csi, learned, "exact"))
        advance(1)
    return data


def pilots(experiment: Experiment, progress_bar: ProgressBarFactory) -> FigureData:
    """Return the error of the channel estimates, and the sum SE, against the pilot power."""
    config, nmse_panel, rate_panel = experiment.paper_config, "estimation error", "rate"
    data = FigureData("pilot power (dBm)", 2, log_panels={nmse_panel})
    data.y_labels[nmse_panel] = "NMSE, mean of the users"
    advance = progress_bar("pilots", len(config.sweep.pilot_power_dbm))
    for power_dbm in config.sweep.pilot_power_dbm:
        at: Settings = {"link.pilot_power_dbm": power_dbm}
        csi, best = experiment.statistics(at), experiment.design(at | _EXACT)
        absent = experiment.design(at | _EXACT | _NO_SURFACE)
        for name, design in (("exact", best), ("no surface, exact", absent)):
            data.add(nmse_panel, name, power_dbm, nmse(csi, design).mean())
            data.add(rate_panel, name, power_dbm, sum_se(csi, design, "exact"))
        # All these draws are in memory at once, so their number is limited.
        channel, estimate = draw_channels(csi, best, min(config.sweep.draws, 2000), config.seed)
        error, power = (x.abs().square().sum((0, 2)) for x in (channel - estimate, channel))
        data.add(nmse_panel, "exact" + SIMULATED_SUFFIX, power_dbm, (error / power).mean())
        data.add(
            rate_panel, "exact" + SIMULATED_SUFFIX, power_dbm, *experiment.simulated(at | _EXACT)
        )
        data.add(nmse_panel, "paper", power_dbm, nmse(csi, experiment.design(at | _PAPER)).mean())
        data.add(rate_panel, "paper", power_dbm, experiment.sum_se(at | _PAPER))
        if (learned := experiment.network_design(at)) is not None:
            data.add(rate_panel, "network, exact", power_dbm, sum_se(csi, learned, "exact"))
        advance(1)
    return data


def _square(per_row: int) -> Settings:
    return {"surface.rows": per_row, "surface.columns": per_row}


def _es_label(spacing: float) -> str:
    return f"ES, {spacing:g} λ"


def _spacings(experiment: Experiment, extra: Settings) -> dict[str, Settings]:
    """Return a curve for each of the config's further element spacings."""
    return {
        _es_label(spacing): {"surface.spacing_wavelengths": spacing} | extra
        for spacing in experiment.paper_config.sweep.spacings_wavelengths
    }


def _add_points(
    data: FigureData,
    experiment: Experiment,
    title: str,
    x: float,
    at: Settings,
    curves: dict[str, Settings],
    simulated: Collection[str] = (),
) -> None:
    """Add one point to each curve, in one panel for each closed form, designed for that form.

    The curves named in `simulated` also get a Monte Carlo point in the exact form's panel. A
    network gives one design, which is scored under each form.
    """
    for name, form in _FORMS.items():
        panel = f"{title}, {name}"
        for label, curve in curves.items():
            data.add(panel, label, x, experiment.sum_se(at | curve | form))
            if label in simulated and form is _EXACT:
                data.add(
                    panel, label + SIMULATED_SUFFIX, x, *experiment.simulated(at | curve | form)
                )
        if (learned := experiment.network_design(at)) is not None:
            data.add(panel, "network", x, sum_se(experiment.statistics(at), learned, name))
