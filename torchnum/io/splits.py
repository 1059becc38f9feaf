"""Reading and writing a routing: each session's paths, and its ratios over them."""

import heapq
import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchnum.errors import InputError, warn
from torchnum.io.decoding.files import read_bytes
from torchnum.io.decoding.text import Document, decode
from torchnum.io.formats.edge_paths import lists_edges, read_edge_paths
from torchnum.io.formats.split_table import ListedSplits, read_split_table
from torchnum.io.report.display import csv_cell, printable
from torchnum.io.tables.names import NodeIndex, tidy_name
from torchnum.io.tables.separators import open_sheet
from torchnum.io.wording import quoted
from torchnum.model.problem import Problem
from torchnum.networks.build import counted
from torchnum.networks.circuits import set_apart
from torchnum.networks.demands import Walks, check_demands, select_paths
from torchnum.networks.network import Network, require_network
from torchnum.networks.parts import Demands, Paths
from torchnum.networks.routing import route
from torchnum.storage import StrPath

_LEAST_DECIMALS, _MOST_DECIMALS = 2, 6  # to which the ratios in a file may have been rounded
_MOST_ALTERNATIVES = 4096  # ways over the parallel links of one route

Groups = dict[tuple[int, int], dict[str, list[int]]]
"""The listed paths, by their two ends and then by what the file calls their session."""


def read_splits(path: StrPath, network: Network) -> tuple[Problem, Tensor]:
    """Read a routing: the network's sessions over the file's paths, and a ratio for each path.

    The file is a table with the columns source, target, path and ratio, such as `torchnum deploy`
    writes, or the paths.csv of a solve, or a file of paths from YATES or TeaVaR. A session that it
    leaves out takes its shortest path, and a warning counts those that have traffic.

    Raises:
        InputError: Naming the line, if ratios are negative or do not add up to 1, or if a path is
            not one of the network.
    """
    require_network(network)
    document, index, shown = _open(path, network)
    listed = _read_listed(document, index)
    ends, paths = _follow(listed, network, index, shown)
    groups = _group(listed, ends)
    ratios = _ratios(listed, groups, shown)
    _choose_parallel_links(listed, groups, paths, network)

    chosen = _assign(groups, listed, network, document)
    rows = np.array([row for rows in chosen for row in rows], np.int64)
    counts = np.array([len(rows) for rows in chosen])
    paths = replace(select_paths(paths, rows), session=np.repeat(np.arange(len(chosen)), counts))
    if network.demands is not None:  # a routing in service is judged as it is, however long
        network = replace(network, demands=replace(network.demands, max_hops=None))
    problem = route(replace(network, paths=paths))
    split = np.ones(problem.num_paths)
    split[counts[problem.session.numpy()] > 0] = ratios[rows]
    if others := np.count_nonzero((counts == 0) & (problem.demand.numpy() > 0)):
        sessions = counted(int(others), "session")
        warn(f"{document.name} lists no path for {sessions}, which take the shortest")
    return problem, torch.from_numpy(split)


def separated_for(path: StrPath, network: Network) -> Network:
    """The network in which each parallel circuit that a routing names is a link of its own.

    Only names are compared, so the routing may cross links that this network lacks.
    """
    circuits = network.circuits
    pooled = np.bincount(circuits.link)[circuits.link] > 1
    if not pooled.any():
        return network
    document, index, shown = _open(path, network)
    listed = _read_listed(document, index)
    position = _positions(listed, index, shown)
    wanted = {
        (name, position[tail], position[head])
        for hops, names in zip(listed.routes, listed.circuits or (), strict=False)
        for name, (tail, head) in product(names, pairwise(hops))
    }
    ends = circuits.source.tolist(), circuits.target.tolist()
    named = np.zeros(len(pooled), bool)
    for names in (np.array(network.edge_names(), object)[circuits.edge], circuits.name):
        if names is not None:
            named |= np.array([key in wanted for key in zip(names, *ends, strict=True)])
    if not (named & pooled).any():
        return network
    links, circuits = set_apart(circuits, named & pooled)
    return replace(network, links=links, paths=None, _circuits=circuits)


