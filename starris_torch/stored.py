"""How a rate, an objective and a space are written down as options, for designs and files.

This is the reverse of resolver.py, which makes the objects from such options.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

# What is stored in place of a user's function, by the keyword that gave it.
OWN_FUNCTIONS = {"sinr": "own rate", "objective": "own objective", "subject_to": "own function"}
# A Design has a field of its own for each of these options of a rate.
_DESIGN_FIELDS = ("uplink", "precoder", "phase_noise_deg")


class Named:
    """The base of Rate, Objective and Space: a name, and options that are dataclass fields.

    The name of an option is also its name in the schema of options.py, and in files.
    """

    name: ClassVar[str]

    @classmethod
    def option_defaults(cls) -> dict[str, Any]:
        """Return the default value of each option, by name."""
        if not dataclasses.is_dataclass(cls):
            return {}
        return {field.name: field.default for field in dataclasses.fields(cls)}

    def option_values(self) -> dict[str, Any]:
        """Return the value of each option, by name."""
        return {key: getattr(self, key) for key in self.option_defaults()}


def rate_options(rate: Named) -> dict[str, Any]:
    """Return the options that give this rate again. The seed and the default draws are left out."""
    options = {"sinr": rate.name, "uplink": False} | rate.option_values()
    options.pop("seed", None)
    if options.get("draws") == rate.option_defaults().get("draws"):
        options.pop("draws", None)
    return options


def objective_options(objective: Named) -> dict[str, Any]:
    """Return the options that give this objective again, with its constraints."""
    options = {"objective": objective.name} | objective.option_values()
    return {key: value for key, value in options.items() if value is not None}


def stored_form(rate: Named, objective: Named, space: Named) -> dict[str, Any]:
    """Return the plain values from which resolver.py makes these three objects again."""
    hardware: dict[str, Any] = {"protocol": space.name, "coupled": False} | space.option_values()
    if (element := hardware.pop("element")) is not None:
        hardware["element"] = element.stored()
    return rate_options(rate) | objective_options(objective) | hardware


def design_labels(rate: Named, **more: Any) -> dict[str, Any]:
    """Return the keywords of Design that record its rate, and `more` options."""
    options = rate_options(rate) | more
    labels = {key: options.pop(key) for key in _DESIGN_FIELDS if key in options}
    return {"made_for": options.pop("sinr"), "_made_with": options} | labels


def recorded_options(design: Any) -> dict[str, Any]:
    """Return the options that a design records, apart from its hardware. Undo `design_labels`."""
    options = {key: getattr(design, key) for key in _DESIGN_FIELDS}
    if not (design.uplink or design.made_for or design.power_share is not None):
        # Such a design suits either direction.
        del options["uplink"]
    return {key: value for key, value in options.items() if value is not None} | design._made_with


def rate_in_words(rate: Named) -> str:
    """Describe a rate, as in "ergodic with rzf and perfect CSI on the uplink"."""
    options: Mapping[str, Any] = rate.option_values()
    parts = [options.get("precoder"), "perfect CSI" if options.get("perfect_csi") else None]
    parts += [f"{x:g}° of phase noise"] if (x := options.get("phase_noise_deg")) else []
    listed = " and ".join(filter(None, parts))
    link = " on the uplink" if options.get("uplink") else ""
    return rate.name + (listed and f" with {listed}") + link


def objective_in_words(objective: Named) -> str:
    """Describe an objective, as in "power with min_se 1.0"."""
    options = [f"{key} {value}" for key, value in objective.option_values().items() if value]
    return objective.name + " with " * bool(options) + ", ".join(options)
