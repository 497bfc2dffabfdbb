"""From names to objects. Keywords, flags, config keys and model files all pass through here.

`problem_for` makes a Problem from keywords such as `{"sinr": "exact", "phase_bits": 2}`, and
`method_for` makes the solver that a method's name stands for. The code below them works with the
objects alone. stored.py turns objects back into keywords.

The keywords `sinr`, `protocol` and `objective` each choose a class from a table. Every other
keyword is an option, which is a dataclass field, of one or more of those classes.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import cache
from typing import Any, NoReturn, TypeVar

import torch
from torch import nn

from starris_torch.channel.statistics import StatisticalCSI, is_known
from starris_torch.errors import InputError, check_choice, check_count, note
from starris_torch.networks.interface import network_designs, trained_for
from starris_torch.rate.autograd import UserRate
from starris_torch.rate.base import Rate
from starris_torch.rate.constraints import OWN_CONSTRAINTS, with_constraints
from starris_torch.rate.defaults import default_rate
from starris_torch.rate.energy import EnergyEfficiency, LeastPower
from starris_torch.rate.ergodic import ErgodicRate
from starris_torch.rate.exact import ExactRate
from starris_torch.rate.made_for import rate_in_words
from starris_torch.rate.objective import MinSE, Objective, ProportionalFairness, SumSE
from starris_torch.rate.paper import PaperRate
from starris_torch.rate.precoding import PRECODERS
from starris_torch.rate.sampled import SampledRate
from starris_torch.rate.user_functions import UserFunction, UserObjective
from starris_torch.solvers.auto import Auto, Global
from starris_torch.solvers.multistart import Lbfgs
from starris_torch.solvers.one_design import OneDesign
from starris_torch.solvers.one_shot import FixedSurface, FromNetwork, RandomPhases
from starris_torch.solvers.pgam import Pgam
from starris_torch.solvers.problem import Problem
from starris_torch.solvers.solver import Solver
from starris_torch.stored import Named, design_labels, objective_in_words, stored_form
from starris_torch.surface.baselines import ReflectOnly, SplitSurface
from starris_torch.surface.design import Design, space_of
from starris_torch.surface.element_options import element_for
from starris_torch.surface.protocols import PROTOCOLS, is_built_in, space_for, with_elements
from starris_torch.surface.space import Space

Keywords = Mapping[str, Any]
N = TypeVar("N", bound=Named)

RATES: dict[str, type[Rate]] = {
    kind.name: kind for kind in (PaperRate, ExactRate, SampledRate, ErgodicRate)
}
OBJECTIVES: dict[str, type[Objective]] = {
    kind.name: kind for kind in (SumSE, MinSE, ProportionalFairness, LeastPower, EnergyEfficiency)
}
TABLES: dict[str, Mapping[str, type[Named]]] = {
    "sinr": RATES,
    "protocol": PROTOCOLS,
    "objective": OBJECTIVES,
}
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

# An option is switched off by None, or by the value here.
OFF = {"precoder": "mr", "phase_noise_deg": 0.0, "uplink": False, "perfect_csi": False}
OFF |= {"refine": 0, "step_growth": 1, "one_design": False, "min_se": 0}
# Switching one of these on selects the sampled rate, unless the chosen rate has that option.
_IMPLY_SAMPLED = ("precoder", "phase_noise_deg")
# These apply to every space, whatever the protocol.
SPACE_KEYWORDS = ("coupled", "phase_bits", "optimize_power", "element")
# These apply to every objective. A file or a config cannot hold `subject_to`, which is a function.
PROBLEM_KEYWORDS = ("min_se", "one_design")
# What a model records in place of a user's function.
_OWN_FUNCTIONS = {"objective": UserObjective.name, "subject_to": OWN_CONSTRAINTS}
_ADVICE = {
    "draws": "; add --sinr sampled or --precoder",
    "perfect_csi": "; add --sinr ergodic",
    "uplink": ", which is for the downlink only; on the uplink, use exact",
}


def problem_for(
    csi: StatisticalCSI, *layers: Keywords, network: nn.Module | None = None, seed: int = 0
) -> Problem:
    """Return the problem that the keywords describe. Every function and command builds it here.

    Later layers override earlier ones, and all override what `network` was trained for. `seed` is
    that of a sampled rate's draws, unless the rate is given as an object. On known channels, the
    power is optimised unless a keyword says otherwise, or the rate is a user's own.
    """
    trained = () if network is None else (network_keywords(network, csi),)
    keywords = merge_keywords(*trained, *layers, known=is_known(csi))
    if trained:
        _check_own_functions(keywords, merge_keywords(*layers))
    rate = rate_for(keywords | {"seed": seed}, csi.detach())
    if is_known(csi) and not rate.report_draws(csi) and merge_keywords(*layers).get("draws"):
        note("draws has no effect here, since known channels without phase noise need none")
    objective = objective_for(keywords)
    keywords |= {"optimize_power": True} if objective.needs_power else {}
    space = space_from({"optimize_power": is_known(csi) and rate.name in RATES} | keywords)
    if space.element is not None:
        space.element.check(csi.num_elements, csi.noise_power_w)
    if not is_built_in(space):
        space.check_methods(csi.num_elements)
    return Problem(csi, rate, objective, space, bool(keywords.get("one_design"))).tried()


def _check_own_functions(keywords: dict[str, Any], given: Keywords) -> None:
    """Refuse a model that was trained for a user's function, unless `given` takes its place."""
    for key, stored in _OWN_FUNCTIONS.items():
        if keywords.get(key) == stored:
            if "objective" not in given:
                raise InputError(
                    f"the model was trained with a function of your own as {key}, which it does "
                    "not hold; give that function again, or name another objective"
                )
            del keywords[key]


