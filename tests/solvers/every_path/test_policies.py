"""Minimums, costs and utilities over every path, against the arc formulation."""

import csv
import json
import pickle
from math import inf
from typing import NamedTuple

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnum
from tests.policies.cases import FAMILIES, utility_family
from tests.solvers.every_path.arcs import check_paths, is_between, random_network
from torchnum import InfeasibleError, InputError, Network, NUMWarning, certify, route, solve
from torchnum.utilities import ShiftedLog

SEEDS = st.integers(0, 10**6)


class Optimum(NamedTuple):
    utility: float
    rates: np.ndarray
    prices: np.ndarray
    flows: np.ndarray  # sessions × links


def with_policies(seed, family, minimum, cost):
    """A network, its problem, and the optimum over a flow for each session and link."""
    network, rng = random_network(seed, most_nodes=6), np.random.default_rng([seed, 1])
    count, links = network.num_sessions, network.links
    chosen, expression = utility_family(family, rng, count)
    problem = route(network, "all", cost=0.1 * cost).replace(**chosen)
    if minimum:
        wanted = rng.random(count) * (rng.random(count) < 0.6) + 0.1 * (np.arange(count) == 0)
        worst = torchnum.balance(problem.replace(demand=wanted, cost=0, alpha=1)).utilisation
        problem = problem.replace(minimum=np.minimum(0.9 * wanted / worst, network.demands.demand))

    eye, (source, target) = np.eye(network.num_nodes), network.endpoints()
    flows, rates = cp.Variable((count, network.num_links), nonneg=True), cp.Variable(count)
    loads, bounded = cp.sum(flows, axis=0), np.flatnonzero(np.isfinite(network.demands.demand))
    net = flows @ (eye[links.target] - eye[links.source])
    limits = [
        loads <= links.capacity,
        net == cp.diag(rates) @ (eye[target] - eye[source]),
        rates >= problem.minimum.numpy(),
        *([rates[bounded] <= network.demands.demand[bounded]] if len(bounded) else []),
    ]
    worth = network.demands.weight @ expression(rates, np.arange(count))
    best = cp.Problem(cp.Maximize(worth - 0.1 * cost * links.length @ loads), limits)
    best.solve(cp.CLARABEL)
    return network, problem, Optimum(best.value, rates.value, limits[0].dual_value, flows.value)


def check_feasible(network, problem, solution):
    assert (solution.loads <= problem.capacity).all()
    assert ((problem.minimum <= solution.rates) & (solution.rates <= problem.demand)).all()
    check_paths(network, problem, solution)


def square(**demand):
    """A to C has a route of capacity 1 and length 2, and one of capacity 2 and length 4."""
    graph = nx.DiGraph()
    graph.add_edges_from(["AB", "BC"], capacity=1.0, weight=1.0)
    graph.add_edges_from(["AD", "DC"], capacity=2.0, weight=2.0)
    return Network.from_networkx(graph, {tuple(ends): each for ends, each in demand.items()})


@pytest.mark.parametrize("family", FAMILIES)
@given(SEEDS, st.booleans(), st.booleans())
@settings(max_examples=4)
def test_each_utility_reaches_the_optimum(family, seed, minimum, cost):
    network, problem, best = with_policies(seed, family, minimum, cost)
    solution = solve(problem)
    assert solution.status == "optimal"
    assert is_between(solution.utility, best.utility, solution.dual_bound)
    if family not in ("linear", "piecewise"):
        assert solution.rates.numpy() == pytest.approx(best.rates, rel=0.01, abs=2e-4)
    check_feasible(network, problem, solution)
    assert certify(problem, solution) == pytest.approx(solution.gap, abs=1e-8)


@pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")
@given(SEEDS, st.sampled_from(FAMILIES), st.sampled_from([0, 20, 45]))
@settings(max_examples=8)
def test_any_stop_keeps_the_minimums_and_a_true_bound(seed, family, iterations):
    network, problem, best = with_policies(seed, family, minimum=True, cost=True)
    solution = solve(problem, max_iter=iterations)
    check_feasible(network, problem, solution)
    assert is_between(solution.utility, best.utility, solution.dual_bound)


def test_a_checkpoint_and_a_warm_start_take_the_policies(tmp_path):
    _, problem, _ = with_policies(3, "shifted", minimum=True, cost=True)
    whole = solve(problem, tol=1e-6)
    with pytest.warns(NUMWarning, match="max_iter"):
        solve(problem, tol=1e-6, max_iter=25, checkpoint=tmp_path / "run")
    assert solve(problem, tol=1e-6, checkpoint=tmp_path / "run").loads.equal(whole.loads)
    assert solve(problem, warm_start=whole).iterations == 0
    with pytest.raises(InputError, match="costs"):
        solve(problem.replace(cost=2 * problem.cost), checkpoint=tmp_path / "run")


