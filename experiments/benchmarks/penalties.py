"""What a penalty adds to a solve, and least-cost routing over every path, against their peers."""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import torch

from experiments.benchmarks.frank_wolfe import Curve, frank_wolfe
from experiments.benchmarks.results import format_seconds
from experiments.benchmarks.timings import GAP, as_arrays, fastest, timed
from experiments.benchmarks.workloads import CAIDA, GERMANY, SMALL, TATA, Workload, wan
from experiments.report import publish, table
from torchnum import Network, Problem, balance, certify, route, solve
from torchnum.penalties import Delay, FortzThorup, Overload

PEER_SECONDS = 40
FULLEST = 0.9  # the least worst utilisation of the demands that are routed for least delay
SMOOTH_FROM = 0.99  # Frank-Wolfe starts overloaded, so from here its delay goes on as a parabola


def solves(plain: Problem, peer_seconds: float) -> Iterator[list[object]]:
    """Each μ follows from the plain problem's prices, so that it matters but does not rule."""
    prices = solve(plain).prices
    price, capacity = prices[prices > 0].median(), plain.capacity
    penalties = {
        "None": None,
        "`Overload`, q = 1": Overload(price, 1),
        "`Overload`, q = 2": Overload(price / capacity, 2),
        "`FortzThorup`": FortzThorup(price / 70),
        "`Delay`": Delay(price * capacity / 100),
    }
    baseline = None
    for name, penalty in penalties.items():
        problem = plain.replace(penalty=penalty)
        seconds, found = fastest(partial(solve, problem), 5), solve(problem)
        baseline = baseline or seconds
        peers = _general_solvers(problem, found.prices, peer_seconds) if name == "`Delay`" else ""
        yield [name, found.iterations, format_seconds(seconds), f"{seconds / baseline:.2f}×", peers]


def _general_solvers(problem: Problem, prices: torch.Tensor, seconds: float) -> str:
    """The solvers' own times, without CVXPY's. Their rates are graded with our prices."""
    import cvxpy as cp
    import scipy.sparse

    assert isinstance(problem.penalty, Delay)
    arrays, paths = as_arrays(problem), np.arange(problem.num_paths)
    owner = scipy.sparse.csr_array((np.ones(len(paths)), (arrays.session, paths)))
    split = cp.Variable(len(paths), nonneg=True)
    served, demand = owner @ split, arrays.demand[arrays.session]
    used = arrays.incidence.multiply(demand).multiply(1 / arrays.capacity[:, None]).tocsr() @ split
    value = cp.sum(cp.log(served)) - problem.penalty.mu.numpy() @ cp.inv_pos(1 - used)
    settings: dict[str, dict[str, Any]] = {
        "Clarabel": {"time_limit": seconds, "tol_gap_rel": GAP / 10, "tol_feas": GAP / 10},
        "SCS": {"time_limit_secs": seconds, "eps": GAP / 10},
    }
    results = []
    for name, options in settings.items():
        program = cp.Problem(cp.Maximize(value), [served <= 1])
        try:
            program.solve(name.upper(), **options)
        except cp.SolverError:
            results.append(f"{name} failed")
            continue
        gap = np.inf if split.value is None else certify(problem, split.value * demand, prices)
        took = format_seconds(program.solver_stats.solve_time or np.nan)
        results.append(f"{name} {took}" + ("" if gap <= GAP else f", stopped at gap {gap:.0e}"))
    return "; ".join(results)


def backbone(key: str) -> tuple[Network, Any, Curve]:
    network = wan(key)
    assert network.demands is not None
    assert network.demands.demand is not None
    demand = network.demands.demand * FULLEST / balance(route(network, "all")).utilisation
    capacity = network.links.capacity

    def curve(loads: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inside = np.minimum(loads, SMOOTH_FROM * capacity)
        spare, beyond = capacity - inside, loads - inside
        slope, bend = capacity / spare**2, 2 * capacity / spare**3
        return inside / spare + beyond * (slope + bend * beyond / 2), slope + bend * beyond, bend

    return replace(network, demands=replace(network.demands, demand=demand)), Delay(), curve


def roads(side: int, zones: int, seed: int = 0) -> tuple[Network, Any, Curve]:
    """A grid with travel times t·(1 + 0.15·(z / c)^p). A quarter of the links have p = 0."""
    rng, graph = np.random.default_rng(seed), nx.grid_2d_graph(side, side).to_directed()
    graph = nx.convert_node_labels_to_integers(graph)
    count, places = graph.number_of_edges(), rng.permutation(side**2)[:zones].tolist()
    capacity, free = rng.uniform(500, 2000, count), rng.uniform(0.5, 2, count)
    nx.set_edge_attributes(graph, dict(zip(graph.edges, capacity, strict=True)), "capacity")
    power = rng.uniform(0, 17, count) * (rng.random(count) > 0.25)
    mean = 4000 * side / zones**2
    trips = {(a, b): rng.exponential(mean) for a in places for b in places if a != b}

    def curve(loads: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        extra = 0.15 * free * (loads / capacity) ** power
        return loads * (free + extra / (power + 1)), free + extra, extra * power / (loads + 1e-9)

    t, p = torch.from_numpy(free), torch.from_numpy(power + 1)
    network = Network.from_networkx(graph, trips)
    return network, lambda z, c: t * (z + 0.15 * c / p * (z / c) ** p), curve


def routings(
    cases: dict[str, tuple[Network, Any, Curve]], seconds: float
) -> Iterator[list[object]]:
    for name, (network, penalty, curve) in cases.items():
        problem = route(network, "all", penalty=penalty)
        found, ours = min(
            (timed(partial(balance, problem)) for _ in range(3)), key=lambda run: run[1]
        )
        (total, gap), theirs = timed(partial(frank_wolfe, network, curve, GAP, seconds))
        assert found.status == "optimal"
        assert gap > GAP or abs(total / found.lower_bound - 1) < 3 * GAP
        over = "over " * bool(gap > GAP)
        times = format_seconds(ours), over + format_seconds(theirs), f"{over}{theirs / ours:.1f}×"
        yield [name, f"{network.num_links:,}", f"{network.num_sessions:,}", *times]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small networks")
    quick = parser.parse_args(argv).quick
    cases = {
        f"`{key}`, `Delay`": backbone(key) for key in ([SMALL] if quick else [GERMANY, TATA, CAIDA])
    }
    cases["Roads, travel times"] = roads(5, 6) if quick else roads(28, 100)
    header = ["Penalty", "Iterations", "Solve", "Against none", "General solvers"]
    with warnings.catch_warnings(action="ignore"):
        first = table(
            header, solves(Workload(SMALL if quick else CAIDA, 4).problem(), PEER_SECONDS)
        )
    header = ["Network", "Links", "Sessions", "`balance`", "Frank-Wolfe", "Ratio"]
    second = table(header, routings(cases, PEER_SECONDS))
    print(first, second, sep="\n\n")
    if not quick:
        publish("penalties", first)
        publish("least-delay", second)


if __name__ == "__main__":
    main()
