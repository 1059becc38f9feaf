"""NUMLayer as a torch module: shapes, types, state, warm starts, and what it refuses."""

import copy
import pickle
from dataclasses import replace
from math import inf, nan
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support import random_problem
from torchnum import InputError, NUMLayer, NUMWarning, Problem, Status, solve
from torchnum.layer import dense, function, gradients
from torchnum.solvers.batch import stream


@pytest.fixture
def layer():
    """Three sessions that share the smaller of two links in the ratio 1 : 1 : 2."""
    return NUMLayer(Problem(np.ones((2, 3)), [4, 9], weight=[1, 1, 2]))


def leaf(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def assert_near(actual, expected):
    assert_close(actual, torch.tensor(expected).to(actual), rtol=1e-5, atol=1e-6)


def test_without_arguments_it_solves_the_problem():
    problem = random_problem(0, paths=3, demands=True)
    assert_close(NUMLayer(problem)(), solve(problem, tol=1e-8).rates)


def test_batch_dimensions_and_scalars_broadcast(layer):
    capacity, weight, demand = leaf([[[4.0]], [[8.0]]]), leaf([[1, 1, 2], [2, 1, 1]]), leaf(3.0)
    rates = layer(capacity=capacity, weight=weight, demand=demand)
    assert_near(rates, [[[1, 1, 2], [2, 1, 1]], [[2.5, 2.5, 3], [3, 2.5, 2.5]]])
    rates[..., 0].sum().backward()
    assert_near(capacity.grad, [[[0.75]], [[0.5]]])
    assert_near(demand.grad, 0.5)
    assert weight.grad.shape == (2, 3)
    assert len(layer.solutions) == 4
    assert layer.utility(capacity=capacity, weight=weight).shape == (2, 2)


def test_an_empty_batch(layer):
    capacity = torch.ones(0, 2, requires_grad=True)
    rates = layer(capacity=capacity)
    (rates.sum() + layer.utility(capacity=capacity).sum()).backward()
    assert (rates.shape, capacity.grad.shape) == ((0, 3), (0, 2))


@pytest.mark.parametrize("capacity", [8, [8, 9], np.array([8, 9]), torch.tensor([8, 9])])
def test_plain_numbers_are_constants_in_the_layers_dtype(layer, capacity):
    assert_close(layer(capacity=capacity), torch.tensor([2.0, 2, 4]).double())


def test_the_dtype_follows_the_arguments_and_else_the_module(layer):
    capacity = leaf([4, 9], torch.float32)
    rates = layer(capacity=capacity)
    rates[2].backward()
    assert rates.dtype == capacity.grad.dtype == torch.float32
    assert_near(capacity.grad, [0.5, 0])
    assert layer(capacity=capacity, demand=leaf(5.0)).dtype == torch.float64
    assert layer.float()().dtype == layer.utility().dtype == torch.float32
    assert NUMLayer(Problem(np.ones((1, 1)), 1, dtype=torch.float32))().dtype == torch.float32


@pytest.mark.cuda
def test_cuda_agrees_with_the_cpu():
    problem = random_problem(1, paths=3, demands=True)
    found = []
    for device in ("cpu", "cuda"):
        capacity = problem.capacity.to(device, copy=True).requires_grad_()
        rates = NUMLayer(problem).to(device)(capacity=capacity)
        rates.square().sum().backward()
        assert rates.device.type == device
        found.append((rates.cpu(), capacity.grad.cpu()))
    assert_close(*found, rtol=1e-5, atol=1e-6)


def test_copies_and_state_dicts_give_the_same_rates(layer):
    layer(capacity=leaf([4, 9])).sum().backward()
    other = NUMLayer(problem := Problem(np.ones((2, 3)), 1))
    other.load_state_dict(layer.state_dict())
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), other):
        assert twin.solutions == ()
        assert_near(twin(), [1, 1, 2])
    assert problem.capacity.tolist() == [1, 1]


