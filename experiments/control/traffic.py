"""Random sessions on a fat tree and on a backbone, as `Allocator.add` takes them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.sparse import csc_array

import torchnum
from torchnum import generators


class Traffic(ABC):
    """A network, and an endless supply of sessions with `paths` paths each."""

    capacity: np.ndarray

    def __init__(self, paths: int, seed: int) -> None:
        self.paths, self.rng = paths, np.random.default_rng(seed)

    @abstractmethod
    def draw(self, count: int) -> dict[str, Any]:
        """The `incidence`, `session` and `weight` of so many new sessions."""

    def _sessions(self, links: np.ndarray) -> dict[str, Any]:
        """From an array by session, path and hop, in which −1 follows a path's last link."""
        count, used = len(links), links >= 0
        ptr = np.append(0, used.sum(-1).cumsum()).astype(np.int32)
        columns = np.ones(ptr[-1]), links[used].astype(np.int32), ptr
        return {
            "incidence": csc_array(columns, (len(self.capacity), count * self.paths)),
            "session": np.arange(count).repeat(self.paths),
            "weight": self.rng.uniform(1, 4, count),
        }


class FatTree(Traffic):
    """Flows between random hosts of different pods, each over core switches of its own choice."""

    def __init__(self, ports: int, paths: int, seed: int = 0) -> None:
        super().__init__(paths, seed)
        self.half, self.hosts = ports // 2, ports**3 // 4
        self.capacity = np.full(6 * self.hosts, 100.0)  # three stages, up and down

    def draw(self, count: int) -> dict[str, Any]:
        rng, half, hosts, pod = self.rng, self.half, self.hosts, self.half**2
        source = rng.integers(0, hosts, (count, 1))
        target = (source // pod * pod + rng.integers(pod, hosts, (count, 1))) % hosts
        stride = max(half // self.paths, 1) * half + 1  # another aggregation switch for each path
        core = (rng.integers(0, pod, (count, 1)) + stride * np.arange(self.paths)) % pod

        def climb(host: np.ndarray) -> list[np.ndarray]:
            return [host + 0 * core, host // half * half + core // half, host // pod * pod + core]

        hops = [*climb(source), *climb(target)[::-1]]
        return self._sessions(np.stack(hops, -1) + hosts * np.arange(6))


class Backbone(Traffic):
    """Flows between random nodes of a scale-free network, over their shortest paths."""

    def __init__(self, nodes: int, paths: int, seed: int = 0) -> None:
        super().__init__(paths, seed)
        network = generators.barabasi_albert(links=4 * nodes, sessions=10, nodes=nodes)
        pairs = torchnum.route(generators.gravity_demands(network), paths)
        self.capacity = pairs.capacity.numpy()
        hops = pairs.routes.ptr.diff().numpy()
        table = np.full((len(hops), hops.max()), -1, np.int32)
        table[np.arange(hops.max()) < hops[:, None]] = pairs.routes.links.numpy()
        session = pairs.session.numpy()
        complete = np.bincount(session)[session] == paths
        self.table = table[complete].reshape(-1, paths, hops.max())

    def draw(self, count: int) -> dict[str, Any]:
        return self._sessions(self.table[self.rng.integers(0, len(self.table), count)])
