"""The contenders that are not ours: SciPy and pymanopt on torch autograd, and a dense PGAM.

The peers' loss is written for one case and nothing else: in the eigenbasis of R_bs, with the
surface's products done once for each side, in real arithmetic. It is lighter than the library's.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymanopt
import scipy.optimize
import torch
from pymanopt.optimizers.line_search import AdaptiveLineSearcher, BackTrackingLineSearcher
from torch import Tensor

import starris_torch as st

Peer = Callable[["EigenLoss", np.ndarray, float], float]


class EigenLoss:
    """One case's sum SE at unit columns `[4, N]`: Re v_t, Im v_t, Re v_r, Im v_r."""

    def __init__(self, case: st.StatisticalCSI, form: str) -> None:
        values = torch.linalg.eigvalsh(case.R_bs)
        self.spectrum = values[values > 1e-12 * values[-1]]
        self.exact, users = form == "exact", case.num_users
        unit = case.noise_power_w / case.downlink_power_w
        self.direct, self.cascade = case.gain_direct / unit, case.gain_cascade / unit
        self.pilot_noise = float(
            case.noise_power_w / (case.pilot_length * case.pilot_power_w) / unit
        )
        self.noise = 1.0 if self.exact else float(users)
        self.bits = float(1 - case.pilot_length / case.coherence_length) / math.log(2)
        self.surface, self.squared = case.R_ris, case.R_ris**2
        self.sides = torch.tensor([side == "r" for side in case.side]).long()
        member = torch.nn.functional.one_hot(self.sides, 2).double()
        self.per_side = member * self.cascade[:, None]
        self.per_row = self.per_side.repeat_interleave(2, 1)

    def __call__(self, columns: Tensor) -> Tensor:
        level = self.direct + self.per_row @ ((columns @ self.squared) * columns).sum(1)
        covariance = level[:, None] * self.spectrum
        weight = covariance / (covariance + self.pilot_noise)
        estimate = weight * covariance
        power = estimate.sum(1)
        interference = covariance @ estimate.sum(0) + self.noise * power.sum()
        if self.exact:
            parts = columns.view(2, 2, -1)
            x, y = parts.unbind(1)
            packed = self.surface * (torch.stack((x + y, y - x), 2) @ parts)
            products = packed.flatten(1) @ (self.surface @ packed @ self.surface).flatten(1).T
            moments = self.per_side @ products @ self.per_side.T
            filtered = weight * self.spectrum
            interference = interference + moments @ filtered.sum(1) ** 2
            interference = interference + moments.diagonal() * (filtered**2).sum(1)
        else:
            interference = interference - (estimate**2).sum(1)
        return self.bits * torch.log1p(power**2 / interference).sum()


class _Reached(Exception):
    """Stops a peer at the first evaluation that meets its target, even inside a line search."""


@dataclass
class _Watch:
    target: float
    best: float = -math.inf

    def __call__(self, value: Tensor) -> Tensor:
        self.best = max(self.best, value.item())
        if self.best >= self.target:
            raise _Reached
        return value


def scipy_lbfgsb(variables: str, memory: int) -> Peer:
    """On three angles for each element, or on four numbers that the loss normalises."""

    def columns_of(x: Tensor) -> Tensor:
        if variables == "cartesian":
            return torch.nn.functional.normalize(x.view(4, -1), dim=0)
        cos, sin = x.view(3, -1).cos(), x.view(3, -1).sin()
        amplitudes = torch.stack((cos[0], sin[0]))[:, None]
        return (amplitudes * torch.stack((cos[1:], sin[1:]), 1)).flatten(0, 1)

    def run(loss: EigenLoss, start: np.ndarray, target: float) -> float:
        watch = _Watch(target)

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            tensor = torch.from_numpy(x).requires_grad_()
            value = watch(loss(columns_of(tensor)))
            return -value.item(), -torch.autograd.grad(value, tensor)[0].numpy()

        if variables == "angles":
            v = start[::2] + 1j * start[1::2]
            start = np.vstack((np.arctan2(abs(v[1]), abs(v[0])), np.angle(v)))
        options = {"maxcor": memory, "ftol": 1e-9, "gtol": 1e-9, "maxiter": 1000}
        with contextlib.suppress(_Reached):
            scipy.optimize.minimize(
                value_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options=options
            )
        return watch.best

    return run


