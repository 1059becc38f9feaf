"""The arithmetic of a solve over every path, in Numba. Importing this loads the compiler."""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchnum.kernels.flows import bushes as products
from torchnum.kernels.flows import cheapest as trees
from torchnum.kernels.flows import splits
from torchnum.kernels.flows.records import Arcs, Bushes, Commodities, Ends, Flows, Variables
from torchnum.kernels.flows.renew import Renewal, renew
from torchnum.kernels.threads import on_lanes, thread_count
from torchnum.model.every_path import EveryPath
from torchnum.solvers.solution import SourceFlows

T = TypeVar("T")

_LANE_WORK = 20_000  # links and sessions visited: with less, waking a thread costs what it saves
_BLOCK_NODES = 1 << 19  # commodities × nodes renewed at a time, which bounds the spare room
_REMEMBERED = 4  # searches: a check asks again for that of the method, after a few of its own
_LONGEST_PATH = 2.0**36
_NOTHING = np.empty(0)
_NO_FLOWS = Flows(np.empty(0, np.int64), np.empty(0, np.uint32), _NOTHING)


class Renewed(NamedTuple):
    """Conserved traffic, with the cheapest paths and the bushes that hold both."""

    shares: Flows
    cheapest: Tensor
    bushes: Bushes
    merges: Commodities  # the merges in the place of the targets
    inflows: Tensor  # by entry
    arrivals: Tensor  # by entry: all the traffic that enters its merge


