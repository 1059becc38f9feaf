"""How `balance` over every path and the search for disjoint paths grow with the sessions."""

import argparse
from functools import partial

from experiments.benchmarks.results import format_seconds
from experiments.benchmarks.utilisation_peers import median_time
from experiments.report import publish, table
from torchnum import balance, route
from torchnum.networks.generators import geometric, gravity_demands
from torchnum.networks.search import find_paths

PATHS = 4
WORK = ["`balance` over every path", "The same, keeping the detours", f"{PATHS} disjoint paths"]


def measure(nodes: int) -> tuple[list[float], int]:
    """The seconds of each kind of work, and the links on all the disjoint paths."""
    network = gravity_demands(geometric(nodes))
    problem = route(network, "all")
    balanced = [
        median_time(partial(balance, problem, keep_detours=keep))[1] for keep in (False, True)
    ]
    search = partial(find_paths, network, *network.endpoints(), PATHS, disjoint=True, compiled=True)
    paths, seconds = median_time(search)
    return [*balanced, seconds], len(paths.links)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small networks")
    quick = parser.parse_args(argv).quick
    sizes = (12, 20) if quick else (100, 316)
    measure(12)  # loads the kernels
    (short, few), (long, many) = map(measure, sizes)
    rows = [
        [work, format_seconds(small), format_seconds(large), f"{large / small:.1f}×"]
        for work, small, large in zip(WORK, short, long, strict=True)
    ]
    rows.append(["Links on those paths", f"{few:,}", f"{many:,}", f"{many / few:.1f}×"])
    markdown = table(["Work", *(f"{nodes} nodes" for nodes in sizes), "Ratio"], rows)
    print(markdown)
    if not quick:
        publish("growth", markdown)


if __name__ == "__main__":
    main()
