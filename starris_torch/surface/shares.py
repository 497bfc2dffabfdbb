"""Shares of power and of time: numbers that are not negative and sum to 1."""

from collections.abc import Iterable

import torch
from torch import Tensor

from starris_torch.channel.statistics import side_matrix


def served_together(side: Iterable[str], protocol: str) -> Tensor:
    """`[K, K]`: 1 where two users are served at once, and so share the power."""
    member = side_matrix(side)
    return member.T @ member if protocol == "ts" else torch.ones_like(member.T @ member)


def default_time_share(member: Tensor) -> Tensor:
    """Each side's share of the users, `[..., 2]`, from their membership `[..., 2, K]`."""
    counts = member.sum(-1)
    return counts / counts.sum(-1, keepdim=True)


def normalized_shares(weights: Tensor, together: Tensor) -> Tensor:
    """`weights` `[..., K]` scaled to sum to 1 in each group; a group of zeros shares equally."""
    weights = weights + (weights @ together == 0)
    return weights / (weights @ together)


def nearest_shares(values: Tensor, together: Tensor) -> Tensor:
    """The Euclidean projection of `values` `[..., K]` onto each group's simplex."""
    # The shift is the largest of (the sum of a group's j largest values − 1) / j.
    at_least = (values[..., None, :] >= values[..., :, None]) * together
    shifts = ((at_least * values[..., None, :]).sum(-1) - 1) / at_least.sum(-1)
    shift = shifts[..., None, :].where(together > 0, -torch.inf).amax(-1)
    return (values - shift).clamp_min(0)


def shares_from_logits(logits: Tensor, side: Iterable[str], protocol: str, uplink: bool) -> Tensor:
    """A network's power shares `[..., K]`: of each user's cap, or of its group's power."""
    if uplink:
        return (logits + 2).sigmoid()
    together = (served_together(side, protocol) > 0).to(logits.device)
    return logits[..., None, :].where(together, -torch.inf).softmax(-1).diagonal(dim1=-2, dim2=-1)
