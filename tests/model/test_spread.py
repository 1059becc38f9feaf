"""Split ratios to path rates, and path rates to utilisations."""

from math import inf

import pytest
import torch

from torchnum import InputError, Problem

PROBLEM = Problem.from_paths(
    [[0], [1], [1, 2], [0], [2]], [10, 20, 5], session=[0, 0, 0, 1, 1], demand=[8, 2]
)
SPLIT = torch.tensor([0.5, 0.125, 0.375, 1, 0], dtype=torch.float64)


def test_the_paths_that_survive_take_over():
    capacity = [[10, 20, 5], [0, 20, 5], [0, 20, 0]]
    x = PROBLEM.spread(SPLIT, capacity=capacity)
    assert x.tolist() == [[4, 1, 3, 2, 0], [0, 2, 6, 0, 2], [0, 8, 0, 0, 0]]
    used = PROBLEM.utilisation(x, capacity=capacity)
    assert used.tolist() == [[0.6, 0.2, 0.6], [0, 0.4, 1.6], [0, 0.4, 0]]


def test_gradients_match_finite_differences_and_are_finite_on_failed_links():
    def used(split, demand, capacity):
        capacity = capacity * torch.tensor([[1, 1, 1], [0, 1, 1], [0, 1, 0]])
        x = PROBLEM.spread(split, demand=demand, capacity=capacity)
        return PROBLEM.utilisation(x, capacity=capacity)

    given = [
        each.clone().requires_grad_() for each in (SPLIT + 0.1, PROBLEM.demand, PROBLEM.capacity)
    ]
    assert torch.autograd.gradcheck(used, given)
    assert torch.vmap(PROBLEM.spread)(SPLIT[None]).equal(PROBLEM.spread(SPLIT[None]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"split": -SPLIT}, r"split\[0\] is -0.5"),
        ({"split": SPLIT, "demand": inf}, r"demand\[0\] is inf"),
        ({"split": SPLIT.expand(2, -1), "demand": torch.ones(3, 2)}, "do not broadcast"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(InputError, match=message):
        PROBLEM.spread(**given)