def merge_keywords(*layers: Keywords, known: bool = False) -> dict[str, Any]:
    """Merge layers of keywords. A layer that chooses another class drops the old one's options.

    `known` says that they are for known channels, whose default rate takes any precoder.
    """
    keywords: dict[str, Any] = {}
    for layer in layers:
        for key in TABLES.keys() & layer.keys():
            if not (isinstance(layer[key], str) and layer[key] == keywords.get(key)):
                keywords = {k: v for k, v in keywords.items() if k not in option_keys(key)}
        if layer.get("sinr") == ExactRate.name:
            # Naming the closed form alone asks for its downlink.
            keywords.pop("uplink", None)
        elif layer.get("uplink") and keywords.get("sinr") == PaperRate.name:
            keywords["sinr"] = None
        keywords |= layer
        default = ErgodicRate if known else Named
        chosen = RATES.get(str(keywords.get("sinr")), default).option_defaults()
        if any(_is_on(key, keywords.get(key)) and key not in chosen for key in _IMPLY_SAMPLED):
            keywords["sinr"] = SampledRate.name
    return keywords


def dropped_options(name: str) -> frozenset[str]:
    """Return the options that a config loses if this rate replaces its own.

    Otherwise a config's precoder would turn `exact` into the sampled rate. The direction stays.
    """
    return option_keys("sinr") - RATES[name].option_defaults().keys() - {"uplink"}


def check_rate(sinr: object) -> None:
    """Raise InputError unless `sinr` is a rate's name, a callable, or None."""
    if isinstance(sinr, type):
        raise InputError(f"sinr is the class {sinr.__name__}; make a rate of it, {sinr.__name__}()")
    if isinstance(sinr, str) and sinr in PRECODERS:
        rate = (
            "ErgodicRate('mmse', perfect_csi=True)" if sinr == "mmse" else f"SampledRate({sinr!r})"
        )
        raise InputError(f"{sinr} is a precoder; use --precoder, or sinr=st.{rate}")
    if sinr is not None and not callable(sinr):
        check_choice("sinr", sinr, RATES)


