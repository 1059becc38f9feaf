"""The loads of ECMP after any failure, for any number of demand matrices, with no paths listed.

All the traffic to a target is pushed along its next hops at once. A failure changes only the
targets whose next hops include a failed link, and for those only the nodes that lose their last
next hop are searched again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from torchnum import memory
from torchnum.kernels import cache
from torchnum.kernels.paths import forwarding as kernels
from torchnum.kernels.paths import running
from torchnum.kernels.paths.ecmp import Shares
from torchnum.kernels.paths.forwarding import Batch, ByTarget, Search
from torchnum.networks import igp
from torchnum.networks.build import counted
from torchnum.networks.network import Network

_INTERPRETED_STEPS = 5e5  # about as long as it takes to load the kernels
_REPAIR = 0.3  # the usual cost of one failure, as a share of the first search
_BLOCK_ENTRIES = 1 << 20  # a few hundredths of a second, so Ctrl-C is heard
_BYTES_PER_HOP = 40
_CANCELLED = 1e-13  # of a load: what rounding leaves when all of it is taken away


class Ecmp:
    """The next hops of a network's sessions. `after` gives their `Forwarding` in one failure."""

    def __init__(self, network: Network, *, compiled: bool | None = None) -> None:
        source, target = network.endpoints()
        order = np.argsort(target, kind="stable")
        sizes = np.bincount(target, minlength=network.num_nodes)
        self.sessions = ByTarget(
            np.append(0, sizes.cumsum()), order, source[order].astype(np.int32)
        )
        self.targets = np.flatnonzero(sizes)
        what = f"Routing to {counted(len(self.targets), 'target')} by ECMP"
        size = len(self.targets) * network.num_nodes * _BYTES_PER_HOP
        memory.require(size, what, "List fewer demands")

        self._circuits = network.circuits
        self._routers = igp.routers_of(network, igp.even_split(self._circuits)[0])
        self.graph, nodes = self._routers.graph, network.num_nodes
        searches = len(self.targets) * (1 + _REPAIR * network.num_links / 2)
        steps = searches * igp.search_steps(self.graph)
        worthwhile = steps > _INTERPRETED_STEPS or running.is_loaded()
        self._wants_kernels, self._compiled = compiled is None and worthwhile, bool(compiled)
        self._costly = steps > 20 * _INTERPRETED_STEPS
        scratch = np.empty(len(self.targets) * nodes), np.zeros(len(source), bool), np.empty(nodes)
        self._search = Search(igp.new_next_hops(self.graph), self.sessions, self.targets, *scratch)
        rows = np.arange(len(self.targets))
        self.table = self._write(kernels.write_rows, (self._routers, self._search), rows, True)

    @property
    def compiled(self) -> bool:
        """The interpreter stands in until another process has compiled the kernels."""
        if self._wants_kernels and not self._compiled:
            self._compiled = cache.is_usable("ecmp", costly=self._costly)
        return self._compiled

    def after(self, down: np.ndarray | None = None) -> "Forwarding":
        """With some of `network.circuits` down, given by position or as a mask."""
        count, capacity = igp.even_split(self._circuits, down)
        users, touched = self._users, np.zeros(len(self.targets), bool)
        for link in np.flatnonzero(count != self._routers.circuits).tolist():
            touched[users.indices[users.indptr[link] : users.indptr[link + 1]]] = True
        search = self._search._replace(served=self._search.served.copy())
        work, rows = (igp.with_circuits(self._routers, count), search), np.flatnonzero(touched)
        if self._routers.flat:
            table = self._write(kernels.write_rows, work, rows, False)
        else:
            table = self._write(kernels.repair_rows, work, rows, self.table)
        return Forwarding(capacity, count, search.served, self, touched, table)

    @cached_property
    def _users(self) -> csc_array:
        """Which targets each link is a next hop to."""
        ptr, links, _ = self.table
        shape = len(self.targets), len(self.graph.tail)
        return csr_array((np.ones(len(links), bool), links, ptr), shape=shape).tocsc()

    def _write(self, kernel: Callable[..., int], work: tuple, rows: np.ndarray, how: Any) -> Shares:
        """The table that a kernel writes for some rows, a block at a time."""
        links = len(self.graph.tail)
        ptr, done = np.zeros(len(rows) + 1, np.int64), 0
        blocks: list[tuple[np.ndarray, np.ndarray]] = []
        while done < len(rows) or not blocks:
            rest = rows[done:]
            room = min(len(rest) * links, _BLOCK_ENTRIES + links)
            out = Shares(
                np.zeros(len(rest) + 1, np.int64), np.empty(room, np.int32), np.empty(room)
            )
            count = igp.run(kernel, *work, rest, how, out, compiled=self.compiled)
            ptr[done + 1 : done + count + 1] = ptr[done] + out.ptr[1 : count + 1]
            blocks.append((out.links[: out.ptr[count]], out.share[: out.ptr[count]]))
            done += count
        return Shares(ptr, *map(np.concatenate, zip(*blocks, strict=True)))


