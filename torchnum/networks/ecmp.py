"""Today's routing: each node splits evenly over its shortest next hops."""

from collections.abc import Iterator

import numpy as np
import torch

from torchnum import memory
from torchnum.kernels import cache
from torchnum.kernels.paths import running
from torchnum.kernels.paths.ecmp import Shares, spread
from torchnum.kernels.paths.next_hops import Routers
from torchnum.model.incidence import Incidence
from torchnum.networks import igp
from torchnum.networks.network import Network

_INTERPRETED_STEPS = 1e6  # about a second, well below the wait for the compiler
_BLOCK_ENTRIES = 1 << 20  # a few hundredths of a second, so Ctrl-C is heard
_BYTES_PER_ENTRY = 3 * 12  # the blocks, their join, and the join in session order


def split_evenly(
    network: Network, source: np.ndarray, target: np.ndarray, *, compiled: bool = False
) -> tuple[Incidence, np.ndarray]:
    """One fractional path for each session that can reach its target, and those sessions."""
    order = np.argsort(target, kind="stable")
    routers = igp.routers_of(network, igp.even_split(network.circuits)[0])
    blocks = list(_blocks(routers, source[order], target[order], compiled))
    sizes = np.concatenate([[0], *(np.diff(block.ptr) for block in blocks)])
    links = np.concatenate([np.empty(0, np.int32), *(block.links for block in blocks)])
    share = np.concatenate([np.empty(0), *(block.share for block in blocks)])
    del blocks
    values = None if (share == 1).all() else torch.from_numpy(share)
    ptr = torch.from_numpy(sizes.cumsum())
    lengths = torch.tensor(network.links.length, dtype=torch.float64, device="cpu")
    by_target = Incidence(ptr, torch.from_numpy(links), network.num_links, values, lengths)
    place = np.argsort(order)
    sessions = np.flatnonzero(sizes[1:][place])
    return by_target.select(torch.from_numpy(place[sessions])), sessions


def _blocks(
    routers: Routers, source: np.ndarray, target: np.ndarray, compiled: bool
) -> Iterator[Shares]:
    graph, sessions = routers.graph, len(source)
    nodes, links = len(graph.out_ptr) - 1, len(graph.tail)
    work = routers, igp.new_next_hops(graph), np.zeros(nodes)
    steps = len(np.unique(target)) * igp.search_steps(graph) + 3 * sessions * nodes**0.5
    worthwhile = steps > _INTERPRETED_STEPS or running.is_loaded()
    source, target = source.astype(np.int32), target.astype(np.int32)
    done = entries = 0
    while done < sessions:
        room = _BLOCK_ENTRIES + links
        ptr = np.zeros(min(sessions - done, room) + 1, np.int64)
        pairs = source[done : done + len(ptr) - 1], target[done : done + len(ptr) - 1]
        out = Shares(ptr, np.empty(room, np.int32), np.empty(room))
        if not compiled and worthwhile:
            compiled = cache.is_usable("ecmp", costly=steps > 10 * _INTERPRETED_STEPS)
        count = igp.run(spread, *work, pairs, out, compiled=compiled)
        done, entries = done + count, entries + int(ptr[count])
        if done < sessions:
            size = entries * (_BYTES_PER_ENTRY * sessions / done - _BYTES_PER_ENTRY / 3)
            memory.require(size, f"Routing {sessions:,} sessions by ECMP", "List fewer demands")
        yield Shares(ptr[: count + 1], out.links[: ptr[count]], out.share[: ptr[count]])
