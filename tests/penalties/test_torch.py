"""Penalties in the layer, the objective and a loop of one's own."""

import pytest
import torch

import torchnum
from tests.support import random_problem
from torchnum import InputError, NUMLayer, NUMModel, NUMObjective, Problem, solve
from torchnum.layer import dense
from torchnum.penalties import Delay, FortzThorup, Overload

PROBLEM = random_problem(2, links=4, sessions=5, paths=2, demands=True)
PENALTIES = {
    "delay": Delay,
    "linear": lambda mu: Overload(10 * mu),
    "quadratic": lambda mu: Overload(mu, 2),
    "fortz": FortzThorup,
    "function": lambda mu: lambda z, c: mu * z * (z / c) ** 3,
}


def assert_slope_matches(function, *inputs):
    """Along one direction, against a central difference."""
    generator = torch.Generator().manual_seed(0)
    steps = [each * torch.randn(each.shape, generator=generator).double() for each in inputs]
    leaves = [each.clone().requires_grad_() for each in inputs]
    gradients = torch.autograd.grad(function(*leaves), leaves)
    ahead, behind = (
        function(*(each + sign * 1e-4 * step for each, step in zip(inputs, steps, strict=True)))
        for sign in (1, -1)
    )
    slope = sum(map(torch.dot, gradients, steps))
    assert slope.item() == pytest.approx((ahead - behind).item() / 2e-4, rel=2e-3, abs=1e-6)


@pytest.mark.parametrize("output", ["forward", "utility", "prices"])
@pytest.mark.parametrize("kind", PENALTIES)
def test_the_layer_differentiates_a_penalty(kind, output, monkeypatch):
    if output == "prices" or kind == "fortz":
        monkeypatch.setattr(dense, "_MOST_ENTRIES", 0)

    def loss(mu, capacity, weight):
        layer = NUMLayer(PROBLEM.replace(penalty=PENALTIES[kind](mu)), tol=1e-10)
        found = getattr(layer, output)(capacity=capacity, weight=weight).reshape(-1)
        return found @ torch.arange(1, len(found) + 1).double().sin()

    mu = torch.tensor([0.2, 0.3, 0.5, 0.4], dtype=torch.float64)
    assert_slope_matches(loss, mu, PROBLEM.capacity, PROBLEM.weight)


@pytest.mark.parametrize(
    "penalty",
    [Delay(0), Delay(1e-8), Overload(1e6, 2), lambda z, c: -1e-5 * torch.log1p(-z / c)],
)
def test_a_steep_penalty_has_the_gradients_of_a_hard_capacity(penalty):
    layer = NUMLayer(Problem.from_paths([[0], [0]], [1], weight=[1, 3], penalty=penalty), tol=1e-4)
    capacity = torch.ones(1, dtype=torch.float64, requires_grad=True)
    outputs = (
        each(capacity=capacity).flatten()[0] for each in (layer, layer.prices, layer.utility)
    )
    slopes = [torch.autograd.grad(each, capacity)[0].item() for each in outputs]
    assert slopes == pytest.approx([0.25, -4, 4], rel=0.01)


def test_a_term_that_rewards_rate_has_a_gap_beside_minimums():
    problem = Problem.from_paths([[0], [0]], [2], minimum=[0.5, 0])
    found = NUMModel(problem, warm_start=solve(problem)).solution(term=lambda x: x.sum() / 2)
    assert found.utility <= 1 + 1e-9 <= found.dual_bound + 2e-9 < 2


def test_a_layer_trains_its_penalty():
    mu = torch.nn.Parameter(torch.tensor(1.0))
    layer = NUMLayer(Problem.from_paths([[0]], [1], penalty=Overload(mu)))
    assert [*layer.parameters()] == [mu]
    for value in (0.5, 0.25):  # the rate is 1 / μ
        mu.data.fill_(value)
        assert torch.autograd.grad(layer(), mu)[0] == pytest.approx(-(value**-2), rel=1e-4)


def test_the_least_worst_utilisation_and_its_gradients():
    layer = NUMLayer(Problem.from_paths([[0], [1], [2]], [1, 3, 0], session=[0, 0, 0], demand=2))
    capacity = torch.tensor([[1.0, 3, 0], [1, 1, 2], [4, 0, 4]], requires_grad=True)
    demand = torch.tensor([2.0], requires_grad=True)
    worst = layer.utilisation(capacity=capacity, demand=demand)
    worst.sum().backward()
    assert worst.tolist() == pytest.approx([0.5, 0.5, 0.25])
    assert demand.grad.item() == pytest.approx(1 / 4 + 1 / 4 + 1 / 8)
    assert capacity.grad[:, 0].tolist() == pytest.approx([-2 / 16, -2 / 16, -2 / 64], rel=1e-5)


def test_the_objective_is_what_solve_maximizes():
    problem = PROBLEM.replace(penalty=Delay(0.1))
    found = solve(problem)
    assert NUMObjective(problem)(found.path_rates).item() == pytest.approx(found.utility)


@pytest.mark.parametrize("name", ["cost", "minimum", "capacity", "alpha"])
def test_a_tensor_gets_a_gradient_or_an_error(name):
    learned = torch.tensor(0.5, requires_grad=True)
    problem = Problem.from_paths([[0], [0]], [100.0]).replace(**{name: learned})
    layer, x = NUMLayer(problem), torch.ones(2)
    for use in (layer, lambda: NUMObjective(problem)(x), lambda: NUMModel(problem)):
        with pytest.raises(InputError, match=f"{name} requires a gradient"):
            use()
    with torch.no_grad():
        assert layer().isfinite().all()
    assert name != "capacity" or layer(capacity=learned).requires_grad


def train(model, steps, term=lambda _: 0):
    optimizer = torchnum.ExpNUM(model.parameters(), lr=1.0, maximize=True)
    for _ in range(steps):
        optimizer.zero_grad()
        (model() + term(model.path_rates)).backward()
        optimizer.step()
        model.update()
    return model


def test_a_loop_takes_a_penalty():
    problem = PROBLEM.replace(penalty=Delay(0.1))
    model, best = train(NUMModel(problem), 300), solve(problem, tol=1e-8).utility
    assert model.solution().gap < 1e-4
    assert model().item() == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("reward", [0, 2])
def test_the_gap_with_a_term_tells_a_good_run_from_a_short_one(reward):
    def term(x):
        return reward * x.sum() - PROBLEM.loads(x).square().sum()

    best = solve(PROBLEM.replace(demand=1e-3)).utility  # a value that is surely lower
    model = train(NUMModel(PROBLEM), 3, term)
    early, late = model.solution(term=term), train(model, 600, term).solution(term=term)
    assert best < early.utility < late.utility <= late.dual_bound < early.dual_bound
    assert (early.status, late.status) == ("max_iter", "optimal")
    assert model.solution().gap > 100 * late.gap
    with pytest.raises(InputError, match="not concave"):
        model.solution(term=lambda x: -term(x))


@pytest.mark.parametrize("mu", [1e-2, 1])
def test_a_term_with_a_pole_reaches_its_optimum(mu):
    problem = random_problem(4, links=8, sessions=20, paths=3)

    def term(x):
        used = problem.utilisation(x)
        return -mu * (used / (1 - used)).sum()

    found = train(NUMModel(problem), 500, term).solution(term=term)
    best = solve(problem.replace(penalty=Delay(mu)), tol=1e-8).utility
    assert found.utility - 1e-6 <= best <= found.dual_bound
    assert found.gap < 1e-3
