"""What a design is for: one rate, one feasible set, one objective."""

from dataclasses import asdict, dataclass, fields, replace
from functools import lru_cache
from typing import Any

from starris_torch.channel.statistics import StatisticalCSI
from starris_torch.errors import InputError, check_choice
from starris_torch.rate.choice import OWN, check_rate, default_name, name_of
from starris_torch.rate.exact import ExactRate
from starris_torch.rate.objectives import Objective, objective_for
from starris_torch.rate.paper import PaperRate, check_described
from starris_torch.rate.prepared import Rate
from starris_torch.rate.sampled import SampledRate
from starris_torch.settings import Config
from starris_torch.surface.constraints import PROTOCOLS, Constraint, constraint_for

# The options of the rate, at the values that format version 1 implies.
_RATE_DEFAULTS = {"precoder": "mr", "draws": None, "phase_noise_deg": 0.0, "uplink": False}


@dataclass(frozen=True)
class Goal:
    """The options that solvers and networks share. An impossible combination raises InputError.

    `sinr` is a name, a user's own rate, or None until `resolved` has seen the statistics.
    """

    sinr: str | Rate | None = "paper"
    protocol: str = "es"
    coupled: bool = False
    phase_bits: int | None = None
    objective: str = "sum"
    weights: tuple[float, ...] | None = None
    optimize_power: bool = False
    precoder: str = "mr"
    draws: int | None = None
    phase_noise_deg: float = 0.0
    uplink: bool = False
    draw_seed: int = 0

    def __post_init__(self) -> None:
        if self.sinr != OWN:
            check_rate(self.sinr)
        check_choice("protocol", self.protocol, PROTOCOLS)
        self.constraint()
        object.__setattr__(self, "weights", self.criterion().weights)
        if self.precoder != "mr" or self.phase_noise_deg:
            if self.form == OWN:
                raise InputError("precoder and phase_noise_deg belong to sampled, not to your rate")
            object.__setattr__(self, "sinr", "sampled")
        if self.draws is not None and self.sinr != "sampled":
            raise InputError("draws belongs to a sampled rate; add --sinr sampled or --precoder")
        if self.uplink and self.sinr == "paper":
            raise InputError("the paper form is for the downlink only; on the uplink, use exact")

    @property
    def form(self) -> str | None:
        """The name of the rate."""
        return OWN if callable(self.sinr) else self.sinr

    @classmethod
    def of(cls, config: Config) -> "Goal":
        return cls(**config.design.model_dump(), draw_seed=config.seed)

    def rate(self) -> Rate:
        if callable(self.sinr):
            return self.sinr
        if self.sinr == "sampled":
            draws = self.draws or SampledRate.draws
            return SampledRate(
                self.precoder, draws, self.phase_noise_deg, self.uplink, self.draw_seed
            )
        assert self.sinr in ("paper", "exact")
        return PaperRate() if self.sinr == "paper" else ExactRate(self.uplink)

    def constraint(self) -> Constraint:
        return constraint_for(self.protocol, self.coupled, self.phase_bits)

    def criterion(self) -> Objective:
        return objective_for(self.objective, self.weights)

    def labels(self) -> dict[str, Any]:
        """The keywords with which a Design remembers this rate."""
        labels: dict[str, Any] = {"made_for": self.form, "uplink": self.uplink}
        if self.sinr == "sampled":
            labels |= {"precoder": self.precoder, "phase_noise_deg": self.phase_noise_deg}
        return labels

    def stored(self) -> dict[str, Any]:
        """Plain values, without those that an earlier format version implies."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        implied = _RATE_DEFAULTS | {"draw_seed": self.draw_seed}
        kept = {k: v for k, v in values.items() if k not in implied or v != implied[k]}
        return kept | {"sinr": self.form}

    @property
    def fits_first_format(self) -> bool:
        return self.form in ("paper", "exact") and not self.stored().keys() & _RATE_DEFAULTS.keys()

    def updated(self, **options: Any) -> "Goal":
        """This goal with those of `options` that are given, which is those that are not `...`.

        A new `sinr` takes the place of the old rate together with its options.
        """
        given = {name: value for name, value in options.items() if value is not ...}
        sinr = given.get("sinr")
        if callable(sinr) and not isinstance(sinr, type):
            given = _RATE_DEFAULTS | given | _options_of(sinr)
        elif "sinr" in given and not sinr == self.sinr == "sampled":
            given = _RATE_DEFAULTS | given
        elif given.get("uplink") and self.sinr == "paper":
            given["sinr"] = None
        changes = given.keys() != {"draw_seed"} or given["draw_seed"] is not self.draw_seed
        return replace(self, **given) if changes else self

    def resolved(self, csi: StatisticalCSI) -> "Goal":
        """With the default rate of these statistics, if none was chosen."""
        if self.sinr is None:
            return _with_form(self, default_name(csi, self.uplink))
        if self.sinr == "paper":
            check_described(csi)
        return self


@lru_cache(maxsize=64)
def _with_form(goal: Goal, form: str) -> Goal:
    """Cached, since checking a new goal shows in the time of the quickest solves."""
    return replace(goal, sinr=form)


def _options_of(rate: Rate) -> dict[str, Any]:
    """One of our rates as its name and options. A user's own may say that it is an uplink."""
    if name_of(rate) == OWN:
        return {"uplink": bool(getattr(rate, "uplink", False))}
    options = asdict(rate)  # type: ignore[call-overload]
    if "seed" in options:
        options["draw_seed"] = options.pop("seed")
    return {"sinr": name_of(rate), **options}
