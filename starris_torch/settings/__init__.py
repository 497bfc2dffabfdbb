"""The schema of a config: its sections and keys, and the values that each key may take.

A `Config` describes either the paper's scenario or a physical one. The defaults are in the packaged
YAML files, and `files/config.py` reads a config into these pydantic models.
"""

from starris_torch.settings.common import Training
from starris_torch.settings.paper import PaperConfig
from starris_torch.settings.physical import PhysicalConfig, Propagation

Config = PaperConfig | PhysicalConfig

__all__ = ["Config", "PaperConfig", "PhysicalConfig", "Propagation", "Training"]
