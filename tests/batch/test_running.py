"""A batch's arguments, results, stops, errors and ranks."""

import pickle
import signal
from math import inf, nan

import pytest
import torch
from torch.testing import assert_close

from tests.batch.batches import BACKENDS, quietly, samples, vary
from tests.processes import on_ranks
from tests.support import assert_feasible, random_problem
from torchnum import InfeasibleError, InputError, NUMWarning, Problem, batch, certify, solve
from torchnum.solvers.batch import choice, engine

PAIR = Problem.from_paths([[0], [0, 1]], [2.0, 9])
MESH = random_problem(0, links=10, sessions=20, paths=3, demands=True)


def test_arguments_broadcast_and_results_are_a_sequence():
    found = batch.solve(PAIR, capacity=[[2], [4], [6]], weight=[1, 3], demand=4, tol=1e-8)
    assert_close(found.rates, torch.tensor([[0.5, 1.5], [1, 3], [2, 4]]).double())
    assert [each.gap for each in found] == found.gap.tolist()
    assert torch.equal(found[-1].prices, found.prices[2])
    assert [each.utility for each in found[1:]] == found.utility[1:].tolist()
    assert repr(found).startswith("Solutions(optimal=3")
    assert torch.equal(pickle.loads(pickle.dumps(found)).rates, found.rates)
    with pytest.raises(IndexError):
        found[3]


def test_batches_of_one_and_of_none():
    assert batch.solve(PAIR).rates.shape == (1, 2)
    assert batch.balance(PAIR, demand=torch.ones(0, 2)).utilisation.shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demand": torch.ones(3, 5)}, r"demand has shape \(3, 5\)"),
        ({"demand": torch.ones(2, 3, 2)}, "one leading dimension"),
        ({"demand": torch.ones(3, 2), "weight": torch.ones(4, 2)}, "do not broadcast"),
        ({"demand": [[1, 1], [1, 1], [1, nan]]}, r"at \[2\] of the batch, demand\[1\] is NaN"),
        ({"capacity": [[1, 1], [-1, 1], [1, 1]]}, r"at \[1\] .* capacity\[0\] is negative"),
        ({"capacity": [[1], [1], [inf]]}, r"at \[2\] of the batch, session 0 is unbounded"),
        ({"tol": 0}, "tol is 0"),
        ({"backend": "gpu"}, "^backend is"),
        ({"checkpoint": "run.ckpt"}, "a batch does not support checkpoint"),
        ({"warm_start": 3}, "warm_start must be"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        batch.solve(PAIR, **arguments)


@BACKENDS
def test_invalid_samples_can_be_skipped(backend):
    capacity, demand = [[2, 9], [2, 0], [2, 9], [2, 9], [4, 9]], [[1], [1], [nan], [inf], [1]]
    with pytest.warns(NUMWarning, match=r"at \[1\] of the batch and 2 more of the 5: not solved"):
        found = batch.balance(
            PAIR, capacity=capacity, demand=demand, skip_invalid=True, backend=backend
        )
    assert found.status == ["optimal", "invalid", "invalid", "invalid", "optimal"]
    assert_close(found.utilisation, torch.tensor([1, nan, nan, nan, 0.5]).double(), equal_nan=True)
    assert "unbounded" in found.errors[3]
    with pytest.raises(InputError, match=r"at \[1\].*no path"):
        found[1]


def test_minimums_that_do_not_fit_name_their_place():
    with pytest.raises(InfeasibleError, match=r"^at \[1\] of the batch, the minimums") as refusal:
        batch.solve(PAIR.replace(minimum=0.5), capacity=[[2], [0.5]])
    assert refusal.value.fraction == pytest.approx(0.5, rel=1e-3)


def test_one_warning_for_all_the_starved():
    with pytest.warns(NUMWarning, match=r"at \[1\] of the batch and 2 more .* nothing") as seen:
        batch.solve(PAIR, demand=[[1, 1], [0, 1], [1, 0], [0, 0]])
    assert len(seen) == 1


@BACKENDS
@pytest.mark.parametrize(
    ("limit", "iterations"), [({"max_iter": 0}, 0), ({"max_iter": 13}, 13), ({"time_limit": 0}, 0)]
)
def test_early_stops_are_feasible_with_true_gaps(backend, limit, iterations):
    numbers, (name,) = vary(MESH, 4), limit
    with pytest.warns(NUMWarning, match=f"3 more of the 4: stopped at {name}"):
        found = batch.solve(MESH, **numbers, **limit, backend=backend)
    for one, solution in zip(samples(MESH, numbers), found, strict=True):
        assert (solution.status, solution.iterations) == (name, iterations)
        assert_feasible(one, solution)
        assert solution.gap == pytest.approx(certify(one, solution.path_rates, solution.prices))


def test_ctrl_c_keeps_what_is_finished(monkeypatch):
    def solve_then_press(*arguments):
        outcome = whole(*arguments)
        if not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))
        return outcome

    whole, pressed, numbers = engine.Engine.solve, [], vary(MESH, 12)
    monkeypatch.setattr(engine.Engine, "solve", solve_then_press)
    monkeypatch.setattr(choice, "_CPU_CHUNK", MESH.routes.num_entries)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(NUMWarning, match=r"at \[4\] .* 7 more .* on an interrupt"):
            found = batch.solve(MESH, **numbers, backend="torch")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert found.status == ["optimal"] * 4 + ["interrupted"] * 8
    assert_feasible(samples(MESH, numbers)[-1], found[-1])


