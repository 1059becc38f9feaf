"""Penalised solves against CVXPY and closed forms."""

from math import inf, sqrt

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnum
from tests.batch.batches import quietly
from tests.penalties.cases import KINDS, optimum, penalty_pair
from tests.policies.cases import random_case, utility_family
from tests.solvers.every_path.arcs import is_between, random_network
from tests.support import random_problem
from torchnum import InfeasibleError, InputError, Problem, balance, route, solve
from torchnum.penalties import Delay, FortzThorup, Overload

FAMILIES = ("log", "linear", "alpha 2", "shifted", "piecewise")
EACH_KIND = pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))


def penalised(problem, kind, seed):
    penalty, total = penalty_pair(kind, seed, problem.num_links)
    return problem.replace(penalty=penalty), total


def filling(problem, share):
    """With demands that take this share of the most that fits."""
    problem = problem.replace(demand=problem.demand.nan_to_num(posinf=0.3))
    worst = balance(problem.replace(penalty=0, cost=0)).utilisation
    return problem.replace(demand=problem.demand * share / worst)


@EACH_KIND
@pytest.mark.parametrize("every_path", [False, True])
def test_solve_matches_cvxpy(seed, kind, every_path):
    family, network = FAMILIES[seed % 5], None
    if every_path:
        network = random_network(seed, most_nodes=5)
        chosen, worth = utility_family(family, np.random.default_rng(seed), network.num_sessions)
        problem = route(network, "all", cost=0.1 * (seed % 2)).replace(
            minimum=0.01 * (seed % 3), **chosen
        )
    else:
        problem, worth, _ = random_case(seed, family, paths=3, minimum=seed % 3 > 0, cost=seed % 2)
    problem, total = penalised(problem, kind, seed)
    value, rates = optimum(problem, total, worth, network)
    found = solve(problem)
    assert found.status == "optimal"
    assert is_between(found.utility, value, found.dual_bound)
    if family not in ("linear", "piecewise"):
        assert found.rates.numpy() == pytest.approx(rates, rel=0.01, abs=1e-5)


@EACH_KIND
@pytest.mark.parametrize("every_path", [False, True])
def test_balance_matches_cvxpy(seed, kind, every_path):
    network = random_network(seed, demands="all", most_nodes=5) if every_path else None
    problem = route(network, "all") if every_path else random_problem(seed, paths=3, demands=True)
    problem = filling(
        problem.replace(cost=0.1 * (seed % 2)), 0.9 if kind in ("delay", "barrier") else 1.4
    )
    problem, total = penalised(problem, kind, seed)
    found = balance(problem)
    assert found.status == "optimal"
    assert found.rates.numpy() == pytest.approx(problem.demand.numpy())
    assert is_between(found.lower_bound, -optimum(problem, total, None, network)[0], -found.utility)
    assert found.gap == pytest.approx(-found.utility / found.lower_bound - 1, abs=1e-9)
    assert seed % 2 or found.penalty == pytest.approx(-found.utility)


@pytest.mark.parametrize("method", ["exp-num", "pga", "accelerated-exp-num"])
@pytest.mark.parametrize(("kind", "family"), [("delay", "function"), ("linear", "shifted")])
def test_the_exp_num_methods_take_penalties_and_smooth_utilities(method, kind, family):
    problem, worth, _ = random_case(3, family, paths=2)
    problem, total = penalised(problem, kind, 3)
    found = quietly(solve, problem, method=method, tol=1e-3, max_iter=500)
    assert found.gap <= 1e-3
    assert is_between(found.utility, optimum(problem, total, worth)[0], found.dual_bound)


@settings(max_examples=10)
@given(st.floats(-9, 9), st.floats(-2, 2))
def test_one_link_in_any_unit(log_unit, log_mu):
    c, mu = 10**log_unit, 10**log_mu
    for penalty, rate in [
        (Delay(mu), c * (2 + mu - sqrt(mu**2 + 4 * mu)) / 2),  # (c − y)² = μ·c·y
        (Overload(mu / c**2, 2), c * (1 + sqrt(1 + 2 / mu)) / 2),
        (Overload(mu / c, 1), c * max(1, 1 / mu)),
    ]:
        found = solve(Problem.from_paths([[0]], [c], penalty=penalty))
        assert (found.status, found.rates.item()) == ("optimal", pytest.approx(rate, rel=0.01))


