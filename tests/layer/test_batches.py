"""The layer on a batch gives what it gives for each sample alone."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchnum
from tests.batch.batches import quietly, vary
from tests.support import random_problem
from torchnum import NUMLayer, NUMWarning
from torchnum.layer import dense


def gradients(problem, numbers, output="forward"):
    leaves = {name: values.clone().requires_grad_() for name, values in numbers.items()}
    result = quietly(getattr(NUMLayer(problem, tol=1e-10), output), **leaves)
    return torch.autograd.grad(result.sin().sum(), list(leaves.values()))


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 1, 3]), st.sampled_from(["forward", "utility"]))
def test_dense_systems_agree_with_minres_on_each_sample(seed, alpha, output):
    problem = random_problem(seed, paths=3, alpha=alpha, demands=True, fractional=True)
    numbers = vary(problem, 4, seed, holes=True)
    together = gradients(problem, numbers, output)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dense, "_MOST_ENTRIES", 0)
        for row in (0, 3):
            alone = gradients(problem, {name: each[row] for name, each in numbers.items()}, output)
            assert_close([each[row] for each in together], list(alone), rtol=1e-4, atol=1e-6)


def test_gradcheck_on_a_batch():
    problem = random_problem(1, links=3, sessions=4, paths=2)
    layer, capacity = NUMLayer(problem), vary(problem, 3)["capacity"].requires_grad_()
    assert gradcheck(lambda each: layer(capacity=each), capacity, nondet_tol=1e-6)


def test_rows_that_have_not_changed_are_kept_whatever_the_size():
    problem = random_problem(2, paths=2)
    layer, capacity = NUMLayer(problem), vary(problem, 7)["capacity"]
    first = layer(capacity=capacity[:4])
    capacity[1] *= 1.1  # in place, as an optimizer does
    second = layer(capacity=capacity)
    assert torch.equal(second[[0, 2, 3]], first[[0, 2, 3]])
    assert_close(second[1], 1.1 * first[1], rtol=1e-6, atol=0)
    assert torch.equal(layer(capacity=capacity[:2]), second[:2])


def test_zero_demands_give_one_warning_a_call():
    problem = random_problem(3, paths=2)
    with pytest.warns(NUMWarning, match=r"at \[0, 0\] of the batch and 5 more") as seen:
        NUMLayer(problem)(demand=torch.ones(2, 3, 8).tril(4))
    assert len(seen) == 1


def test_threads_leave_the_warning_filters_alone():
    problem, filters = random_problem(4), list(warnings.filters)

    def sharpen(_):
        layer = NUMLayer(problem, tol=1e-4)
        return [layer(capacity=problem.capacity * (1 + step * 1e-6)) for step in range(4)]

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(sharpen, range(4)))
    assert warnings.filters == filters


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_forward_mode_points_to_jacrev():
    layer = NUMLayer(random_problem(5))
    with pytest.raises(RuntimeError, match=r"NUMLayer.*jacrev"):
        torch.func.jacfwd(lambda capacity: layer(capacity=capacity))(torch.ones(6))


def test_the_documented_training_loop_learns(shared_data, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs" / "learning.md").read_text("utf-8")
    (loop,) = re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    monkeypatch.chdir(shared_data / "figret")
    torch.manual_seed(0)
    exec(loop, {"torch": torch, "torchnum": torchnum})
    before, after = map(float, capsys.readouterr().out.split())
    assert after < 0.8 * before
