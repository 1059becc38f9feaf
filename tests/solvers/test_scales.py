"""Problems whose prices or rates span many decades: "optimal" must hold for every session."""

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torchnum
from experiments.accuracy.__main__ import Tally, measure, summary
from experiments.accuracy.problems import hard_network, hard_problem, leaves_wanting, worst_error
from experiments.accuracy.reference import optimal_rates
from experiments.accuracy.ways import WAYS, under_policies
from tests.processes import joined, on_ranks, share
from tests.solver_parts import METHODS, presolve
from tests.support import assert_feasible, cvxpy_optimum, line_network, random_problem
from torchnum import InputError, NUMWarning, Problem, solve
from torchnum.solvers.formulation.conversion import as_allocation
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.interior import finisher, pricing, tableau

quietly = pytest.mark.filterwarnings("ignore::torchnum.errors.NUMWarning")
seeds = st.integers(0, 10**6 - 1)


def in_a_row(capacity, **options):
    """The middle session takes from the last, and gains nothing over the first."""
    return Problem.from_paths([[0], [0, 1], [1]], capacity, **options)


BEYOND_FLOAT64 = in_a_row([1e3, 1e3], alpha=[0, 0, 8])  # the prices are 1 and 1e-24


def by_interior_point(problem):
    instance = presolve(problem)
    method = finisher.Finisher(instance, 1e-6)
    method.begin(Point(instance.share, torch.zeros_like(instance.capacity)))
    while method.running:
        method.advance()
    return as_allocation(instance, method.answer)


def test_the_reference_against_a_closed_form_and_cvxpy():
    long = 1 / (1 + 5 ** (1 / 8))
    np.testing.assert_allclose(optimal_rates(line_network(5, 8)), [1 - long] * 5 + [long], 1e-4)
    np.testing.assert_allclose(optimal_rates(BEYOND_FLOAT64), [1e3, 0, 1e3], atol=1e-3)
    problem = random_problem(0, paths=3, alpha=np.resize([0.5, 1, 2], 8), demands=True)
    np.testing.assert_allclose(optimal_rates(problem), cvxpy_optimum(problem)[1], rtol=1e-3)


@settings(max_examples=20)
@example(2001003, "numba")  # removing a detour must not move a wide link's slack to a narrow one
@example(2001963, "numba")
@example(2004441, "numba")
@example(2006792, "numba")
@example(2007519, "numba")
@example(2008822, "numba")
@example(2000278, "numba")  # a path with a millionth of its session's rate must be filled too
@example(2009156, "numba")  # a small session gets what three large ones leave
@example(1000122, "numba")  # in these two, a detour hides room that a linear session could use
@example(1001645, "torch")
@given(seeds, st.sampled_from(["torch", "numba"]))
def test_every_session_is_right_with_several_paths_mixed_alpha_and_six_decades(seed, backend):
    problem = hard_problem(seed)
    solution = solve(problem, backend=backend)
    assert solution.status == "optimal"
    assert_feasible(problem, solution)
    assert worst_error(problem, solution, optimal_rates(problem)) <= 0.01
    assert not leaves_wanting(problem, solution)


@settings(max_examples=15)
@given(seeds, st.booleans())
def test_the_interior_point_method_alone(seed, fractional):
    alpha = np.random.default_rng(seed).choice([0, 0.5, 1, 4, 8], 8)
    problem = random_problem(seed, paths=3, alpha=alpha, decades=6, fractional=fractional)
    assert worst_error(problem, by_interior_point(problem), optimal_rates(problem)) <= 2e-4


@settings(max_examples=6)
@given(seeds)
def test_the_interior_point_method_with_minimums_and_costs(seed):
    case = under_policies(seed)
    assert worst_error(case.problem, by_interior_point(case.problem), case.optimal) <= 2e-4