@pytest.mark.parametrize(("shortcut", "minutes"), [(False, 65), (True, 80)])
def test_braess_paradox(shortcut, minutes):
    graph = nx.DiGraph(["SA", "AT", "SB", "BT", *["AB"] * shortcut])
    problem = route(torchnum.Network.from_networkx(graph, {("S", "T"): 4000}, capacity=1), "all")
    fixed = torch.tensor([45.0 * (a + b in ("AT", "SB")) for a, b in graph.edges])
    crowding = torch.tensor([0.01 * (a + b in ("SA", "BT")) for a, b in graph.edges])
    found = balance(problem.replace(penalty=lambda z, _: fixed * z + crowding * z**2 / 2), tol=1e-8)
    assert float(found.prices @ found.loads) / 4000 == pytest.approx(minutes, rel=1e-3)


@pytest.mark.parametrize("run", [solve, balance])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("paths", [3, "all"])
def test_an_answer_is_inside_a_pole_however_early_it_stops(run, dtype, paths):
    problem = filling(route(random_network(5, demands="all"), paths), 0.999)
    problem = problem.replace(penalty=Delay(1e-9)).to(dtype)
    for max_iter in (0, 5, 40):
        found = quietly(run, problem, max_iter=max_iter)
        assert (found.loads < problem.capacity).all()
        assert 0 < found.penalty < inf


@pytest.mark.parametrize("demand", [3, 4])
def test_demands_that_do_not_fit_under_a_pole(demand):
    problem = Problem.from_paths([[0], [1]], [1, 2], session=[0, 0], demand=demand)
    with pytest.raises(InfeasibleError, match="the demands do not fit") as caught:
        balance(problem.replace(penalty=Delay()))
    assert caught.value.fraction == pytest.approx(3 / demand, rel=1e-3)
    assert balance(problem.replace(penalty=FortzThorup())).utilisation >= 1


@pytest.mark.parametrize(
    "penalty", [Delay(), Overload(5), FortzThorup(), lambda z, c: z**2 / c + z]
)
def test_failed_and_infinite_links(penalty):
    problem = Problem.from_paths(
        [[0], [1, 2], [0]], [0, 1, inf], session=[0, 0, 1], penalty=penalty
    )
    with pytest.warns(torchnum.NUMWarning, match="1 session can get nothing"):
        found = solve(problem)
    assert (found.status, found.loads[0], found.rates[1]) == ("optimal", 0, 0)
    assert found.prices[1:].sum().item() == pytest.approx(1 / found.rates[0].item(), rel=0.01)


def test_a_large_mu_holds_the_capacities_and_none_is_paid_where_the_demands_fit():
    problem = random_problem(1, paths=3, demands=True)
    found = solve(problem.replace(penalty=Overload(1e9)))
    assert found.rates.numpy() == pytest.approx(solve(problem).rates.numpy(), rel=0.01)
    found = balance(filling(problem, 0.99).replace(penalty=Overload()))
    assert (found.status, found.penalty) == ("optimal", pytest.approx(0, abs=1e-10))


def test_each_tier_pays_for_the_load_that_it_adds(tmp_path):
    problem = Problem.from_paths([[0], [0]], [1], tier=[1, 0], penalty=lambda z, _: z**2 / 2)
    second, options = (sqrt(5) - 1) / 2, {"checkpoint": tmp_path / "run", "tol": 1e-8}
    for max_iter in range(0, 200, 10):
        found = quietly(solve, problem, max_iter=max_iter, **options)
    assert found.rates.tolist() == pytest.approx([second, 1], rel=1e-4)
    assert found.utility == pytest.approx(np.log(second) - (1 + second) ** 2 / 2, rel=1e-4)
    assert (found.status, found.tiers[0].utility) == ("optimal", pytest.approx(-0.5, rel=1e-4))


