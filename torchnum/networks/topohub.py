"""The topologies that ship in the `topohub` package, as `topohub:sndlib/germany50`."""

import json
from difflib import get_close_matches
from importlib.util import find_spec
from pathlib import Path

from torchnum.errors import InputError
from torchnum.networks.build import Edges, build_network
from torchnum.networks.demands import attach_demands
from torchnum.networks.graphs import as_demands, describe_nodes, edge_column
from torchnum.networks.network import Network

PREFIX = "topohub:"


def load_topohub(
    source: str,
    *,
    capacity: float | None = None,
    default_capacity: float | None = None,
    length: str | None = None,
) -> Network:
    """Load a topology, with its demands where it has some (the SNDlib ones do).

    TopoHub gives neither capacities nor routing weights, so paths count hops unless
    `length="dist"` asks for kilometres.
    """
    key = source.removeprefix(PREFIX)
    topology = json.loads(_find(key).read_bytes())
    attributes = {node["id"]: node for node in topology["nodes"]}
    # Demands are keyed by JSON strings even where the ids are numbers.
    position = {str(node): index for index, node in enumerate(attributes)}
    listed = [
        (edge["source"], edge["target"], edge)
        for edge in topology.get("edges") or topology.get("links", [])
    ]
    edges = Edges(
        [position[str(source)] for source, _, _ in listed],
        [position[str(target)] for _, target, _ in listed],
        length=None if length is None else edge_column(listed, "length", length),
        directed=topology["directed"],
    )
    network = build_network(
        describe_nodes(attributes),
        edges,
        capacity=capacity,
        default_capacity=default_capacity,
        name=key,
        locate=lambda _: PREFIX + key,
    )
    demands = topology["graph"].get("demands")
    return attach_demands(network, as_demands(demands, dict(position))) if demands else network


def _find(key: str) -> Path:
    """Look the key up in a listing, so that it can never name a file outside the package."""
    package = find_spec("topohub")
    if package is None or package.origin is None:
        raise InputError(
            f"{PREFIX + key!r} needs the topohub package: pip install 'torchnum[topohub]'"
        )
    root = Path(package.origin).parent / "data"
    files = {
        file.relative_to(root).as_posix().removesuffix(".json"): file
        for file in sorted(root.rglob("*.json"))
    }
    if key in files:
        return files[key]
    same_name = [known for known in files if _last_part(known) == _last_part(key)]
    nearest = get_close_matches(key, same_name or files, n=1, cutoff=0 if same_name else 0.5)
    groups = ", ".join(sorted({known.split("/")[0] for known in files}))
    hint = (
        f"did you mean {PREFIX}{nearest[0]}?"
        if nearest
        else f"keys look like {PREFIX}sndlib/germany50, in the groups {groups}"
    )
    raise InputError(f"TopoHub has no topology {key!r}; {hint}")


def _last_part(key: str) -> str:
    return key.rpartition("/")[2].casefold()