@pytest.mark.parametrize(
    ("utility", "rates"),
    [
        (torchnum.utilities.ShiftedLog([1, 3]), [4, 2]),
        (
            torchnum.utilities.PiecewiseLinear([[0, 1, 9], [0, 2, 9]], [[0, 5, 21], [0, 6, 13]]),
            [4, 2],
        ),
    ],
)
def test_the_interior_point_method_with_the_built_in_utilities(utility, rates):
    problem = Problem.from_paths([[0], [0]], [6], utility=utility)
    assert by_interior_point(problem).rates.tolist() == pytest.approx(rates, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_interior_point_method_generates_the_paths_that_it_needs(seed, monkeypatch):
    monkeypatch.setattr(pricing.PathList, "add_likely", lambda *_: None)
    listed, every = hard_network(seed)
    answer = by_interior_point(every)
    assert worst_error(listed, answer, optimal_rates(listed)) <= 2e-4
    assert not leaves_wanting(listed, answer)


def test_a_sparse_tableau_gives_what_a_dense_one_does(monkeypatch):
    problem = random_problem(3, links=30, sessions=20, paths=2, alpha=4, decades=3)
    dense = by_interior_point(problem)
    for name, value in (("_DENSE_ENTRIES", 0), ("_WIDE", 0.2), ("_WINDOW", 16), ("_CHUNK", 4)):
        monkeypatch.setattr(tableau, name, value)
    torch.testing.assert_close(by_interior_point(problem).rates, dense.rates, rtol=1e-6, atol=0)


@quietly
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "problem",
    [
        in_a_row([100e9, 10e9], alpha=[0, 0, 1]),
        in_a_row([100, 100], alpha=0, weight=[1e6, 1e6, 1]),
        BEYOND_FLOAT64,
    ],
)
def test_no_method_lets_linear_traffic_take_a_cheap_link_and_says_optimal(problem, method):
    try:
        solution = solve(problem, method=method, max_iter=250)
    except InputError:
        pytest.skip("the problem is outside the method's assumptions")
    assert solution.status == "optimal" or method != "primal-dual"
    if solution.status == "optimal":
        torch.testing.assert_close(solution.rates[2], problem.capacity[1], rtol=0.01, atol=0)


def test_a_few_bits_a_second_settle_the_prices_of_equal_links():
    """The linear session fixes only the sum of the prices. Both links being full splits it."""
    options = {"alpha": [1, 0, 1], "weight": [1, 1, 3]}
    solution = solve(in_a_row([1e15, 1e15], **options))
    assert solution.status == "optimal"
    assert solution.rates[[0, 2]].tolist() == pytest.approx([4, 4], rel=0.01)


def test_a_network_in_bits_a_second_solves_as_in_megabits():
    network = torchnum.read_network("topohub:topozoo/Abilene", capacity=1)
    rng = np.random.default_rng(0)
    alpha, megabits = rng.integers(0, 2, network.num_sessions), rng.choice([1e3, 1e4], 28)
    problem = torchnum.route(network, 3, alpha=alpha)
    small, large = (solve(problem.replace(capacity=megabits * unit)) for unit in (1, 1e6))
    assert (small.status, large.status) == ("optimal", "optimal")
    assert large.iterations < 2000
    assert large.utility == pytest.approx(1e6 * float(small.rates[alpha == 0].sum()), rel=0.01)
    assert (
        torchnum.certify(problem.replace(capacity=megabits * 1e6), large.path_rates, large.prices)
        < 1e-5
    )


def test_a_wrong_price_cannot_hold_a_session_at_its_minimum():
    matrix = np.array([[0, 1, 0, 0, 0.5, 2], [0.25, 0, 2, 0.25, 2, 1]])
    numbers = {"demand": [500, 50, 1000, 50], "weight": [2, 2, 1, 1], "alpha": [1, 2, 8, 4]}
    problem = Problem(matrix, [1000, 200], session=[0, 1, 1, 2, 3, 3], **numbers)
    solution = solve(problem.replace(minimum=[250, 25, 50, 0]))
    assert solution.status == "optimal"
    assert solution.rates.tolist() == pytest.approx([500, 50, 100, 50], rel=0.01)


def test_traffic_near_a_tie_is_not_taken_for_settled():
    """Leaving it costs under 1e-4 of the utility, and nearly 1 % of both rates."""
    assert solve(hard_problem(2000344)).rates.tolist() == pytest.approx([0.1, 0.1], rel=0.005)


@pytest.mark.parametrize("seed", [26, 45, 108, 117, 131, 136, 138, 139])
def test_every_path_leaves_no_light_linear_session_beside_free_links(seed):
    rng, graph = np.random.default_rng(seed), nx.path_graph(6)
    nx.set_edge_attributes(graph, {edge: rng.uniform(1, 10) for edge in graph.edges}, "capacity")
    pairs = [(*sorted(rng.choice(6, 2, replace=False).tolist()), rng.uniform(1, 8)) for _ in graph]
    network, weight = torchnum.Network.from_networkx(graph, pairs), 10 ** rng.uniform(0, 6, 6)
    listed, every = (torchnum.route(network, k, alpha=0).replace(weight=weight) for k in (1, "all"))
    solution = solve(every)
    assert solution.status == "optimal"
    assert not leaves_wanting(listed, solution)


