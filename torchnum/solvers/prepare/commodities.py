"""A problem over every path as its method sees it: sessions by source, and numbers near 1."""

import math
from dataclasses import dataclass
from math import inf
from typing import NamedTuple, cast

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array
from torch import Tensor

from torchnum import memory
from torchnum.collectives import Ranks
from torchnum.kernels import cache
from torchnum.kernels.flows.records import Ends, Flows
from torchnum.model.every_path import EveryPath
from torchnum.model.problem import Problem
from torchnum.model.utility import AlphaFair, Utility
from torchnum.solvers.backends.flows import FlowBackend, as_nodes, offsets
from torchnum.solvers.backends.trees import TreeBackend
from torchnum.solvers.prepare.instance import peak
from torchnum.solvers.prepare.presolve import EPSILON, log_units, refuse_unbounded
from torchnum.solvers.solution import SourceFlows

_BYTES_PER_SESSION, _BYTES_PER_NODE = 300, 450  # the latter for each node of each bush


class Routing(NamedTuple):
    """Session rates, each sent by the ordered `shares` of its source, and prices ≥ 0."""

    shares: Flows
    rates: Tensor
    prices: Tensor


class Offer(NamedTuple):
    """A routing that need not fit, with its loads and the price of each cheapest path."""

    routing: Routing
    loads: Tensor
    cheapest: Tensor


class Start(NamedTuple):
    """Traffic that need not be conserved, with rates and prices."""

    traffic: Flows
    rates: Tensor
    prices: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class FlowInstance:
    """Every session has a path, a positive weight and demand, and a bounded rate."""

    backend: FlowBackend
    kept: Tensor  # the problem's index of each session
    rate_unit: float
    price_unit: float
    utility_offset: float  # what the change of units adds to logarithmic utilities

    capacity: Tensor  # finite and above 0, even where the true one is not
    usable: Tensor  # the true capacity, less room for rounding
    can_bind: Tensor  # where it is False, the price is 0

    fixed: bool  # every demand is carried in full, and c·λ = 1
    utility: Utility
    weight: Tensor
    demand: Tensor
    ceiling: Tensor  # the demand, or a rate that the links would never allow
    share: Tensor  # first rates, which fit on `first_shares` unless they are fixed
    first_shares: Flows

    def best_response(self, prices: Tensor) -> Tensor:
        return self.utility.best_response(prices, self.weight, self.ceiling)

    def marginal(self, rates: Tensor) -> Tensor:
        return self.utility.marginal(rates).mul_(self.weight)

    def worst(self, loads: Tensor) -> float:
        """The highest utilisation."""
        return max(float(peak(loads / self.capacity * self.can_bind)), 0.0)

    def traffic(self, flows: SourceFlows) -> Flows:
        """An earlier answer's traffic, without failed links and sources that no longer send."""
        backend = self.backend
        traffic = by_commodity(flows, backend.groups.source, backend.alive)
        return traffic._replace(amounts=traffic.amounts / self.rate_unit)


