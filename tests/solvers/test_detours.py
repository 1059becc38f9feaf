"""A finished solve leaves no traffic on a path while a shorter one has room."""

from math import inf

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchnum
from tests.processes import joined, on_ranks, share
from torchnum import Problem, solve
from torchnum.kernels import detours


def needless(problem, solution, lengths=None, room=1e-6):
    """The paths in use while a shorter one of their session has room on every link."""
    matrix = problem.incidence.to_dense().double().numpy()
    length = (np.ones(len(matrix)) if lengths is None else lengths) @ matrix
    full = (solution.loads >= problem.capacity * (1 - room)).numpy()
    free, session = ~(matrix[full] > 0).any(0), problem.session.numpy()
    return [
        path
        for path in np.flatnonzero(solution.path_rates.numpy())
        if (free & (session == session[path]) & (length < length[path] * (1 - 1e-9))).any()
    ]


def triangle(demands):
    """The direct edge from a to c is longer than the way through b."""
    graph = nx.Graph()
    graph.add_weighted_edges_from([("a", "b", 1), ("b", "c", 1), ("a", "c", 5)])
    return torchnum.Network.from_networkx(graph, demands, default_capacity=10)


def test_with_nothing_congested_the_loads_are_those_of_shortest_paths():
    network = torchnum.read_network("topohub:sndlib/germany50", capacity=10_000)
    one, four = (solve(torchnum.route(network, k)) for k in (1, 4))
    torch.testing.assert_close(four.loads.sum(), one.loads.sum())


@pytest.mark.parametrize(("capacity", "alpha"), [(60, 1), (25, 0), (25, 1)])
def test_a_congested_network_keeps_its_rates_and_gap(capacity, alpha):
    network = torchnum.read_network("topohub:sndlib/germany50", capacity=capacity)
    problem, lengths = torchnum.route(network, 4, alpha=alpha), network.links.length
    short, own = solve(problem), solve(problem, keep_detours=True)
    assert needless(problem, own, lengths)
    assert not needless(problem, short, lengths)
    torch.testing.assert_close(short.rates, own.rates, rtol=1e-12, atol=0)
    assert (problem.incidence @ short.path_rates <= problem.capacity).all()
    assert short.gap == own.gap
    assert torchnum.certify(problem, short.path_rates, short.prices) == pytest.approx(own.gap)


@pytest.mark.parametrize("alpha", [0, 1, inf])
def test_lengths_come_before_hops_and_survive_copies(alpha, tmp_path):
    problem = torchnum.route(triangle({("a", "c"): 3.0}), 2, alpha=alpha)
    torchnum.save(problem, tmp_path / "problem.npz")
    for each in (problem, problem.to(torch.float32), torchnum.load(tmp_path / "problem.npz")):
        assert solve(each).path_rates.tolist() == pytest.approx([3, 0], rel=1e-4, abs=0)


def test_lengths_survive_dropping_a_session():
    problem = torchnum.route(triangle({("b", "c"): 0.0, ("a", "c"): 3.0}), 2)
    with pytest.warns(torchnum.NUMWarning, match="can get nothing"):
        assert solve(problem).path_rates.tolist()[-2:] == pytest.approx([3, 0], rel=1e-4, abs=0)


def test_a_full_link_that_both_paths_cross_is_no_obstacle():
    problem = Problem.from_paths([[0, 2, 3], [0, 1]], [1, 5, 5, inf], session=[0, 0])
    assert solve(problem).path_rates.tolist() == pytest.approx([0, 1], rel=1e-3, abs=0)


def test_fractions_count_toward_length_and_load():
    incidence = np.array([[0.5, 0], [0.25, 0], [0, 1]])
    problem = Problem(incidence, [1, 9, 9], session=[0, 0], demand=5)
    assert solve(problem).path_rates.tolist() == pytest.approx([2, 3], rel=1e-4)


# The first session can move to link 0 only once the second, on another rank, has left it.
CHAIN = Problem.from_paths(
    [[0], [1, 2], [3], [0, 2]], [1, 9, 9, 9], session=[0, 0, 1, 1], demand=[0.9, 0.9]
)


def solve_share(rank):
    return torchnum.distributed.solve(share(CHAIN, [0, 1, 2], rank))


def test_ranks_use_the_room_that_others_free():
    parts = on_ranks(2, solve_share)
    assert joined(parts, "path_rates").tolist() == pytest.approx([0.9, 0, 0.9, 0], rel=1e-3, abs=0)


def shorten(function, paths, rates, limit, cost=()):
    """Sessions of two paths each, whose length is their number of links."""
    hops = np.array([len(path) for path in paths])
    routes = detours.Routes(
        ptr=np.concatenate([[0], hops.cumsum()]),
        links=np.concatenate(paths).astype(np.uint32),
        values=np.empty(0),
        session_ptr=np.arange(0, len(paths) + 1, 2),
        length=hops.astype(float),
        cost=np.array(cost, float),
    )
    rates, limit = np.array(rates, float), np.array(limit, float)
    room = limit - np.bincount(routes.links, rates.repeat(hops), len(limit))
    sweeps = function(routes, detours.Work.for_routes(routes, len(limit)), rates, room, limit, 100)
    return rates.tolist(), sweeps


def test_sessions_that_block_each_other_swap_in_a_few_sweeps():
    case = [[0], [1, 2], [1], [0, 2]], [0, 1, 0, 1], [1 + 1e-6, 1, 9]
    rates, sweeps = shorten(detours.shorten, *case)
    assert rates == pytest.approx([1, 0, 1, 0], abs=1e-9)
    assert sweeps < 20
    assert shorten(detours.compiled(), *case) == (rates, sweeps)


def test_no_traffic_moves_to_a_path_of_higher_cost():
    rates, _ = shorten(detours.shorten, [[0], [1, 2]] * 2, [1] * 4, [9] * 3, cost=[2, 1, 1, 1])
    assert rates == [1, 1, 2, 0]


@pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")
@given(st.integers(0, 10**6), st.sampled_from([0, 1, inf]), st.booleans())
def test_random_problems(seed, alpha, fractional):
    rng = np.random.default_rng(seed)
    incidence = (rng.random((6, 15)) < 0.35) * rng.uniform(0.1 if fractional else 1, 1, (6, 15))
    session, demand = rng.integers(0, 5, 15), 10 ** rng.uniform(-1, 1, 5)
    session[:5] = rng.permutation(5)
    problem = Problem(incidence, rng.uniform(1, 9, 6), session=session, demand=demand, alpha=alpha)
    short, own = (solve(problem, max_iter=10, keep_detours=k) for k in (False, True))
    assert not needless(problem, short)
    torch.testing.assert_close(short.rates, own.rates, rtol=1e-12, atol=0)
    assert (incidence @ short.path_rates.numpy() <= problem.capacity.numpy()).all()
