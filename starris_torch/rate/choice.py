"""Which rate a name stands for, and how any rate is prepared for a solver."""

from starris_torch.channel.statistics import StatisticalCSI, beyond_the_paper
from starris_torch.channel.subspace import fits_subspace
from starris_torch.errors import InputError, check_choice
from starris_torch.rate.exact import ExactRate
from starris_torch.rate.own import OwnRate
from starris_torch.rate.paper import PaperRate
from starris_torch.rate.precoding import PRECODERS
from starris_torch.rate.prepared import Kernel, LibraryRate, Rate
from starris_torch.rate.sampled import SampledRate
from starris_torch.tensors import keep_freed_memory

RATES: dict[str, type[LibraryRate]] = {
    "paper": PaperRate,
    "exact": ExactRate,
    "sampled": SampledRate,
}
CLOSED_FORMS = ("paper", "exact")
# What a design made for a user's own rate says it was made for.
OWN = "own rate"


def check_rate(sinr: object) -> None:
    if isinstance(sinr, type):
        raise InputError(f"sinr is the class {sinr.__name__}; make a rate of it, {sinr.__name__}()")
    if isinstance(sinr, str) and sinr in PRECODERS:
        raise InputError(f"{sinr} is a precoder; use --precoder, or sinr=st.SampledRate({sinr!r})")
    if sinr is not None and not callable(sinr):
        check_choice("sinr", sinr, RATES)


def default_name(csi: StatisticalCSI, uplink: bool = False) -> str:
    return "exact" if uplink or beyond_the_paper(csi) else "paper"


def rate_for(csi: StatisticalCSI, sinr: str | Rate | None) -> Rate:
    check_rate(sinr)
    return sinr if callable(sinr) else RATES[sinr or default_name(csi)]()


def name_of(rate: Rate) -> str:
    """A subclass may compute anything, so it is a user's own rate."""
    return next((name for name, kind in RATES.items() if type(rate) is kind), OWN)


def closed_forms(csi: StatisticalCSI, uplink: bool) -> dict[str, Rate]:
    """Those that describe these statistics, and whose cost their size allows."""
    forms: dict[str, Rate] = {"paper": PaperRate()} if default_name(csi, uplink) == "paper" else {}
    return forms | ({"exact": ExactRate(uplink)} if fits_subspace(csi) else {})


def prepare(rate: Rate, csi: StatisticalCSI, protocol: str, uplink: bool) -> Kernel:
    keep_freed_memory()
    if isinstance(rate, LibraryRate) and name_of(rate) != OWN:
        return rate._prepare(csi, protocol)
    return OwnRate.of(rate, RATES[default_name(csi)](), csi, protocol, uplink)