def split_rows(
    network: Network, problem: Problem, split: Tensor, parts: int | None = None
) -> Iterator[bytes]:
    """A table that `read_splits` reads back, with a row for each path in use."""
    ratios, session = split.double().cpu().numpy(), problem.session.cpu().numpy()
    ptr, crossed = problem.routes.ptr.cpu().numpy(), problem.routes.links.cpu().numpy()
    nodes, labels = np.array(network.nodes.names(), object), _session_labels(network)
    source, target = network.endpoints()
    choosers = _parallel_columns(network)
    header = ["session", "source", "target", "route", "split_ratio"]
    yield f"{','.join([*header, *['parts'] * bool(parts), *choosers])}\n".encode()
    used = np.flatnonzero(ratios)
    for path in used[np.argsort(session[used], kind="stable")].tolist():
        own, links, ratio = session[path], crossed[ptr[path] : ptr[path + 1]], float(ratios[path])
        hops = " > ".join([nodes[source[own]], *nodes[network.links.target[links]]])
        cells = [labels[own], nodes[source[own]], nodes[target[own]], hops, repr(ratio)]
        cells += [str(round(ratio * parts))] if parts else []
        cells += [mark.join(filter(None, words[links])) for mark, words in choosers.values()]
        yield f"{','.join(map(csv_cell, cells))}\n".encode()


def _session_labels(network: Network) -> list[str]:
    """Their names if those tell them apart, and else their numbers."""
    names = getattr(network.demands, "name", None)
    if names is not None and all(names) and len(set(names)) == len(names):
        return list(map(str, names))
    return list(map(str, range(network.num_sessions)))


def _parallel_columns(network: Network) -> dict[str, tuple[str, np.ndarray]]:
    """The columns that tell parallel links apart: a separator, and a word for each link."""
    links, circuits, columns = network.links, network.circuits, {}
    keys = list(
        zip(links.source.tolist(), links.target.tolist(), links.length.tolist(), strict=True)
    )
    if len({key[:2] for key in keys}) < len(keys):
        columns["link_metrics"] = " > ", np.array([repr(key[2]) for key in keys], object)
    if len(alike := Counter(keys)) < len(keys) and circuits.name is not None:
        names = np.full(len(keys), "", object)
        for link, name in zip(circuits.link.tolist(), circuits.name, strict=True):
            names[link] = names[link] or name * (alike[keys[link]] > 1)
        columns["circuits"] = "; ", names
    return columns


