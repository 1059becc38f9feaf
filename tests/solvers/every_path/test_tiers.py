"""Tiers over every path, against the arc formulation solved for one tier after another."""

import json
import warnings
from math import inf

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import torch

import torchnum
from tests.policies.cases import FAMILIES, utility_family
from tests.solvers.every_path.arcs import check_paths, random_network
from torchnum import Network, balance, route, solve

pytestmark = pytest.mark.filterwarnings("ignore:.* can get nothing", "ignore:stopped")


def with_tiers(seed, family, minimum, cost, most_nodes=7):
    network = random_network(seed, demands="all" if seed % 2 else "some", most_nodes=most_nodes)
    rng, count = np.random.default_rng([seed, 1]), network.num_sessions
    chosen, expression = utility_family(family, rng, count)
    if family == "function":  # a finite slope at 0, or the reference gains from any rounding
        chosen, expression = {"utility": torch.log1p}, lambda y, at: cp.log1p(y)
    cost &= family != "shifted"  # a tier's cost is found from its utility, which may lack w·U(0)
    problem = route(network, "all", cost=0.1 * cost).replace(**chosen)
    if minimum:
        wanted = rng.random(count) * (rng.random(count) < 0.6) + 0.1 * (np.arange(count) == 0)
        worst = balance(problem.replace(demand=wanted, cost=0, alpha=1)).utilisation
        problem = problem.replace(minimum=np.minimum(0.9 * wanted / worst, network.demands.demand))
    return network, problem.replace(tier=rng.permutation(count) % 3), expression


def check_feasible(network, problem, solution):
    assert (solution.loads <= problem.capacity).all()
    assert ((problem.minimum <= solution.rates) & (solution.rates <= problem.demand)).all()
    check_paths(network, problem, solution)


def check_each_tier(network, problem, expression, solution, *, curved):
    """The earlier tiers keep the rates and the total costs that they have in `solution`."""
    eye, (source, target), links = np.eye(network.num_nodes), network.endpoints(), network.links
    count, weight, found = network.num_sessions, network.demands.weight, solution.rates.numpy()
    flows, rates = cp.Variable((count, network.num_links), nonneg=True), cp.Variable(count)
    net = flows @ (eye[links.target] - eye[links.source])
    limits = [
        cp.sum(flows, axis=0) <= links.capacity,
        net == cp.diag(rates) @ (eye[target] - eye[source]),
        rates >= problem.minimum.numpy(),
        rates <= np.minimum(network.demands.demand, 1e3),
    ]

    cost = 0.1 * bool(problem.cost.any())

    def maximum(objective):
        with warnings.catch_warnings(action="ignore"):
            return cp.Problem(cp.Maximize(objective), limits).solve(cp.CLARABEL)

    for tier in solution.tiers:
        own = problem.tier.numpy() == tier.tier
        with np.errstate(divide="ignore"):
            worth = weight * expression(cp.Constant(found), np.arange(count)).value
        starved, spent = own & np.isinf(worth), own @ flows @ links.length * cost
        if starved.any():
            assert maximum(starved @ rates) < 1e-3
        if len(at := np.flatnonzero(own & ~starved)):
            best = maximum(weight[at] @ expression(rates[at], at) - spent)
            paid = worth[at].sum() - tier.utility if cost else 0
            shortfall, slack = best - (worth[at].sum() - paid), 1e-3 * (1 + abs(best))
            assert -slack <= shortfall <= tier.dual_bound - tier.utility + slack
            if curved:
                assert found[at] == pytest.approx(rates.value[at], rel=0.01, abs=2e-4)
            limits += [rates[own] >= found[own] * (1 - 1e-7), spent <= paid + 1e-7]


@pytest.mark.parametrize("family", FAMILIES[:-1])
@pytest.mark.parametrize(("seed", "minimum", "cost"), [(1, False, False), (2, True, True)])
def test_each_tier_is_optimal_given_the_lower_ones(family, seed, minimum, cost):
    network, problem, expression = with_tiers(seed, family, minimum, cost)
    solution = solve(problem)
    assert solution.status == "optimal"
    check_feasible(network, problem, solution)
    curved = family not in ("linear", "piecewise")
    check_each_tier(network, problem, expression, solution, curved=curved)


def square(first, **options):
    """Tier 0 goes from A to C by B or, twice as far, by D. Tier 1 needs the link from A to B."""
    graph = nx.DiGraph()
    graph.add_edges_from(["AB", "BC"], capacity=1.0, weight=1.0)
    graph.add_edges_from(["AD", "DC"], capacity=2.0, weight=2.0)
    network = Network.from_networkx(graph, {("A", "C"): first, ("A", "B"): inf})
    return route(network, "all", **options).replace(tier=[0, 1])


@pytest.mark.parametrize(("first", "left"), [(0.5, 1), (2.5, 0.5), (3, 0), (inf, 0)])
def test_a_lower_tier_moves_to_a_path_that_it_never_needed(first, left):
    solution = solve(square(first))
    assert solution.status == "optimal"
    assert solution.rates.tolist() == pytest.approx([min(first, 3), left], rel=1e-3, abs=0)


def test_a_lower_tier_is_not_moved_to_a_dearer_path():
    assert solve(square(0.6, cost=0.01)).rates.tolist() == pytest.approx([0.6, 0.4], rel=1e-3)


@pytest.mark.parametrize("seed", [5, 6])
def test_any_stop_has_true_bounds_and_a_checkpoint_resumes_bit_for_bit(seed, tmp_path):
    network, problem, _ = with_tiers(seed, "log", minimum=True, cost=True)
    whole = solve(problem)
    for stop in (0, 10, *range(20, whole.iterations, 70)):
        solution = solve(problem, max_iter=stop, checkpoint=tmp_path / "run")
        check_feasible(network, problem, solution)
        assert solution.tiers[0].dual_bound >= whole.tiers[0].utility - 1e-12
    resumed = solve(problem, checkpoint=tmp_path / "run")
    assert resumed.iterations == whole.iterations
    assert torch.equal(resumed.loads, whole.loads)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_answer_can_be_saved_and_written(dtype, tmp_path):
    network, problem, _ = with_tiers(5, "log", minimum=True, cost=True)
    problem = problem.to(dtype)
    torchnum.save(solve(problem), tmp_path / "solution")
    solution = torchnum.load(tmp_path / "solution")
    assert (solution.status, solution.rates.dtype) == ("optimal", dtype)
    torchnum.write_results(problem, solution, tmp_path, network=network)
    assert len(json.loads((tmp_path / "summary.json").read_text())["tiers"]) == 3


def test_a_warm_start_saves_iterations():
    _, problem, _ = with_tiers(5, "log", minimum=False, cost=False)
    whole = solve(problem)
    again = solve(problem, warm_start=whole)
    assert again.status == "optimal"
    assert again.iterations < whole.iterations
