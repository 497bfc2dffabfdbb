"""The global optimum of the paper form, for energy splitting with shared correlations.

The design enters only through (g_t, g_r), and every design has N·λ_min(C) ≤ g_t + g_r ≤ ΣC. The
maximum over that band bounds all designs. Equal phases with one common split reach every point of
its outer edge; a point inside is aimed at by local search, and may be out of reach.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from starris_torch.channel.statistics import StatisticalCSI, correlations
from starris_torch.goal import Goal
from starris_torch.rate.moments import working
from starris_torch.solvers.lbfgs import lbfgs
from starris_torch.solvers.problem import Problem, for_each_row
from starris_torch.solvers.solution import Climb, StopReason, standing
from starris_torch.surface import planes as pl
from starris_torch.tensors import CaseWise, chunks, negligible

# A place on the band is (tilt, depth), each in [−1, 1]. The logit of the transmit side's share is
# _STRETCH · sinh(_BEND · tilt): fine in the middle, and down to shares of 1e-16 at the ends,
# where very unequal users put their optima. Depth is linear in log(g_t + g_r); 1 is the edge.
_BEND = 3.0
_STRETCH = 37.0 / math.sinh(_BEND)
_SMALLEST_TOTAL = 1e-12
_EDGE_POINTS, _EDGE_PEAKS, _ZOOM_POINTS, _ZOOMS = 97, 3, 25, 3
_SCREEN_DEPTHS = (-1.0, -0.4, 0.1, 0.45, 0.7, 0.88)
_JUST_INSIDE, _NEARLY_BEST = 0.9999, 0.99
_INNER_GRID, _INNER_PEAKS = (129, 49), 8
_MEETS = 1e-7


def obstacle(csi: StatisticalCSI, goal: Goal) -> str | None:
    """Why the two-number reduction does not bound this problem, or None if it does."""
    if goal.sinr != "paper":
        return "the exact form depends on more of the design than the two gains g_t and g_r"
    if "R_ris_users" in correlations(csi):
        return "with per-user correlations at the surface, each user has its own gain"
    if goal.protocol != "es":
        return f"it searches energy splitting, not {goal.protocol}"
    if goal.optimize_power:
        return "the power shares are further variables"
    if goal.objective != "sum":
        return f"it searches the objective sum, not {goal.objective}"
    return None


class Bound(NamedTuple):
    """For each case: the band's maximum, the (g_t, g_r) there, and the best edge design."""

    value: Tensor
    gains: Tensor
    on_edge: Climb


class _Band(CaseWise):
    """The objective over the band. As a landscape, its points are the arcsines of places."""

    def __init__(self, csi: StatisticalCSI, problem: Problem) -> None:
        surface = correlations(csi)["R_ris"]
        least = surface.size * surface.least_squared_eigenvalue / surface.squared_sum
        self.problem = problem
        self.most = working(csi, surface.squared_sum, 0)
        self.half_span = working(csi, -least.nan_to_num(1.0).clamp(_SMALLEST_TOTAL, 1).log() / 2, 0)

    def gains(self, tilt: Tensor, depth: Tensor | None = None) -> Tensor:
        """(g_t, g_r) `[..., cases, 2]` at places `[..., cases]`; without a depth, on the edge."""
        total = self.most if depth is None else self.most * (self.half_span * (depth - 1)).exp()
        return _split(tilt) * total[..., None]

    def value(self, gains: Tensor) -> Tensor:
        model = self.problem.model
        per_user = gains @ model.moments.member[0]
        values = [
            self.problem.value_of(model.from_moments(per_user[part])[0])
            for part in chunks(len(per_user), gains.shape[1] * model.array.entries, 2**17)
        ]
        return torch.cat(values)

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        tilt, depth = point.sin().unbind(-1)
        gains, model = self.gains(tilt, depth), self.problem.model
        rates, pullback = model.from_moments(gains @ model.moments.member[0])
        value, slope = self.problem.value_and_slope(rates)
        d_logs = (pullback(slope).gains @ model.moments.member[0].T) * gains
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