def _open(path: StrPath, network: Network) -> tuple[Document, NodeIndex, list[str]]:
    """The file, and the nodes by the names that our tables give them."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(os.fsdecode(path)))
    shown = [tidy_name(printable(name)) for name in network.nodes.names()]
    index = NodeIndex(replace(network.nodes, labels=shown))
    return decode(read_bytes(file), str(file), index.names), index, shown


def _read_listed(document: Document, index: NodeIndex) -> ListedSplits:
    if not lists_edges(document):
        return read_split_table(open_sheet(document), index)
    paths = read_edge_paths(document, index)
    if bare := next((path for path in paths if path.ratio is None), None):
        raise InputError(f"{document.at(bare.line)}: this path has no ratio. End it as in @ 0.5.")
    ratios = np.array([path.ratio for path in paths], float)
    return ListedSplits(
        [path.hops for path in paths], ratios, lambda at: document.at(paths[at].line)
    )


def _positions(listed: ListedSplits, index: NodeIndex, shown: list[str]) -> dict[str, int]:
    """Of the nodes, by what the file calls them."""
    first = {hop: row for row, hops in reversed(list(enumerate(listed.routes))) for hop in hops}
    names = sorted(first, key=first.__getitem__)
    position = {name: node for node, name in enumerate(shown)}
    if not position.keys() >= first.keys():  # else they are as we write them, even if ids too
        nodes = index.find(names, lambda entry: listed.locate(first[names[entry]]))
        position = dict(zip(names, nodes.tolist(), strict=True))
    return position


def _follow(
    listed: ListedSplits, network: Network, index: NodeIndex, shown: list[str]
) -> tuple[Demands, Paths]:
    """The two ends and the links of each listed path."""
    position = _positions(listed, index, shown)
    nodes = np.array([position[hop] for hops in listed.routes for hop in hops], np.int32)
    ptr = np.cumsum([0, *map(len, listed.routes)])
    lengths = np.full(len(nodes), np.nan)
    for row, metrics in listed.metrics.items():
        lengths[ptr[row] + 1 : ptr[row + 1]] = metrics
    ends = Demands(nodes[ptr[:-1]], nodes[ptr[1:] - 1])
    if (circular := ends.source == ends.target).any():
        where = listed.locate(int(circular.argmax()))
        raise InputError(f"{where}: this path ends where it begins. Remove it.")
    walks = Walks(np.arange(len(listed.routes)), ptr, nodes, lengths, listed.circuits)
    _, paths = check_demands(
        network.nodes, network.links, ends, walks, listed.locate, network.circuits
    )
    return ends, paths or Paths(np.empty(0, np.int64), ptr, nodes)


def _group(listed: ListedSplits, ends: Demands) -> Groups:
    groups: Groups = defaultdict(lambda: defaultdict(list))
    for row, pair in enumerate(zip(ends.source.tolist(), ends.target.tolist(), strict=True)):
        groups[pair][listed.sessions[row] if listed.sessions else ""].append(row)
    for pair, named in groups.items():
        # A name for each row, such as a tunnel's, does not make each a session.
        parts = [listed.shares[rows] for rows in named.values()]
        whole = listed.whole or 1.0
        alone = all(len(each) == 1 for each in parts) and not listed.from_results
        if alone and any(each[0] not in (whole, 100) for each in parts):
            groups[pair] = {"": [rows[0] for rows in named.values()]}
    return groups


def _each(groups: Groups) -> Iterator[tuple[tuple[int, int], list[int]]]:
    return ((pair, rows) for pair, named in groups.items() for rows in named.values())


def _ratios(listed: ListedSplits, groups: Groups, shown: list[str]) -> np.ndarray:
    """The shares, checked and scaled to add up to exactly 1 in each session."""
    shares, whole = listed.shares.copy(), listed.whole
    if (bad := ~np.isfinite(shares) | (shares < 0)).any():
        row = int(bad.argmax())
        raise InputError(
            f"{listed.locate(row)}: the ratio is {shares[row]:g}. It must be finite, and 0 or more."
        )
    if whole and all(_adds_up(shares[rows] / 100) for _, rows in _each(groups)):
        whole = 100.0
    for (source, target), rows in _each(groups):
        total = shares[rows].sum()
        if total == 0 and listed.from_results:
            shares[rows[0]] = total = 1.0
        elif total == 0 or (whole and not _adds_up(shares[rows] / whole)):
            cure = f"Make them add up to {whole:g}" if whole else "Give a path more than 0"
            relative = ", or call the column weight if they are relative" * bool(total)
            raise InputError(
                f"{listed.locate(rows[0])}: the ratios from {quoted(shown[source])} to "
                f"{quoted(shown[target])} add up to {total:.9g}. {cure}{relative}."
            )
        shares[rows] /= total
    return shares


def _adds_up(ratios: np.ndarray) -> bool:
    """Whether the sum is 1 but for rounding, as that of three times 0.33 is."""
    error = abs(ratios.sum() - 1)
    if error <= len(ratios) * 10.0**-_MOST_DECIMALS:
        return True
    for decimals in range(_LEAST_DECIMALS, _MOST_DECIMALS):
        if np.allclose(ratios.round(decimals), ratios, rtol=0, atol=1e-12):
            return bool(error < np.count_nonzero(ratios) * 0.5 * 10.0**-decimals - 1e-12)
    return False


def _choose_parallel_links(
    listed: ListedSplits, groups: Groups, paths: Paths, network: Network
) -> None:
    """paths.csv repeats a route for each way over its parallel links, the shortest first."""
    links, parallel = network.links, defaultdict(list)
    ends = list(zip(links.source.tolist(), links.target.tolist(), strict=True))
    for link in np.flatnonzero(links.capacity > 0).tolist():
        parallel[ends[link]].append(link)
    if not listed.from_results or len(parallel) == network.num_links:
        return
    for _, rows in _each(groups):
        seen: Counter[bytes] = Counter()
        for row in rows:
            crossed = paths.links[paths.ptr[row] : paths.ptr[row + 1]]
            seen[key := crossed.tobytes()] += 1
            choices = [parallel[ends[link]] or [link] for link in crossed.tolist()]
            if np.prod(list(map(len, choices)), dtype=float) <= _MOST_ALTERNATIVES:
                ways = map(list, product(*choices))
                shortest = heapq.nsmallest(seen[key], ways, lambda way: links.length[way].sum())
                crossed[:] = shortest[-1]


def _assign(
    groups: Groups, listed: ListedSplits, network: Network, document: Document
) -> list[list[int]]:
    """The listed paths of each session: by its name, else by its turn among those of its pair."""
    pairs = list(zip(*(end.tolist() for end in network.endpoints()), strict=True))
    names = getattr(network.demands, "name", None)
    sessions, turns, chosen = Counter(pairs), Counter[tuple[int, int]](), []
    for session, pair in enumerate(pairs):
        named, name = groups.get(pair, {}), "" if names is None else printable(str(names[session]))
        each = list(named.values())
        turns[pair] += 1
        if name and name in named:
            chosen.append(named[name])
        elif len(each) < 2:
            chosen.append(each[0] if each else [])
        elif len(each) == sessions[pair]:
            chosen.append(each[turns[pair] - 1])
        else:
            raise InputError(
                f"{listed.locate(each[1][0])}: the file splits {counted(len(each), 'session')} "
                f"between these two nodes, but the demands have {sessions[pair]}. List one split "
                "for the pair, or name the sessions as the demands do."
            )
    if not any(chosen):
        raise InputError(
            f"{document.name} has no path for any of the sessions. Check that it belongs to these "
            "demands."
        )
    return chosen
