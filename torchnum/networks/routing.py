"""From a `Network` to a `Problem`: choosing each session's paths."""

import operator
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from torchnum.errors import InputError, option, warn
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.penalties.base import AnyPenalty
from torchnum.model.problem import Problem
from torchnum.networks.build import counted
from torchnum.networks.demands import join_paths
from torchnum.networks.ecmp import split_evenly
from torchnum.networks.igp import even_split
from torchnum.networks.limits import Limits
from torchnum.networks.network import Network, require_network
from torchnum.networks.parts import Paths
from torchnum.networks.search import by_session, find_paths, require_sessions

_NAMED = ("all", "ecmp")
_COLUMNS = ("weight", "demand", "minimum", "tier")


def route(
    network: Network,
    paths: int | str | None = None,
    *,
    alpha: Any = 1.0,
    cost: float = 0.0,
    penalty: AnyPenalty | None = None,
    disjoint: bool = False,
    share: tuple[int, int] = (0, 1),
    max_hops: int | None = None,
    max_stretch: float | None = None,
    max_delay: float | None = None,
) -> Problem:
    """The problem of sharing a network: sessions in demand order, links in network order.

    The search avoids links of capacity 0. A session whose target cannot be reached has no path.

    Args:
        network: From `read_network`, `Network.from_networkx` or `torchnum.generators`.
        paths: Give each session its k shortest loopless paths, or all if it has fewer. By default
            a session takes the paths listed with its demand, or else the shortest one. With
            "ecmp" it has one fractional path: each node splits it evenly over its shortest next
            hops. With "all" it may take any path, and `paths_in_use` lists those of a solution.
        alpha: The fairness of the sessions whose demands give none: a number, or one per session.
        cost: The utility that a unit of rate loses per unit of length. A path's `cost` is this
            times the sum of its links' lengths.
        penalty: A cost of each link's load, in place of its hard capacity, as in `Problem`.
        disjoint: Take up to `paths` paths that share no edge, instead of the shortest ones.
        share: `(rank, world_size)`, to route only that rank's run of consecutive sessions, for
            `torchnum.distributed.solve`. The shares differ in size by at most one.
        max_hops: The most links in a path. A demand's own limit holds as well. A session takes
            its best paths among those within all the limits, and a warning names any with none.
        max_stretch: The most that a path's length may be, as a multiple of the shortest one's.
        max_delay: The most that `network.delay` may add up to along a path.
    """
    rank, world_size = _as_share(share)
    _check(network, paths, disjoint)
    if not (isinstance(cost, Real) and 0 <= cost < np.inf):
        raise InputError(
            f"cost is {cost!r:.60}: it must be one finite number ≥ 0, for a unit of length. "
            "For other costs, use problem.replace(cost=...)"
        )
    own = share_of(network, rank, world_size)
    sessions = own.stop - own.start
    alpha = _alphas(network, alpha, own)
    require_sessions(sessions)
    if paths in _NAMED:
        given = {"max_hops": max_hops, "max_stretch": max_stretch, "max_delay": max_delay}
        _refuse_limits(network, paths, given)
        limits = None
    else:
        limits = Limits.of(network, own, max_hops, max_stretch, max_delay)
    routes, session = _routes(network, paths, disjoint, own, limits)
    columns = {name: getattr(network.demands, name, None) for name in _COLUMNS}
    lengths = _lengths(network)
    if cost and paths != "all":
        lengths = routes.path_prices(lengths)
    return Problem(
        routes,
        even_split(network.circuits)[1] if paths == "ecmp" else network.links.capacity,
        alpha=alpha,
        cost=float(cost) * lengths if cost else None,
        penalty=penalty,
        session=session,
        num_sessions=sessions,
        **{name: column[own] for name, column in columns.items() if column is not None},
    )


