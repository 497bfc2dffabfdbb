"""The methods of `solve` by name: the solvers, and the baselines, which search smaller spaces."""

from collections.abc import Callable
from dataclasses import fields
from functools import cache
from typing import Any

from starris_torch.errors import InputError, check_choice, check_count
from starris_torch.solvers.auto import Auto, Global
from starris_torch.solvers.multistart import Lbfgs
from starris_torch.solvers.one_design import OneDesign
from starris_torch.solvers.one_shot import FixedSurface, FromNetwork, RandomPhases
from starris_torch.solvers.pgam import Pgam
from starris_torch.solvers.problem import Problem
from starris_torch.solvers.solver import Solver
from starris_torch.surface.baselines import ReflectOnly, SplitSurface
from starris_torch.surface.protocols import with_elements
from starris_torch.surface.space import Space

SOLVERS: dict[str, type[Solver]] = {
    "auto": Auto,
    "pgam": Pgam,
    "lbfgs": Lbfgs,
    "global": Global,
    "network": FromNetwork,
    "fixed_surface": FixedSurface,
    "random": RandomPhases,
}
# Each of these methods is `lbfgs` over a smaller space.
BASELINES: dict[str, Callable[..., Space]] = {
    "split": SplitSurface,
    "half_split": SplitSurface,
    "reflect": ReflectOnly,
    "none": ReflectOnly,
}
# For these baselines, `elements` is no option, but this share of the surface.
_FIXED_SHARES = {"half_split": 0.5, "none": 0}
METHODS = (*SOLVERS, *BASELINES)

# Every method accepts these values, which ask for nothing.
_OFF = {"refine": 0, "step_growth": 1}


def method_for(method: str, problem: Problem, **options: Any) -> tuple[Solver, Problem]:
    """Return the solver for a method's name, and the problem to give to it.

    That is `problem` itself, except for a baseline, which has a smaller space. The options are
    the keywords of `solve`. One that the method does not have is refused.
    """
    check_choice("method", method, METHODS)
    options = {k: v for k, v in options.items() if v is not None and v != _OFF.get(k)}
    options.setdefault("seed", problem.seed)
    if "model" in options and method == "auto":
        method = "network"
    # `starts` has a default in `compare` and on the command line, so every method accepts it.
    for key in sorted(options.keys() - _method_options(method) - {"starts"}):
        owners = " or ".join(name for name in METHODS if key in _method_options(name))
        raise InputError(f"{key} belongs to the method {owners}, not {method}")
    options = {key: options[key] for key in options.keys() & _method_options(method)}
    if method in BASELINES:
        space = _baseline_space(method, problem, options.pop("elements", None))
        return _for_problem(Lbfgs(**options), problem.with_space(space))
    if method == "network" and "model" not in options:
        raise InputError("the method network needs a model: give a run's folder with --model")
    return _for_problem(SOLVERS[method](**options), problem)


def _for_problem(solver: Solver, problem: Problem) -> tuple[Solver, Problem]:
    return OneDesign(inner=solver, seed=solver.seed) if problem.one_design else solver, problem


@cache
def _method_options(method: str) -> frozenset[str]:
    if method in SOLVERS:
        return frozenset(field.name for field in fields(SOLVERS[method]))
    return _method_options("lbfgs") - {"start"} | (
        set() if method in _FIXED_SHARES else {"elements"}
    )


def _baseline_space(method: str, problem: Problem, elements: int | None) -> Space:
    """Return a baseline's space, with the problem's phase bits and its freedom of power."""
    if method in _FIXED_SHARES:
        elements = int(_FIXED_SHARES[method] * problem.csi.num_elements)
    if elements is not None:
        check_count("elements", elements, 0, problem.csi.num_elements)
    space = problem.space
    smaller = BASELINES[method](**space.common_options | {"element": None}, elements=elements)
    if space.in_turns:
        raise InputError(
            f"the method {method} serves all users at once, so it cannot use {space.name}"
        )
    if smaller.has_no_surface:
        return smaller
    if space.has_states:
        raise InputError(
            f"the method {method} has elements that serve one side alone, so it cannot use a table "
            "of states; for such a baseline, give a table that has only those states"
        )
    is_part = space.allows_any_split or space.baseline or type(space) is type(smaller)
    if not is_part:
        raise InputError(
            f"the method {method} has ideal elements that may serve either side, so it cannot "
            f"use the protocol {space.name}"
        )
    return with_elements(smaller, space.element)