def rate_for(keywords: Keywords, csi: StatisticalCSI | None = None) -> Rate:
    """Return the rate that `sinr` names or is. If it is None, `csi` decides."""
    sinr: Any = keywords.get("sinr")
    check_rate(sinr)
    if callable(sinr):
        # A user's subclass of one of our rates may compute anything, so it counts as a function.
        return sinr if type(sinr) in (*RATES.values(), UserRate) else UserRate(sinr)
    if sinr is None:
        assert csi is not None
        default = default_rate(csi, bool(keywords.get("uplink")))
        given = {key: value for key, value in keywords.items() if value is not None}
        sinr, keywords = default.name, default.option_values() | given
    if csi is not None and is_known(csi) and "perfect_csi" in RATES[sinr].option_defaults():
        keywords = {**keywords, "perfect_csi": True}
    return _made(RATES, "sinr", sinr, keywords)


def objective_for(keywords: Keywords) -> Objective:
    """Return the objective that `objective` names or is, under its constraints."""
    choice = keywords.get("objective", SumSE.name)
    if isinstance(choice, type):
        raise InputError(f"objective is the class {choice.__name__}; write {choice.__name__}()")
    if callable(choice) and not isinstance(choice, Objective):
        choice = UserObjective(UserFunction(choice, "objective"))
    objective = _made(OBJECTIVES, "objective", choice, keywords)
    return with_constraints(objective, keywords.get("min_se"), keywords.get("subject_to"))


def space_from(keywords: Keywords) -> Space:
    """Return the space that `protocol` names or is, with the hardware limits and the power."""
    space = _made(PROTOCOLS, "protocol", keywords.get("protocol", "es"), keywords)
    space = space_for(space, bool(keywords.get("coupled")), keywords.get("phase_bits"))
    space = with_elements(space, element_for(keywords.get("element")) or space.element)
    return replace(space, optimize_power=True) if keywords.get("optimize_power") else space


def objects_of(stored: Keywords) -> tuple[Rate, Objective, Space]:
    """Return the objects of a `stored_form`. A user's functions are not stored; others stand in."""
    for key in stored.keys() - all_keywords() - _OWN_FUNCTIONS.keys():
        raise InputError(f"was made with the option {key}, which this release does not have")
    is_own = stored["sinr"] == UserRate.name
    rate = rate_for({**stored, "sinr": ExactRate.name} if is_own else stored)
    own = {key: _not_stored for key, name in _OWN_FUNCTIONS.items() if stored.get(key) == name}
    return rate, objective_for({**stored, **own}), space_from(stored)


def _not_stored(*_: object) -> NoReturn:
    raise InputError("a model does not hold the function that it was trained for; give it again")


def normalized_form(stored: Keywords) -> dict[str, Any]:
    """Check a stored form that was read from a file, and return it as `stored_form` gives it."""
    return stored_form(*objects_of(stored)) | {"sinr": stored["sinr"]}


def network_keywords(network: nn.Module, csi: StatisticalCSI) -> dict[str, Any]:
    """Return what a network was trained for. If that is unknown, its output on one case shows."""
    if not isinstance(network, nn.Module):
        raise InputError(
            f"model must be a torch module, a path or a packaged name, not {type(network).__name__}"
        )
    if (stored := trained_for(network)) is not None:
        rate = rate_for(stored) if stored["sinr"] in RATES else None
        # Known channels keep their own rate, in place of a bound for fading.
        applies = rate and not (rate.unsupported_reason(csi) or (rate.is_bound and is_known(csi)))
        return dict(stored) if applies else {**stored, "sinr": None}
    with torch.no_grad():
        (design,) = network_designs(network, csi[:1] if csi.batch_shape else csi)
    return keywords_of_design(design)


def keywords_of_design(design: Design) -> dict[str, Any]:
    """Return the keywords of the space that a design lies in, and of its direction."""
    space = space_of(design)
    shown: dict[str, Any] = {"protocol": space}
    if is_built_in(space):
        shown = {"protocol": space.name} | space.option_values()
    return shown | {"optimize_power": design.power_share is not None, "uplink": design.uplink}


