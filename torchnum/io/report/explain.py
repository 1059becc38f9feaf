"""The demands that load a link, largest first."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.errors import InputError, option
from torchnum.io.report.names import Names
from torchnum.io.tables.hops import split_path
from torchnum.io.tables.names import NodeIndex, tidy_name
from torchnum.model.problem import Problem
from torchnum.networks.failures import Inventory
from torchnum.networks.network import Network

_LISTED = 20  # demands of a link in a summary; explain.csv has them all


class Explanation(NamedTuple):
    """The sessions on a link in one case, and the traffic that each puts there."""

    link: int
    capacity: float
    sessions: np.ndarray
    traffic: np.ndarray
    failure: str = ""
    time: str = ""


def find_links(network: Network, asked: Any) -> list[int]:
    """Those of "A-B", a pair of nodes or a circuit's name, both ways. "A>B" is one way."""
    if asked is None:
        return []
    inventory, index, name = Inventory(network), NodeIndex(network.nodes), option("explain")
    if isinstance(asked, str):
        ends = split_path(tidy_name(asked), index)
        known = len(ends) == 2 and all(end in index for end in ends)
        if not known and (named := inventory.named(asked)) is not None:
            return np.unique(inventory.circuits.link[named]).tolist()
    else:
        ends = list(map(tidy_name, asked)) if isinstance(asked, tuple | list) else []
    if len(ends) != 2:
        raise InputError(f"{name} is {asked!r:.60}: name a link by its two nodes, as in A-B")
    source, target = index.find(ends, lambda _: name)
    tail, head = network.links.source, network.links.target
    found = np.flatnonzero((tail == source) & (head == target)).tolist()
    if not (isinstance(asked, str) and {">", "→"} & {*asked}):
        found += np.flatnonzero((tail == target) & (head == source)).tolist()
    if not found:
        raise InputError(f"{name}: the network has no link from {ends[0]!r} to {ends[1]!r}")
    return found


def explain_link(link: int, problem: Problem, path_rates: Tensor) -> Explanation:
    only = torch.zeros_like(problem.capacity)
    only[link] = 1
    traffic = problem.rates(path_rates.to(only) * problem.path_prices(only)).cpu().numpy()
    sessions = np.argsort(-traffic, kind="stable")[: np.count_nonzero(traffic)]
    return Explanation(link, float(problem.capacity[link]), sessions, traffic[sessions])


def explanation_figures(explained: Sequence[Explanation], network: Network) -> dict[str, Any]:
    """The summary's key, if a link was asked about."""
    names = Names(network)

    def describe(each: Explanation) -> dict[str, Any]:
        load = float(each.traffic.sum())
        largest = zip(each.sessions[:_LISTED].tolist(), each.traffic.tolist(), strict=False)
        return {
            "link": each.link,
            "name": names.link(each.link),
            "failure": each.failure or None,
            "time": each.time or None,
            "load": load,
            "utilisation": load / each.capacity if each.capacity else 0.0,
            "sessions": len(each.sessions),
            "demands": [
                {"session": at, "name": names.session(at), "traffic": part, "share": part / load}
                for at, part in largest
            ],
        }

    return {"explain": [describe(each) for each in explained]} if explained else {}


def explanation_rows(explained: Sequence[Explanation], network: Network) -> Iterator[Sequence[Any]]:
    """explain.csv, with its header."""
    yield "link", "failure", "time", "session", "name", "source", "target", "traffic", "share"
    names = Names(network)
    for each in explained:
        case, load = (names.link(each.link), each.failure, each.time), float(each.traffic.sum())
        for session, part in zip(each.sessions.tolist(), each.traffic.tolist(), strict=True):
            yield *case, *names.cells(session), part, part / load