@dataclass(frozen=True, eq=False)
class Forwarding:
    """ECMP in one failure. The traffic of the sessions that are not `served` is lost."""

    capacity: np.ndarray
    """For each link, the load at which the smallest of its circuits is full."""
    circuits: np.ndarray
    """How many of each link's circuits are up. They carry equal parts of its load."""
    served: np.ndarray
    _ecmp: Ecmp
    _touched: np.ndarray
    _table: Shares

    def loads(self, demand: np.ndarray, intact: np.ndarray | None = None) -> np.ndarray:
        """A row of link loads for each row of finite demands.

        `intact` holds the loads of the same demands with nothing down, and saves most of the work.
        """
        demand = np.require(demand, float, ["C", "W"])
        if demand.ndim != 2 or demand.shape[1] != len(self.served):
            raise ValueError(f"demand has shape {demand.shape}, not (rows, {len(self.served)})")
        if intact is None or 2 * self._touched.sum() >= len(self._touched):
            loads = np.zeros((len(demand), len(self.capacity)))
            self._add(self._before(~self._touched, 1.0), demand, loads)
        else:
            loads = np.array(intact, float, order="C").reshape(len(demand), len(self.capacity))
            self._add(self._before(self._touched, -1.0), demand, loads)
            loads *= (loads > _CANCELLED * intact) & (self.circuits > 0)
        self._add(self._rerouted(), demand, loads)
        return loads

    def crossing(self, link: int) -> np.ndarray:
        """The share of each session that takes a link."""
        own, shares = self._ecmp, np.zeros(len(self.served))
        onward = np.empty(len(own.graph.out_ptr) - 1)
        for batch in (self._before(~self._touched, 1.0), self._rerouted()):
            work = own.graph, own.sessions, batch, int(link), onward, shares
            igp.run(kernels.find_crossing, *work, compiled=own.compiled)
        return shares

    def _before(self, which: np.ndarray, sign: float) -> Batch:
        rows = np.flatnonzero(which)
        return Batch(self._ecmp.table, rows, self._ecmp.targets[rows], sign)

    def _rerouted(self) -> Batch:
        targets = self._ecmp.targets[self._touched]
        return Batch(self._table, np.arange(len(targets)), targets, 1.0)

    def _add(self, batch: Batch, demand: np.ndarray, loads: np.ndarray) -> None:
        own = self._ecmp
        work, nodes = (own.graph, own.sessions, batch), len(own.graph.out_ptr) - 1
        if own.compiled:
            igp.run(kernels.add_series, *work, demand, np.empty(nodes), loads, compiled=True)
        elif len(demand) == 1:
            igp.run(kernels.add_loads, *work, demand[0], np.empty(nodes), loads[0], compiled=False)
        else:
            kernels.add_loads(*work, demand.T, np.empty((nodes, len(demand))), loads.T)
