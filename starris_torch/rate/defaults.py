"""Which rate a case gets if none is asked for, and which closed forms a table shows for it."""

from starris_torch.channel.statistics import StatisticalCSI, beyond_the_paper, is_known
from starris_torch.channel.subspace import fits_subspace
from starris_torch.rate.base import Rate
from starris_torch.rate.ergodic import ErgodicRate
from starris_torch.rate.exact import ExactRate
from starris_torch.rate.paper import PaperRate


def default_rate(csi: StatisticalCSI, uplink: bool = False) -> Rate:
    """Return `mmse` on known channels; else the paper form where it applies, and else exact."""
    if is_known(csi):
        return ErgodicRate("mmse", uplink=uplink, perfect_csi=True)
    return ExactRate(uplink) if uplink or beyond_the_paper(csi) else PaperRate()


def closed_forms(csi: StatisticalCSI, uplink: bool) -> list[Rate]:
    """Return the closed forms that describe this fading, and are not too large to compute."""
    if is_known(csi):
        return []
    default, exact = default_rate(csi, uplink), ExactRate(uplink)
    paper = [] if default == exact else [default]
    return [*paper, exact] if fits_subspace(csi) else paper


def is_closed_form(rate: Rate) -> bool:
    """Whether this is one of the two rates that `closed_forms` chooses from."""
    return isinstance(rate, PaperRate | ExactRate)