@pytest.mark.parametrize("tier", [[0, 1, 2], [0, 2, 1], [1, 0, 2]])
def test_a_tier_with_nobody_to_serve_is_passed_over(tier):
    problem = Problem.from_paths([[0], [1], [2]], [1, 0, 1], tier=tier, penalty=Overload(0.5, 2))
    with pytest.warns(torchnum.NUMWarning, match="1 session can get nothing"):
        found = solve(problem, max_iter=500)
    golden = (1 + sqrt(5)) / 2
    assert found.rates.tolist() == pytest.approx([golden, 0, golden], rel=0.01)
    assert (found.status, [each.tier for each in found.tiers]) == ("optimal", [0, 1, 2])
    assert found.utility == pytest.approx(sum(each.utility for each in found.tiers))


@pytest.mark.parametrize("tier", [[0, 1, 1], [0, 1, 2], [0, 2, 1]])
def test_a_tier_that_fills_a_link_to_its_pole_closes_it(tier):
    problem = Problem.from_paths([[0], [0], [1]], [1, 1], tier=tier, penalty=Delay(0))
    with pytest.warns(torchnum.NUMWarning, match="1 session can get nothing"):
        found = solve(problem, max_iter=500)
    assert (found.status, found.rates.tolist()) == ("optimal", pytest.approx([1, 0, 1], rel=1e-3))


def test_a_function_that_jumps_to_infinity_is_a_hard_limit():
    problem = Problem.from_paths(
        [[0], [0]], [1], weight=[1, 3], penalty=lambda z, c: torch.where(z <= c, z**2 / 10, inf)
    )
    found = solve(problem, max_iter=500)
    assert (found.status, found.prices.item()) == ("optimal", pytest.approx(4, rel=0.01))


@pytest.mark.parametrize("constant", [-10, -1, 1e6])  # the least total is 0 at −1
def test_a_constant_does_not_change_what_balance_calls_optimal(constant):
    problem = Problem.from_paths([[0], [1]], [1, 2], session=[0, 0], demand=sqrt(6))
    found = balance(problem.replace(penalty=lambda z, c: z**2 / c + constant), max_iter=500)
    assert found.status == "optimal"
    assert found.penalty - 2 * constant == pytest.approx(2, rel=1e-4)


def test_certify_takes_rates_beyond_a_pole():
    graph = nx.DiGraph(["AB", "BC", "AC"])
    network = torchnum.Network.from_networkx(graph, {("A", "C"): 9}, capacity=1)
    problem = route(network, "all", penalty=Delay([1, 2, 3]))
    found = solve(problem)
    assert torchnum.certify(problem, found.rates, found.prices) < 1e-3
    assert torchnum.certify(problem, [8], found.prices) > 1


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (lambda z, c: z.sqrt(), "link 0 is not convex"),
        (lambda z, c: (z - c / 2) ** 2, "link 0 is falling"),
        (lambda z, c: (z - c / 2).log(), "link 0 is NaN"),
        (lambda z, c: z * z.sum(), "depends on the load of another link"),
        (lambda z, c: z.sum(), "one cost per link"),
        (lambda z, c: z.detach(), "cannot differentiate"),
        (Delay, "with its parameters"),
        (Delay([1, 2, 3]), r"once per link \(2\)"),
    ],
)
def test_a_bad_penalty_is_refused_by_name(penalty, message):
    for run in (solve, balance):
        with pytest.raises(InputError, match=message):
            run(Problem.from_paths([[0, 1]], [1, 2], demand=0.9, penalty=penalty))


@pytest.mark.parametrize(
    ("change", "method", "message"),
    [
        ({"alpha": 0, "weight": 2.5}, "auto", "penalty never outweighs"),
        ({"alpha": inf}, "auto", "does not support a penalty"),
        ({}, "admm", "needs hard capacities"),
    ],
)
def test_what_cannot_be_solved_is_refused(change, method, message):
    problem = Problem.from_paths([[0, 1]], [1, 2], penalty=Overload())
    assert solve(problem.replace(alpha=0, weight=1.5)).rates.item() == pytest.approx(2, rel=1e-3)
    with pytest.raises(InputError, match=message):
        solve(problem.replace(**change), method=method)
