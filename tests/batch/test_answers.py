"""Each answer of a batch is feasible, proved, and what a single solve would give."""

from math import inf

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchnum
from tests.batch.batches import BACKENDS, least_utilisation, quietly, samples, vary
from tests.policies.cases import FAMILIES, Program, assert_guaranteed, random_case
from tests.support import assert_feasible, cvxpy_optimum, dense, random_problem
from torchnum import Problem, batch, certify
from torchnum.solvers.batch import engine, stream

SEEDS = st.integers(0, 10**6)
ALPHAS = st.sampled_from([0, 0.3, 1, 2, 4, np.linspace(0.5, 3, 8)])
ON_KERNELS = [family for family in FAMILIES if "function" not in family]


@pytest.fixture
def together(monkeypatch):
    """No sample may go to the single solver."""
    monkeypatch.setattr(stream, "solve_with", None)


def roomier(problem, size, seed, *, shared=False):
    """Random numbers in which the problem's minimums still fit."""
    numbers = vary(problem, size, seed)
    capacity = problem.capacity.expand(size, -1)
    numbers["capacity"] = capacity if shared else numbers["capacity"].maximum(capacity)
    numbers["demand"] = numbers["demand"].maximum(problem.minimum)
    return numbers


def shuffled(problem, seed):
    """The paths in random order, and a last session without any."""
    order = np.random.default_rng(seed).permutation(problem.num_paths)
    extended = {
        name: np.append(getattr(problem, name), 1) for name in ("weight", "demand", "alpha")
    }
    extended["alpha"][-1] = extended["alpha"][0]
    incidence = dense(problem)[0][:, order]
    return Problem(incidence, problem.capacity, session=problem.session[order], **extended)


@BACKENDS
@settings(max_examples=6)
@given(SEEDS, ALPHAS, st.sampled_from([1, 4]), st.booleans())
def test_solve_agrees_with_single_solves(backend, seed, alpha, paths, fractional):
    problem = random_problem(seed, paths=paths, alpha=alpha, demands=True, fractional=fractional)
    problem = shuffled(problem, seed)
    numbers = vary(problem, 11, seed, holes=True)
    found = quietly(batch.solve, problem, **numbers, backend=backend)
    for one, solution in zip(samples(problem, numbers), found, strict=True):
        assert solution.status == "optimal"
        assert_feasible(one, solution)
        gap = quietly(certify, one, solution.path_rates, solution.prices)
        assert gap <= solution.gap + 1e-10 <= 1e-4 + 1e-10
    for one, solution in list(zip(samples(problem, numbers), found, strict=True))[:2]:
        exact = quietly(torchnum.solve, one, tol=1e-8)
        rounding = 1e-11 * (1 + abs(exact.utility))
        assert solution.utility <= exact.dual_bound + rounding
        assert solution.dual_bound >= exact.utility - rounding
        if problem.alpha.all():
            assert_close(solution.rates, exact.rates, rtol=0.01, atol=0)


@BACKENDS
@pytest.mark.parametrize("alpha", [0, 1, 3])
def test_solve_agrees_with_cvxpy(backend, alpha, together):
    problem = random_problem(4, paths=3, alpha=alpha, demands=True)
    numbers = vary(problem, 3)
    found = batch.solve(problem, **numbers, tol=1e-8, backend=backend)
    expected = [cvxpy_optimum(one)[0] for one in samples(problem, numbers)]
    np.testing.assert_allclose(found.utility, expected, rtol=1e-6)


@BACKENDS
@settings(max_examples=6)
@given(SEEDS, st.booleans())
def test_balance_agrees_with_highs(backend, seed, fractional):
    problem = random_problem(seed, paths=4, fractional=fractional).replace(demand=1.0)
    numbers = vary(problem, 9, seed)
    numbers["demand"][1, :3] = numbers["demand"][2] = 0
    numbers["capacity"][3, :2], numbers["capacity"][4] = inf, inf
    found = batch.balance(problem, **numbers, backend=backend)
    incidence, membership = dense(problem)
    assert set(found.status) == {"optimal"}
    np.testing.assert_allclose(found.path_rates.numpy() @ membership.T, numbers["demand"])
    np.testing.assert_allclose(found.path_rates.numpy() @ incidence.T, found.loads)
    assert_close((found.loads / numbers["capacity"]).amax(1), found.utilisation)
    for one, each in zip(samples(problem, numbers), found, strict=True):
        assert each.lower_bound - 1e-9 <= least_utilisation(one) <= each.utilisation + 1e-9
        assert each.utilisation <= each.lower_bound * (1 + 1e-4)


