"""How a question's network is routed, and so how its traffic reacts to a failure."""

from collections import defaultdict
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.errors import InputError, option
from torchnum.io.report.verdict import ECMP, KEPT, REOPTIMISED
from torchnum.io.splits import read_splits
from torchnum.model.batches import as_vectors, require_amounts
from torchnum.model.capabilities import Capability
from torchnum.model.incidence import Incidence
from torchnum.model.problem import Problem
from torchnum.networks.failures import INTACT
from torchnum.networks.fixed import FixedRouting, KeptSplits, Reconverged, has_no_choice
from torchnum.networks.network import Network
from torchnum.networks.routing import route
from torchnum.solvers.in_use import over_paths

_OF_SESSIONS = ("alpha", "cost", "penalty")  # the keywords of `route` that choose no paths


class Routed(NamedTuple):
    problem: Problem  # with nothing failed
    reaction: str
    fixed: FixedRouting | None = None  # None if a solver chooses among the paths
    changes_paths: bool = False  # whether a failure needs a problem of its own


def route_for_sweep(
    network: Network, keywords: dict[str, Any], routing: Any, other: Network | None
) -> Routed:
    """`other` is as for `given_splits`."""
    if routing is not None:
        kept = KeptSplits(network, *given_splits(network, keywords, routing, other))
        return Routed(kept.routed(INTACT), KEPT, kept, not has_no_choice(kept.problem))
    if keywords.get("paths") == "ecmp":
        fixed = Reconverged(network, keywords)  # first, since `route` uses any kernels it loads
        return Routed(route(network, **keywords), ECMP, fixed, changes_paths=True)
    problem = route(network, **keywords)
    if has_no_choice(problem):
        return Routed(problem, KEPT, KeptSplits(network, problem, torch.ones_like(problem.cost)))
    return Routed(problem, REOPTIMISED)


def reaction_of(problem: Problem, paths: int | str | None) -> str:
    return ECMP if paths == "ecmp" else KEPT if has_no_choice(problem) else REOPTIMISED


def given_splits(
    network: Network, keywords: dict[str, Any], routing: Any, other: Network | None = None
) -> tuple[Problem, Tensor]:
    """The network's sessions over the paths of a file or a `(problem, split)` pair, and the ratios.

    They may have been made for the `other` network, before or after a change. A path over a link
    that `network` lacks is then dropped, as if that had failed.
    """
    if chosen := [name for name, value in keywords.items() if value and name not in _OF_SESSIONS]:
        raise InputError(
            f"{option('routing')} and {option(chosen[0])} both choose the paths; give one of them"
        )
    try:
        made_for, (listed, split) = network, _read(routing, network)
    except InputError:
        if other is None:
            raise
        made_for, (listed, split) = other, _read(routing, other)
    routes, session = listed.routes, listed.session
    sessions = route(network, "all", **{k: keywords[k] for k in _OF_SESSIONS if k in keywords})
    links = torch.from_numpy(_same_links(made_for, network))
    if len(kept := (routes.path_min(links.double()) >= 0).nonzero().flatten()) < len(split):
        routes, session, split = routes.select(kept), session[kept], split[kept]
    lengths = sessions.routes.link_lengths
    routes = Incidence(routes.ptr, links[routes.links], network.num_links, routes.values, lengths)
    cost = routes.path_prices(sessions.cost) if len(sessions.cost) else None
    return over_paths(sessions, routes, session, cost), split


def _read(routing: Any, network: Network) -> tuple[Problem, Tensor]:
    if isinstance(routing, str | PathLike):
        return read_splits(routing, network)
    pair = isinstance(routing, tuple | list) and len(routing) == 2
    if not (pair and isinstance(routing[0], Problem)):
        raise InputError(f"routing is {routing!r:.60}: give a file, or a pair (problem, split)")
    problem = routing[0].to("cpu", torch.float64)
    if Capability.ALL_PATHS in problem.capabilities:
        raise InputError('routing needs listed paths: for paths="all", take those of paths_in_use')
    sizes = [(each.num_links, each.num_sessions) for each in (problem, network)]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"the problem in routing has {sizes[0]} links and sessions, but the network has "
            f"{sizes[1]}: give one that was routed on this network"
        )
    split = as_vectors("split", routing[1], problem.num_paths, "path").detach().cpu().double()
    if split.dim() > 1:
        raise InputError(f"split has shape {tuple(split.shape)}: give one ratio for each path")
    require_amounts("split", split, finite=True)
    return problem, split.expand(problem.num_paths)


def _same_links(old: Network, new: Network) -> np.ndarray:
    """For each old link the new one with its ends, the nearest in length. −1 if there is none.

    One of several parallel links must also keep the name of a circuit.
    """
    if old is new:
        return np.arange(old.num_links, dtype=np.int32)
    found, between = np.full(old.num_links, -1, np.int32), _by_ends(new)
    for ends, links in _by_ends(old).items():
        for link, names in links.items():
            twins = [at for at, own in between[ends].items() if len(links) == 1 or own & names]
            if twins:
                nearest = np.abs(new.links.length[twins] - old.links.length[link]).argmin()
                found[link] = twins[nearest]
    return found


def _by_ends(network: Network) -> dict[tuple[int, int], dict[int, set[str]]]:
    """The links from one node to another, each with the names of its circuits."""
    circuits = network.circuits
    found: dict[tuple[int, int], dict[int, set[str]]] = defaultdict(dict)
    for at in np.argsort(circuits.link, kind="stable").tolist():
        links = found[int(circuits.source[at]), int(circuits.target[at])]
        name = "" if circuits.name is None else circuits.name[at]
        links.setdefault(int(circuits.link[at]), set()).add(name)
    return found
