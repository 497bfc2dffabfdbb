"""The public plots, available as `st.plot`. Each takes and returns matplotlib axes.

experiments/plots.py and radiation_plots.py implement them, and docs/plots.md shows each.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["cdf", "coverage", "numbers", "pattern", "save", "surface"]

if TYPE_CHECKING:
    from starris_torch.experiments.plots import cdf, numbers, save, surface
    from starris_torch.experiments.radiation_plots import coverage, pattern
else:
    # Names load on first use, since matplotlib takes a second to import.
    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = "radiation_plots" if name in ("coverage", "pattern") else "plots"
        return getattr(import_module(f"starris_torch.experiments.{module}"), name)

    def __dir__() -> list[str]:
        return __all__