@BACKENDS
@pytest.mark.parametrize("function", [batch.solve, batch.balance])
def test_an_answer_depends_on_neither_neighbours_nor_units(backend, function, together):
    problem = random_problem(1, paths=3, demands=True).replace(demand=0.5)
    numbers = vary(problem, 20)
    whole = function(problem, **numbers, backend=backend)
    unit = torch.tensor([[1e9], [1], [1e-9]], dtype=torch.float64)
    few = {name: numbers[name][[17, 3, 8]] * (unit if name != "weight" else 1) for name in numbers}
    part = function(problem, **few, backend=backend)
    assert_close(part.rates / unit, whole.rates[[17, 3, 8]], rtol=1e-6, atol=0)
    assert torch.equal(part.iterations, whole.iterations[[17, 3, 8]])


@pytest.mark.parametrize("function", [batch.solve, batch.balance])
@pytest.mark.parametrize("alpha", [0, 0.5, 1, 2, 3.5])
def test_the_kernels_follow_torch(function, alpha, together):
    problem = random_problem(2, paths=4, alpha=alpha, fractional=True).replace(demand=0.4)
    numbers = vary(problem, 10, holes=function is batch.solve)
    options = {"tol": 1e-30, "max_iter": 25, "keep_detours": True}
    first, second = (
        quietly(function, problem, **numbers, **options, backend=each)
        for each in ("torch", "numba")
    )
    assert_close(first.path_rates, second.path_rates, rtol=1e-6, atol=1e-9)
    assert_close(first.prices, second.prices, rtol=1e-6, atol=1e-9)


@BACKENDS
def test_no_needless_detours(backend, together):
    problem = Problem.from_paths([[0], [1, 2]], [1.0, 1, 1], session=[0, 0])
    found = batch.solve(problem, demand=[[0.5], [1.5], [3]], backend=backend)
    assert_close(
        found.path_rates, torch.tensor([[0.5, 0], [1, 0.5], [1, 1]]).double(), atol=1e-3, rtol=0
    )


@BACKENDS
def test_detours_are_judged_by_the_links_lengths(backend, together):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([("a", "c", 5), ("a", "b", 1), ("b", "c", 1)])
    network = torchnum.Network.from_networkx(graph, {("a", "c"): 1}, capacity=1.0)
    found = batch.solve(torchnum.route(network, 2), demand=[[0.2], [0.5], [0.7]], backend=backend)
    assert_close(found.loads.sum(1), 2 * found.rates[:, 0])


@BACKENDS
def test_float32_answers_are_feasible_and_proved(backend, together):
    problem = random_problem(3, paths=3, demands=True).to(torch.float32)
    numbers = vary(problem, 6)
    found = batch.solve(problem, **numbers, backend=backend)
    assert found.rates.dtype == torch.float32
    for one, solution in zip(samples(problem, numbers), found, strict=True):
        assert_feasible(one, solution)
        assert certify(one, solution.path_rates, solution.prices) == pytest.approx(
            solution.gap, 1e-9
        )
        assert solution.gap <= 1e-4


@BACKENDS
@pytest.mark.parametrize("family", ON_KERNELS)
@settings(max_examples=2)
@given(SEEDS, st.sampled_from([3, 1]), st.booleans(), st.booleans())
def test_policies_agree_with_cvxpy(backend, family, seed, paths, costless, shared):
    case = random_case(seed, family, paths=paths, minimum=True, cost=not costless)
    numbers, everyone = roomier(case.problem, 3, seed, shared=shared), np.ones(8, bool)
    found = batch.solve(case.problem, **numbers, backend=backend)
    for one, solution in zip(samples(case.problem, numbers), found, strict=True):
        program = Program(case._replace(problem=one))
        optimum, rates = program.best(everyone)
        assert solution.status == "optimal"
        assert_feasible(one, solution)
        assert_guaranteed(one, solution)
        assert solution.utility == pytest.approx(program.utility_at(solution.path_rates, everyone))
        assert solution.utility - 1e-6 <= optimum <= solution.dual_bound + 1e-6
        if case.curved:
            np.testing.assert_allclose(solution.rates, rates, rtol=1e-2, atol=1e-5)


