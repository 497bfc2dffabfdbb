"""The public plots, available as `st.plot`. Each takes and returns matplotlib axes.

experiments/plots.py and radiation_plots.py implement them, and docs/plots.md shows each.
"""

from starris_torch.experiments.plots import cdf, numbers, save, surface
from starris_torch.experiments.radiation_plots import coverage, pattern

__all__ = ["cdf", "coverage", "numbers", "pattern", "save", "surface"]