@BACKENDS
def test_warm_starts_save_iterations(backend):
    capacity = MESH.capacity * torch.linspace(0.99, 1.01, 4)[:, None]
    cold = batch.solve(MESH, capacity=capacity, backend=backend)
    for start in (solve(MESH), cold):
        warm = batch.solve(MESH, capacity=capacity, warm_start=start, backend=backend)
        assert warm.iterations.sum() < cold.iterations.sum()
    with pytest.raises(InputError, match="one for each problem"):
        batch.solve(MESH, capacity=capacity[:3], warm_start=cold)


def test_threads_and_chunks_change_nothing(monkeypatch):
    numbers, threads = vary(MESH, 70), torch.get_num_threads()
    whole = batch.solve(MESH, **numbers, backend="numba")
    monkeypatch.setattr(choice, "_CPU_CHUNK", 1)
    monkeypatch.setattr(choice, "_FEWEST_IN_CHUNK", 9)
    torch.set_num_threads(3)
    try:
        parts = batch.solve(MESH, **numbers, backend="numba")
    finally:
        torch.set_num_threads(threads)
    assert_close(parts.path_rates, whole.path_rates)


def test_torch_serves_until_the_kernels_are_compiled(monkeypatch):
    def is_usable(part, **_):
        asked.append(part)
        return asked.count("batch") != 1

    asked, numbers = [], vary(MESH, 60)
    expected = batch.solve(MESH, **numbers)
    monkeypatch.setattr(choice.cache, "is_usable", is_usable)
    monkeypatch.setattr(choice, "_CPU_CHUNK", MESH.routes.num_entries)
    assert_close(batch.solve(MESH, **numbers).rates, expected.rates, rtol=0.01, atol=0)
    assert asked.count("batch") == 2


def share(rank):
    numbers, seen, whole = vary(MESH, 8), [], engine.Engine.solve

    def counting(self, numbers, start):
        seen.append(len(numbers.demand))
        return whole(self, numbers, start)

    engine.Engine.solve = counting
    found = batch.solve(MESH, **numbers, process_group="world", backend="torch")
    with pytest.raises(InputError, match="ranks disagree on the numbers"):
        batch.solve(MESH, **vary(MESH, 8, rank), process_group="world")
    return found.rates, seen


def test_ranks_share_the_work_and_all_get_the_results():
    expected = quietly(batch.solve, MESH, **vary(MESH, 8), process_group="world")
    for rates, seen in on_ranks(2, share):
        assert_close(rates, expected.rates)
        assert seen == [4]
