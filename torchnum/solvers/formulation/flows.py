"""The routing over every path, as one flow from each source.

The shares in which a source's traffic enters each node give each of its sessions one fractional
path. A method changes those paths as it goes, and a search of the graph finds the cheapest price.
"""

import copy
import math
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, cast

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array
from torch import Tensor

from torchnum import memory
from torchnum.collectives import Ranks
from torchnum.errors import InputError, option
from torchnum.kernels import cache
from torchnum.kernels.flows.records import Flows
from torchnum.kernels.flows.renew import renew
from torchnum.limits import current_limit
from torchnum.model.capabilities import Capability
from torchnum.model.every_path import EveryPath, cheapest_graph
from torchnum.model.problem import Problem
from torchnum.solvers.backends.flow_detours import shorten_flows
from torchnum.solvers.backends.flows import FlowBackend, as_flows, as_tensors, by_source
from torchnum.solvers.backends.sessions import Sessions
from torchnum.solvers.backends.trees import TreeBackend
from torchnum.solvers.formulation.routing import EPSILON, Bounds, Point, Routing, Traffic, Wanted
from torchnum.solvers.solution import SourceFlows

_BYTES_PER_SESSION, _BYTES_PER_NODE = 300, 450  # the latter for each node of each bush
_FAR_WIDER = 1e3  # than all narrower links together: such a link may be too wide to bind
_FULL = 1e-3  # of its limit: a priced link with less slack would have none at the exact optimum
_LOST = 1e-10  # of a rate: the most that may be lost to rounding when detours are removed


class SourceRouting(Routing):
    """Starts with each session on the path whose links are widest. `at` gives other paths."""

    backend: FlowBackend
    kept_sessions: Tensor
    multipath = True

    def __init__(self, problem: Problem, wanted: Wanted, backend: str, ranks: Ranks) -> None:
        if backend == "torch" or problem.device.type != "cpu":
            other = option("backend", "torch") if backend == "torch" else f"device {problem.device}"
            raise InputError(
                f"{other} does not support {Capability.ALL_PATHS.value}, whose kernels run on the "
                f"CPU: drop it, or use {option('paths', 4)}"
            )
        self.problem, self.ranks, self.graph = problem, ranks, cast(EveryPath, problem.routes)
        late = not cache.wait_for("flows") and current_limit().reached()
        # Routing the minimums has compiled the kernels in this process.
        routed = wanted.guaranteed is not None and getattr(renew, "signatures", None)
        kind = TreeBackend if late and not routed else FlowBackend
        capacity, kept = problem.capacity.double(), by_source(self.graph, wanted.sessions)
        self.backend = kind(self.graph, capacity > 0, kept)
        if wanted.closed is not None or not _is_connected(self.backend):
            kept = kept[_can_be_served(self.backend, wanted, kept)]
            self.backend = kind(self.graph, capacity > 0, kept)
        _require_memory(self.backend)
        self.resumable = self.backend.has_kernels
        if not self.backend.has_kernels:
            ranks.warn(
                "the solve was stopped while the kernels for every path were compiling, so each "
                "session is on a single path. Run `torchnum compile` once, or solve again"
            )
        self.kept_sessions, self.sessions = kept, Sessions(torch.ones_like(kept))
        narrowness = capacity.reciprocal().nan_to_num_(posinf=0)
        self.shares = self.backend.first_shares(narrowness, self.graph.link_lengths)

    def at(self, shares: Flows) -> "SourceRouting":
        other = copy.copy(self)
        other.shares = shares
        return other

    def within_reach(self, sessions: Tensor) -> Tensor:
        """The links that leave the part of the graph that the sessions' sources can reach."""
        sources = self.graph.source[sessions].unique().numpy()
        hops = csgraph.dijkstra(_adjacency(self.backend), indices=sources, min_only=True)
        reached = torch.from_numpy(hops < inf)
        leaving = reached[self.graph.tail]
        cut = leaving & ~reached[self.graph.head]
        return cut if cut.any() else leaving

    def loads(self, path_rates: Tensor) -> Tensor:
        return self.backend.loads(self.shares, path_rates)

    def path_prices(self, prices: Tensor) -> Tensor:
        return self.backend.mean_sums(self.shares, prices)

    def path_min(self, per_link: Tensor) -> Tensor:
        return self.backend.thin(self.shares, per_link, inf)[0]

    def own_cost(self) -> Tensor:
        return self.problem.cost.double()

    def path_cost(self, cost: Tensor) -> Tensor:
        return self.path_prices(cost)

    def cheapest(
        self, prices: Tensor, cost: Tensor | None, charges: Callable[[], Tensor]
    ) -> Tensor:
        if cost is None and not prices.any():  # every session has a path, so no search is needed
            return prices.new_zeros(len(self.sessions))
        return self.backend.cheapest(with_cost(prices, cost))

    def surcharges(
        self, point: Point, cost: Tensor | None, above_cheapest: Tensor
    ) -> tuple[Tensor, Tensor]:
        """By source and link, since a path's mean would hide a small part that pays much."""
        amounts = self.backend.traffic(self.shares, point.path_rates)[0].amounts
        charges = with_cost(point.prices, cost)
        return torch.from_numpy(amounts), self.backend.surcharges(self.shares, charges)

    def piece_loads(self, per_piece: Tensor) -> Tensor:
        return self.backend.upstream_sums(self.shares, per_piece)

    def piece_max(self, per_session: Tensor) -> Tensor:
        most = np.maximum.reduceat(per_session.numpy(), self.backend.groups.ptr[:-1])
        return torch.from_numpy(most.repeat(np.diff(self.shares.ptr)))

    def has_choice(self, among: Tensor) -> Tensor:
        return torch.ones_like(among)

    def bounds(self, capacity: Tensor, demand: Tensor) -> Bounds:
        """A session's traffic must leave its source, enter its target, and cross any cut."""
        graph, kept = self.graph, self.kept_sessions
        reach = graph.reach(capacity)[kept]
        most = torch.minimum(reach, demand).sum()
        for narrow, total in _narrow_links(capacity):
            held = self.backend.cheapest(narrow.double()) > 0
            reach = reach.where(~held, reach.clamp(max=total))
            most = most.minimum(total + torch.minimum(reach, demand)[~held].sum())
        crossings = self.loads(torch.ones_like(demand))
        return Bounds(
            reach, most.where(capacity > 0, 0), crossings, EPSILON * (8 + graph.num_nodes)
        )

    def cut(self, path_rates: Tensor, factor: Tensor, most: Tensor) -> Traffic:
        kept, shares = self.backend.thin(self.shares, factor.nan_to_num(1.0))
        return Traffic(self.at(shares), kept.mul_(path_rates).minimum(most))

    def combined(self, parts: Sequence[Traffic]) -> Traffic:
        backend, rates = self.backend, torch.stack([part.path_rates for part in parts]).sum(0)
        if not backend.has_kernels:  # there is only the one tree
            return Traffic(self, rates)
        flows = [backend.traffic(cast(SourceRouting, own).shares, x)[0] for own, x in parts]
        return self._following(backend.added(flows), rates)

    def without_detours(self, point: Point, limit: Tensor, cost: Tensor | None) -> Traffic:
        rates = point.path_rates
        if not self.backend.has_kernels:
            return Traffic(self, rates)
        least_slack = (limit * _FULL).where(point.prices > 0, 0)
        lengths = self.graph.link_lengths if cost is None else cost
        shorter = shorten_flows(self.backend, self.shares, rates, lengths, limit, least_slack)
        if shorter is None:
            return Traffic(self, rates)
        routing = self._following(shorter, rates, with_cost(point.prices, cost)).routing
        # What a cancelled amount leaves is exact only beside that amount, which may be far larger.
        factor = (limit / routing.loads(rates)).nan_to_num_(1).clamp_(max=1)
        if factor.min() == 1:
            return Traffic(routing, rates)
        return (
            routing.cut(rates, factor, rates) if factor.min() > 1 - _LOST else Traffic(self, rates)
        )

    def with_failed_links(
        self, prices: Tensor, failed: Tensor, cost: Tensor | None, live: Tensor | None = None
    ) -> Tensor:
        raised = self.backend.survey(with_cost(prices, cost))[1]
        return prices.where(~failed, raised if cost is None else (raised - cost).clamp_(min=0))

    def imported(self, rates: Tensor, path_rates: Tensor, flows: SourceFlows | None) -> Traffic:
        assert flows is not None
        if not self.backend.has_kernels:
            return Traffic(self, rates[self.kept_sessions])
        return self._following(self.backend.by_commodity(flows), rates[self.kept_sessions])

    def exported(self, path_rates: Tensor) -> tuple[Tensor, SourceFlows | None]:
        traffic = self.backend.traffic(self.shares, path_rates.double())[0]
        return path_rates.new_empty(0), self.backend.source_flows(traffic)

    def state(self) -> Any:
        return as_tensors(self.shares)

    def restored(self, state: Any) -> Routing:
        return self.at(as_flows(state, self.backend))

    def _following(self, traffic: Flows, rates: Tensor, prices: Tensor | None = None) -> Traffic:
        """Send `rates` as `traffic` goes, and where it gives no way, along the cheapest paths."""
        prices = self.backend.last_prices if prices is None else prices
        shares = self.backend.renew(traffic, rates, prices, self.graph.link_lengths).shares
        return Traffic(self.at(shares), rates)