def pymanopt_cg(beta_rule: str, adaptive: bool) -> Peer:
    """On the oblique manifold, whose points are exactly the feasible designs."""

    def run(loss: EigenLoss, start: np.ndarray, target: float) -> float:
        watch, manifold = _Watch(target), pymanopt.manifolds.Oblique(*start.shape)
        cost = pymanopt.function.pytorch(manifold)(lambda columns: -watch(loss(columns)))
        # The default first step, of length 1, is short for 64 unit columns.
        searcher = (AdaptiveLineSearcher if adaptive else BackTrackingLineSearcher)(
            initial_step_size=4
        )
        optimizer = pymanopt.optimizers.ConjugateGradient(
            beta_rule=beta_rule, line_searcher=searcher, min_gradient_norm=1e-5, verbosity=0
        )
        with contextlib.suppress(_Reached):
            optimizer.run(pymanopt.Problem(manifold, cost), initial_point=start)
        return watch.best

    return run


SETTINGS: dict[str, dict[str, Peer]] = {
    "SciPy L-BFGS-B": {
        f"{variables}, memory {memory}": scipy_lbfgsb(variables, memory)
        for variables in ("angles", "cartesian")
        for memory in (5, 10, 30)
    },
    "pymanopt CG": {
        f"{rule}, {'adaptive' if adaptive else 'backtracking'}": pymanopt_cg(rule, adaptive)
        for rule in ("HestenesStiefel", "PolakRibiere", "HagerZhang")
        for adaptive in (True, False)
    },
}


def dense_pgam(case: st.StatisticalCSI, start: np.ndarray, target: float) -> float:
    """Algorithm 1 as printed, on M×M and N×N matrices, with the corrected Lemma 2."""
    array, surface = case.R_bs.numpy(), case.R_ris.numpy()
    direct, cascade = case.gain_direct.numpy(), case.gain_cascade.numpy()
    sides = np.array([side == "r" for side in case.side], dtype=int)
    pilot = float(case.noise_power_w / (case.pilot_length * case.pilot_power_w))
    noise = len(sides) * float(case.noise_power_w / case.downlink_power_w)
    bits = float(1 - case.pilot_length / case.coherence_length) / math.log(2)

    def trace(matrices: np.ndarray) -> np.ndarray:
        return np.trace(matrices, axis1=-2, axis2=-1).real

    def evaluate(v: np.ndarray, with_gradient: bool) -> tuple[float, np.ndarray]:
        products = np.array([surface @ np.diag(row) @ surface for row in v])
        gains = trace(products * v.conj()[:, None, :])[sides]
        R = (direct + cascade * gains)[:, None, None] * array
        Q = np.linalg.inv(R + pilot * np.eye(len(array)))
        psi = R @ Q @ R
        signal = trace(psi) ** 2
        interference = trace(R @ psi.sum(0)) - trace(psi @ psi) + noise * trace(psi).sum()
        value = bits * np.log1p(signal / interference).sum()
        if not with_gradient:
            return value, v
        d_psi = array @ Q @ R + R @ Q @ array - R @ Q @ array @ Q @ R
        d_interference = trace(R[:, None] @ d_psi) + noise * trace(d_psi)
        d_interference += np.diag(trace(array @ psi.sum(0)) - 2 * trace(psi @ d_psi))
        d_sinr = (
            np.diag(2 * trace(psi) * trace(d_psi))
            - (signal / interference)[:, None] * d_interference
        )
        d_gains = bits * cascade * (d_sinr / (signal + interference)[:, None]).sum(0)
        return value, np.bincount(sides, d_gains, 2)[:, None] * np.diagonal(
            products, axis1=1, axis2=2
        )

    v = start[::2] + 1j * start[1::2]
    theta, beta, step = v / abs(v), abs(v), 1e4
    for _ in range(200):
        value, slope = evaluate(beta * theta, True)
        d_theta, d_beta = beta * slope, 2 * (theta.conj() * slope).real
        for _ in range(60):
            new_theta, new_beta = theta + step * d_theta, beta + step * d_beta
            new_theta, new_beta = new_theta / abs(new_theta), new_beta / np.hypot(*new_beta)
            turn, shift = new_theta - theta, new_beta - beta
            model = 2 * np.vdot(d_theta, turn).real + np.vdot(d_beta, shift)
            model -= (np.vdot(turn, turn).real + np.vdot(shift, shift)) / step
            reached = evaluate(new_beta * new_theta, False)[0]
            if reached > value + max(model, 0):
                break
            step /= 2
        theta, beta = new_theta, new_beta
        if reached >= target or reached - value < 1e-5:
            break
    return float(reached)