def method_for(method: str, problem: Problem, **options: Any) -> tuple[Solver, Problem]:
    """Return the solver for a method's name, and the problem to give to it.

    That is `problem` itself, except for a baseline, which has a smaller space. The options are
    the keywords of `solve`. One that the method does not have is refused.
    """
    check_choice("method", method, METHODS)
    options = {key: value for key, value in options.items() if _is_on(key, value)}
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
    if method == "network":
        if "model" not in options:
            raise InputError("the method network needs a model: give a run's folder with --model")
        options["labels"] = _labels_of(options["model"])
        options["notes"] = _other_training(options["model"], problem)
    return _for_problem(SOLVERS[method](**options), problem)


def _for_problem(solver: Solver, problem: Problem) -> tuple[Solver, Problem]:
    return OneDesign(inner=solver, seed=solver.seed) if problem.one_design else solver, problem


@cache
def option_keys(key: str) -> frozenset[str]:
    """Return the options of all classes that `sinr`, `protocol` or `objective` can choose."""
    options = {option for kind in TABLES[key].values() for option in kind.option_defaults()}
    return frozenset(options - {"seed", *SPACE_KEYWORDS})


def all_keywords() -> set[str]:
    """Return every keyword that describes a problem. These are the keys of `design` in a config."""
    options = (option for key in TABLES for option in option_keys(key))
    return {*TABLES, *SPACE_KEYWORDS, *PROBLEM_KEYWORDS, *options}


def _is_on(key: str, value: object) -> bool:
    return value is not None and not (key in OFF and value == OFF[key])


def _made(table: Mapping[str, type[N]], key: str, choice: Any, keywords: Keywords) -> N:
    """Make the object that `choice` names, with its options. An object is returned as it is."""
    is_object = isinstance(choice, {"protocol": Space, "objective": Objective}.get(key, ()))
    if not is_object:
        check_choice(key, choice, table)
    own = {} if is_object else table[choice].option_defaults()
    for option in sorted(option_keys(key) - own.keys()):
        if _is_on(option, keywords.get(option)):
            owners = " or ".join(name for name in table if option in table[name].option_defaults())
            verb = "belong" if option == "weights" else "belongs"
            name = "an object given in its place" if is_object else choice
            raise InputError(
                f"{option} {verb} to the {key} {owners}, not to {name}{_ADVICE.get(option, '')}"
            )
    if is_object:
        return choice
    given = own.keys() - SPACE_KEYWORDS
    return table[choice](**{k: keywords[k] for k in given if keywords.get(k) is not None})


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


def _other_training(network: nn.Module, problem: Problem) -> tuple[str, ...]:
    """Return the notes for a network that was trained for another rate or objective."""
    if (stored := trained_for(network)) is None:
        return ()
    rate, objective, _ = objects_of(stored)
    rates = [
        rate_in_words(name, each.option_values())
        for name, each in ((stored["sinr"], rate), (problem.rate.name, problem.rate))
    ]
    objectives = [objective_in_words(each) for each in (objective, problem.objective)]
    return tuple(
        f"the model was trained for {key} {had}, not {wanted}, and its design is for that; add "
        "--refine STEPS, or train another"
        for key, (had, wanted) in (("sinr", rates), ("objective", objectives))
        if had != wanted
    )


def _labels_of(network: nn.Module) -> dict[str, Any]:
    """Return the labels of what a network was trained for; all None if that is unknown."""
    labels = dict.fromkeys((*design_labels(SampledRate()), "objective"))
    if (stored := trained_for(network)) is not None:
        rate, objective, _ = objects_of(stored)
        labels |= design_labels(rate) | {"made_for": stored["sinr"], "objective": objective.record}
    # The direction stays the problem's, since it says what the power shares mean.
    del labels["uplink"]
    return labels
