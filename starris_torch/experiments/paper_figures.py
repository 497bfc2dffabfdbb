"""The figures that sweep one parameter. Those of the paper are drawn under both forms."""

import math

from starris_torch.channel.scenarios.paper import element_area_m2
from starris_torch.experiments.bench import Bench, Changes, Curve
from starris_torch.experiments.compare import Tracker
from starris_torch.experiments.on_off import on_off_rate
from starris_torch.experiments.sheet import SIMULATED, Sheet
from starris_torch.rate.channels import draw_channels, nmse
from starris_torch.rate.choice import CLOSED_FORMS
from starris_torch.rate.loss import sum_se

_ES, _MS = Curve("ES", {}, {}, simulated=True), Curve("MS", {}, {"protocol": "ms"}, simulated=True)


def _conventional(elements: int) -> Curve:
    return Curve(
        "conventional", {}, {"method": "split", "protocol": "ms", "elements": elements // 2}
    )


def _square(per_row: int) -> Changes:
    return {"surface.rows": per_row, "surface.columns": per_row}


def _at_own_spacing(bench: Bench) -> Curve:
    return _ES._replace(name=f"ES, {bench.figure_config.surface.spacing_wavelengths:g} λ")


def _spacings(bench: Bench, more: Changes | None = None) -> list[Curve]:
    return [
        Curve(f"ES, {spacing:g} λ", {"surface.spacing_wavelengths": spacing} | (more or {}), {})
        for spacing in bench.figure_config.sweep.spacings_wavelengths
    ]


def _measure(
    sheet: Sheet,
    bench: Bench,
    title: str,
    x: float,
    at: Changes,
    curves: list[Curve],
    markers: bool = True,
) -> None:
    """One point of each curve in the panel of each form, designed for that form."""
    for form in CLOSED_FORMS:
        panel = f"{title}, {form}"
        for curve in curves:
            sheet.measure(bench, panel, x, at, curve, form)
            if curve.simulated and markers and form == "exact":
                design = bench.design(at | curve.changes, form, **curve.options)
                sheet.add(
                    panel, curve.name + SIMULATED, x, *bench.simulated(at | curve.changes, design)
                )
        if (learned := bench.network_design(at)) is not None:
            sheet.add(panel, "network", x, sum_se(bench.case(at), learned, form))


def elements(bench: Bench, track: Tracker) -> Sheet:
    config, sheet = bench.figure_config, Sheet("elements N", columns=2)
    fixed_area = {"surface.element_area_m2": element_area_m2(config)}
    advance = track("elements", len(config.sweep.elements_per_row))
    for per_row in config.sweep.elements_per_row:
        count, at = per_row**2, _square(per_row)
        surfaces = [
            _at_own_spacing(bench),
            _MS,
            _conventional(count),
            Curve("reflect-only", {}, {"method": "reflect", "protocol": "ms"}),
            Curve("ES, direct links blocked", {"link.direct": False}, {}, simulated=True),
        ]
        _measure(sheet, bench, "surfaces", count, at, surfaces)
        for title, more in (("area follows spacing", {}), ("area fixed", fixed_area)):
            _measure(
                sheet,
                bench,
                title,
                count,
                at,
                [_at_own_spacing(bench), *_spacings(bench, more=more)],
                markers=False,
            )
        advance(1)
    return sheet


def antennas(bench: Bench, track: Tracker) -> Sheet:
    config, sheet = bench.figure_config, Sheet("antennas M", columns=2)
    sweep, on_off = config.sweep, Sheet(sheet.x_label, sheet.columns)
    advance = track("antennas", len(sweep.elements_per_row) * len(sweep.antennas))
    for per_row in sweep.elements_per_row:
        count = per_row**2
        curves = [
            _at_own_spacing(bench),
            _MS,
            *_spacings(bench),
            Curve("uncorrelated", {"surface.correlation": "uncorrelated"}, {}),
            Curve("random phases", {}, {"method": "random"}),
            Curve(
                "reflect-only, N/2",
                {},
                {"method": "reflect", "protocol": "ms", "elements": count // 2},
            ),
        ]
        for size in sweep.antennas:
            at = _square(per_row) | {"bs.antennas": size}
            _measure(sheet, bench, f"N = {count}", size, at, curves, markers=False)
            rate = on_off_rate(bench.case(at).to("cpu"), sweep.blocks, config.seed)
            panel = f"N = {count}, ON/OFF (mean rate) and ES (bound)"
            for form in CLOSED_FORMS:
                on_off.add(panel, f"ES, {form}", size, bench.score(at, form))
            on_off.add(panel, "ON/OFF, pilots free", size, rate.uncharged, rate.uncharged_error)
            on_off.add(panel, "ON/OFF, pilots charged", size, rate.charged, rate.charged_error)
            advance(1)
    sheet.points += on_off.points
    return sheet


def snr(bench: Bench, track: Tracker) -> Sheet:
    sweep, sheet = bench.figure_config.sweep, Sheet("SNR ρ/σ² (dB)", columns=2)
    advance = track("snr", len(sweep.elements_per_row) * len(sweep.snr_db))
    for per_row in sweep.elements_per_row:
        random = Curve("random MS", {}, {"method": "random", "protocol": "ms"})
        curves = [_ES, _MS, _conventional(per_row**2), random]
        for snr_db in sweep.snr_db:
            at = _square(per_row) | {"link.snr_db": snr_db}
            _measure(sheet, bench, f"N = {per_row**2}", snr_db, at, curves)
            advance(1)
    return sheet


def approximation(bench: Bench, track: Tracker) -> Sheet:
    config, sheet = bench.figure_config, Sheet("SNR ρ/σ² (dB)", columns=2)
    users = config.users.transmit + config.users.reflect
    advance = track("approximation", len(config.sweep.snr_db))
    for snr_db in config.sweep.snr_db:
        at = {"link.snr_db": snr_db}
        csi = bench.case(at)
        louder = bench.case({"link.snr_db": snr_db + 10 * math.log10(users)})
        for made_for in CLOSED_FORMS:
            panel, design = f"designed for {made_for}", bench.design(at, made_for)
            sheet.add(panel, "exact", snr_db, sum_se(csi, design, "exact"))
            sheet.add(panel, "exact" + SIMULATED, snr_db, *bench.simulated(at, design))
            sheet.add(panel, "paper", snr_db, sum_se(csi, design, "paper"))
            sheet.add(panel, "paper at K times the power", snr_db, sum_se(louder, design, "paper"))
            sheet.add(
                panel,
                "no surface, exact",
                snr_db,
                bench.score(at, "exact", method="none", protocol="es"),
            )
            learned = bench.network_design(at)
            if learned is not None and learned.made_for == made_for:
                sheet.add(panel, "network, exact", snr_db, sum_se(csi, learned, "exact"))
        advance(1)
    return sheet


def pilots(bench: Bench, track: Tracker) -> Sheet:
    config, error_panel, rate_panel = bench.figure_config, "estimation error", "rate"
    sheet = Sheet(
        "pilot power (dBm)",
        2,
        y_labels={error_panel: "NMSE, mean of the users"},
        log_panels={error_panel},
    )
    advance = track("pilots", len(config.sweep.pilot_power_dbm))
    for power_dbm in config.sweep.pilot_power_dbm:
        at = {"link.pilot_power_dbm": power_dbm}
        csi, best = bench.case(at), bench.design(at, "exact")
        bare = bench.design(at, "exact", method="none", protocol="es")
        for name, design in (("exact", best), ("no surface, exact", bare)):
            sheet.add(error_panel, name, power_dbm, nmse(csi, design).mean())
            sheet.add(rate_panel, name, power_dbm, sum_se(csi, design, "exact"))
        channel, estimate = draw_channels(csi, best, min(config.sweep.draws, 2000), config.seed)
        measured = (channel - estimate).abs().square().sum((0, 2)) / channel.abs().square().sum(
            (0, 2)
        )
        sheet.add(error_panel, "exact" + SIMULATED, power_dbm, measured.mean())
        sheet.add(rate_panel, "exact" + SIMULATED, power_dbm, *bench.simulated(at, best))
        sheet.add(error_panel, "paper", power_dbm, nmse(csi, bench.design(at, "paper")).mean())
        sheet.add(rate_panel, "paper", power_dbm, bench.score(at, "paper"))
        if (learned := bench.network_design(at)) is not None:
            sheet.add(rate_panel, "network, exact", power_dbm, sum_se(csi, learned, "exact"))
        advance(1)
    return sheet
