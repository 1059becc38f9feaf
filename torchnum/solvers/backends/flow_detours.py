"""Among the flows that give the same session rates, prefer those over shorter routes."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels.flows.records import Flows
from torchnum.kernels.flows.shorten import Roads, longest_routes, shorten
from torchnum.solvers.backends.flows import FlowBackend, as_nodes, join, offsets
from torchnum.solvers.prepare.commodities import FlowInstance, Routing

_FULL = 1e-3  # of its limit: a priced link with less room would have none at the exact optimum
_ROUNDING = 1e-9  # likewise for any link: less room is rounding
_MOST_SWEEPS = 30
_BLOCK_LINKS = 1 << 18  # commodities × links at a time, so that Ctrl-C is heard


def shorten_flows(
    instance: FlowInstance, routing: Routing, lengths: Tensor, limit: Tensor
) -> Routing:
    """Reroute each source in turn at its least total length, until none can gain.

    The rates stay as they are, and no load rises above its `limit` by more than rounding.
    """
    backend, (shares, rates, prices) = instance.backend, routing
    traffic, loads = backend.traffic(shares, rates)
    least_room = (limit * torch.where(prices > 0, _FULL, _ROUNDING)).nan_to_num(posinf=0)
    room = (limit * (1 - _ROUNDING / 2) - loads).numpy()
    if not (backend.num_groups and (room > least_room.numpy()).any()):
        return routing
    whole = backend.whole_lengths(lengths)
    roads, labels = _roads(backend, whole, least_room), np.empty(len(shares.links), np.int64)
    longest_routes(backend.ends, whole, shares, labels)
    for sweep in range(_MOST_SWEEPS):
        cancelled, traffic, labels = _sweep(backend, roads, traffic, labels, room)
        if not cancelled:
            if sweep == 0:
                return routing
            break
    return routing._replace(shares=backend.renew(traffic, rates, prices, lengths).shares)


def _sweep(
    backend: FlowBackend, roads: Roads, traffic: Flows, labels: np.ndarray, room: np.ndarray
) -> tuple[int, Flows, np.ndarray]:
    cancelled, blocks, groups = 0, [], backend.num_groups
    bounds = [*range(0, groups, max(_BLOCK_LINKS // backend.num_links, 1)), groups]
    shared = backend.ends, roads, backend.groups.source, traffic, labels, room
    for first, last in pairwise(bounds):
        most = (last - first) * backend.num_links
        out = Flows(np.zeros(last - first + 1, np.int64), np.empty(most, np.uint32), np.empty(most))
        found = np.empty(most, np.int64)
        cancelled += shorten(first, last, *shared, out, found)
        blocks.append((*out, found))
    *flows, labels = join(blocks)
    return cancelled, Flows(*flows), labels


def _roads(backend: FlowBackend, lengths: np.ndarray, least_room: Tensor) -> Roads:
    links, (tail, head, nodes) = np.flatnonzero(backend.alive), backend.ends
    at = np.concatenate([tail[links], head[links]])
    order = np.argsort(at, kind="stable")
    return Roads(
        ptr=offsets(np.bincount(at, minlength=nodes)),
        links=np.concatenate([links, ~links])[order],
        other=as_nodes(np.concatenate([head[links], tail[links]])[order]),
        length=np.concatenate([lengths[links], -lengths[links]])[order],
        crumb=least_room.numpy(),
    )