def upper_bound(csi: StatisticalCSI, problem: Problem) -> Bound:
    band, like = _Band(csi, problem), problem.model.cascade
    tilts = torch.linspace(-1, 1, _EDGE_POINTS, dtype=like.dtype, device=like.device)
    tilts = tilts[:, None].expand(-1, csi.num_cases)
    screen = band.gains(tilts[::3], like.new_tensor(_SCREEN_DEPTHS)[:, None, None])
    values = band.value(torch.cat((band.gains(tilts), screen.flatten(0, 1))))
    edge, inside = values[:_EDGE_POINTS], values[_EDGE_POINTS:].view(screen.shape[:-1])
    tilt, value, rises_inwards = _zoom(band, tilts.gather(0, _peaks(edge[:, None], _EDGE_PEAKS)))

    # A side's common phase is free: a quarter turn between the two suits coupled elements.
    phase = like.new_tensor([[0.0], [math.pi / 2 if problem.constraint.coupled else 0.0]])
    planes = pl.from_polar(_split(tilt).sqrt()[..., None], phase)
    on_edge = standing(problem.point(planes.expand(-1, -1, -1, problem.elements)), value)

    doubtful = (rises_inwards | _hints_of_a_peak(inside, edge[::3], value)).nonzero()[:, 0]
    bound, gains = value.clone(), band.gains(tilt)
    if len(doubtful):
        inner, inner_gains = _inner_maximum(band.select(doubtful), tilt[doubtful])
        gains[doubtful] = inner_gains.where((inner > value[doubtful])[:, None], gains[doubtful])
        bound[doubtful] = torch.maximum(inner, value[doubtful])
    return Bound(bound, gains, on_edge)


def _hints_of_a_peak(inside: Tensor, edge: Tensor, best: Tensor) -> Tensor:
    """Whether a coarse grid `[depths, tilts, cases]` gives any reason to search inside."""
    layers = torch.cat((inside, edge[None])) / best.clamp_min(negligible(best))
    rounding = 64 * torch.finfo(layers.dtype).eps
    high_and_falling = (layers[:-1] > _NEARLY_BEST) & (layers.diff(dim=0) < -rounding)
    # A slight slope towards the middle of the edge keeps level stretches from counting as peaks.
    depth, tilt = (torch.arange(count).to(layers) for count in layers.shape[:2])
    slope = rounding * (depth[:, None] - (tilt - tilt.mean()).abs())
    grids = layers.permute(2, 0, 1) + slope
    return high_and_falling.any(0).any(0) | _is_peak(grids)[:, :-1].flatten(1).any(1)


def _is_peak(grids: Tensor) -> Tensor:
    return grids == torch.nn.functional.max_pool2d(grids, 3, stride=1, padding=1)


def _peaks(values: Tensor, count: int) -> Tensor:
    """Flat indices `[count, cases]` of the highest local maxima of grids `[A, B, cases]`."""
    grids = values.permute(2, 0, 1)
    # A plateau would crowd out other peaks, so only its first point counts.
    flat = grids.flatten(1)
    repeated = (flat == flat.roll(1, 1)) | (flat == flat.roll(grids.shape[2], 1))
    repeated[:, 0] = False
    is_peak = _is_peak(grids).flatten(1) & ~repeated
    return flat.where(is_peak, flat - flat.amax(1, keepdim=True) - 1).topk(count).indices.T


