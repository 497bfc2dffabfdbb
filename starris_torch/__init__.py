"""STAR-RIS design from statistical CSI. The names in `__all__` are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `starris --help` does not wait for torch.
_HOMES = {
    "channel.paths": ("Paths", "statistics_from_paths"),
    "channel.statistics": ("StatisticalCSI",),
    "errors": ("InputError", "OutOfRangeWarning"),
    "files.designs": ("export_design", "load_design", "save_design"),
    "files.models": ("load_network",),
    "files.statistics": ("load", "sample", "save_statistics"),
    "rate.channels": ("draw_channels", "nmse"),
    "rate.loss": ("SumSELoss", "sum_se", "user_se", "user_sinr"),
    "rate.simulation": ("simulate",),
    "solvers.solution": ("Solution", "StopReason"),
    "solvers.solve": ("solve",),
    "surface.design": ("Design",),
    "surface.module": ("StarRIS",),
}
__all__ = [
    "Design",
    "InputError",
    "OutOfRangeWarning",
    "Paths",
    "Solution",
    "StarRIS",
    "StatisticalCSI",
    "StopReason",
    "SumSELoss",
    "correlation",
    "draw_channels",
    "export_design",
    "load",
    "load_design",
    "load_network",
    "nmse",
    "sample",
    "save_design",
    "save_statistics",
    "simulate",
    "solve",
    "statistics_from_paths",
    "sum_se",
    "user_se",
    "user_sinr",
]

if TYPE_CHECKING:
    from starris_torch import correlation
    from starris_torch.channel.paths import Paths, statistics_from_paths
    from starris_torch.channel.statistics import StatisticalCSI
    from starris_torch.errors import InputError, OutOfRangeWarning
    from starris_torch.files.designs import export_design, load_design, save_design
    from starris_torch.files.models import load_network
    from starris_torch.files.statistics import load, sample, save_statistics
    from starris_torch.rate.channels import draw_channels, nmse
    from starris_torch.rate.loss import SumSELoss, sum_se, user_se, user_sinr
    from starris_torch.rate.simulation import simulate
    from starris_torch.solvers.solution import Solution, StopReason
    from starris_torch.solvers.solve import solve
    from starris_torch.surface.design import Design
    from starris_torch.surface.module import StarRIS
else:

    def __getattr__(name: str) -> Any:
        if name == "correlation":
            return import_module(f"{__name__}.{name}")
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
