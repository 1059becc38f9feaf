"""Among the flows that give the same session rates, prefer those over shorter routes."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels.flows.records import Flows
from torchnum.kernels.flows.shorten import Residual, longest_routes, shorten
from torchnum.limits import GRACE, current_limit
from torchnum.solvers.backends.flows import FlowBackend, as_nodes, join, offsets

_ROUNDING = 1e-9  # of a link's limit: less slack is rounding
_MOST_SWEEPS = 30
_BLOCK_LINKS = 1 << 15  # commodities × links between two looks at the clock


def shorten_flows(
    backend: FlowBackend,
    shares: Flows,
    rates: Tensor,
    lengths: Tensor,
    limit: Tensor,
    least_slack: Tensor,
) -> Flows | None:
    """Reroute each source in turn at its least total length, until none can gain or time is up.

    The rates stay as they are, and no load rises above its `limit` by more than rounding. A link
    with no more than `least_slack` counts as full. Returns the amounts, or None if none has moved.
    """
    traffic, loads = backend.traffic(shares, rates)
    least_slack = torch.maximum(least_slack, limit * _ROUNDING).nan_to_num_(posinf=0)
    slack = (limit * (1 - _ROUNDING / 2) - loads).numpy()
    if not (backend.num_groups and (slack > least_slack.numpy()).any()):
        return None
    whole = backend.whole_lengths(lengths)
    graph, labels = _residual(backend, whole, least_slack), np.empty(len(shares.links), np.int64)
    longest_routes(backend.ends, whole, shares, labels)
    shorter = None
    for _ in range(_MOST_SWEEPS):
        cancelled, traffic, labels = _sweep(backend, graph, traffic, labels, slack)
        if not cancelled:
            break
        shorter = traffic
    return shorter


def _sweep(
    backend: FlowBackend, graph: Residual, traffic: Flows, labels: np.ndarray, slack: np.ndarray
) -> tuple[int, Flows, np.ndarray]:
    cancelled, groups, clock = 0, backend.num_groups, current_limit()
    blocks: list[tuple[np.ndarray, ...]] = []
    bounds = [*range(0, groups, max(_BLOCK_LINKS // backend.num_links, 1)), groups]
    shared = backend.ends, graph, backend.groups.source, traffic, labels, slack
    for first, last in pairwise(bounds):
        if clock.reached(GRACE):  # the other commodities stay as they are
            start = traffic.ptr[first]
            rest = (each[start:] for each in (traffic.links, traffic.amounts, labels))
            blocks.append((traffic.ptr[first:] - start, *rest))
            break
        most = (last - first) * backend.num_links
        out = Flows(np.zeros(last - first + 1, np.int64), np.empty(most, np.uint32), np.empty(most))
        found = np.empty(most, np.int64)
        cancelled += shorten(first, last, *shared, out, found)
        blocks.append((*out, found))
    *flows, labels = join(blocks)
    return cancelled, Flows(*flows), labels


def _residual(backend: FlowBackend, lengths: np.ndarray, least_slack: Tensor) -> Residual:
    links, (tail, head, nodes) = np.flatnonzero(backend.alive), backend.ends
    at = np.concatenate([tail[links], head[links]])
    order = np.argsort(at, kind="stable")
    return Residual(
        ptr=offsets(np.bincount(at, minlength=nodes)),
        links=np.concatenate([links, ~links])[order],
        other=as_nodes(np.concatenate([head[links], tail[links]])[order]),
        length=np.concatenate([lengths[links], -lengths[links]])[order],
        least_slack=least_slack.numpy(),
    )