def with_cost(prices: Tensor, cost: Tensor | None) -> Tensor:
    """All that a unit of rate pays on each link."""
    return prices if cost is None else prices + cost


def _narrow_links(capacity: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Each set of links that all others are far wider than, with its total capacity."""
    ranked = capacity[capacity > 0].sort().values
    totals = ranked.cumsum(0)
    gaps = (ranked[1:] > _FAR_WIDER * totals[:-1]).nonzero().flatten()
    return [(capacity <= ranked[at], totals[at]) for at in gaps]


def _can_be_served(backend: FlowBackend, wanted: Wanted, sessions: Tensor) -> Tensor:
    _, guaranteed, closed = wanted
    if closed is None or guaranteed is None:
        return backend.cheapest(torch.from_numpy(backend.alive).double()) < inf
    hops = backend.cheapest(closed.double())
    return (hops == 0) | (guaranteed[sessions] & (hops < inf))


def _adjacency(backend: FlowBackend) -> csr_array:
    (tail, head, nodes), alive = backend.ends, backend.alive
    return cheapest_graph(tail, head, nodes, np.ones(len(alive)), alive)[0]


def _is_connected(backend: FlowBackend) -> bool:
    return bool(csgraph.connected_components(_adjacency(backend), connection="strong")[0] == 1)


def _require_memory(backend: FlowBackend) -> None:
    """A bush has at most every node, and about √nodes for each of a few sessions."""
    nodes, counts = backend.ends.num_nodes, np.diff(backend.groups.ptr)
    in_bushes = np.minimum(counts * math.sqrt(nodes), nodes).sum()
    size = _BYTES_PER_SESSION * counts.sum() + _BYTES_PER_NODE * in_bushes
    memory.require(size, f"Solving {counts.sum():,} sessions over every path", "List fewer demands")
