"""The routes of a problem over every path: a graph, and the two ends of each session."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchnum.model.incidence import Incidence

MOST_NODES = 2**26  # the search packs a node and a length into one word


def cheapest_graph(
    tail: np.ndarray, head: np.ndarray, nodes: int, prices: np.ndarray, usable: np.ndarray
) -> tuple[csr_array, csr_array]:
    """The price, and the number, of the cheapest usable link from each node to each other.

    A stored 0 is a link, as SciPy's searches take it.
    """
    links = np.flatnonzero(usable)
    links = links[np.argsort(prices[links], kind="stable")]
    pairs = tail[links].astype(np.int64) * nodes + head[links]
    links = links[np.unique(pairs, return_index=True)[1]]
    ends = tail[links].astype(np.int32), head[links].astype(np.int32)
    shape = nodes, nodes
    return csr_array((prices[links], ends), shape), csr_array((links, ends), shape)


class EveryPath(Incidence):
    """Lists no path, since a session may take any that leads from its source to its target.

    Link e leads from node `tail[e]` to node `head[e]`. The arrays are trusted, and stay on the CPU.
    """

    link_lengths: Tensor

    def __init__(
        self,
        tail: Tensor,
        head: Tensor,
        link_lengths: Tensor,
        source: Tensor,
        target: Tensor,
        num_nodes: int,
        device: torch.device | str = "cpu",
    ) -> None:
        ptr = torch.zeros(1, dtype=torch.int64, device=device)
        super().__init__(ptr, ptr[:0].int(), len(tail), link_lengths=link_lengths)
        self.tail, self.head, self.source, self.target = tail, head, source, target
        self.num_nodes = num_nodes

    def reach(self, capacity: Tensor) -> Tensor:
        """The capacity out of each session's source, or into its target if that is less."""
        nodes = capacity.new_zeros(self.num_nodes, device="cpu")
        leaving, entering = (
            nodes.index_add(0, end, capacity.cpu()) for end in (self.tail, self.head)
        )
        return torch.minimum(leaving[self.source], entering[self.target]).to(capacity.device)

    def to(self, device: torch.device, dtype: torch.dtype) -> "EveryPath":
        if device == self.device:
            return self
        ends = self.source, self.target
        return EveryPath(self.tail, self.head, self.link_lengths, *ends, self.num_nodes, device)