def prepare_flows(problem: Problem, *, fixed: bool) -> FlowInstance:
    """Drop the sessions that can get nothing, sort the rest by source, and choose the units."""
    routes, capacity = cast(EveryPath, problem.routes), problem.capacity.double().contiguous()
    wanted = problem.demand > 0 if fixed else (problem.demand > 0) & (problem.weight > 0)
    kept = by_source(routes, wanted)
    kind = FlowBackend if cache.wait_for("flows") or cache.has_time(0) else TreeBackend
    backend = backend_of(routes, capacity, kept, kind)
    free = torch.zeros(len(kept), dtype=torch.bool, device="cpu")
    can_bind = (capacity > 0) & (capacity < inf)
    if capacity.isinf().any() or not _is_connected(backend):
        finite_hops = backend.survey(can_bind.double())[0]
        kept, free = kept[finite_hops < inf], (finite_hops == 0)[finite_hops < inf]
        backend = backend_of(routes, capacity, kept, kind)
    _require_memory(backend)

    weight, demand = problem.weight[kept].double(), problem.demand[kept].double()
    reach = (
        _reach(routes, capacity, kept).clamp(max=capacity[can_bind].sum()).masked_fill(free, inf)
    )
    refuse_unbounded(reach, demand, kept)
    widest = capacity[can_bind].max() if can_bind.any() else 1.0
    finite = capacity.where(can_bind, widest)
    ones = torch.ones_like(demand)
    shares = backend.first_shares(can_bind / finite, routes.link_lengths)
    share = demand
    if not fixed:
        even = backend.thin(shares, capacity / backend.loads(shares, ones), inf)[0]
        share = torch.minimum(even, demand)

    utility: Utility = AlphaFair(0.0 if fixed else problem.alpha[kept].double())
    weight = ones if fixed else weight
    worth = weight.log() + utility.log_marginal(share)
    log_rate, log_price = log_units(share.log(), worth, problem.dtype, Ranks())
    utility, log_slope, offset = utility.rescaled(log_rate)
    unit = math.exp(log_rate)
    return FlowInstance(
        backend=backend,
        kept=kept,
        rate_unit=unit,
        price_unit=1 / unit if fixed else math.exp(log_price),
        utility_offset=float((weight * offset).sum()),
        capacity=finite / unit,
        usable=capacity / unit * (1 - EPSILON * (8 + routes.num_nodes)),
        can_bind=can_bind,
        fixed=fixed,
        utility=utility,
        weight=(weight.log() - (log_price - log_slope)).exp(),
        demand=demand / unit,
        ceiling=torch.minimum(demand, 2 * reach) / unit,
        share=share / unit,
        first_shares=shares,
    )


def by_source(routes: EveryPath, among: Tensor) -> Tensor:
    """The sessions of a mask, in the order of their sources."""
    sessions = among.nonzero().flatten()
    source = routes.source[sessions]
    return sessions[source.argsort(stable=True)] if (source[1:] < source[:-1]).any() else sessions


def backend_of(
    routes: EveryPath, capacity: Tensor, sessions: Tensor, kind: type[FlowBackend] = FlowBackend
) -> FlowBackend:
    ends = Ends(as_nodes(routes.tail), as_nodes(routes.head), routes.num_nodes)
    return kind(ends, capacity > 0, routes.source[sessions], routes.target[sessions])


def by_commodity(flows: SourceFlows, sources: np.ndarray, alive: np.ndarray) -> Flows:
    """The amounts that these sorted `sources` put on `alive` links, each one's from the least."""
    source, link, amount = (each.detach().cpu().numpy() for each in flows)
    used = np.flatnonzero(np.isin(source, sources) & alive[link] & (amount > 0))
    used = used[np.lexsort((amount[used], source[used]))]
    counts = np.bincount(np.searchsorted(sources, source[used]), minlength=len(sources))
    return Flows(offsets(counts), as_nodes(link[used]), amount[used].astype(np.float64))


def source_flows(backend: FlowBackend, traffic: Flows) -> SourceFlows:
    """The inverse of `by_commodity`."""
    source = np.repeat(backend.groups.source.astype(np.int64), np.diff(traffic.ptr))
    columns, used = (source, traffic.links.astype(np.int64), traffic.amounts), traffic.amounts > 0
    return SourceFlows(*(torch.from_numpy(each[used]) for each in columns))


def _is_connected(backend: FlowBackend) -> bool:
    (tail, head, nodes), alive = backend.ends, backend.alive
    graph = csr_array((np.ones(alive.sum()), (tail[alive], head[alive])), (nodes, nodes))
    return bool(csgraph.connected_components(graph, connection="strong")[0] == 1)


def _reach(routes: EveryPath, capacity: Tensor, sessions: Tensor) -> Tensor:
    """The capacity out of each session's source, or into its target if that is less."""
    leaving, entering = (
        capacity.new_zeros(routes.num_nodes).index_add_(0, end, capacity)
        for end in (routes.tail, routes.head)
    )
    return torch.minimum(leaving[routes.source[sessions]], entering[routes.target[sessions]])


def _require_memory(backend: FlowBackend) -> None:
    """A bush has at most every node, and about √nodes for each of a few sessions."""
    nodes, counts = backend.ends.num_nodes, np.diff(backend.groups.ptr)
    in_bushes = np.minimum(counts * math.sqrt(nodes), nodes).sum()
    size = _BYTES_PER_SESSION * counts.sum() + _BYTES_PER_NODE * in_bushes
    memory.require(size, f"Solving {counts.sum():,} sessions over every path", "List fewer demands")
