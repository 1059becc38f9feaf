"""The first point of a solve over every path, without kernels: one shortest-path tree a source."""

import numpy as np
import torch
from scipy.sparse import csgraph, csr_array
from torch import Tensor

from torchnum.kernels.flows.records import Commodities, Flows
from torchnum.model.every_path import cheapest_graph
from torchnum.solvers.backends.flows import FlowBackend, as_nodes, offsets


class TreeBackend(FlowBackend):
    """For a time limit that ends while the kernels compile. Its only shares are `first_shares`."""

    has_kernels = False

    def survey(self, prices: Tensor) -> tuple[Tensor, Tensor]:
        """The first point has no prices, so the failed links need none either."""
        distance = csgraph.dijkstra(self._simple_graph(prices)[0], indices=self.groups.source)
        return torch.from_numpy(distance[self._group_of_session(), self.groups.target]), prices

    def first_shares(self, prices: Tensor, lengths: Tensor) -> Flows:
        graph, link_between = self._simple_graph(prices)
        _, before = csgraph.dijkstra(graph, indices=self.groups.source, return_predecessors=True)
        group, node = self._group_of_session(), self.groups.target.astype(np.int64)
        sessions, owners, arcs = np.arange(len(node)), [node[:0]], [node[:0]]
        while len(sessions := sessions[before[group[sessions], node[sessions]] >= 0]):
            owners.append(sessions)
            arcs.append(group[sessions] * self.ends.num_nodes + node[sessions])
            node[sessions] = before[group[sessions], node[sessions]]
        # Session `_owner[i]` crosses arc `_arc[i]` of the shares.
        self._owner, every_arc = np.concatenate(owners), np.concatenate(arcs)
        used = np.bincount(every_arc, minlength=before.size) > 0
        self._arc = (used.cumsum() - 1)[every_arc]
        source, head = np.divmod(np.flatnonzero(used), self.ends.num_nodes)
        links = link_between[before[source, head], head] if len(head) else head
        counts = np.bincount(source, minlength=self.num_groups)
        return Flows(offsets(counts), as_nodes(links), np.ones(len(links)))

    def traffic(self, shares: Flows, rates: Tensor) -> tuple[Flows, Tensor]:
        amounts = _sums(self._arc, rates.numpy()[self._owner], len(shares.links))
        loads = _sums(shares.links, amounts, self.num_links)
        return shares._replace(amounts=amounts), torch.from_numpy(loads)

    def loads(self, shares: Flows, rates: Tensor) -> Tensor:
        return self.traffic(shares, rates)[1]

    def mean_sums(self, shares: Flows, per_link: Tensor, to: Commodities | None = None) -> Tensor:
        along = per_link.numpy()[shares.links][self._arc]
        return torch.from_numpy(_sums(self._owner, along, len(self.groups.target)))

    def thin(self, shares: Flows, factor: Tensor, whole: float = 1.0) -> tuple[Tensor, Flows]:
        kept = np.full(len(self.groups.target), whole)
        np.minimum.at(kept, self._owner, factor.numpy()[shares.links][self._arc])
        return torch.from_numpy(kept), shares

    def _group_of_session(self) -> np.ndarray:
        return np.arange(self.num_groups).repeat(np.diff(self.groups.ptr))

    def _simple_graph(self, prices: Tensor) -> tuple[csr_array, csr_array]:
        return cheapest_graph(*self.ends, prices.numpy(), self.alive)


def _sums(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(index, values, size).astype(np.float64, copy=False)
