"""ECMP's link loads after each edge's failure, beside a short SciPy script."""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from experiments.benchmarks.results import format_seconds
from experiments.benchmarks.timings import fastest, timed
from experiments.benchmarks.workloads import CAIDA, GERMANY, SMALL, TATA, wan
from experiments.report import publish, table
from torchnum import Network, NUMWarning, Series, batch
from torchnum.networks.forwarding import Ecmp

HEADER = ["Network", "Nodes", "Failures", "SciPy script", "Loads", "Speed-up", "Report", "Speed-up"]


def script(
    tail: np.ndarray, head: np.ndarray, length: np.ndarray, matrix: np.ndarray
) -> np.ndarray:
    """One distance matrix, and then all targets' traffic moves a hop at a time."""
    nodes, each = len(matrix), np.arange(len(tail))
    distance = dijkstra(csr_array((length, (head, tail)), shape=(nodes, nodes))).T
    leaves, enters = (
        csr_array((np.ones(len(tail)), (end, each)), (nodes, len(tail))) for end in (tail, head)
    )
    used = (distance[head] + length[:, None] == distance[tail]) & (distance[tail] < np.inf)
    share = used / np.maximum(leaves @ used, 1)[tail]
    loads, waiting = np.zeros(len(tail)), matrix
    while (moving := share * waiting[tail]).any():
        loads, waiting = loads + moving.sum(axis=1), enters @ moving
    return loads


def by_script(network: Network) -> np.ndarray:
    links, edge = network.links, network.circuits.edge
    matrix = np.zeros((network.num_nodes, network.num_nodes))
    matrix[network.endpoints()] = Series.of(network).demand[0]
    ups = (edge != failed for failed in range(edge.max() + 1))
    return np.array(
        [
            np.bincount(
                np.flatnonzero(up),
                script(links.source[up], links.target[up], links.length[up], matrix),
                len(up),
            )
            for up in ups
        ]
    )


def by_torchnum(network: Network) -> np.ndarray:
    routers, demand, edge = Ecmp(network), Series.of(network).demand, network.circuits.edge
    intact = routers.after().loads(demand)
    failures = range(edge.max() + 1)
    return np.array([routers.after(edge == failed).loads(demand, intact)[0] for failed in failures])


def measure(key: str, runs: int) -> list[object]:
    """Both on one thread and from the same arrays. Their loads must agree."""
    network = wan(key)
    expected, first = timed(partial(by_script, network))
    np.testing.assert_allclose(by_torchnum(network), expected, rtol=1e-9)
    theirs = first if first > 2 else fastest(partial(by_script, network), runs)
    row = [f"`{key}`", network.num_nodes, len(expected), format_seconds(theirs)]
    for sweep in (by_torchnum, partial(batch.failures, balance=True, paths="ecmp")):
        with warnings.catch_warnings(action="ignore", category=NUMWarning):
            ours = fastest(partial(sweep, network), runs)
        row += [format_seconds(ours), f"{theirs / ours:.1f}×"]
    return row


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small network")
    quick = parser.parse_args(argv).quick
    keys = [SMALL] if quick else [GERMANY, TATA, CAIDA]
    Ecmp(wan(SMALL), compiled=True)  # loading compiled code has a benchmark of its own
    markdown = table(HEADER, [measure(key, 1 if quick else 3) for key in keys])
    print(markdown)
    if not quick:
        publish("ecmp-sweep", markdown)


if __name__ == "__main__":
    main()
