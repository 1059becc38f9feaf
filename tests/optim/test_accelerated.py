"""AcceleratedExpNUM: its rate, its stability, and its manners as an optimizer."""

import copy

import numpy as np
import pytest
import scipy.sparse
import torch

from torchnum import AcceleratedExpNUM, InputError, NUMObjective, NUMWarning, barycenter, route
from torchnum.networks.generators import erdos_renyi


def vector(*values, dtype=torch.float64):
    return torch.nn.Parameter(torch.tensor(values, dtype=dtype))


class Closure:
    def __init__(self, optimizer, loss):
        self.optimizer, self.loss, self.calls = optimizer, loss, 0

    def __call__(self):
        self.calls += 1
        self.optimizer.zero_grad(set_to_none=False)
        loss = self.loss()
        loss.backward()
        return loss

    def run(self, gradients):
        """Step until this many gradients have been taken in all."""
        while self.calls < gradients:
            loss = self.optimizer.step(self)
        return loss.item()


def table_three(alpha, dtype=torch.float64):
    problem = route(erdos_renyi(seed=0), alpha=alpha)
    objective, cap = NUMObjective(problem, mu=0.1, q=2), float(problem.capacity.max())
    x = torch.nn.Parameter(barycenter(problem.num_paths, cap, dtype=dtype))
    closure = Closure(AcceleratedExpNUM([x], cap=cap, maximize=True), lambda: objective(x))
    return x, cap, closure


def error_bound(x, cap):
    """V* − V(x) is at most this, by concavity."""
    return (cap * x.grad.max().clamp_min(0) - x.grad @ x.detach()).item()


def test_the_error_falls_as_one_over_k_squared():
    goal = torch.linspace(-1, 0.2, 200, dtype=torch.float64)
    level = max((goal[-k:].sum() - 1) / k for k in range(1, 200))
    best = (goal - (goal - level).relu()).square().sum().item()
    x = torch.nn.Parameter(barycenter(200, 1.0, dtype=torch.float64))
    closure = Closure(AcceleratedExpNUM([x]), lambda: (x - goal).square().sum())
    early, late = closure.run(100) - best, closure.run(1000) - best
    assert 0 < late < early / 70


def test_on_table_three_1000_gradients_beat_100000_steps_of_exp_num():
    x, cap, closure = table_three(alpha=0)
    reached = closure.run(990)
    assert closure.calls <= 1000

    # Algorithm 1 in NumPy, since 100,000 steps through autograd would take a minute.
    problem = route(erdos_renyi(seed=0), alpha=0)
    routes = problem.incidence.to_dense().numpy()
    weight, capacity = problem.weight.numpy(), problem.capacity.numpy()

    forward, backward = scipy.sparse.csr_array(routes), scipy.sparse.csr_array(routes.T)
    steps, point, total = 100_000, np.full(1000, cap / 1001), 0
    lr = np.sqrt(2 * np.log(1001) / steps) / weight.max()
    for _ in range(steps):
        total = total + point
        growth = np.exp(lr * (weight - backward @ (0.2 * (forward @ point - capacity).clip(0))))
        point = cap * point * growth / (cap + point @ (growth - 1))
    mean = total / steps
    theirs = weight @ mean - 0.1 * ((routes @ mean - capacity).clip(0) ** 2).sum()
    assert error_bound(x, cap) < reached - theirs


@pytest.mark.parametrize("alpha", [1, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_is_stable_where_the_utility_is_steep_at_zero(alpha, dtype):
    x, cap, closure = table_three(alpha, dtype)
    value = closure.run(300)
    assert x.min() > 0
    assert x.sum() <= cap * (1 + 1e-6)
    assert error_bound(x, cap) < 1e-5 * abs(value)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e30])
