"""The paths that the interior-point method works on: an instance's own, or generated ones."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchnum.model.every_path import EveryPath
from torchnum.solvers.backends.decomposition import decomposed
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.paths import ListedPaths
from torchnum.solvers.formulation.routing import Point, Traffic
from torchnum.solvers.interior.pricing import AT_A_TIME, Graph, Path, PathList
from torchnum.solvers.interior.program import Paths
from torchnum.solvers.interior.segments import as_array
from torchnum.solvers.interior.tableau import Floats
from torchnum.solvers.solution import SourceFlows


class Listing(ABC):
    """The paths of this rank's sessions."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance

    @property
    @abstractmethod
    def size(self) -> int:
        """How many paths to expect."""

    @abstractmethod
    def paths(self) -> Paths: ...

    @abstractmethod
    def traffic(self, path_rates: Tensor) -> Traffic:
        """This rank's part of the rates that the method has found for all ranks' paths."""

    def start_from(self, point: Point) -> None:  # noqa: B027
        """List the paths that this point suggests."""

    def extend(self, prices: Floats, saving: float) -> bool:
        """List paths that may be cheaper by `saving`. False if the list is complete."""
        return False

    def state(self) -> Any:
        return None

    def restore(self, state: Any) -> None:  # noqa: B027
        """The inverse of `state`."""


def listing_of(instance: Instance) -> Listing:
    return (OwnPaths if isinstance(instance.routing, ListedPaths) else GeneratedPaths)(instance)


class OwnPaths(Listing):
    @property
    def size(self) -> int:
        return self.instance.num_paths

    def paths(self) -> Paths:
        instance = self.instance
        incidence, cost, guarantee = instance.incidence, instance.cost, instance.guarantee
        values, zeros = incidence.values, np.zeros(instance.num_paths)
        return Paths(
            counts=as_array(instance.sessions.counts),
            hops=np.diff(as_array(incidence.ptr)),
            links=as_array(incidence.links),
            values=np.ones(incidence.num_entries) if values is None else as_array(values.double()),
            cost=zeros if cost is None else as_array(cost),
            guaranteed=zeros if guarantee is None else as_array(guarantee.path_rates),
        )

    def traffic(self, path_rates: Tensor) -> Traffic:
        ranks = self.instance.ranks
        first = sum(ranks.exchange(self.size)[: ranks.rank])
        return Traffic(self.instance.routing, path_rates[first : first + self.size])


class GeneratedPaths(Listing):
    """For a problem over every path, which has one rank."""

    listed: PathList | None = None

    @property
    def size(self) -> int:
        return AT_A_TIME * len(self.instance.sessions)

    def paths(self) -> Paths:
        assert self.listed is not None
        return self.listed.paths()

    def traffic(self, path_rates: Tensor) -> Traffic:
        paths, graph, routing = self.paths(), self._graph, self.instance.routing
        source = graph.source.repeat(paths.counts).repeat(paths.hops)
        pairs, place = np.unique(source * len(graph.tail) + paths.links, return_inverse=True)
        amounts = np.bincount(place, as_array(path_rates).repeat(paths.hops))
        flows = SourceFlows(*map(torch.from_numpy, (*np.divmod(pairs, len(graph.tail)), amounts)))
        rates = np.add.reduceat(as_array(path_rates), paths.counts.cumsum() - paths.counts)
        return routing.imported(routing.per_session(torch.from_numpy(rates)), path_rates, flows)

    def start_from(self, point: Point) -> None:
        """The point's paths, the first ones, those of the minimums, and the nearly cheapest."""
        instance, guarantee = self.instance, self.instance.guarantee
        used = self._in_use(Traffic(instance.routing_of(point), point.path_rates))
        used += self._in_use(Traffic(instance.routing, torch.ones_like(instance.share)))
        listed = [(session, path, 0.0) for session, path, _ in used]
        if guarantee is not None:
            listed += self._in_use(Traffic(guarantee.routing, guarantee.path_rates))
        self.listed = PathList(self._graph, listed)
        self.listed.add_likely(as_array(point.prices))

    def extend(self, prices: Floats, saving: float) -> bool:
        assert self.listed is not None
        return self.listed.add_cheaper(prices, saving)

    def state(self) -> Any:
        return self.listed and [torch.from_numpy(each) for each in self.paths()]

    def restore(self, state: Any) -> None:
        if state is not None:
            paths = Paths(*map(as_array, state))
            session = np.arange(len(paths.counts)).repeat(paths.counts)
            listed = _rows(session, paths.hops.cumsum(), paths.links, paths.guaranteed)
            self.listed = PathList(self._graph, listed)

    @cached_property
    def _graph(self) -> Graph:
        instance = self.instance
        graph, kept = cast(EveryPath, instance.problem.routes), instance.routing.kept_sessions
        return Graph(
            tail=as_array(graph.tail.long()),
            head=as_array(graph.head.long()),
            num_nodes=graph.num_nodes,
            alive=as_array(instance.given.capacity > 0),
            cost=np.zeros(instance.num_links) if instance.cost is None else as_array(instance.cost),
            source=as_array(graph.source[kept].long()),
            target=as_array(graph.target[kept].long()),
        )

    def _in_use(self, traffic: Traffic) -> list[tuple[int, Path, float]]:
        routing, rates = traffic
        flows, place = routing.exported(rates)[1], torch.arange(len(rates), device="cpu")
        assert flows is not None
        routes, session, amounts = decomposed(routing.problem, flows, routing.per_session(rates))
        parts = routing.per_session(place)[session], routes.ptr[1:], routes.links, amounts
        return _rows(*map(as_array, parts))


def _rows(
    session: np.ndarray, ends: np.ndarray, links: np.ndarray, rates: Floats
) -> list[tuple[int, Path, float]]:
    paths = (tuple(path.tolist()) for path in np.split(links, ends)[:-1])
    return list(zip(session.tolist(), paths, rates.tolist(), strict=True))
