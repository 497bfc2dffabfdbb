"""How a rate, an objective and a space are written down as plain values, for designs and files.

This is the reverse of names.py, which makes the objects from such values.
"""

import dataclasses
from typing import Any, ClassVar

# These say how a rate is estimated, not which rate it is, so a design does not record them.
_SAMPLING_OPTIONS = ("draws", "seed")
# A Design has a field of its own for each of these options of a rate.
_DESIGN_FIELDS = ("uplink", "precoder", "phase_noise_deg")


class Named:
    """The base of Rate, Objective and Space: a name, and options that are dataclass fields.

    The name of an option is also its key in a config's `design` section and in files.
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


def stored_form(rate: Named, objective: Named, space: Named) -> dict[str, Any]:
    """Return the keywords from which names.py makes these three objects again.

    Model files hold this as JSON. A rate's options are left out at their defaults, so that a
    release that lacks an option can read a model that does not use it. The seed is not stored.
    """
    defaults = rate.option_defaults()
    rate_options = {
        key: value
        for key, value in rate.option_values().items()
        if key != "seed" and value != defaults.get(key, False)
    }
    space_options = space.option_values()
    if (element := space_options.pop("element")) is not None:
        space_options["element"] = element.stored()
    return (
        {"sinr": rate.name, "protocol": space.name, "coupled": False}
        | space_options
        | {"objective": objective.name, "weights": None}
        | objective.option_values()
        | rate_options
    )


def design_labels(rate: Named) -> dict[str, Any]:
    """Return the keywords of Design that record which rate a design was made for."""
    options = {k: v for k, v in rate.option_values().items() if k not in _SAMPLING_OPTIONS}
    labels = {key: options.pop(key) for key in _DESIGN_FIELDS if key in options}
    return {"made_for": rate.name, "_rate_options": options or None} | labels


def objective_in_words(objective: Named) -> str:
    """Describe an objective, as in "power with min_se 1.0"."""
    options = [f"{key} {value}" for key, value in objective.option_values().items() if value]
    return objective.name + " with " * bool(options) + ", ".join(options)


def recorded_rate_options(design: Any) -> dict[str, Any]:
    """Return the rate's options that `design_labels` put on a design, unless they are off."""
    labels = {key: getattr(design, key) for key in _DESIGN_FIELDS if getattr(design, key)}
    return labels | (design._rate_options or {})
