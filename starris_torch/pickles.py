"""Lets pickles of earlier releases load, although some of their classes have moved or changed.

A pickle names each class by its module. Each module that no longer exists is registered here as a
stand-in, which looks the class up in the table below. Nothing is imported until that happens.
"""

import pkgutil
import sys
from functools import partial
from types import ModuleType
from typing import Any

# By old module and old class name: where the class is now, or what converts it.
_MOVED = {
    "goal": {"Goal": "pickles:_Goal"},
    "rate.loss": {"SumSELoss": "loss:SumSELoss"},
    "rate.objectives": {"Objective": "pickles:_Objective"},
    "surface.constraints": {
        "Coupled": "surface.protocols:CoupledPhases",
        "EnergySplitting": "surface.protocols:EnergySplitting",
        "ModeSwitching": "surface.protocols:ModeSwitching",
        "TimeSwitching": "surface.protocols:TimeSwitching",
    },
    "networks.scope": {"NetworkSpec": "pickles:_Spec"},
    "networks.network": {
        "DesignNetwork": "networks.fixed_size_network:DesignNetwork",
        "_Exchange": "networks.fixed_size_network:_MessagePassing",
    },
    "networks.size_free": {
        "SizeFreeNetwork": "networks.size_free_network:SizeFreeNetwork",
        "SizeFreeSpec": "pickles:_Spec",
        "_Exchange": "networks.size_free_network:_MessagePassing",
        "_Round": "networks.size_free_network:_Correction",
    },
}


class _Goal(dict[str, Any]):
    """What a network was trained for. That is now the dict of `stored_form`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("draw_seed", None)
        self.update(_current("names:normalized_form")(state))

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return dict, (dict(self),)


class _Objective:
    """One class had all objectives. Each now has its own."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        keywords = {"objective": state["name"], "weights": state["weights"]}
        _become(self, _current("names:objective_for")(keywords))


class _Spec:
    """A network's description held a Goal. It now holds a rate, an objective and a space."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        rate, objective, space = _current("names:objects_of")(state.pop("goal"))
        fixed, size_free = "fixed_size_checks:NetworkSpec", "size_free_spec:SizeFreeSpec"
        kind = _current(f"networks.{fixed if 'elements' in state else size_free}")
        _become(self, kind(**state, rate=rate, objective=objective, space=space))


def _become(old: Any, new: object) -> None:
    """Turn `old` into `new` in place, since the pickle may already refer to it."""
    vars(old).update(vars(new))
    old.__class__ = type(new)


def _current(path: str) -> Any:
    return pkgutil.resolve_name(f"starris_torch.{path}")


def _moved_class(classes: dict[str, str], name: str) -> Any:
    if name not in classes:
        raise AttributeError(name)
    return _current(classes[name])


def register_old_modules() -> None:
    for name, classes in _MOVED.items():
        module = ModuleType(f"starris_torch.{name}")
        vars(module)["__getattr__"] = partial(_moved_class, classes)
        sys.modules[module.__name__] = module
