"""Makes an element from the keyword `element`, a flag, a config's key or a file's values."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, fields
from os import PathLike
from os.path import isfile
from pathlib import Path
from typing import Any

import torch

from starris_torch.errors import InputError, InputWarning, check_choice
from starris_torch.surface.elements import STATE_KEYS, Element, MeasuredStates, PhaseDependent
from starris_torch.surface.user_element import OWN_ELEMENT, UserElement
from starris_torch.tensors import as_numbers

_PHASE_DEPENDENT = "phase_dependent"
_OF_MODELS = [field.name for field in fields(PhaseDependent)]
# Every key that the stored form of an element may have.
PARAMETERS = (*_OF_MODELS, *STATE_KEYS)


def element_for(given: Any) -> Element | None:
    """Return the element that an object, a function, a stored form or a flag's text stands for.

    The text is `phase_dependent`, parameters such as `loss_db=2,least=0.3`, or a table's path.
    """
    if given is None or type(given) in (Element, PhaseDependent, MeasuredStates, UserElement):
        return given
    if isinstance(given, type):
        raise InputError(f"element is the class {given.__name__}; make an element of it")
    if given is Element.phase_dependent:
        raise InputError("call Element.phase_dependent(), with its brackets")
    if callable(given):
        return UserElement(function=given)
    if isinstance(given, Mapping):
        return _from_parameters(given)
    if not isinstance(given, str | PathLike):
        raise InputError(
            "element must be an Element, a function, a table's path, phase_dependent, or "
            f"parameters such as loss_db=2; not {given!r}"
        )
    text = str(given).strip().lower()
    if text == OWN_ELEMENT:
        return UserElement()
    parts = [part.strip() for part in text.split(",")]
    is_phase_dependent = parts[0].replace("-", "_") == _PHASE_DEPENDENT
    if not is_phase_dependent and (isfile(given) or (Path(given).suffix and "=" not in text)):
        return Element.from_csv(given)
    pairs = [part.partition("=") for part in parts[is_phase_dependent:]]
    if not all(equals for _, equals, _ in pairs):
        raise InputError(
            f"element {given} is no file; give a table's path, {_PHASE_DEPENDENT}, or parameters "
            "such as loss_db=2.5,least=0.3. For ideal elements leave it out, or set the config's "
            "design.element to null"
        )
    values = {key.strip(): value for key, _, value in pairs}
    if len(values) < len(pairs):
        raise InputError(f"element {given} gives a parameter twice")
    return _from_parameters((asdict(PhaseDependent()) if is_phase_dependent else {}) | values)


def _from_parameters(given: Mapping[str, Any]) -> Element:
    if given.keys() == {*STATE_KEYS}:
        t_re, t_im, r_re, r_im = (as_numbers(key, given[key]) for key in STATE_KEYS)
        if len({x.shape for x in (t_re, t_im, r_re, r_im)}) > 1:
            raise InputError(f"{', '.join(STATE_KEYS)} must each have one number for each state")
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return Element.from_states(torch.complex(t_re, t_im), torch.complex(r_re, r_im))
    values = {}
    for key, value in given.items():
        check_choice("a parameter of element", key, _OF_MODELS)
        try:
            values[key] = value if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            raise InputError(f"{key} must be one number, not {value!r}") from None
    return PhaseDependent(**values) if values.keys() - {"loss_db"} else Element(**values)