def four_nodes():
    """The prices are 1, 2e-3 and 6e-14."""
    graph = nx.MultiGraph()
    for *ends, capacity, length in (0, 1, 2020, 1), (1, 4, 1001, 2), (1, 4, 1000, 1), (1, 3, 10, 1):
        graph.add_edge(*ends, capacity=capacity, weight=length)
    network = torchnum.Network.from_networkx(graph, [(0, 4, 1), (3, 1, 5), (1, 4, 1e4)])
    return torchnum.route(network, "all", alpha=4)


def test_every_path_resolves_prices_that_lie_decades_apart():
    solution = solve(four_nodes())
    assert solution.status == "optimal"
    assert solution.rates.tolist() == pytest.approx([1, 5, 2000], rel=0.01)


def test_costs_count_on_every_scale():
    options = {"alpha": [0, 0, 8], "weight": [3, 2, 1], "cost": [2, 1, 0]}
    solution = solve(in_a_row([1e3, 1e3], **options))
    assert solution.status == "optimal"
    assert float(solution.rates[2]) == pytest.approx(1e3, rel=0.01)


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_where_float64_cannot_tell_the_status_and_the_warning_say_so(method, monkeypatch, tmp_path):
    monkeypatch.setattr(finisher, "_MOST_LINKS", 1)
    with pytest.warns(NUMWarning, match="limit of float64 .* too many decades"):
        solution = solve(BEYOND_FLOAT64, method=method)
    assert solution.status == "imprecise"
    assert solution.gap <= 1e-4
    assert_feasible(BEYOND_FLOAT64, solution)
    torchnum.save(solution, tmp_path / "solution.npz")
    assert torchnum.load(tmp_path / "solution.npz").status == "imprecise"


def test_a_rate_that_the_last_digits_of_others_decide_is_not_called_optimal():
    """A rate of 4e-21 is what sessions with 5e-4 leave of links that they would fill exactly."""
    with pytest.warns(NUMWarning, match="limit of float64"):
        assert solve(hard_problem(1001194)).status == "imprecise"


def test_a_breakdown_of_the_interior_point_method_leaves_an_honest_answer(monkeypatch):
    monkeypatch.setattr(tableau, "_DENSE_ENTRIES", 0)
    monkeypatch.setattr(tableau, "_MOST_ENTRIES", 0)
    with pytest.warns(NUMWarning, match="limit of float64"):
        assert solve(BEYOND_FLOAT64).status == "imprecise"


@quietly
@pytest.mark.parametrize("make", [lambda: BEYOND_FLOAT64, four_nodes])
def test_a_checkpoint_resumes_within_the_interior_point_method(make, monkeypatch, tmp_path):
    monkeypatch.setattr(finisher, "_MOST_STEPS", 3)
    whole = solve(problem := make())
    for max_iter in (whole.history[-3].iteration, None, None):
        resumed = solve(problem, max_iter=max_iter, checkpoint=tmp_path / "run.ckpt")
    assert (resumed.status, resumed.iterations) == ("optimal", whole.iterations)
    assert resumed.path_rates.equal(whole.path_rates)
    assert resumed.loads.equal(whole.loads)


def solve_share(rank):
    return torchnum.distributed.solve(share(BEYOND_FLOAT64, [0, 0, 2, 3], rank))


def test_ranks_share_the_interior_point_method():
    parts = on_ranks(3, solve_share)
    assert [part.status for part in parts] == ["optimal"] * 3
    assert joined(parts).tolist() == pytest.approx([1e3, 0, 1e3], abs=1e-3)


def test_the_experiment_counts_every_problem():
    measure(tallies := [Tally("numba")], range(3))
    assert f"| {WAYS['numba'].title} | 3 | 0 | 0 | 0 |" in summary(tallies)


def test_a_batch_is_as_exact_as_a_single_solve():
    options = {"session": [0, 0, 1], "alpha": 8, "weight": [1e18, 1]}
    problem, rooms = Problem.from_paths([[0, 2], [0, 1], [1]], 1, **options), [2.0, 5.0, 10.0, 20.0]
    solutions = torchnum.batch.solve(problem, capacity=[[1, room, 9] for room in rooms])
    for solution, room in zip(solutions, rooms, strict=True):
        assert solution.status == "optimal"
        assert solution.rates.tolist() == pytest.approx([1, room], rel=0.01)


@pytest.mark.parametrize(
    ("way", "seed"), [("batch", 2000278), ("batch", 2000502), ("torch", 2000694)]
)
def test_removing_detours_leaves_no_session_wanting(way, seed):
    case = WAYS[way].case(seed)
    solution = WAYS[way].solve(case)
    assert solution.status == "optimal"
    assert not leaves_wanting(case.problem, solution)