class FlowBackend:
    """Sessions that are sorted by source, on the `alive` links. Tensors are float64, on the CPU."""

    has_kernels = True

    def __init__(self, graph: EveryPath, alive: Tensor, sessions: Tensor) -> None:
        self.ends = ends = Ends(as_nodes(graph.tail), as_nodes(graph.head), graph.num_nodes)
        self.alive, self.num_links = alive.numpy(), len(alive)
        source, target = graph.source[sessions], graph.target[sessions]
        sources, counts = source.unique_consecutive(return_counts=True)
        self.groups = Commodities(as_nodes(sources), offsets(counts.numpy()), as_nodes(target))
        links = np.flatnonzero(self.alive)
        self._links = links[np.argsort(ends.tail[links], kind="stable")]
        leaving = offsets(np.bincount(ends.tail[links], minlength=ends.num_nodes))
        self._graph = as_nodes(leaving), as_nodes(self._links), ends.head[self._links]
        self.last_prices = torch.zeros_like(alive, dtype=torch.float64)  # of the latest renewal
        self._searches: deque[tuple[Tensor, Tensor]] = deque(maxlen=_REMEMBERED)

    @property
    def num_groups(self) -> int:
        return len(self.groups.source)

    def no_traffic(self) -> Flows:
        return _NO_FLOWS._replace(ptr=np.zeros(self.num_groups + 1, np.int64))

    def fused_sums(self, instance: object) -> None:
        """No one pass could make a certificate here, since it takes a search."""

    def cheapest(self, prices: Tensor) -> Tensor:
        """The price of each session's cheapest path, which must not be written to."""
        for known, found in reversed(self._searches):
            if torch.equal(known, prices):
                return found
        self._searches.append((prices.clone(), self.survey(prices)[0]))
        return self._searches[-1][1]

    def survey(self, prices: Tensor) -> tuple[Tensor, Tensor]:
        """Each session's cheapest price, and `prices` with those of the failed links."""
        graph, failed = self._priced(prices, torch.ones_like(prices)), np.flatnonzero(~self.alive)
        closed = Ends(self.ends.tail[failed], self.ends.head[failed], self.ends.num_nodes)
        cuts = self._search_cuts()
        out, savings = np.empty(len(self.groups.target)), np.zeros((len(cuts) - 1, len(failed)))
        over(cuts, trees.survey, graph, self.groups, closed, out, rows=savings)
        raised = prices.clone()
        raised.numpy()[failed] = savings.max(axis=0, initial=0)
        return torch.from_numpy(out), raised

    def surcharges(self, flows: Flows, prices: Tensor) -> Tensor:
        """For each link of `flows`, what a path over it pays beyond the cheapest."""
        graph, out = self._priced(prices, torch.ones_like(prices)), np.empty(len(flows.links))
        arguments = graph, self.groups, self.ends, prices.numpy(), flows, out
        over(self._search_cuts(), trees.surcharges, *arguments)
        return torch.from_numpy(out)

    def renew(self, traffic: Flows, rates: Tensor, prices: Tensor, lengths: Tensor) -> Renewed:
        """Send `rates` as `traffic` goes, and where it gives no way, along the cheapest paths.

        Of equally cheap paths, the shortest by `lengths` is taken.
        """
        groups, nodes = self.groups, self.ends.num_nodes
        shared = self.ends, self._priced(prices, lengths), prices.numpy(), groups, traffic

        def block(first: int, last: int) -> Renewal:
            room = traffic.ptr[last] - traffic.ptr[first] + (last - first) * nodes
            out = _empty_renewal(last - first, groups.ptr[last] - groups.ptr[first], room)
            renew(first, last, *shared, rates.numpy(), out)
            return out

        def lane(first: int, last: int) -> list[Renewal]:
            bounds = [*range(first, last, max(_BLOCK_NODES // nodes, 1)), last]
            return [block(*span) for span in pairwise(bounds)]

        lanes = over(self._search_cuts(), lane)
        blocks = [each for found in lanes for each in found]
        renewed = _joined(blocks or [_empty_renewal(0, 0, 0)], groups)
        self.last_prices = prices.clone()
        self._searches.append((self.last_prices, renewed.cheapest))
        return renewed

    def first_shares(self, prices: Tensor, lengths: Tensor) -> Flows:
        """Every session on its cheapest path."""
        ones = prices.new_ones(len(self.groups.target))
        return self.renew(self.no_traffic(), ones, prices, lengths).shares

    def added(self, parts: Sequence[Flows]) -> Flows:
        """The sum of these amounts, with one arc for each commodity and link."""
        shape = self.num_groups, self.num_links
        total = csr_array(shape)
        for ptr, links, amounts in parts:
            total += csr_array((amounts, links.astype(np.int64), ptr), shape, copy=True)
        total.sum_duplicates()
        return Flows(total.indptr.astype(np.int64), as_nodes(total.indices), total.data)

    def by_commodity(self, flows: SourceFlows) -> Flows:
        """What these sources put on alive links, each one's amounts from the least."""
        sources = self.groups.source
        source, link, amount = (each.detach().cpu().numpy() for each in flows)
        used = np.flatnonzero(np.isin(source, sources) & self.alive[link] & (amount > 0))
        at = np.searchsorted(sources, source[used]), link[used]
        # The kernels have room for one arc a link, and SciPy adds up any that repeat.
        summed = csr_array((amount[used].astype(np.float64), at), (len(sources), self.num_links))
        group = np.arange(len(sources)).repeat(np.diff(summed.indptr))
        order = np.lexsort((summed.data, group))
        ptr = summed.indptr.astype(np.int64)
        return Flows(ptr, as_nodes(summed.indices[order]), summed.data[order])

    def source_flows(self, traffic: Flows) -> SourceFlows:
        """The inverse of `by_commodity`."""
        source = np.repeat(self.groups.source.astype(np.int64), np.diff(traffic.ptr))
        columns = source, traffic.links.astype(np.int64), traffic.amounts
        return SourceFlows(*(torch.from_numpy(each[traffic.amounts > 0]) for each in columns))

    def loads(self, shares: Flows, rates: Tensor) -> Tensor:
        """The loads, if `rates` are sent by `shares`."""
        return self._carry(shares, rates, _NOTHING)

    def traffic(self, shares: Flows, rates: Tensor) -> tuple[Flows, Tensor]:
        """The amounts and the loads, if `rates` are sent by `shares`."""
        amounts = np.empty(len(shares.links))
        return shares._replace(amounts=amounts), self._carry(shares, rates, amounts)

    def upstream_sums(self, shares: Flows, amounts: Tensor) -> Tensor:
        """The loads, if each link of `shares` carries its amount, which `shares` bring to it."""
        tails = Commodities(self.groups.source, shares.ptr, as_nodes(self.ends.tail[shares.links]))
        own = np.bincount(shares.links, amounts.numpy(), self.num_links)
        return self._carry(shares, amounts, _NOTHING, tails) + torch.from_numpy(own)

    def mean_sums(self, shares: Flows, per_link: Tensor, to: Commodities | None = None) -> Tensor:
        """The mean sum of `per_link` on the way to each target, or to each of the targets `to`."""
        to = self.groups if to is None else to
        out = np.empty(len(to.target))
        over(self.cuts(shares.ptr), splits.mean_sums, self.ends, to, shares, per_link.numpy(), out)
        return torch.from_numpy(out)

    def thin(self, shares: Flows, factor: Tensor, whole: float = 1.0) -> tuple[Tensor, Flows]:
        """What each session keeps, at most `whole`, if no link may keep more than its `factor`."""
        kept, thinned = np.empty(len(self.groups.target)), np.empty(len(shares.links))
        arguments = self.ends, self.groups, shares, factor.numpy(), whole, kept, thinned
        over(self.cuts(shares.ptr), splits.thin, *arguments)
        return torch.from_numpy(kept), shares._replace(amounts=thinned)

    def price_sums(self, bushes: Bushes, prices: Tensor, potentials: Tensor) -> list[Tensor]:
        """For each session, and each entry, the sum over the links and merges that it touches."""
        sizes = len(bushes.slot), len(bushes.merge)
        out = Variables(np.empty(sizes[0]), np.empty(sizes[1]), potentials.numpy())
        over(self.bush_cuts(bushes), products.price_sums, *self.layout(bushes), prices.numpy(), out)
        return [torch.from_numpy(out.rates), torch.from_numpy(out.inflows)]

    def traffic_sums(
        self, bushes: Bushes, rates: Tensor, inflows: Tensor, traffic: Flows = _NO_FLOWS
    ) -> list[Tensor]:
        """For each link, and each merge, the sum over the sessions and entries that touch it."""
        cuts = self.bush_cuts(bushes)
        values = Variables(rates.numpy(), inflows.numpy(), np.empty(bushes.merge_ptr[-1]))
        rows = np.zeros((len(cuts) - 1, self.num_links))
        over(cuts, products.traffic_sums, *self.layout(bushes), values, traffic, rows=rows)
        return [torch.from_numpy(rows.sum(axis=0)), torch.from_numpy(values.potentials)]

    def bush_traffic(self, bushes: Bushes, rates: Tensor, inflows: Tensor) -> tuple[Flows, Tensor]:
        """The amounts on the links of the bushes, which need not be conserved, and the loads."""
        ptr = bushes.branches.ptr + bushes.entries.ptr
        traffic = Flows(ptr, np.empty(ptr[-1], np.uint32), np.empty(ptr[-1]))
        return traffic, self.traffic_sums(bushes, rates, inflows, traffic)[0]

    def layout(self, bushes: Bushes) -> tuple[Bushes, np.ndarray, int]:
        return bushes, self.groups.ptr, self.ends.num_nodes

    def bush_cuts(self, bushes: Bushes) -> list[int]:
        return self.cuts(bushes.branches.ptr + bushes.entries.ptr + bushes.merge_ptr)

    def cuts(self, ptr: np.ndarray) -> list[int]:
        """The bounds of the lanes, if `ptr` counts each commodity's work beside its sessions."""
        total = int(ptr[-1]) + len(self.groups.target)
        lanes, inner = min(thread_count(), total // _LANE_WORK), []
        if lanes > 1:
            shares = [total * lane // lanes for lane in range(1, lanes)]
            inner = np.searchsorted(ptr + self.groups.ptr, shares).tolist()
        return sorted({0, *inner, self.num_groups})

    def whole_lengths(self, lengths: Tensor) -> np.ndarray:
        """Lengths as whole numbers above 0, whose sums are exact. Whole ones keep their ratios."""
        alive = np.where(self.alive, lengths.numpy(), 0)
        exponent = np.frexp(alive.max(initial=0))[1] + np.frexp(self.ends.num_nodes)[1]
        return (np.ldexp(alive, -exponent) * _LONGEST_PATH).round().clip(min=1).astype(np.int64)

    def _carry(
        self, shares: Flows, rates: Tensor, amounts: np.ndarray, to: Commodities | None = None
    ) -> Tensor:
        cuts, to = self.cuts(shares.ptr), to or self.groups
        rows = np.zeros((len(cuts) - 1, self.num_links))
        over(cuts, splits.carry, self.ends, to, shares, rates.numpy(), amounts, rows=rows)
        return torch.from_numpy(rows.sum(axis=0))

    def _search_cuts(self) -> list[int]:
        return self.cuts(np.arange(self.num_groups + 1) * self.num_links)

    def _priced(self, prices: Tensor, lengths: Tensor) -> trees.Priced:
        links = self._links
        return trees.Priced(*self._graph, self.whole_lengths(lengths)[links], prices.numpy()[links])


def by_source(graph: EveryPath, among: Tensor) -> Tensor:
    """The sessions of a mask, in the order of their sources."""
    sessions = among.nonzero().flatten()
    source = graph.source[sessions]
    return sessions[source.argsort(stable=True)] if (source[1:] < source[:-1]).any() else sessions


def over(
    cuts: Sequence[int], kernel: Callable[..., T], *shared: Any, rows: np.ndarray | None = None
) -> list[T]:
    """`kernel(first, last, *shared)` on a lane for each span, followed by that lane's row."""

    def task(lane: int) -> T:
        own = () if rows is None else (rows[lane],)
        return kernel(cuts[lane], cuts[lane + 1], *shared, *own)

    return on_lanes(task, len(cuts) - 1)


def as_nodes(indices: Tensor | np.ndarray) -> np.ndarray:
    return (indices.numpy() if isinstance(indices, Tensor) else indices).astype(np.uint32)


def offsets(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], counts.cumsum()]).astype(np.int64)


def join(parts: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """Records that each begin with a `ptr`, cut to their length and put end to end."""
    ptrs, *columns = zip(*parts, strict=True)
    cut = ([each[: ptr[-1]] for each, ptr in zip(column, ptrs, strict=True)] for column in columns)
    whole = [pieces[0] if len(pieces) == 1 else np.concatenate(pieces) for pieces in cut]
    return [offsets(np.concatenate([np.diff(ptr) for ptr in ptrs])), *whole]


def _empty_renewal(groups: int, sessions: int, room: int) -> Renewal:
    ptr, index = np.zeros((4, groups + 1), np.int64), np.empty((7, room), np.uint32)
    shares, inflows, arrivals = np.empty((3, room))
    branches, entries = Arcs(ptr[0], *index[:2]), Arcs(ptr[1], *index[2:4])
    bushes = Bushes(ptr[2], branches, entries, index[4], np.empty(sessions, np.uint32))
    flows = Flows(ptr[3], index[5], shares)
    return Renewal(flows, np.empty(sessions), bushes, inflows, arrivals, index[6])


def _joined(blocks: Sequence[Renewal], groups: Commodities) -> Renewed:
    *entries, merge, inflows, arrivals = join(
        [(*each.bushes.entries, each.bushes.merge, each.inflows, each.arrivals) for each in blocks]
    )
    merge_ptr, nodes = join([(each.bushes.merge_ptr, each.nodes) for each in blocks])
    branches = Arcs(*join([each.bushes.branches for each in blocks]))
    slot = np.concatenate([each.bushes.slot for each in blocks])
    return Renewed(
        shares=Flows(*join([each.shares for each in blocks])),
        cheapest=torch.from_numpy(np.concatenate([each.cheapest for each in blocks])),
        bushes=Bushes(merge_ptr, branches, Arcs(*entries), merge, slot),
        merges=Commodities(groups.source, merge_ptr, nodes),
        inflows=torch.from_numpy(inflows),
        arrivals=torch.from_numpy(arrivals),
    )


def as_tensors(flows: Flows) -> list[Tensor]:
    """For a checkpoint."""
    ptr, links, amounts = flows
    return [torch.from_numpy(each) for each in (ptr, links.view(np.int32), amounts)]


def as_flows(saved: Sequence[Tensor], backend: FlowBackend) -> Flows:
    """The inverse of `as_tensors`. The kernels index with the result unchecked."""
    ptr, links, amounts = (each.numpy() for each in saved)
    counts = np.diff(ptr)
    fits = (
        len(counts) == backend.num_groups and ptr[0] == 0 and ptr[-1] == len(links) == len(amounts)
    )
    if not (fits and (counts >= 0).all() and ((links >= 0) & (links < backend.num_links)).all()):
        raise ValueError("its flows are not those of this network")
    return Flows(ptr, as_nodes(links), amounts)