def test_the_first_state_dict_format_still_loads():
    layer = NUMLayer(Problem(np.ones((2, 3)), 1))
    layer.load_state_dict(torch.load(Path(__file__).parent / "layer-v1.pt", weights_only=True))
    assert_near(layer(), [1, 1, 2])


def test_a_default_can_be_made_a_parameter(layer):
    layer.capacity = torch.nn.Parameter(layer.capacity)
    layer().sum().backward()
    assert_near(next(layer.parameters()).grad, [1, 0])


def test_torch_func_grad(layer):
    slope = torch.func.grad(lambda capacity: layer(capacity=capacity)[2])
    assert_near(slope(torch.tensor([4.0, 9])), [0.5, 0])


def test_torch_func_jacrev_works_and_vmap_points_to_batches(layer):
    def rates(capacity):
        return layer(capacity=capacity)

    capacity = torch.tensor([[4.0, 9], [9, 4]])
    assert_near(torch.func.jacrev(rates)(capacity[0]), [[0.25, 0], [0.25, 0], [0.5, 0]])
    assert_near(torch.func.jacrev(rates)(capacity)[1, 2], [[0, 0], [0, 0.5]])
    with pytest.raises(RuntimeError, match="whole batch"):
        torch.vmap(rates)(capacity)


def test_torch_compile_leaves_the_solver_alone(layer):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    model = torch.compile(lambda x: layer(capacity=x.square())[2].square(), backend=backend)
    root = leaf([2, 3])
    model(root).backward()
    assert_near(root.grad, [8, 0])
    assert len(graphs) == 2  # before the layer, and after it


def test_each_call_keeps_its_own_optimum(layer):
    capacity = leaf([4, 9])
    first, second = layer(capacity=capacity), layer(capacity=capacity.flip(0) * 2)
    first.mul_(10)  # the result is the caller's to change
    (first.sum() + second.sum()).backward()
    assert_near(capacity.grad, [12, 0])


class TestWarmStarts:
    problem = random_problem(2, links=30, sessions=60, paths=2)

    def iterations(self, **options):
        layer = NUMLayer(self.problem, tol=1e-5, **options)
        layer()
        layer(capacity=self.problem.capacity * torch.linspace(0.97, 1.03, 30))
        return layer.solutions[0].iterations

    def test_they_save_iterations(self):
        assert self.iterations() < self.iterations(warm_start=False)

    def test_the_same_arguments_are_solved_once(self, layer):
        rates, (solution,) = layer(), layer.solutions
        layer.utility()
        assert layer.solutions[0] is solution
        assert torch.equal(layer(), rates)

    def test_a_change_far_below_tol_is_not_lost(self):
        layer = NUMLayer(self.problem, tol=1e-4)
        _, down, up = (layer(capacity=self.problem.capacity * k) for k in (1, 1 - 1e-6, 1 + 1e-6))
        assert_close((up / down).log(), torch.full_like(up, 2e-6), rtol=1e-3, atol=0)

    def test_a_start_from_inference_mode_serves_training(self, layer):
        with torch.inference_mode():
            layer()
        capacity = leaf([4, 9])
        layer(capacity=capacity).sum().backward()
        assert_near(capacity.grad, [1, 0])


def test_nothing_is_set_up_for_gradients_until_backward(layer, monkeypatch):
    monkeypatch.setattr(function, "RateGradient", None)
    assert layer(capacity=leaf([4, 9])).requires_grad
    with torch.no_grad():
        assert not layer(capacity=leaf([5, 9])).requires_grad