def _zoom(band: _Band, tilt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The highest of the edge's peaks `[peaks, cases]`, its value, and if inwards is higher."""
    offsets = torch.linspace(-1, 1, _ZOOM_POINTS, dtype=tilt.dtype, device=tilt.device)
    # One more point, at the centre but just inside, shows the slope across the edge.
    offsets = torch.nn.functional.pad(offsets, (0, 1))[:, None, None]
    depth = torch.ones_like(offsets)
    depth[-1] = _JUST_INSIDE
    reach = 2 / (_EDGE_POINTS - 1)
    for _ in range(_ZOOMS):
        tried = torch.add(tilt, offsets, alpha=reach).clamp(-1, 1)
        values = band.value(band.gains(tried, depth).flatten(0, 1)).view_as(tried)
        value, best = values[:-1].max(0)
        tilt = tried.gather(0, best[None])[0]
        reach *= 2 / (_ZOOM_POINTS - 1)
    rises_inwards = (values[-1] > values[_ZOOM_POINTS // 2]) & (
        value > _NEARLY_BEST * value.amax(0)
    )
    value, best = value.max(0)
    return tilt.gather(0, best[None])[0], value, rises_inwards.any(0)


def _inner_maximum(band: _Band, edge_tilt: Tensor) -> tuple[Tensor, Tensor]:
    cases, device = len(edge_tilt), edge_tilt.device
    axes = [torch.linspace(-1, 1, count).to(edge_tilt) for count in _INNER_GRID]
    grid = torch.cartesian_prod(*axes)
    peaks = []
    for part in chunks(cases, 4 * len(grid)):
        chosen, count = band.select(part), part.stop - part.start
        values = chosen.value(chosen.gains(*grid[:, None].expand(-1, count, -1).unbind(-1)))
        peaks.append(grid[_peaks(values.view(*_INNER_GRID, count), _INNER_PEAKS)])
    edge = torch.stack((edge_tilt, torch.ones_like(edge_tilt)), -1)
    # The arcsine has no gradient on the boundary, so start just inside it.
    starts = torch.cat((torch.cat(peaks, 1), edge[None])).clamp(-0.995, 0.995).asin().flatten(0, 1)
    rows = band.select(torch.arange(len(starts), device=device) % cases)
    best = lbfgs(rows, starts, tolerance=0).best(cases)
    return best.value, band.gains(*best.point.sin().unbind(-1))


class _Aim(CaseWise):
    """Nearness of a design's (g_t, g_r) to a target, on a logarithmic scale."""

    def __init__(self, problem: Problem, target: Tensor) -> None:
        self.problem = problem
        self.target = target @ problem.model.moments.member[0]

    def value_and_gradient(self, point: Tensor) -> tuple[Tensor, Tensor]:
        gains, _, pullback = self.problem.model.moments(self.problem.planes(point))
        floor = _SMALLEST_TOTAL * self.problem.elements
        gains = gains.clamp_min(0) + floor
        miss = (gains / (self.target + floor)).log()
        return -miss.square().sum(-1), pullback(-2 * miss / gains, None).flatten(-3)

    def tangent(self, point: Tensor, direction: Tensor) -> Tensor:
        return self.problem.tangent(point, direction)

    def project(self, point: Tensor) -> Tensor:
        return self.problem.project(point)


def aimed_search(problem: Problem, gains: Tensor, starts: int, seed: int) -> Climb:
    """Designs as near to `gains` `[cases, 2]` as local search gets, then climbed."""
    cases = len(gains)
    split = (gains / gains.sum(-1, keepdim=True)).sqrt()[:, :, None, None]
    random = problem.planes(problem.random_starts(starts, cases, seed, vary_split=False))
    points = problem.project(problem.point(pl.normalized(random, pl.PART) * split))
    aiming = problem.changed(target=gains)

    def aim_then_climb(rows: Problem, start: Tensor) -> Climb:
        aimed = lbfgs(_Aim(rows, vars(rows)["target"]), start, max_iterations=200)
        return lbfgs(rows, aimed.point, tolerance=1e-10)

    return for_each_row(aiming, points, aim_then_climb).best(cases)


def falls_short(found: Climb, bound: Tensor) -> Tensor:
    """The cases whose design does not meet the bound."""
    slack = max(_MEETS, 100 * torch.finfo(bound.dtype).eps)
    return (found.value < bound * (1 - slack)).nonzero()[:, 0]


def judged(found: Climb, bound: Tensor) -> Climb:
    stop = torch.full_like(found.stop, StopReason.OPTIMAL.code)
    stop[falls_short(found, bound)] = StopReason.BELOW_BOUND.code
    return found._replace(stop=stop)
