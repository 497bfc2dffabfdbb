"""Easing a network into a discrete set, so that its early gradients are those of a smooth one."""

_BEGIN, _END = 0.05, 0.6


def hardness_at(progress: float) -> float:
    """How far outputs are moved towards the discrete set, after this share of training."""
    return min(1.0, max(0.0, (progress - _BEGIN) / (_END - _BEGIN)))
