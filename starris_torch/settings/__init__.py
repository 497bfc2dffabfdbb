"""What a config may contain."""

from starris_torch.settings.common import Training
from starris_torch.settings.paper import PaperConfig
from starris_torch.settings.physical import PhysicalConfig, Propagation

Config = PaperConfig | PhysicalConfig

__all__ = ["Config", "PaperConfig", "PhysicalConfig", "Propagation", "Training"]
