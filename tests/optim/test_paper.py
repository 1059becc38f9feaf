"""The optimizers against the paper: its algorithm, its bounds and its example."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests.support import dense, random_problem, vectors
from torchnum import PGA, ExpNUM, InputError, NUMObjective, barycenter, bounds


class Instance:
    """Linear utilities less a penalty of power 1 or 2, for which L is known exactly."""

    def __init__(self, seed, q):
        rng = np.random.default_rng(seed)
        self.dimension, self.cap, self.q = int(rng.integers(2, 60)), rng.uniform(0.5, 4), q
        self.routes = (rng.random((8, self.dimension)) < 0.3).astype(float)
        self.capacity = rng.uniform(0.1, 0.6, 8)
        self.weight = rng.uniform(0.2, 1, self.dimension)
        self.mu = rng.uniform(0.1, 1)
        steepest_penalty = self.mu * q * self.cap ** (q - 1) * self.routes.sum(0).max()
        self.lipschitz = max(self.weight.max(), steepest_penalty)

    def value(self, x):
        overload = np.maximum(self.routes @ x - self.capacity, 0)
        return self.weight @ x - self.mu * (overload**self.q).sum()

    def gradient(self, x):
        overload = np.maximum(self.routes @ x - self.capacity, 0)
        slope = 2 * overload if self.q == 2 else overload > 0
        return self.weight - self.mu * self.routes.T @ slope

    def optimum(self):
        x = cp.Variable(self.dimension, nonneg=True)
        penalty = cp.sum(cp.pos(self.routes @ x - self.capacity) ** self.q)
        objective = cp.Maximize(self.weight @ x - self.mu * penalty)
        return cp.Problem(objective, [cp.sum(x) <= self.cap]).solve(solver="CLARABEL")


def ascend(kind, gradient, dimension, cap, lr, steps):
    x = barycenter(dimension, cap, dtype=torch.float64)
    optimizer = kind([x], lr=lr, cap=cap, maximize=True)
    iterates = []
    for _ in range(steps):
        x.grad = torch.from_numpy(gradient(x.numpy()))
        optimizer.step()
        iterates.append(x.numpy().copy())
    return np.array(iterates), optimizer.averaged()[0].numpy()


@pytest.mark.parametrize("seed", range(4))
def test_iterates_equal_a_literal_transcription_of_algorithm_1(seed):
    instance = Instance(seed, q=2)
    d, cap, gamma, n = instance.dimension, instance.cap, 0.02, 300
    x = [np.full(d, cap / (d + 1))]
    for k in range(n):
        v = instance.gradient(x[k])
        x.append(cap * x[k] * np.exp(gamma * v) / (cap - np.sum(x[k] * (1 - np.exp(gamma * v)))))

    iterates, mean = ascend(ExpNUM, instance.gradient, d, cap, gamma, n)
    np.testing.assert_allclose(iterates, x[1:], rtol=1e-12, atol=0)
    np.testing.assert_allclose(mean, np.mean(x[:n], axis=0), rtol=1e-12, atol=0)


@pytest.mark.parametrize("seed", range(6))
def test_theorem_2_and_proposition_1_hold(seed):
    instance = Instance(seed, q=1 + seed % 2)
    best, cap = instance.optimum(), instance.cap
    for steps in (1, 20, 300):
        known = {"dimension": instance.dimension, "steps": steps, "lipschitz": instance.lipschitz}
        for kind, lr, bound in [
            (ExpNUM, bounds.exp_num_lr(**known), bounds.exp_num_error),
            (PGA, bounds.pga_lr(**known, cap=cap), bounds.pga_error),
        ]:
            _, mean = ascend(kind, instance.gradient, instance.dimension, cap, lr, steps)
            assert -1e-7 <= best - instance.value(mean) <= bound(**known, cap=cap)


@pytest.mark.parametrize("seed", range(3))
def test_the_multipath_bound_41_holds_through_the_objective(seed):
    problem, mu, steps = random_problem(seed, paths=3, alpha=0.0), 2.0, 300
    routes, membership = dense(problem)
    capacity, weight, _, _ = vectors(problem)
    cap, paths = capacity.sum(), problem.num_paths
    rates = cp.Variable(paths, nonneg=True)
    value = weight @ membership @ rates - mu * cp.sum(cp.pos(routes @ rates - capacity))
    best = cp.Problem(cp.Maximize(value), [cp.sum(rates) <= cap]).solve(solver="CLARABEL")

    objective = NUMObjective(problem, mu=mu)
    lipschitz = max(weight.max(), mu * routes.sum(0).max())
    known = {"dimension": paths, "steps": steps, "lipschitz": lipschitz}
    x = torch.nn.Parameter(barycenter(paths, cap, dtype=torch.float64))
    optimizer = ExpNUM([x], lr=bounds.exp_num_lr(**known), cap=cap, maximize=True)
    start = objective(x).item()
    for _ in range(steps):
        optimizer.zero_grad()
        objective(x).backward()
        optimizer.step()
    error = best - objective(*optimizer.averaged()).item()
    assert -1e-7 <= error <= min(bounds.exp_num_error(**known, cap=cap), (best - start) / 2)


@pytest.mark.parametrize(("kind", "lr"), [(ExpNUM, 0.02), (PGA, 0.005)])
def test_example_1(kind, lr):
    routes, capacity = np.array([[1.0, 0, 1], [0, 1, 1]]), np.array([1.0, 2])

    def gradient(x):
        return np.array([1.0, 1, 3]) - 4 * routes.T @ (routes @ x > capacity)

    _, mean = ascend(kind, gradient, 3, 3.0, lr, 4000)
    np.testing.assert_allclose(mean, [0, 1, 1], atol=0.04)


def test_bounds_are_the_printed_formulas():
    d, n, lipschitz, cap, lr = 1000, 500, 3.0, 7.0, 0.01
    log = math.log(d + 1)
    known = {"dimension": d, "steps": n, "lipschitz": lipschitz}
    assert bounds.exp_num_lr(**known) == pytest.approx(math.sqrt(2 * log / n) / lipschitz)
    assert bounds.pga_lr(**known, cap=cap) == pytest.approx(cap / lipschitz * (2 / n / d) ** 0.5)
    known["cap"] = cap
    assert bounds.exp_num_error(**known) == pytest.approx(lipschitz * cap * (2 * log / n) ** 0.5)
    assert bounds.pga_error(**known) == pytest.approx(lipschitz * cap * (2 * d / n) ** 0.5)
    assert bounds.exp_num_error(**known, lr=lr) == pytest.approx(
        cap * log / (n * lr) + lr * cap * lipschitz**2 / 2
    )
    assert bounds.pga_error(**known, lr=lr) == pytest.approx(
        cap**2 / (n * lr) + lr * d * lipschitz**2 / 2
    )


@pytest.mark.parametrize(
    ("steps_for", "error_after"),
    [(bounds.exp_num_steps, bounds.exp_num_error), (bounds.pga_steps, bounds.pga_error)],
)
def test_steps_are_the_fewest_that_reach_an_error(steps_for, error_after):
    known = {"dimension": 50, "lipschitz": 1.3, "cap": 2.1}
    steps = steps_for(**known, error=0.071)
    assert error_after(**known, steps=steps) <= 0.071 < error_after(**known, steps=steps - 1)


@pytest.mark.parametrize(
    "bad", [{"dimension": 0}, {"steps": 2.5}, {"lipschitz": math.inf}, {"cap": -1}, {"lr": 0}]
)
def test_bounds_name_a_bad_argument(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        bounds.exp_num_error(**{"dimension": 5, "steps": 9, "lipschitz": 1, "cap": 1, **bad})


def test_barycenter():
    assert barycenter(3, 2.0).tolist() == [0.5] * 3
    assert barycenter(4, 2, equality=True, dtype=torch.float64).tolist() == [0.5] * 4
    assert barycenter(0, 1.0).shape == (0,)
    with pytest.raises(InputError, match="cap"):
        barycenter(3, 0.0)
    with pytest.raises(InputError, match="n must"):
        barycenter(-1, 1.0)
    with pytest.raises(InputError, match="dtype"):
        barycenter(3, 1, dtype=torch.int64)
