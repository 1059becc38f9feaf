"""The methods of the paper's Tables I and IV, each against what defines it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import torch

from tests.solver_parts import find_method, presolve
from tests.support import cvxpy_optimum, dense, line_network, random_problem
from torchnum import Problem, memory, solve
from torchnum.collectives import Ranks
from torchnum.errors import InputError
from torchnum.solvers.methods.baselines.hops import Hops
from torchnum.solvers.methods.baselines.newton_system import NewtonSystem

SUBGRADIENT = ["dual-subgradient", "backpressure"]
SMOOTH = ["dual-gradient", "fast-dual-gradient"]
GENERAL = ["virtual-queues", "admm", "newton"]


def begin(method, problem, ranks=None):
    return find_method(method)[1](presolve(problem, "torch", ranks), None)


@pytest.mark.parametrize("method", SMOOTH + GENERAL)
@pytest.mark.parametrize("alpha", [0.5, 1, 2, 8])
def test_the_line_network_to_eight_digits(method, alpha):
    solution = solve(line_network(4, alpha), method=method, tol=1e-9)
    long = 1 / (1 + 4 ** (1 / alpha))
    assert solution.status == "optimal"
    np.testing.assert_allclose(solution.rates, [1 - long] * 4 + [long], rtol=1e-7)


@pytest.mark.parametrize("method", SUBGRADIENT + GENERAL)
def test_a_linear_program_with_several_paths(method):
    problem = random_problem(3, paths=3, alpha=0, demands=True)
    tol = 3e-3 if method in SUBGRADIENT else 1e-6
    solution = solve(problem, method=method, tol=tol)
    assert solution.status == "optimal"
    assert solution.utility == pytest.approx(cvxpy_optimum(problem)[0], rel=tol + 1e-7)


@pytest.mark.parametrize("method", SUBGRADIENT)
def test_subgradient_methods_are_optimal_with_default_options(method):
    solution = solve(line_network(4, 1), method=method)
    assert solution.status == "optimal"
    np.testing.assert_allclose(solution.rates, [0.8] * 4 + [0.2], rtol=1e-2)


@pytest.mark.parametrize("method", SMOOTH)
@pytest.mark.parametrize(
    ("problem", "need"),
    [
        (line_network(2, 0), "alpha > 0.* 3 do not"),
        (line_network(2, [1, 0, 2]), "alpha > 0.* 1 does not"),
        (line_network(2, 1, session=[0, 1, 1]), "a single path.* 1 does not"),
    ],
)
def test_dual_gradients_refuse_a_dual_that_is_not_smooth(method, problem, need):
    with pytest.raises(InputError, match=f'"{method}" needs {need}.*primal-dual'):
        solve(problem, method=method)


def test_momentum_pays_on_an_ill_conditioned_dual():
    problem = line_network(40, 1, weight=[1e-2] * 40 + [10]).replace(
        capacity=np.linspace(1, 1.01, 40)
    )
    plain, fast = (solve(problem, method=method) for method in SMOOTH)
    assert plain.status == fast.status == "optimal"
    assert fast.iterations < plain.iterations / 2


def test_the_dual_subgradient_mean_converges_where_its_iterates_cannot():
    problem = Problem.from_paths([[0], [1]], [1, 2], session=[0, 0])
    method = begin("dual-subgradient", problem)
    method.advance(1000)
    mean, last = method.candidates()
    assert (last.path_rates == 0).any()
    torch.testing.assert_close(mean.path_rates, method.instance.capacity, rtol=0.05, atol=0)


def test_virtual_queues_follow_the_published_recursion():
    method = begin("virtual-queues", random_problem(0))
    a = method.instance.incidence.operator(torch.float64).matrix.to_dense().numpy()
    c, w = method.instance.capacity.numpy(), method.instance.weight.numpy()
    t, sigma = method.path_step.numpy(), method.link_step.numpy()
    x, queue = method.path_rates.numpy(), method.queue.numpy()
    assert np.linalg.norm(sigma[:, None] ** 0.5 * a * t**0.5, 2) < 1

    for _ in range(15):
        centre = x - t * ((queue + sigma * (a @ x - c)) @ a)
        x = (centre + np.sqrt(centre**2 + 4 * t * w)) / 2
        g = sigma * (a @ x - c)
        queue = np.maximum(-g, queue + g)
    method.advance(15)
    np.testing.assert_allclose(method.path_rates, x, rtol=1e-10)
    np.testing.assert_allclose(method.queue, queue, rtol=1e-10)


def test_backpressure_conserves_traffic_in_real_queues():
    paths = [[2, 0, 1], [1, 2], [0]]
    method = begin("backpressure", Problem.from_paths(paths, [1, 2, 3]))
    assert method.hops.link.tolist() == [link for path in paths for link in path]
    queues = (method.pressure / method.stiffness)[:-1]

    for _ in range(50):
        sent_before = method.sent
        method.advance(1)
        sent = method.sent - sent_before
        assert ((sent >= 0) & (sent <= queues)).all()
        assert (method.hops.loads(sent) <= method.instance.capacity * (1 + 1e-12)).all()
        first, second, third = method.path_rates
        queues += torch.stack([first, sent[0], sent[1], second, sent[3], third]) - sent
    torch.testing.assert_close((method.pressure / method.stiffness)[:-1], queues)


@pytest.mark.parametrize("guess", [0.0, 0.5, 1e6])
def test_links_project_exactly_from_any_guess(guess):
    instance = presolve(random_problem(2, sessions=30, fractional=True))
    hops, generator = Hops(instance, "admm"), torch.Generator().manual_seed(0)
    wanted, give = torch.rand(2, len(hops.link), generator=generator, dtype=torch.float64)
    wanted = 8 * wanted - 1
    _, prices = hops.fit(wanted, give, torch.full_like(instance.capacity, guess))

    def excess(price, link):
        load = hops.fraction * (wanted - give * price).clamp(min=0)
        return float(load[hops.link == link].sum() - instance.capacity[link])

    expected = [
        scipy.optimize.brentq(excess, 0, 1e6, args=(link,)) if excess(0, link) > 0 else 0
        for link in range(instance.num_links)
    ]
    assert max(expected) > 0
    np.testing.assert_allclose(prices, expected, atol=1e-10)


def test_the_newton_system_agrees_with_a_dense_solve():
    problem = random_problem(4, paths=3, fractional=True)
    system, rng = NewtonSystem(presolve(problem)), np.random.default_rng(0)
    a, members = dense(problem)
    give, pull = rng.uniform(0.1, 10, (2, problem.num_paths))
    link_give, excess = rng.uniform(0.1, 10, (2, problem.num_links))
    curvature, profit = rng.uniform(0, 10, (2, problem.num_sessions))

    hessian = np.diag(1 / give) + members.T * curvature @ members
    matrix = np.block([[hessian, a.T], [-a, np.diag(link_give)]])
    system.factorise(*map(torch.tensor, (give, curvature, link_give)))
    moves = torch.cat(system.solve(*map(torch.tensor, (profit, pull, excess))))
    force = profit @ members + pull
    np.testing.assert_allclose(moves, np.linalg.solve(matrix, np.r_[force, excess]), rtol=1e-9)


@pytest.mark.parametrize(
    "options", [{"alpha": 0}, {"alpha": 2, "decades": 6}, {"alpha": 8, "decades": 3}]
)
def test_newton_reaches_ten_digits_in_few_steps(options):
    solution = solve(
        random_problem(5, paths=3, demands=True, **options), method="newton", tol=1e-10
    )
    assert solution.status == "optimal"
    assert solution.iterations <= 60


def test_newton_refuses_a_matrix_that_cannot_fit(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**9)
    with pytest.raises(InputError, match=r'"newton".* 10,000 links.* 4 GB.*primal-dual'):
        solve(line_network(10_000, 1), method="newton")


@pytest.mark.parametrize("method", ["admm", "backpressure"])
def test_state_per_hop_that_cannot_fit_is_refused(method, monkeypatch):
    instance = presolve(line_network(3, 1))
    monkeypatch.setattr(memory, "fits", lambda size: False)
    with pytest.raises(InputError, match=f'"{method}" on 6 hops.*primal-dual'):
        find_method(method)[1](instance, None)


class Threads(Ranks):
    """Ranks that meet at a barrier."""

    def __init__(self, rank, board, barrier):
        self.rank, self.size, self.board, self.barrier = rank, len(board), board, barrier

    def sum(self, values):
        return self._gather(values).sum(0)

    def max(self, values):
        return self._gather(values).amax(0)

    def _gather(self, values):
        self.board[self.rank] = values
        self.barrier.wait()
        gathered = torch.stack(self.board)
        self.barrier.wait()
        return gathered


@pytest.mark.parametrize("method", SUBGRADIENT + SMOOTH + GENERAL)
def test_ranks_take_the_steps_of_one_process(method):
    problem = random_problem(5, paths=1 if method in SMOOTH else 2, demands=True)
    cuts, board, barrier = [0, 3, 3, 8], [None] * 3, threading.Barrier(3, timeout=30)

    def last(problem, ranks=None):
        running = begin(method, problem, ranks)
        running.advance(running.check_every + 5)
        return running.candidates()[-1]

    def share(rank):
        start, stop = cuts[rank : rank + 2]
        mine = (problem.session >= start) & (problem.session < stop)
        local = Problem(
            problem.routes.select(mine.nonzero().flatten()),
            problem.capacity,
            weight=problem.weight[start:stop],
            demand=problem.demand[start:stop],
            session=problem.session[mine] - start,
        )
        return last(local, Threads(rank, board, barrier))

    with ThreadPoolExecutor(3) as pool:
        points = list(pool.map(share, range(3)))
    alone = last(problem)
    torch.testing.assert_close(torch.cat([point.path_rates for point in points]), alone.path_rates)
    for point in points:
        torch.testing.assert_close(point.prices, alone.prices)
