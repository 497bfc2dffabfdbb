"""The global optimum of the paper form, for energy splitting with shared correlations.

The design enters only through (g_t, g_r), and every design has N·λ_min(C) ≤ g_t + g_r ≤ ΣC. The
maximum over that band bounds all designs. Equal phases with one common split reach every point of
its outer edge; a point inside is aimed at by local search, and may be out of reach.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from starris_torch.channel.fields import Kind, names_of
from starris_torch.channel.statistics import StatisticalCSI, beyond_the_paper, content_of
from starris_torch.goal import Goal
from starris_torch.rate.fast.side_gains import SideGainKernel
from starris_torch.solvers.lbfgs import lbfgs
from starris_torch.solvers.problem import Problem, row_chunks
from starris_torch.solvers.result import Result, at_rest, stacked
from starris_torch.solvers.solution import StopReason
from starris_torch.surface import coefficients as cf
from starris_torch.tensors import Rows, chunks, negligible, to_device

# A place on the band is (tilt, depth), each in [−1, 1]. The logit of the transmit side's share is
# _STRETCH · sinh(_BEND · tilt): fine in the middle, and down to shares of 1e-16 at the ends,
# where very unequal users put their optima. Depth is linear in log(g_t + g_r); 1 is the edge.
_BEND = 3.0
_STRETCH = 37.0 / math.sinh(_BEND)
_SMALLEST_TOTAL = 1e-12
_EDGE_POINTS, _EDGE_PEAKS, _SCREEN_STRIDE = 65, 3, 2
_ZOOM_POINTS, _FINE_POINTS = 21, 2049
_SCREEN_DEPTHS = (-1.0, -0.4, 0.1, 0.45, 0.7, 0.88)
_JUST_INSIDE, _NEARLY_BEST = 0.9999, 0.99
_INNER_GRID, _INNER_PEAKS = (129, 49), 8
_PLACES_BUDGET = 2**17
# The maximum is located to about 1e-9 of its value; the margin keeps the bound above it.
_MARGIN, _MEETS = 1e-8, 1e-7


# The reduction holds for these variables and no others. Whatever is added to the statistics
# later is refused until it is shown to hold for that too.
_SUPPORTED_VARIABLES = {
    *("R_bs", "R_bs_users", "R_ris", "gain_direct", "gain_cascade", "pilot_length"),
    *("noise_power_w", "pilot_power_w", "downlink_power_w", "uplink_power_w", "coherence_length"),
}


def unsupported(csi: StatisticalCSI, goal: Goal) -> str | None:
    """Why the two-number reduction does not bound this problem, or None if it does."""
    if feature := beyond_the_paper(csi):
        return f"it searches the paper form, which does not describe {feature}"
    if goal.sinr != "paper":
        rate = "your own rate" if callable(goal.sinr) else f"the {goal.sinr} form"
        return f"{rate} depends on more of the design than the two gains g_t and g_r"
    # Where the paper form describes the statistics, no line of sight has any power.
    inert = names_of(Kind.RESPONSE, Kind.RICIAN_FACTOR)
    for name in content_of(csi).values.keys() - _SUPPORTED_VARIABLES - {*inert}:
        if name == "R_ris_users":
            return "with per-user correlations at the surface, each user has its own gain"
        return f"it does not support {name}"
    if goal.protocol != "es":
        return f"it searches energy splitting, not {goal.protocol}"
    if goal.objective != "sum":
        return f"it searches the objective sum, not {goal.objective}"
    if goal.optimize_power:
        return "the power shares are further variables"
    return None


class Bound(NamedTuple):
    """For each case: the band's maximum, the (g_t, g_r) there, and the best edge design."""

    value: Tensor
    gains: Tensor
    on_edge: Result