@pytest.mark.parametrize("family", ON_KERNELS)
def test_policies_stay_in_the_engine_with_failed_links_and_idle_sessions(family, together):
    problem = random_case(5, family, paths=4, minimum=True, cost=True).problem
    problem = problem.replace(minimum=problem.minimum * (torch.arange(8) == 0) / 10)
    numbers = roomier(problem, 9, 0)
    spare = problem.loads((torch.arange(problem.num_paths) == 0).double()) == 0
    numbers["capacity"][1::2, spare.nonzero()[0]] = numbers["weight"][2:4, :2] = 0
    numbers["demand"][3:6, 5] = 0
    for backend in ("torch", "numba"):
        found = quietly(batch.solve, problem, **numbers, backend=backend)
        for one, solution in zip(samples(problem, numbers), found, strict=True):
            exact = quietly(torchnum.solve, one, backend="torch")
            assert solution.status == "optimal"
            assert_feasible(one, solution)
            assert_guaranteed(one, solution)
            assert max(solution.utility, exact.utility) <= 1e-9 + min(
                solution.dual_bound, exact.dual_bound
            )


def test_minimums_that_fill_a_link_are_solved_alone():
    problem = Problem.from_paths([[0], [0], [1]], [2.0, 1], minimum=[1, 1, 0])
    found = batch.solve(problem, capacity=[[3, 1], [2, 1], [4, 1]], tol=1e-8)
    assert_close(found.rates, torch.tensor([[1.5, 1.5, 1], [1, 1, 1], [2, 2, 1]]).double())


@BACKENDS
def test_a_failed_link_has_the_price_of_a_single_solve(backend, together):
    paths = [[0], [1], [1, 2], [2]]
    problem = Problem.from_paths(paths, [1.0, 1, 1], session=[0, 0, 1, 1], cost=[0, 0.25, 0, 0])
    capacity, demand = [[1, 0, 1], [0.5, 0, 1], [1, 0, 1]], [[9, 9], [9, 9], [0, 9]]
    found = quietly(
        batch.solve, problem, capacity=capacity, demand=demand, tol=1e-9, backend=backend
    )
    assert_close(found.prices[:, 1], torch.tensor([0.75, 1.75, 0]).double())


def test_hard_samples_are_finished_alone(monkeypatch):
    problem = random_problem(5, paths=3, demands=True)
    numbers = vary(problem, 5)
    expected = batch.solve(problem, **numbers)
    monkeypatch.setattr(engine, "_HANDOVER", 10)
    found = batch.solve(problem, **numbers)
    assert set(found.status) == {"optimal"}
    assert (found.iterations > 10).all()
    assert_close(found.rates, expected.rates, rtol=0.01, atol=0)


@pytest.mark.parametrize(
    "change",
    [{"alpha": inf}, {"alpha": [0, 1] * 4}, {"tier": [0, 1] * 4}, {"utility": torch.log1p}],
)
def test_what_the_engine_lacks_is_solved_one_at_a_time(change):
    problem = random_problem(6, paths=2).replace(**change)
    capacity = vary(problem, 3)["capacity"]
    found = batch.solve(problem, capacity=capacity)
    single = torchnum.solve(problem.replace(capacity=capacity[2]))
    assert torch.equal(found.rates[2], single.rates)
    assert (found[2].method, found[2].utility) == (single.method, single.utility)


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu():
    problem = random_problem(7, paths=3, demands=True)
    numbers = vary(problem, 8)
    found = batch.solve(problem.to("cuda"), **numbers)
    assert found.rates.is_cuda
    assert_close(found.rates.cpu(), batch.solve(problem, **numbers).rates, rtol=0.01, atol=0)