def share_of(network: Network, rank: int, world_size: int) -> slice:
    """The contiguous sessions of one rank; the shares differ in size by at most one."""
    total = network.num_sessions
    return slice(total * rank // world_size, total * (rank + 1) // world_size)


def _routes(
    network: Network, paths: int | str | None, disjoint: bool, own: slice, limits: Limits | None
) -> tuple[Incidence, np.ndarray]:
    """The paths of the sessions `own`, and the session of each."""
    ends = network.endpoints(own.start, own.stop)
    if paths == "all":
        tail, head, source, target = (
            torch.tensor(nodes, dtype=torch.int64, device="cpu")
            for nodes in (network.links.source, network.links.target, *ends)
        )
        graph = EveryPath(tail, head, _lengths(network), source, target, network.num_nodes)
        return graph, np.empty(0, np.int64)
    if paths == "ecmp":
        return split_evenly(network, *ends)
    k = int(paths or 1)
    if paths is None and network.paths is not None:
        if network.paths.circuits is not None:
            warn(
                "Some paths name one of a link's parallel circuits, but may use the capacity of "
                "them all. Route network.separated() to hold them to it, or network.bundled()."
            )
        chosen, searched = _listed_or_shortest(network, network.paths, own)
    else:
        threads = torch.get_num_threads()
        first = k if limits is None else limits.first_count(k, disjoint)
        chosen = find_paths(network, *ends, first, disjoint=disjoint, threads=threads)
        searched = np.broadcast_to(True, len(ends[0]))
    if limits is not None:
        chosen = limits.apply(chosen, searched, k, disjoint)
    ptr, links = torch.from_numpy(chosen.ptr), torch.from_numpy(chosen.links)
    return Incidence(ptr, links, network.num_links, link_lengths=_lengths(network)), chosen.session


def _lengths(network: Network) -> torch.Tensor:
    return torch.tensor(network.links.length, dtype=torch.float64, device="cpu")


def _as_share(share: Any) -> tuple[int, int]:
    with suppress(TypeError, ValueError):
        rank, world_size = map(operator.index, share)
        if 0 <= rank < world_size:
            return rank, world_size
    raise InputError(f"share must be (rank, world_size) with 0 ≤ rank < world_size, not {share!r}")


def _check(network: Network, paths: int | str | None, disjoint: bool) -> None:
    require_network(network)
    if paths is None or (isinstance(paths, str) and paths in _NAMED):
        if disjoint:
            cure = "add" if paths is None else "use"
            raise InputError(f"disjoint paths need a number: {cure} {option('paths', 2)}, or more")
    elif isinstance(paths, bool) or not isinstance(paths, Integral) or paths < 1:
        names = ", ".join(f'"{name}"' for name in _NAMED)
        raise InputError(f"paths must be a whole number, 1 or more, {names} or None; got {paths!r}")


def _refuse_limits(network: Network, paths: Any, given: dict[str, Any]) -> None:
    """Every path and ECMP list no paths that a limit could choose among."""
    routing, cure = option("paths", paths), f"give a number of paths, such as {option('paths', 8)}"
    for name, value in given.items():
        if value is not None:
            raise InputError(f"{option(name)} does not work with {routing}: {cure}")
    hops = getattr(network.demands, "max_hops", None)
    if hops is not None and (count := int((hops < network.num_nodes - 1).sum())):
        warn(
            f"The hop limits of {counted(count, 'demand')} do not hold with {routing}. "
            f"To enforce them, {cure}."
        )


def _alphas(network: Network, alpha: Any, share: slice) -> np.ndarray:
    """Checked here as well as in `Problem`, so that a slip does not cost a long search."""
    try:
        default = np.asarray(alpha.cpu() if torch.is_tensor(alpha) else alpha, float)
    except (TypeError, ValueError):
        default = np.array(np.nan)
    if not (default >= 0).all():
        raise InputError(f"alpha must be 0 or more (inf for max-min fairness), not {alpha!r}")
    if default.shape not in ((), (network.num_sessions,)):
        raise InputError(
            f"alpha has shape {default.shape}; give one number, "
            f"or one for each of the {network.num_sessions:,} sessions"
        )
    default = default[share] if default.ndim else default
    if network.demands is None or network.demands.alpha is None:
        return default
    own = network.demands.alpha[share]
    return np.where(np.isnan(own), default, own)


def _listed_or_shortest(network: Network, listed: Paths, share: slice) -> tuple[Paths, np.ndarray]:
    """The paths, and which sessions list none."""
    first, last = np.searchsorted(listed.session, [share.start, share.stop])
    session = listed.session[first:last] - share.start
    ptr = listed.ptr[first : last + 1]
    source, target = network.endpoints(share.start, share.stop)
    searched = np.bincount(session, minlength=len(source)) == 0
    others = np.flatnonzero(searched)
    found = find_paths(network, source[others], target[others], threads=torch.get_num_threads())
    parts = Paths(others[found.session], found.ptr, found.links), Paths(session, ptr, listed.links)
    return by_session(join_paths(parts)), searched
