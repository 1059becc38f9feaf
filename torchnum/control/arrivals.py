"""From what `Allocator.add` is given to checked sessions. A small `Problem` does the checking."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnum.control.table import Arrivals
from torchnum.errors import InputError
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import as_incidence, as_indices, distinct, incidence_of_paths
from torchnum.model.problem import Problem
from torchnum.model.utility import Utility
from torchnum.networks.network import Network
from torchnum.networks.parts import Demands
from torchnum.networks.routing import route

NUMBERS = ("weight", "demand", "alpha", "minimum", "tier")
UTILITY = "utility."  # begins the name of a column with one of the utility's parameters


class Router:
    """Finds the paths of new sessions as `route` does, around the links that have failed by now."""

    def __init__(self, network: Network, paths: int | str | None, options: dict[str, Any]) -> None:
        self.network, self.paths = replace(network, demands=None, paths=None), paths
        self.options = {name: each for name, each in options.items() if name != "alpha"}

    def routed(self, source: Any, target: Any, capacity: np.ndarray) -> Problem:
        sources, targets = self._nodes("source", source), self._nodes("target", target)
        if len(sources) != len(targets) and 1 not in (len(sources), len(targets)):
            raise InputError(
                f"source has {len(sources)} nodes and target {len(targets)}: give one of each for "
                "every session, or one for all"
            )
        sources, targets = (each.copy() for each in np.broadcast_arrays(sources, targets))
        if len(same := sources[sources == targets]):
            name = self.network.nodes.ids[same[0]]
            raise InputError(f"source and target are both {name!r}: a session needs two nodes")
        links = replace(self.network.links, capacity=capacity)
        network = replace(self.network, links=links, demands=Demands(sources, targets))
        return route(network, self.paths, **self.options)

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        """A node goes by its id, or by its label where that is no other node's name."""
        nodes = self.network.nodes
        return {name: at for names in (nodes.names(), nodes.ids) for at, name in enumerate(names)}

    def _nodes(self, name: str, given: Any) -> np.ndarray:
        given = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
        one = isinstance(given, str) or not isinstance(given, Iterable)
        one = one or (isinstance(given, tuple) and self._place(given) is not None)
        places = []
        for node in [given] if one else given:
            if (place := self._place(node)) is None:
                known = {str(each): each for each in self._places}
                near = get_close_matches(str(node), known, n=1)
                cure = f"did you mean {known[near[0]]!r}?" if near else "see network.nodes.ids"
                raise InputError(f"{name} names {node!r:.60}, which is not a node: {cure}")
            places.append(place)
        return np.array(places, np.int32)

    def _place(self, node: Any) -> int | None:
        try:
            return self._places.get(node)
        except TypeError:  # it cannot be hashed
            return None


def listed_routes(paths: Any, incidence: Any, num_links: int) -> Incidence:
    """From lists of links, from a 2-D array of them, or from a links × paths matrix."""
    if incidence is not None:
        routes = as_incidence(incidence)
        if routes.num_links != num_links:
            raise InputError(
                f"incidence is {routes.num_links} × {routes.num_paths}: it must be links × paths, "
                f"with a row for each of the {num_links} links"
            )
        return routes
    if not (isinstance(paths, np.ndarray | Tensor) and paths.ndim == 2):
        return incidence_of_paths(paths, num_links)
    count, hops = paths.shape
    links = as_indices("the links in paths", paths.reshape(-1))
    if links.max(initial=-1) >= num_links:
        raise InputError(
            f"paths[{links.argmax() // hops}] crosses link {links.max()}, but capacity lists only "
            f"{num_links} links"
        )
    ptr = torch.from_numpy(np.arange(count + 1) * hops)
    return Incidence(ptr, torch.from_numpy(links).int(), num_links)


def arrivals_of(problem: Problem) -> Arrivals:
    """The problem's sessions, each with its paths together in the order that they had."""
    routes, owner = problem.routes.to(torch.device("cpu"), torch.float64), problem.session.cpu()
    per_session = {name: column(getattr(problem, name)) for name in NUMBERS}
    per_session |= utility_columns(problem.utility)
    cost = column(problem.cost)
    if isinstance(routes, EveryPath):
        per_session |= {"source": routes.source.numpy(), "target": routes.target.numpy()}
        cost = cost[:0]
    if (owner[1:] < owner[:-1]).any():
        order = owner.argsort(stable=True)
        routes, cost = routes.select(order), cost if len(cost) == 1 else cost[order.numpy()]
    widths = np.bincount(owner.numpy(), minlength=problem.num_sessions)
    return Arrivals(routes, widths, per_session, {"cost": cost})


def column(values: Tensor) -> np.ndarray:
    return distinct(values).detach().cpu().numpy()


def utility_columns(utility: Any) -> dict[str, np.ndarray]:
    """A parameter that all sessions share becomes a single row."""
    if not isinstance(utility, Utility):
        return {}
    held = utility.parameters().items()
    arrays = {UTILITY + name: each.detach().cpu().double().numpy() for name, each in held}
    dims = utility.parameter_dims
    return {name: each[None] if each.ndim == dims else each for name, each in arrays.items()}
