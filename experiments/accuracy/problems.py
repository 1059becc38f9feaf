"""Small random problems that are hard on accuracy, and the two ways for an answer to be wrong."""

from typing import Any

import networkx as nx
import numpy as np

import torchnum
from experiments.accuracy.reference import even_share
from torchnum import Problem, Solution

ALPHAS = (0, 0.5, 1, 2, 4, 8)
PROMISED = 0.01


class _Draws:
    """Half of the seeds draw round numbers, since exact ties are the hardest case."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.links, self.sessions = int(rng.integers(2, 7)), int(rng.integers(2, 9))
        self.rounded, self.distinct_alphas = rng.random() < 0.5, (1, 2, len(ALPHAS))[seed % 3]

    def spread(self, size: int) -> np.ndarray:
        rng, decades = self.rng, self.rng.choice([0, 2, 6, 6])
        return 10 ** (
            decades * (rng.integers(0, 3, size) / 2 if self.rounded else rng.random(size))
        )

    def numbers(self, links: int) -> dict[str, Any]:
        rng, sessions = self.rng, self.sessions
        capacity = self.spread(links) * rng.choice([1e-3, 1, 1, 1e5])
        bounded = rng.random(sessions) < rng.choice([0, 0.5])
        demand = np.where(bounded, capacity.min() / 2 * self.spread(sessions), np.inf)
        alphas = rng.permutation(ALPHAS)[: self.distinct_alphas]
        weight, alpha = self.spread(sessions), rng.choice(alphas, sessions)
        return {"capacity": capacity, "demand": demand, "weight": weight, "alpha": alpha}


def hard_problem(seed: int, *, fractional: bool = False) -> Problem:
    """With one α, two, or any for each session, by `seed % 3`."""
    draws = _Draws(seed)
    rng, links = draws.rng, draws.links
    session = np.arange(draws.sessions).repeat(rng.integers(1, 4, draws.sessions))
    matrix = np.zeros((links, len(session)))
    for column in matrix.T:
        order = rng.permutation(links)
        column[order[: rng.integers(1, 5)]] = 1
    numbers = draws.numbers(links)
    if fractional:
        matrix *= rng.choice([0.25, 0.5, 1, 2], matrix.shape)
    return Problem(matrix, session=session, **numbers)


def hard_network(seed: int) -> tuple[Problem, Problem]:
    """A problem on a ring with chords: over a list of all simple paths, and over every path."""
    draws = _Draws(seed)
    rng, nodes = draws.rng, int(draws.rng.integers(3, 6))
    pairs = [rng.permutation(nodes)[:2].tolist() for _ in range(draws.links + draws.sessions)]
    graph, ends = nx.cycle_graph(nodes, nx.MultiDiGraph), pairs[draws.links :]
    for length, chord in enumerate(pairs[: draws.links], 2):  # parallel links of one length merge
        graph.add_edge(*chord, weight=length)
    network = torchnum.Network.from_networkx(graph, ends, capacity=1)
    numbers = draws.numbers(graph.number_of_edges())
    link = {edge: place for place, edge in enumerate(graph.edges)}
    routes = [list(nx.all_simple_edge_paths(graph, *pair)) for pair in ends]
    listed = Problem.from_paths(
        [[link[edge] for edge in path] for own in routes for path in own],
        session=np.arange(len(ends)).repeat([len(own) for own in routes]),
        **numbers,
    )
    return listed, torchnum.route(network, "all").replace(**numbers)


def with_policies(problem: Problem, seed: int) -> Problem:
    """With minimums that fit and may well bind, and for every other seed with costs."""
    rng, session = np.random.default_rng([seed, 1]), problem.session.numpy()
    share = np.bincount(session, even_share(problem))
    marginal = problem.weight.numpy() * share ** -problem.alpha.numpy()
    cost = marginal[session] * rng.choice([0, 0, 1e-3, 0.5, 2], len(session)) * (seed % 2)
    return problem.replace(minimum=share * rng.choice([0, 0.25, 0.75], len(share)), cost=cost)


def with_link_policies(listed: Problem, every: Problem, seed: int) -> tuple[Problem, Problem]:
    """Likewise on a graph, where the costs are the links'. Their sums are exact."""
    rng, listed = np.random.default_rng([seed, 3]), with_policies(listed, seed)
    unit = 2 ** np.floor(np.log2(rng.choice(listed.cost.numpy()) or 1))
    cost = unit * rng.choice([0, 0, 0.25, 1], listed.num_links) * (seed % 2)
    path_cost = cost @ listed.incidence.to_dense().numpy()
    return listed.replace(cost=path_cost), every.replace(minimum=listed.minimum, cost=cost)


def worst_error(problem: Problem, solution: Solution, optimal: np.ndarray) -> float:
    """The largest relative error of a session with α > 0."""
    errors = np.abs(solution.rates.numpy() / optimal - 1)
    return float(errors[problem.alpha.numpy() > 0].max(initial=0))


def leaves_wanting(problem: Problem, solution: Solution) -> bool:
    """Whether a session 1 % short of its demand would gain on a path with 1 % of each link free."""
    full = (solution.loads > (1 - PROMISED) * problem.capacity).numpy()
    free = ~problem.incidence.to_dense().numpy()[full].any(0)
    wanting = solution.rates < (1 - PROMISED) * problem.demand
    marginal = problem.weight * (solution.rates * (1 + PROMISED)) ** -problem.alpha
    gains = marginal[problem.session] > problem.cost * (1 + PROMISED)
    return bool((wanting[problem.session] & gains).numpy()[free].any())
