"""After a stop, the samples not yet begun get feasible answers and true gaps without a solve."""

from math import inf

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchnum
from tests.batch.batches import least_utilisation, quietly, samples, vary
from tests.support import assert_feasible, random_problem
from torchnum import InfeasibleError, InputError, NUMWarning, Problem, batch, paths_in_use
from torchnum.solvers.batch import stream
from torchnum.utilities import PiecewiseLinear, ShiftedLog

MESH = random_problem(0, links=10, sessions=12, paths=3, demands=True)


@pytest.fixture(autouse=True)
def unbegun(monkeypatch):
    monkeypatch.setattr(stream, "_STILL_BEGUN", 0)


@pytest.fixture
def together(monkeypatch):
    monkeypatch.setattr(stream.Batch, "_single", None)


def every_path():
    demands = {(0, 2): 8, (3, 1): 4, (0, 1): 30}
    network = torchnum.Network.from_networkx(nx.cycle_graph(5), demands, capacity=10.0)
    return torchnum.route(network, "all")


def assert_bounded(one, solution):
    exact = quietly(torchnum.solve, one)
    assert solution.utility <= exact.dual_bound + 1e-9
    assert solution.dual_bound >= exact.utility - 1e-9


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"alpha": 0},
        {"alpha": inf},
        {"cost": 0.1},
        {"minimum": 0.001},
        {"utility": ShiftedLog(0.1)},
        {"utility": PiecewiseLinear([0.1, 1], [1, 2])},
        {"utility": torch.log1p},
        {"tier": [0, 1] * 6},
    ],
    ids=" ".join,
)
def test_listed_paths(change, together):
    problem = MESH.replace(**change)
    numbers = vary(problem, 3, holes="minimum" not in change and "utility" not in change)
    found = quietly(batch.solve, problem, **numbers, time_limit=0)
    for one, solution in zip(samples(problem, numbers), found, strict=True):
        assert (solution.status, solution.iterations) == ("time_limit", 0)
        assert_feasible(one, solution)
        assert (solution.rates >= one.minimum).all()
        assert solution.gap == solution.dual_bound == inf
        if "tier" not in change:
            assert_bounded(one, solution)
        assert (solution.rates[(one.demand == 0) | (one.weight == 0)] == 0).all()
    if not change:
        served = solution.rates > 0
        assert solution.utility == pytest.approx(one.weight[served] @ solution.rates[served].log())


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("minimum", [0, 0.001])
def test_after_the_grace_the_rest_get_only_their_minimums(listed, minimum, together, monkeypatch):
    def answer_slowly(*arguments):
        monkeypatch.setattr(stream.Limit, "reached", lambda *_: True)
        return answer(*arguments)

    problem = (MESH if listed else every_path()).replace(minimum=minimum)
    answer = stream.SharedRouting.answer
    monkeypatch.setattr(stream, "GRACE", inf)
    monkeypatch.setattr(stream, "_FALLBACK_CHUNK", 1)
    monkeypatch.setattr(stream.SharedRouting, "answer", answer_slowly)
    found = quietly(batch.solve, problem, demand=vary(problem, 4)["demand"], time_limit=0)
    assert (found.rates[0] > minimum).all()
    for each in found[1:]:
        assert (each.status, each.gap) == ("time_limit", inf)
        assert torch.equal(each.rates, problem.minimum)
        used, routed = paths_in_use(problem, each)
        assert_close(used.rates(routed.path_rates), each.rates)
        assert_close(used.loads(routed.path_rates), each.loads)
        assert each.utility == pytest.approx(problem.weight @ each.rates.log())


def test_balance(together):
    problem = MESH.replace(demand=1.0)
    numbers = vary(problem, 4)
    found = quietly(batch.balance, problem, **numbers, time_limit=0)
    assert_close(problem.rates(found.path_rates), numbers["demand"])
    assert_close((problem.loads(found.path_rates) / numbers["capacity"]).amax(1), found.utilisation)
    for one, each in zip(samples(problem, numbers), found, strict=True):
        assert each.lower_bound <= least_utilisation(one) <= each.utilisation


@pytest.mark.parametrize("function", [batch.solve, batch.balance])
def test_every_path(function, together, monkeypatch):
    monkeypatch.setattr(stream, "GRACE", inf)
    problem = every_path()
    numbers = vary(problem, 4)
    numbers["capacity"][2, 0] = 0
    found = quietly(function, problem, **numbers, time_limit=0)
    for one, solution in zip(samples(problem, numbers), found, strict=True):
        listed, routed = paths_in_use(one, solution)
        assert_close(listed.loads(routed.path_rates), solution.loads)
        assert_close(listed.rates(routed.path_rates), solution.rates)
        if function is batch.solve:
            assert_feasible(listed, routed)
            assert_bounded(one, solution)
        else:
            assert torch.equal(solution.rates, one.demand)
            assert solution.lower_bound <= torchnum.balance(one).utilisation
            assert solution.utilisation < inf


def test_minimums_are_routed_anew_as_time_allows(monkeypatch):
    problem = Problem.from_paths([[0], [1]], [3.0, 3], session=[0, 0], minimum=2)
    capacity = [[3, 0], [4, 1], [0, 3]]
    monkeypatch.setattr(stream, "GRACE", inf)
    assert (quietly(batch.solve, problem, capacity=capacity, time_limit=0).rates >= 2).all()
    with pytest.raises(InfeasibleError, match=r"at \[1\]"):
        batch.solve(problem, capacity=[[3, 0], [1, 0]], time_limit=0)
    monkeypatch.setattr(stream, "GRACE", 1e-4)
    with pytest.warns(NUMWarning) as seen:
        found = batch.solve(problem, capacity=capacity, time_limit=0)
    assert any("at [2] of the batch: stopped before" in str(each.message) for each in seen)
    assert found.rates.isnan().flatten().tolist() == [False, False, True]


def test_bad_samples_are_still_refused():
    pair = Problem.from_paths([[0], [0, 1]], [2.0, 9])
    with pytest.raises(InputError, match=r"at \[1\] of the batch, session 0 is unbounded"):
        batch.solve(pair, capacity=[[1], [inf], [1]], time_limit=0)
    demand = [[1], [np.nan], [1]]
    found = quietly(batch.solve, pair, demand=demand, time_limit=0, skip_invalid=True)
    assert found.status == ["time_limit", "invalid", "time_limit"]
