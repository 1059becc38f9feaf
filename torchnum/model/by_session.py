"""Differentiable reductions over each session's paths, along the last dimension."""

from math import inf

import torch
from torch import Tensor


def session_sums(per_path: Tensor, session: Tensor, num_sessions: int) -> Tensor:
    """The sum over each session's paths; 0 if it has none."""
    sums = per_path.new_zeros(*per_path.shape[:-1], num_sessions)
    return sums.index_add(-1, session, per_path)


def session_minima(per_path: Tensor, session: Tensor, num_sessions: int) -> Tensor:
    """The least value among each session's paths; inf if it has none."""
    least = per_path.new_full((*per_path.shape[:-1], num_sessions), inf)
    return least.scatter_reduce(-1, session.expand_as(per_path), per_path, "amin")


def session_softmax(logits: Tensor, session: Tensor, num_sessions: int) -> Tensor:
    """Shares that sum to 1 over each session's paths, or are all 0 if every logit is −inf."""
    lowest = logits.new_full((*logits.shape[:-1], num_sessions), -inf)
    peaks = lowest.scatter_reduce(-1, session.expand_as(logits), logits.detach(), "amax")
    weights = (logits - torch.where(peaks > -inf, peaks, 0).index_select(-1, session)).exp()
    totals = session_sums(weights, session, num_sessions)
    return weights / torch.where(totals == 0, 1, totals).index_select(-1, session)


def session_shares(parts: Tensor, allowed: Tensor, session: Tensor, num_sessions: int) -> Tensor:
    """`parts` scaled to sum to 1 over each session's `allowed` paths, or even if all are 0."""

    def totals(values: Tensor) -> Tensor:
        return session_sums(values, session, num_sessions).index_select(-1, session)

    parts = parts * allowed
    parts = torch.where(totals(parts.detach()) > 0, parts, allowed)
    total = totals(parts)
    return parts / torch.where(total == 0, 1, total)