def test_minimums_may_need_every_route_and_fill_it():
    problem = route(square(AC=inf, AB=inf), "all")
    assert solve(problem.replace(minimum=[2.9, 0])).rates == pytest.approx([2.9, 0.1], rel=0.01)
    with pytest.warns(NUMWarning, match="1 session can get nothing"):
        assert solve(problem.replace(minimum=[3, 0])).rates.tolist() == [3, 0]
    with pytest.raises(InfeasibleError) as caught:
        solve(problem.replace(minimum=[4, 0]))
    assert caught.value.fraction == pytest.approx(0.75, rel=1e-3)
    failed = problem.capacity.index_fill(0, torch.tensor([0, 3]), 0)
    with pytest.raises(InfeasibleError) as caught:
        solve(problem.replace(minimum=[1, 0], capacity=failed))
    assert sorted(caught.value.links) == [0, 3]


@pytest.mark.parametrize(("cost", "rate"), [(0.05, 3), (0.1, 2.5), (0.4, 1), (1, 0.5)])
def test_a_session_grows_until_a_path_costs_what_it_gains(cost, rate, tmp_path):
    network = square(AC=inf)
    torchnum.save(pickle.loads(pickle.dumps(route(network, "all", cost=cost))), tmp_path / "saved")
    problem = torchnum.load(tmp_path / "saved")
    assert problem.cost.numpy() == pytest.approx(cost * network.links.length)
    solution = solve(problem, tol=1e-8)
    spent = cost * (2 * min(rate, 1) + 4 * max(rate - 1, 0))
    assert solution.rates.item() == pytest.approx(rate, rel=1e-3)
    assert solution.utility == pytest.approx(np.log(rate) - spent, abs=1e-6)
    listed, found = torchnum.paths_in_use(problem, solution)
    assert float(listed.cost @ found.path_rates) == pytest.approx(spent, rel=1e-3)

    torchnum.write_results(problem, solution, tmp_path, network=network)
    assert json.loads((tmp_path / "summary.json").read_text())["cost"] == pytest.approx(spent, 1e-3)
    paths, (session,) = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("paths.csv", "sessions.csv")
    )
    assert min(float(row["cost"]) for row in paths) == pytest.approx(2 * cost)
    assert session["limited_by"] == ("link" if rate in (1, 3) else "cost")


def test_a_cost_is_per_link_and_can_be_removed():
    problem = route(square(AC=inf), "all", cost=1)
    with pytest.raises(InputError, match="one per link"):
        problem.replace(cost=[1, 2])
    assert solve(problem.replace(cost=0)).rates.item() == pytest.approx(3, rel=1e-3)
    with pytest.raises(InputError, match="does not support path costs"):
        torchnum.balance(problem.replace(demand=1))


@pytest.mark.parametrize("utility", [ShiftedLog(1.0), torch.log1p])
def test_a_cut_bounds_a_session_between_infinite_links(utility):
    graph = nx.DiGraph(
        [(0, 1, {"capacity": inf}), (1, 2, {"capacity": 50}), (2, 3, {"capacity": inf})]
    )
    problem = route(Network.from_networkx(graph, [(0, 3)]), "all").replace(utility=utility)
    assert solve(problem).rates.item() == pytest.approx(50, rel=1e-3)


@given(SEEDS, st.sampled_from(["log", "linear", "shifted"]), st.booleans(), st.booleans())
@settings(max_examples=8)
def test_certify_takes_each_form_of_another_solvers_answer(seed, family, minimum, cost):
    _, problem, best = with_policies(seed, family, minimum, cost)
    solution = solve(problem, tol=1e-6)
    forms = best.flows, scipy.sparse.csr_array(best.flows), best.rates, solution.flows
    for traffic in forms:
        assert certify(problem, traffic, best.prices) < 1e-4


def test_certify_gives_the_gap_of_a_poor_answer():
    """The optimum is 3, with a price of 1/3 on each route. Any rate y then has the gap log(3/y)."""
    network = square(AC=inf)
    problem, first = route(network, "all"), network.links.source == 0
    prices, short = first / 3, network.links.length == 1
    assert certify(problem, [short * 1.0], prices) == pytest.approx(np.log(3))
    assert certify(problem, [short * 7.0], prices) == pytest.approx(np.log(3))
    assert certify(problem, torch.ones(1, 4).to_sparse(), prices) == pytest.approx(np.log(3 / 2))
    assert certify(problem, [2.5], prices) == pytest.approx(np.log(3 / 2.5))
    assert certify(problem, [first * 1.0], prices) == inf  # nothing arrives


def test_certify_refuses_what_is_no_answer():
    problem = route(square(AC=inf), "all")
    flows, prices = solve(problem).flows, np.ones(4)
    for traffic, cause in [
        (np.ones((4, 1)), "sessions × links"),
        ([1, 2], "one value per session"),
        ([[1, 1, np.nan, 1]], "finite"),
        (flows._replace(link=flows.link + 1), "does not have"),
        (flows._replace(amount=flows.amount[1:]), "for each amount"),
        (solve(route(square(AC=inf), 2), backend="torch"), "over given paths"),
    ]:
        with pytest.raises(InputError, match=cause):
            certify(problem, traffic, prices)
    with pytest.raises(InputError, match="prices are missing"):
        certify(problem, flows)


def test_certify_grades_the_given_rates_and_not_better_ones():
    problem = route(square(AC=inf), "all", cost=1)  # the best rate is 0.5, and 1 costs 2
    gap = torchnum.certify(problem, [1.0], solve(problem).prices)
    assert gap == pytest.approx(np.log(0.5) - 1 + 2, rel=1e-3)
