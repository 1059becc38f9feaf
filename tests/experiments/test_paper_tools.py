"""The yardsticks of the experiments: the optimum, the compiled loop, L and the step sizes."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from experiments.paper.acceleration import accelerate
from experiments.paper.ascent import OPTIMIZERS, Ascent, Run, marks
from experiments.paper.dimension import Finish, Goal, Series
from experiments.paper.reference import certified_optimum, dual_bound, primal_value
from experiments.paper.setting import CONGESTED, Setting, enforced, table_three
from torchnum import NUMObjective, solve


def random_point(setting, rng):
    return setting.cap * rng.dirichlet(np.full(setting.dimension + 1, 2.0))[1:]


@pytest.mark.parametrize("paths", [1, 2])
@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("alpha", [0, 1, 2])
def test_the_optimum_is_attained_and_bounded(alpha, q, paths):
    setting = table_three(alpha=alpha, cap=CONGESTED, sessions=150, paths=paths, q=q)
    optimum = certified_optimum(setting)
    assert optimum.path_rates.min() >= 0
    assert optimum.path_rates.sum() <= setting.cap * (1 + 1e-14)
    assert setting.value(torch.from_numpy(optimum.path_rates)) == pytest.approx(optimum.value)
    assert -1e-12 < optimum.bound - optimum.value < 1e-7


@pytest.mark.parametrize("alpha", [1, 2])
def test_table_three_shares_the_cap_by_weight_and_no_link_matters(alpha):
    setting = table_three(alpha=alpha)
    weight = setting.problem.weight.numpy() ** (1 / alpha)
    expected = setting.cap * weight / weight.sum()
    np.testing.assert_allclose(certified_optimum(setting).path_rates, expected, rtol=1e-12)


@pytest.mark.parametrize("alpha", [0, 1])
def test_enforced_capacities_give_the_hard_optimum(alpha):
    setting = enforced(alpha=alpha)
    hard = solve(setting.problem, tol=1e-6)
    assert hard.utility - 1e-9 <= certified_optimum(setting).bound <= hard.dual_bound + 1e-9


@given(st.integers(0, 2), st.integers(1, 2), st.integers(1, 2), st.integers(0, 1000))
def test_any_prices_bound_any_rates(alpha, q, paths, seed):
    setting = table_three(alpha=alpha, cap=CONGESTED, sessions=20, paths=paths, q=q, seed=seed)
    rng = np.random.default_rng(seed)
    prices = rng.uniform(0, setting.mu, setting.problem.num_links + 1)
    assert primal_value(setting, random_point(setting, rng)) <= dual_bound(setting, prices)


@pytest.mark.parametrize("mu", [0.1, 1])
def test_lipschitz_bounds_the_gradient_at_alpha_zero(mu):
    setting = table_three(alpha=0, cap=CONGESTED, sessions=50, mu=mu)
    corners = (setting.cap * torch.eye(51, 50, dtype=torch.float64)).requires_grad_()
    (gradients,) = torch.autograd.grad(setting.objective(corners).sum(), corners)
    assert gradients.abs().max() == pytest.approx(setting.lipschitz)


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_the_two_step_rules_agree_at_the_promised_accuracy(method):
    setting = table_three(alpha=0, sessions=50)
    step = setting.step_for_accuracy(method, setting.bound(method, 1000))
    assert step == pytest.approx(setting.step_for_horizon(method, 1000))


def assert_same_as_the_optimizer(run, steps):
    ascent, x = Ascent(run), run.setting.start.requires_grad_()
    ascent.advance_to(steps // 3)
    ascent.advance_to(steps)
    optimizer = OPTIMIZERS[run.method]([x], lr=run.lr, cap=run.setting.cap, maximize=True)
    for _ in range(steps):
        optimizer.zero_grad()
        run.setting.objective(x).backward()
        optimizer.step()
    torch.testing.assert_close(ascent.last, x.detach(), rtol=1e-9, atol=1e-12)
    torch.testing.assert_close(ascent.average, optimizer.averaged()[0], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("method", OPTIMIZERS)
@pytest.mark.parametrize(("q", "paths"), [(1, 1), (2, 2)])
@pytest.mark.parametrize("alpha", [0, 1, 2])
def test_the_compiled_loop_gives_the_optimizers_iterates(alpha, q, paths, method):
    setting = table_three(alpha=alpha, cap=CONGESTED, sessions=30, paths=paths, q=q)
    assert_same_as_the_optimizer(Run(setting, method, setting.step_for_horizon(method, 2000)), 40)


@pytest.mark.parametrize("method", OPTIMIZERS)
def test_the_compiled_loop_follows_them_when_a_long_step_drives_rates_to_zero(method):
    run = Run(enforced(alpha=1, sessions=30), method, 10.0)
    ascent = Ascent(run)
    ascent.advance_to(1)
    assert ascent.last.min() < run.setting.floor
    assert_same_as_the_optimizer(run, 6)


def test_the_accelerated_answer_uses_no_more_gradients_than_its_budget(monkeypatch):
    setting, seen = table_three(alpha=0, sessions=30, q=2), []
    objective = NUMObjective(setting.problem, q=2)
    objective.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].detach().clone()))
    monkeypatch.setattr(Setting, "objective", objective)
    for budget, answer in accelerate(setting, [2, 9, 10, 25]):
        assert any(torch.equal(answer, point) for point in seen[:budget])


@pytest.mark.parametrize("quickest", [-4, 0, 5])
def test_tuning_walks_to_the_quickest_step(quickest, monkeypatch):
    def race(_, method, powers, limit):
        best = min(Finish(10 + abs(power - quickest), power) for power in powers)
        return best if best.iterations <= limit else None

    monkeypatch.setattr(Goal, "race", race)
    assert Goal(None, 0, 0).tune("pga", range(-1, 2), 100) == Finish(10, quickest)


def test_tuning_tries_shorter_steps_when_all_diverge(monkeypatch):
    def race(_, method, powers, limit):
        finishes = (Finish(10 - power, power) for power in powers if power <= -3)
        return min((finish for finish in finishes if finish.iterations <= limit), default=None)

    monkeypatch.setattr(Goal, "race", race)
    assert Goal(None, 0, 0).tune("pga", range(-1, 2), 100) == Finish(13, -3)


def test_a_series_stops_after_a_miss_or_before_a_likely_one():
    growing = Series("pga", "", [Finish(10, 0), Finish(100, 0)])
    assert growing.worth_running(1000)
    assert not growing.worth_running(999)
    assert not Series("pga", "", [None]).worth_running(1000)


def test_marks_hold_every_power_of_ten():
    assert {1, 10, 100, 1000, 3000} <= set(marks(3000))
    assert max(marks(1000)) == 1000
    assert marks(0) == []
