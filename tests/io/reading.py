"""What the tests of the readers share."""

from pathlib import Path

SAMPLES = Path(__file__).parent / "samples"
EDGES = SAMPLES / "edges.csv"


def save(folder, content, name="file.csv"):
    """Write text as UTF-8 with its line ends untouched, or bytes as they are."""
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def links(network):
    """`{(source label, target label): capacity}`."""
    labels, each = network.nodes.labels, network.links
    rows = zip(each.source, each.target, each.capacity.tolist(), strict=True)
    return {(labels[source], labels[target]): capacity for source, target, capacity in rows}


def sessions(network):
    """`(source label, target label, demand)` for each session, in order."""
    labels, each = network.nodes.labels, network.demands
    demand = [None] * len(each.source) if each.demand is None else each.demand.tolist()
    rows = zip(each.source, each.target, demand, strict=True)
    return [(labels[source], labels[target], amount) for source, target, amount in rows]


def paths(network):
    """`(session, "A>B>C")` for each path that the file lists."""
    labels, listed, found = network.nodes.labels, network.paths, []
    for session, start, stop in zip(listed.session, listed.ptr, listed.ptr[1:], strict=False):
        steps = listed.links[start:stop]
        nodes = [network.links.source[steps[0]], *network.links.target[steps]]
        found.append((session, ">".join(labels[node] for node in nodes)))
    return found


def notices(network):
    return "\n".join(network.notices)