class TestRefusals:
    @pytest.mark.parametrize("alpha", [0, [1, 0], inf])
    def test_rates_without_a_gradient(self, alpha):
        layer, capacity = NUMLayer(Problem(np.eye(2), 1, alpha=alpha)), leaf([1, 2])
        with pytest.raises(InputError, match=r"alpha is (0|inf).*no_grad"):
            layer(capacity=capacity)
        with torch.no_grad():
            assert_near(layer(capacity=capacity), [1, 2])

    def test_the_max_min_utility(self):
        with pytest.raises(InputError, match="alpha is inf"):
            NUMLayer(Problem(np.eye(2), 1, alpha=inf)).utility(capacity=leaf([1, 2]))

    @pytest.mark.parametrize("method", ["forward", "utility"])
    def test_a_second_derivative_even_of_a_linear_loss(self, layer, method):
        weight = leaf([1, 1, 2])
        loss = getattr(layer, method)(weight=weight).flatten()[0]
        (gradient,) = torch.autograd.grad(loss, weight, create_graph=True)
        with pytest.raises(RuntimeError, match="only once"):
            (weight.sum() + gradient.square().sum()).backward()

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({"capacity": torch.ones(3)}, r"capacity has shape \(3,\).*per link \(2\)"),
            ({"weight": torch.ones(3, 2)}, r"weight has shape \(3, 2\).*per session \(3\)"),
            ({"capacity": torch.ones(4, 2), "demand": torch.ones(5, 3)}, "do not broadcast"),
            ({"demand": torch.tensor([1, -1, 1])}, r"^demand\[1\] is negative"),
            ({"capacity": [[1, 1], [1, nan]]}, r"at \[1\] of the batch, capacity\[1\] is NaN"),
            ({"weight": inf}, "weight.*must be finite"),
            ({"capacity": inf}, "session 0 is unbounded"),
            ({"capacity": "wide"}, "capacity must hold real numbers"),
            ({"capacity": torch.ones(2) * 1j}, "real numbers"),
            ({"capacity": [leaf(1.0), leaf(2.0)]}, "torch.stack"),
            ({"capacity": torch.ones(2), "weight": torch.ones(3, device="meta")}, "one device"),
        ],
    )
    def test_bad_arguments(self, layer, arguments, message):
        with pytest.raises(InputError, match=message):
            layer(**arguments)

    @pytest.mark.parametrize("option", [{"tol": 0}, {"max_iter": -1}, {"warm_start": "yes"}])
    def test_bad_options(self, option):
        with pytest.raises(InputError, match=next(iter(option))):
            NUMLayer(Problem(np.eye(2), 1), **option)

    def test_something_else_than_a_problem(self):
        with pytest.raises(InputError, match="problem must be"):
            NUMLayer(np.eye(2))


class TestUnfinishedSolves:
    problem = random_problem(3, links=20, sessions=40)

    def test_forward_warns_and_so_does_its_gradient(self):
        capacity = self.problem.capacity.clone().requires_grad_()
        with pytest.warns(NUMWarning, match="stopped at max_iter"):
            utility = NUMLayer(self.problem, max_iter=3).utility(capacity=capacity)
        with pytest.warns(NUMWarning, match="forward solve did not converge"):
            utility.backward()

    def test_backward_warns(self, monkeypatch):
        monkeypatch.setattr(gradients, "_MAX_ITER", 2)
        monkeypatch.setattr(dense, "_MOST_LINKS", 0)
        rates = NUMLayer(self.problem)(capacity=self.problem.capacity.clone().requires_grad_())
        with pytest.warns(NUMWarning, match="backward solve did not converge"):
            rates.sum().backward()

    def test_a_nan_in_the_loss_reaches_the_gradient(self, layer):
        capacity = leaf([4, 9])
        (layer(capacity=capacity) * nan).sum().backward()
        assert capacity.grad[0].isnan()

    def test_ctrl_c_stops_the_training_loop(self, layer, monkeypatch):
        def interrupted(problem, *_, **__):
            return replace(solve(problem), status=Status.INTERRUPTED)

        monkeypatch.setattr(stream, "solve_with", interrupted)
        with pytest.raises(KeyboardInterrupt):
            layer()
