"""`draw_cases`: known channels that are drawn from statistics."""

from dataclasses import replace

import torch

from starris_torch import limits
from starris_torch.channel.drawing import sampler_for
from starris_torch.channel.known import LABELS, POWERS, KnownContent
from starris_torch.channel.scaling import normalized_gains
from starris_torch.channel.statistics import StatisticalCSI, check_statistics, from_content
from starris_torch.errors import InputError, check_count, note
from starris_torch.tensors import chunks, generator


def draw_cases(statistics: StatisticalCSI, count: int, seed: int = 0) -> StatisticalCSI:
    """Draw G, q and d for `count` coherence blocks of one case, as a batch of known channels.

    The powers and the users' sides stay those of the statistics. G has a mean power of 1, and q
    carries the gain of both hops. No solver has seen these draws: statistics that were made from
    samples give their last quarter, which is held out.

    >>> st.draw_cases(st.load("paper"), 10).G.shape
    torch.Size([10, 64, 64])
    """
    check_statistics(statistics)
    check_count("count", count, 1)
    if statistics.num_cases > 1:
        raise InputError(
            f"draw_cases takes one case, but the statistics have {statistics.num_cases}; choose "
            "one, as in statistics[0]"
        )
    rows = max(statistics.num_antennas, statistics.num_users)
    limits.check_array(f"{count:,} cases", count * rows * statistics.num_elements)
    case = (statistics[0] if statistics.batch_shape else statistics).to("cpu", torch.float64)
    sampler, random = sampler_for(case, held_out=True), generator(seed, 0)
    if (distinct := int(sampler.group_of(torch.arange(count)).max()) + 1) < count:
        note(f"only {distinct} samples are held out, so the {count} cases repeat them; give more")
    parts = chunks(count, sampler.entries)
    drawn = [sampler.full_matrices(sampler.draw(part, random).links) for part in parts]
    G, q, d = (torch.cat(pieces) for pieces in zip(*drawn, strict=True))
    to_si = normalized_gains(case).reference.sqrt()
    given = {name: getattr(case, name) for name in (*POWERS, *LABELS)}
    content = KnownContent.checked(given | {"G": G, "q": to_si * q, "d": to_si * d}, warn_about=())
    return from_content(replace(content, dtype=statistics.dtype, device=statistics.device))
