"""`NUMModel.set` changes the problem under a loop that keeps its optimizer."""

import copy
from math import nan

import pytest
import torch
from torch.testing import assert_close

from tests.solvers.module.loops import prepare, train
from tests.support import assert_feasible, line_network, random_problem
from torchnum import InputError, NUMWarning, Problem, penalties, solve

pytestmark = pytest.mark.filterwarnings("ignore:.* can get nothing")
METHODS = pytest.mark.parametrize("method", ["exp-num", "pga"])


@METHODS
@pytest.mark.parametrize("penalty", [None, penalties.Delay(0.1)])
def test_the_loop_follows_each_change(method, penalty):
    problem = random_problem(3, paths=2).replace(penalty=penalty)
    model, optimizer = prepare(problem, method)
    train(model, optimizer, 25)
    failed = problem.capacity.index_fill(0, torch.tensor(0), 0)
    for change in ({"capacity": failed, "demand": 0.2}, {"capacity": 1e3, "weight": 7}):
        model.set(**change)
        problem = problem.replace(**change)
        found = train(model, optimizer, 120).solution()
        assert_close(found.rates, solve(problem).rates, rtol=0.05, atol=0)
    assert found.iterations == 265


@METHODS
@pytest.mark.parametrize("alpha", [0, 1])
def test_a_session_that_returns_recovers_quickly(method, alpha):
    problem = Problem.from_paths([[0], [0], [0, 1], [1]], [1, 1], weight=[2, 1, 1, 1], alpha=alpha)
    model, optimizer = prepare(problem, method)
    model.set(demand=[0, 9, 9, 9])
    assert train(model, optimizer, 100).rates[0] == 0
    model.set(demand=9)
    train(model, optimizer, 20)
    assert model.solution().rates[0] > 0.9 * solve(problem).rates[0]


def test_a_session_that_was_absent_at_first_arrives_and_all_may_leave():
    problem = line_network(2, 1.0, demand=[1, 1, 0])
    model, optimizer = prepare(problem)
    old_graph = train(model, optimizer, 5)()
    model.set(demand=0)
    assert not train(model, optimizer, 12).solution().rates.any()
    model.set(demand=1)
    found = train(model, optimizer, 60).solution()
    assert found.rates.tolist() == pytest.approx([2 / 3, 2 / 3, 1 / 3], rel=0.02)
    assert_feasible(model.problem, found)
    assert old_graph.requires_grad


def test_a_stiff_term_stays_stable_under_frequent_changes():
    model, optimizer = prepare(Problem.from_paths([[0], [0]], [1.0]))

    def term(model):
        return -500 * (model.rates[0] - 0.2).square()

    for tick in range(40):
        model.set(capacity=1 + tick % 2 / 1000)
        train(model, optimizer, 5, term)
    assert model.rates.tolist() == pytest.approx([0.2037, 0.7973], rel=0.02)


def test_a_state_has_the_changed_numbers():
    problem = line_network(2, 1.0, demand=[1, 1, 0])
    (model, optimizer), (resumed, its_optimizer) = prepare(problem), prepare(problem)
    model.set(demand=[0, 1, 1], capacity=[2, 3])
    train(model, optimizer, 13)
    resumed.load_state_dict(model.state_dict())
    its_optimizer.load_state_dict(optimizer.state_dict())
    assert copy.deepcopy(model).rates.equal(model.rates)
    assert train(resumed, its_optimizer, 9).rates.equal(train(model, optimizer, 9).rates)


def test_a_refused_change_leaves_the_model_as_it_was():
    model, optimizer = prepare(line_network(2, 1.0))
    before = train(model, optimizer, 3).rates
    for slip in ({"demand": nan}, {"capacity": [1]}, {"weight": torch.ones(3, requires_grad=True)}):
        with pytest.raises(InputError):
            model.set(**slip)
    assert model.rates.equal(before)


@pytest.mark.filterwarnings("error")
def test_a_departure_gives_no_warning_but_a_session_that_is_cut_off_does():
    model, _ = prepare(line_network(2, 1.0))
    model.set(demand=[0, 1, 1])
    with pytest.warns(NUMWarning, match="1 session can get nothing"):
        model.set(capacity=[0, 1])