@dataclass(frozen=True)
class _Band:
    """The objective over the band. For `lbfgs`, its points are the arcsines of places."""

    problem: Problem
    rate: SideGainKernel
    half_span: Tensor  # half the logarithm of the most g_t + g_r over the least

    @classmethod
    def of(cls, problem: Problem, rate: SideGainKernel) -> "_Band":
        least = (rate.least_total / rate.most_total).nan_to_num(1.0)
        return cls(problem, rate, -least.clamp(_SMALLEST_TOTAL, 1).log() / 2)

    def select(self, rows: Rows) -> "_Band":
        half_span = self.half_span[rows] if len(self.half_span) > 1 else self.half_span
        return _Band(self.problem.select(rows), self.rate.select(rows), half_span)

    def gains(self, split: Tensor, depth: Tensor | None = None) -> Tensor:
        """(g_t, g_r) for splits `[..., cases, 2]`; without a depth, on the edge."""
        most = self.rate.most_total
        total = most if depth is None else most * (self.half_span * (depth - 1)).exp()
        return split * total.unsqueeze(-1)

    def gains_at(self, place: Tensor) -> Tensor:
        return self.gains(_split(place[..., 0]), place[..., 1])

    def value(self, gains: Tensor) -> Tensor:
        places = max(1, _PLACES_BUDGET // (gains.shape[1] * self.rate.entries))
        if gains.shape[0] > places:
            return torch.cat([self.value(part) for part in gains.split(places)])
        return self.problem.value_of(self.rate.sinr(gains)[0])

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        tilt, gains = point[:, 0].sin(), self.gains_at(point.sin())
        sinr, backward = self.rate.sinr(gains)
        value, slope = self.problem.value_and_slope(sinr)
        d_logs = backward(slope) * gains
        transmit, reflect = _split(tilt).unbind(-1)
        d_logit = d_logs[:, 0] * reflect - d_logs[:, 1] * transmit
        d_tilt = d_logit * _STRETCH * _BEND * (_BEND * tilt).cosh()
        return value, torch.stack((d_tilt, d_logs.sum(-1) * self.half_span), -1) * point.cos()

    def tangent(self, point: Tensor, direction: Tensor) -> Tensor:
        return direction

    def project(self, point: Tensor) -> Tensor:
        return point


def _split(tilt: Tensor) -> Tensor:
    logit = _STRETCH * (_BEND * tilt).sinh()
    return torch.stack((logit, -logit), -1).sigmoid()


class _Grids(NamedTuple):
    """Constants of the search; those that meet cases have a case axis of length 1."""

    edge_tilts: Tensor
    splits: Tensor  # the edge's points, then the screen's
    depths: Tensor
    towards_the_middle: Tensor
    zoom_offsets: Tensor
    zoom_depths: Tensor
    fine_offsets: Tensor
    to_fine: Tensor  # from values at the zoom's offsets to their polynomial at the fine ones


@cache
def _grids(dtype: torch.dtype, device: torch.device) -> _Grids:
    tilts, depths = np.linspace(-1, 1, _EDGE_POINTS), np.array(_SCREEN_DEPTHS)
    coarse = tilts[::_SCREEN_STRIDE]
    nodes, fine = chebyshev.chebpts2(_ZOOM_POINTS), np.linspace(-1, 1, _FINE_POINTS)
    basis, fine_basis = (chebyshev.chebvander(x, _ZOOM_POINTS - 1) for x in (nodes, fine))
    reach = tilts[1] - tilts[0]

    def placed(values: Any) -> Tensor:
        return to_device(torch.as_tensor(values), device, dtype)

    return _Grids(
        edge_tilts=placed(tilts),
        splits=placed(
            _split(torch.from_numpy(np.r_[tilts, np.tile(coarse, len(depths))][:, None]))
        ),
        depths=placed(np.r_[np.ones_like(tilts), depths.repeat(len(coarse))][:, None]),
        towards_the_middle=placed(
            np.arange(len(depths) + 1)[:, None] - abs(coarse) * (len(coarse) // 2)
        ),
        # One more point, at the centre but just inside, shows the slope across the edge.
        zoom_offsets=placed(np.r_[reach * nodes, 0][:, None, None]),
        zoom_depths=placed(np.r_[np.ones_like(nodes), _JUST_INSIDE][:, None, None]),
        fine_offsets=placed(reach * fine),
        to_fine=placed((fine_basis @ np.linalg.inv(basis)).T.copy()),
    )


def upper_bound(problem: Problem, rate: SideGainKernel, cases: int) -> Bound:
    band, grids = _Band.of(problem, rate), _grids(problem.dtype, problem.device)
    values = band.value(band.gains(grids.splits, grids.depths).expand(-1, cases, -1))
    edge, inside = values[:_EDGE_POINTS], values[_EDGE_POINTS:]
    tilt, value, rises_inwards = _zoom(band, grids, _peaks(edge[:, None], _EDGE_PEAKS))
    split = _split(tilt)

    # A side's common phase is free: a quarter turn between the two suits coupled elements.
    phasors = split.new_tensor([[1, 0], [0, 1] if problem.constraint.coupled else [1, 0]])
    re_im = (split.sqrt()[..., None] * phasors)[..., None].expand(-1, -1, -1, problem.elements)
    on_edge = at_rest(problem.point(re_im), value)

    screen = torch.cat((inside, edge[::_SCREEN_STRIDE])) / value.clamp_min(negligible(value))
    doubtful = (rises_inwards | _hints_of_a_peak(screen, grids)).nonzero()[:, 0]
    bound, gains = value.clone(), band.gains(split)
    if len(doubtful):
        inner, inner_gains = _inner_maximum(band.select(doubtful), tilt[doubtful])
        gains[doubtful] = inner_gains.where((inner > value[doubtful])[:, None], gains[doubtful])
        bound[doubtful] = torch.maximum(inner, value[doubtful])
    return Bound(bound * (1 + _MARGIN), gains, on_edge)


def _hints_of_a_peak(screen: Tensor, grids: _Grids) -> Tensor:
    """Whether the coarse grid, as shares of the edge's best, gives any reason to search inside."""
    layers = screen.T.unflatten(1, grids.towards_the_middle.shape)
    rounding = 64 * torch.finfo(layers.dtype).eps
    high_and_falling = layers[:, :-1] > (layers[:, 1:] + rounding).clamp_min_(_NEARLY_BEST)
    # A slight slope towards the middle of the edge keeps level stretches from counting as peaks.
    peak = _is_peak(torch.add(layers, grids.towards_the_middle, alpha=rounding))
    return (high_and_falling | peak[:, :-1]).any((1, 2))


def _is_peak(grids: Tensor) -> Tensor:
    return grids == torch.nn.functional.max_pool2d(grids, 3, stride=1, padding=1)


def _peaks(values: Tensor, count: int) -> Tensor:
    """Flat indices `[count, cases]` of the highest local maxima of grids `[A, B, cases]`."""
    grids = values.permute(2, 0, 1)
    # On a plateau only the first point counts, or it would crowd out the other peaks.
    _, winner = torch.nn.functional.max_pool2d(grids, 3, 1, 1, return_indices=True)
    is_peak = winner.flatten(1) == torch.arange(winner[0].numel(), device=values.device)
    return (grids.flatten(1) * is_peak).topk(count).indices.T


def _zoom(band: _Band, grids: _Grids, peaks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The highest of the edge's peaks `[peaks, cases]`, its value, and if inwards is higher.

    The objective is analytic, so one Chebyshev interpolant around each peak is as good as it.
    """
    centre = grids.edge_tilts[peaks]
    gains = band.gains(_split(centre + grids.zoom_offsets), grids.zoom_depths)
    values = band.value(gains.flatten(0, 1)).view(gains.shape[:-1])
    value, best = (values[:-1].permute(1, 2, 0) @ grids.to_fine).max(-1)
    highest, peak = value.max(0, keepdim=True)
    rises_inwards = (values[-1] > values[_ZOOM_POINTS // 2]) & (value > _NEARLY_BEST * highest)
    return (centre + grids.fine_offsets[best]).gather(0, peak)[0], highest[0], rises_inwards.any(0)


def _inner_maximum(band: _Band, edge_tilt: Tensor) -> tuple[Tensor, Tensor]:
    cases, device = len(edge_tilt), edge_tilt.device
    axes = [torch.linspace(-1, 1, count).to(edge_tilt) for count in _INNER_GRID]
    grid = torch.cartesian_prod(*axes)
    peaks = []
    for part in chunks(cases, 4 * len(grid)):
        chosen, count = band.select(part), part.stop - part.start
        values = chosen.value(chosen.gains_at(grid[:, None].expand(-1, count, -1)))
        peaks.append(grid[_peaks(values.view(*_INNER_GRID, count), _INNER_PEAKS)])
    edge = torch.stack((edge_tilt, torch.ones_like(edge_tilt)), -1)
    # The arcsine has no gradient on the boundary, so start just inside it.
    starts = torch.cat((torch.cat(peaks, 1), edge[None])).clamp(-0.995, 0.995).asin().flatten(0, 1)
    rows = band.select(torch.arange(len(starts), device=device) % cases)
    best = lbfgs(rows, starts, tolerance=0).best(cases)
    return best.value, band.gains_at(best.point.sin())


@dataclass(frozen=True)
class _Aim:
    """Nearness of each user's gain g to its target, on a logarithmic scale."""

    problem: Problem
    rate: SideGainKernel
    target: Tensor

    def select(self, rows: Rows) -> "_Aim":
        return _Aim(self.problem.select(rows), self.rate.select(rows), self.target[rows])

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        gains, backward = self.rate.gains(self.problem.re_im(point))
        floor = _SMALLEST_TOTAL * self.problem.elements
        gains = gains.clamp_min(0) + floor
        miss = (gains / (self.target + floor)).log()
        return -miss.square().sum(-1), backward(-2 * miss / gains).flatten(-3)

    def tangent(self, point: Tensor, direction: Tensor) -> Tensor:
        return self.problem.tangent(point, direction)

    def project(self, point: Tensor) -> Tensor:
        return self.problem.project(point)


def aimed_search(
    problem: Problem, rate: SideGainKernel, gains: Tensor, starts: int, seed: int
) -> Result:
    """Designs as near to `gains` `[cases, 2]` as local search gets, then climbed."""
    cases = len(gains)
    split = (gains / gains.sum(-1, keepdim=True)).sqrt()[:, :, None, None]
    random = problem.re_im(problem.random_starts(starts, cases, seed, vary_split=False))
    points = problem.project(problem.point(cf.normalized(random, cf.PART) * split)).flatten(0, 1)
    aim, results = _Aim(problem, rate, gains @ problem.efficiency.member[0]), []
    for rows in row_chunks(problem, len(points)):
        chosen = aim.select(rows % cases)
        aimed = lbfgs(chosen, points[rows], max_iterations=200)
        results.append(lbfgs(chosen.problem, aimed.point, tolerance=1e-10))
    return stacked(results).best(cases)


def falls_short(found: Result, bound: Tensor) -> Tensor:
    """The cases whose design does not meet the bound."""
    return _is_short(found, bound).nonzero()[:, 0]


def _is_short(found: Result, bound: Tensor) -> Tensor:
    return found.value < bound * (1 - max(_MEETS, 100 * torch.finfo(bound.dtype).eps))


def judged(found: Result, bound: Tensor) -> Result:
    short = _is_short(found, bound)
    return found._replace(
        stop=torch.where(short, StopReason.BELOW_BOUND.code, StopReason.OPTIMAL.code)
    )