def test_the_scale_of_the_loss_does_not_matter(scale):
    x, weight = vector(0.25, 0.25, 0.25), torch.tensor([1.0, 10, 1000], dtype=torch.float64)
    Closure(AcceleratedExpNUM([x]), lambda: -scale * weight @ x.log()).run(600)
    torch.testing.assert_close(x.detach(), weight / weight.sum(), rtol=1e-2, atol=0)


@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_linear_loss_overflows_nothing(slope):
    x = vector(0.2, 0.2, dtype=torch.float32)
    Closure(AcceleratedExpNUM([x]), lambda: -slope * x[0]).run(800)
    torch.testing.assert_close(x.detach(), torch.tensor([1.0, 0] if slope else [0.2, 0.2]))


def test_groups_slices_and_equality():
    table, x = vector([0.5, 0.5], [0.5, 0.5]), vector(0.1, 0.1, dtype=torch.float32)
    goal = torch.tensor([[1.0, 3], [4, 1]], dtype=torch.float64)
    groups = [{"params": [table], "dim": 1, "equality": True}, {"params": [x], "cap": 3}]
    optimizer = AcceleratedExpNUM(groups)
    Closure(optimizer, lambda: (x - 1).square().sum() - (goal * table.log()).sum()).run(300)
    expected = [goal / goal.sum(1, keepdim=True), torch.ones(2)]
    torch.testing.assert_close(optimizer.averaged(), expected, rtol=0, atol=1e-3)


def test_an_overwritten_or_frozen_parameter_is_respected():
    x, y = vector(0.2, 0.2), vector(0.2)
    closure = Closure(AcceleratedExpNUM([x, y]), lambda: (x - 0.9).square().sum() + y.sum())
    closure.run(10)
    x.data.copy_(torch.tensor([0.01, 0.02]))
    visited = []
    closure.optimizer.step(lambda: (visited.append(x.tolist()), closure())[1])
    assert visited[0] == pytest.approx([0.01, 0.02])

    closure.run(closure.calls + 4)
    y.requires_grad_(False).grad = None
    frozen = y.item()
    closure.run(200)
    assert y.item() == frozen
    assert x.tolist() == pytest.approx([(1 - frozen) / 2] * 2, abs=1e-3)


@pytest.mark.parametrize("fault", ["nan", "raise", "outside"])
def test_a_failed_step_changes_nothing(fault):
    x = vector(0.2, 0.3)
    optimizer = AcceleratedExpNUM([x])
    closure = Closure(optimizer, lambda: (x - 0.4).square().sum())
    closure.run(8)
    if fault == "outside":
        x.data.fill_(0.7)
    else:
        closure.loss = (lambda: x.sum() * torch.nan) if fault == "nan" else lambda: int("x")
    before = copy.deepcopy((x, optimizer.state[x]))
    with pytest.raises(ValueError, match=r"non-finite gradient|above cap|invalid literal"):
        optimizer.step(closure)
    torch.testing.assert_close((x, optimizer.state[x]), before, rtol=0, atol=0)


def test_it_warns_when_no_trial_passes():
    x = vector(0.2, 0.3)
    closure = Closure(
        AcceleratedExpNUM([x]), lambda: x[0] * (1 if closure.calls % 2 else torch.nan)
    )
    with pytest.warns(NUMWarning, match="deterministic"):
        closure.run(1)
    assert x.tolist() == [0.2, 0.3]


def test_it_needs_a_closure_and_no_lr():
    with pytest.raises(InputError, match="closure"):
        AcceleratedExpNUM([vector(0.5)]).step()
    with pytest.raises(InputError, match="lr"):
        AcceleratedExpNUM([{"params": [vector(0.5)], "lr": 0.1}])


def test_without_validation_a_step_reads_nothing_back():
    x = torch.nn.Parameter(torch.empty(3, device="meta"))  # a meta tensor has no values to read
    closure = Closure(AcceleratedExpNUM([x], validate=False), lambda: x.square().sum())
    for _ in range(3):
        closure.optimizer.step(closure)
    assert closure.calls == 6
