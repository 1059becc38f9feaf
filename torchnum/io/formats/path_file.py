"""A file of the paths that each pair of nodes may use."""

import re
from dataclasses import replace

import numpy as np

from torchnum.errors import InputError
from torchnum.io.decoding.text import Document
from torchnum.io.formats.contents import Traffic
from torchnum.io.formats.demand_table import read_demand_table
from torchnum.io.formats.edge_paths import lists_edges, read_edge_paths
from torchnum.io.formats.split_table import has_ratios, read_split_table
from torchnum.io.formats.unread import PATH_HEADING
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.hops import split_path
from torchnum.io.tables.names import NodeIndex
from torchnum.io.tables.separators import open_sheet
from torchnum.io.tables.vocabulary import PATH
from torchnum.io.wording import quoted
from torchnum.networks.build import Locate, counted
from torchnum.networks.demands import Walks, check_demands, gather, select_paths
from torchnum.networks.network import Network
from torchnum.networks.parts import Demands, Paths

_COLON = re.compile(r"(?<!\bid)(?<!\blabel):")
_JSON = re.compile(r'\s*+(?:\{\s*+"|\[\s*+[\[{])')
_LISTED_PATH = re.compile(r"\[[^\[\]]*\]|[^,;\[\]]+")


def with_path_file(network: Network, document: Document) -> Network:
    """The network with the file's paths. Without demands, its pairs become the sessions."""
    listed = _read_walks(document, NodeIndex(network.nodes))
    ends = Demands(listed.demands.source, listed.demands.target)
    parts = network.nodes, network.links
    ends, paths = check_demands(*parts, ends, listed.walks, listed.locate, network.circuits)
    if paths is None:
        raise InputError(f"{document.name} lists no paths. Write lines such as A C:A-B-C,A-D-C.")
    keys = _pairs(ends)[paths.session]
    distinct = _distinct(paths)
    if repeats := len(keys) - len(distinct):
        document.note(f"skipped {counted(repeats, 'repeat')} of a path.")
    order = distinct[np.argsort(keys[distinct], kind="stable")]
    pairs, starts = np.unique(keys[order], return_index=True)

    demands = network.demands
    if demands is None:
        demands = Demands((pairs >> 32).astype(np.int32), pairs.astype(np.int32))
        if len(pairs) < network.num_sessions:
            document.note(f"with no demands, the sessions are its {counted(len(pairs), 'pair')}.")
    served = np.flatnonzero(np.isin(_pairs(demands), pairs))
    if not len(served):
        raise InputError(
            f"{document.name} has no path for any of the sessions. Check that it belongs to "
            "these demands."
        )
    if others := len(demands.source) - len(served):
        document.note(f"lists no path for {counted(others, 'session')}, which take the shortest.")
    if network.paths is not None:
        document.note("its paths replace those that are listed with the demands.")
    pair = np.searchsorted(pairs, _pairs(demands)[served])
    by_session, chosen = gather(np.append(starts, len(order)), pair)
    paths = select_paths(paths, order[chosen])
    paths = replace(paths, session=np.repeat(served, np.diff(by_session)))
    notices = (*network.notices, *document.notices)
    return replace(network, demands=demands, paths=paths, notices=notices)


def _pairs(demands: Demands) -> np.ndarray:
    return demands.source.astype(np.int64) << 32 | demands.target


def _distinct(paths: Paths) -> np.ndarray:
    """The first of each set of equal paths."""
    first: dict[bytes, int] = {}
    steps = paths.links if paths.circuits is None else np.c_[paths.links, paths.circuits]
    for path, links in enumerate(np.split(steps, paths.ptr[1:-1])):
        first.setdefault(links.tobytes(), path)
    return np.fromiter(first.values(), np.int64)


def _read_walks(document: Document, index: NodeIndex) -> Traffic:
    """A row for each path: from a table with a path column, or from lines of paths."""
    if lists_edges(document):
        paths = read_edge_paths(document, index)
        return _walks([path.hops for path in paths], lambda at: document.at(paths[at].line), index)
    if _JSON.match(document.text):
        raise InputError(f"{document.name} is JSON. Write its paths one a line, as in A-B-C.")
    sheet = open_sheet(replace(document, notices=[]))
    if has_ratios(sheet):
        document.note("took its paths, but not their ratios.")
        splits = read_split_table(open_sheet(document), index)
        return _walks(splits.routes, splits.locate, index)
    if sheet.header and any(map(_heads_paths, sheet.header.cells)):
        sheet = open_sheet(document)
        table = read_demand_table(sheet, index)
        if isinstance(table, Traffic):
            return table
        raise InputError(f"{document.name} has paths for several times. Keep those of one.")
    lines: list[int] = []
    routes = []
    for number, line in enumerate(document.text.split("\n"), 1):
        if line.strip()[:1] not in ("", "#") and (lines or line.strip().lower() not in PATH):
            for hops in _paths_of(line.strip(), index, document.at(number)):
                lines.append(number)
                routes.append(hops)
    return _walks(routes, lambda path: document.at(lines[path]), index)


def _walks(routes: list[list[str]], locate_path: Locate, index: NodeIndex) -> Traffic:
    names, ptr = [hop for hops in routes for hop in hops], np.cumsum([0, *map(len, routes)])
    place = {name: at for at, name in reversed(list(enumerate(names)))}
    known = sorted(place, key=place.__getitem__)

    def locate(entry: int) -> str:
        return locate_path(int(np.searchsorted(ptr, place[known[entry]], "right")) - 1)

    position = dict(zip(known, index.find(known, locate).tolist(), strict=True))
    nodes = np.array([position[name] for name in names], np.int32)
    ends = Demands(nodes[ptr[:-1]], nodes[ptr[1:] - 1])
    walks = Walks(np.arange(len(routes)), ptr, nodes)
    return Traffic(ends, locate_path, walks=walks)


def _heads_paths(name: str) -> bool:
    return bool(PATH_HEADING.fullmatch(parse_heading(name).key))


def _paths_of(line: str, index: NodeIndex, where: str) -> list[list[str]]:
    """The paths of a line `A C:A-B-C,A-D-C`, or the one path that a line is."""
    pair, *rest = _COLON.split(line, maxsplit=1)
    if not rest or all(hop in index for hop in split_path(line, index)):
        ends, paths = None, [split_path(line, index)]
    else:
        ends = split_path(pair.strip(), index)
        pieces = (piece.strip() for piece in _LISTED_PATH.findall(rest[0]))
        paths = [split_path(piece, index) for piece in pieces if piece]
    for hops in paths:
        if len(hops) < 2 or ends not in (None, [hops[0], hops[-1]]):
            between = "two nodes" if ends is None else quoted(pair.strip())
            raise InputError(
                f"{where}: {quoted('-'.join(hops))} is not a path between {between}. Write the "
                "source, the target and then their paths, as in A C:A-B-C,A-D-C."
            )
    return paths
