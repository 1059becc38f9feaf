import copy
import pickle
import threading
import tracemalloc
from math import inf, nan
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchnum
from tests.support import assert_feasible, line_network
from torchnum import Allocator, InfeasibleError, InputError, Problem, penalties, solve, utilities

FIXTURE = Path(__file__).with_name("allocator-v1.pt")


def close(found, expected, rtol=0.02):
    assert_close(found, torch.as_tensor(expected, dtype=found.dtype), rtol=rtol, atol=1e-9)


def same(one, other):
    """Of two states."""
    assert one.keys() == other.keys()
    for name, each in one.items():
        if isinstance(each, dict):
            same(each, other[name])
        else:
            assert each.equal(other[name]) if torch.is_tensor(each) else each == other[name], name


def ring():
    graph = nx.cycle_graph("abcd")
    return torchnum.Network.from_networkx(graph, {("a", "c"): inf}, capacity=1.0)


def test_a_link_is_shared_by_whoever_is_there():
    allocator = Allocator(Problem.from_paths([], [6.0]))
    assert allocator.solve().rates.shape == (0,)
    first, second = allocator.add([[0], [0]], weight=[1, 2]).tolist()
    close(allocator.solve().rates, [2, 4])
    allocator.remove(first)
    (third,) = allocator.add(np.array([[0]]), demand=1).tolist()
    assert allocator.ids.tolist() == [second, third] == [1, 2]
    close(allocator.solve().rates, [5, 1])
    allocator.set(third, demand=inf, weight=6)
    allocator.set(capacity=8)
    close(allocator.solve().rates, [2, 6])
    allocator.remove(allocator.ids)
    assert allocator.solve().status == "optimal"


def test_paths_may_come_in_any_order_and_with_fractions():
    allocator = Allocator(Problem.from_paths([[0], [1], [2]], [1, 2, 3], session=[1, 0, 1]))
    close(allocator.solve().path_rates, [2, 1, 3])
    allocator.add(incidence=np.array([[0.0], [0.5], [0.0]]))
    close(allocator.solve().rates, [1, 4, 2])


@pytest.mark.parametrize("paths", [2, "all", "ecmp"])
def test_a_network_routes_new_sessions_around_failed_links(paths):
    network = ring()
    allocator = Allocator(network, paths=paths)
    close(allocator.solve().rates, [2])
    allocator.add(source=["c", "a"], target=["a", "c"], weight=[1, 3])
    close(allocator.solve().rates, [0.5, 2, 1.5])
    allocator.remove(allocator.ids)
    allocator.set(links=np.flatnonzero(network.links.target == 1), capacity=0)
    allocator.add(source="a", target="c")
    close(allocator.solve().rates, [1])
    assert len(Allocator(network, paths, empty=True)) == 0
    for ends, cause in ((("a", "z"), "not a node"), (("a", "a"), "two nodes")):
        with pytest.raises(InputError, match=cause):
            allocator.add(source=ends[0], target=ends[1])


POLICIES = {
    "minimum": ({}, {"minimum": 0.6}),
    "tier": ({"tier": 1}, {"tier": 0, "demand": 0.5}),
    "cost": ({}, {"cost": 3.0}),
    "alpha": ({}, {"alpha": 2.0}),
    "max-min": ({"alpha": inf}, {}),
    "shifted log": ({"utility": utilities.ShiftedLog(0.1)}, {"utility": utilities.ShiftedLog(0.3)}),
    "piecewise": (
        {"utility": utilities.PiecewiseLinear([0.2, 0.4, 1], [2, 3, 3.3])},
        {"utility": utilities.PiecewiseLinear([0.3, 1], [9, 9.1])},
    ),
    "function": ({"utility": torch.sqrt}, {}),
    "penalty": ({"penalty": penalties.Delay(0.1)}, {}),
    "overload": ({"penalty": penalties.Overload(2.0, 2)}, {}),
    "float32": ({"dtype": torch.float32}, {}),
}


@pytest.mark.parametrize("name", POLICIES)
def test_policies_and_penalties_hold_through_changes_and_saves(name):
    first, new = POLICIES[name]
    base = Problem.from_paths([[0], [1], [0, 1]], [1.0, 1.0], **first)
    allocator = Allocator(base)
    allocator.solve()
    allocator.remove(1)
    allocator.add([[0, 1]], **new)
    resumed = Allocator(base, empty=True)
    resumed.load_state_dict(allocator.state_dict())
    problem, early = allocator.problem, allocator.solve(max_iter=0)
    for policy in ("minimum", "tier", "cost", "alpha"):
        assert policy not in new or getattr(problem, policy)[-1] == new[policy]
    assert early.rates[-1] > 0
    fresh = solve(problem)
    assert not fresh.rates.equal(solve(base).rates)
    for each in (allocator, resumed):
        found = each.solve()
        assert found.status == "optimal"
        assert found.utility == pytest.approx(fresh.utility, rel=1e-3, abs=1e-3)
        if name != "piecewise":  # whose optimal rates are not unique
            close(found.rates, fresh.rates)


def test_a_new_session_has_its_own_utility():
    allocator = Allocator(Problem.from_paths([[0]], [4.0], utility=utilities.ShiftedLog(1.0)))
    allocator.add([[0]], utility=utilities.ShiftedLog(3.0))
    allocator.add([[0]])
    allocator.set(capacity=7)
    close(allocator.solve().rates, [3, 1, 3])


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda a: a.remove([0, 9]), "session 9, which was never added"),
        (lambda a: a.set([0, 1], demand=1), "session 1, which has been removed"),
        (lambda a: a.remove([2, 0, 2]), "session 2 more than once"),
        (lambda a: a.remove([True, False]), "not a mask"),
        (lambda a: a.remove(0.5), "whole number"),
        (lambda a: a.add([[0], [2]]), r"paths\[1\] crosses link 2"),
        (lambda a: a.add(np.array([[0, 1], [1, 2]])), r"paths\[1\] crosses link 2"),
        (lambda a: a.add(np.array([[0, -1]])), "negative"),
        (lambda a: a.add(incidence=np.ones((3, 1))), "each of the 2 links"),
        (lambda a: a.add([[0]], weight=nan), "weight is NaN"),
        (lambda a: a.add([[0]], alpha=inf), "mix inf"),
        (lambda a: a.add([[0]], utility=torch.sqrt), "one kind of utility"),
        (lambda a: a.add(source=0, target=1), "need a network"),
        (lambda a: a.add(), "exactly one"),
        (lambda a: a.set([0, 2], weight=2, demand=[1, nan]), r"demand\[1\] is NaN"),
        (lambda a: a.set(0, demand=0.05), "above that session's demand"),
        (lambda a: a.set(0, weight=2, capacity=[1, 2, 3]), "one per link"),
        (lambda a: a.set(links=2, capacity=0), "only 2 links"),
        (lambda a: a.set(0, capacity=0), "use links"),
        (lambda a: a.solve(tol=nan), "tol"),
        (lambda a: a.solve(callback=lambda check: a.remove(0)), "own callback"),
        (lambda a: a.load_state_dict({}), "not an allocator's"),
    ],
)
def test_a_refused_call_changes_nothing(slip, cause):
    allocator = Allocator(line_network(2, 1.0, minimum=0.1))
    allocator.solve()
    allocator.remove(1)
    before = copy.deepcopy(allocator).state_dict()
    with pytest.raises(InputError, match=cause):
        slip(allocator)
    same(allocator.state_dict(), before)


def test_a_solve_names_a_session_by_its_id():
    allocator = Allocator(line_network(2, 1.0))
    allocator.remove([0, 1])
    allocator.add([[]])
    with pytest.raises(InputError, match="session 3 is unbounded"):
        allocator.solve()
    allocator.set(3, demand=1)
    allocator.set(2, minimum=0.1, links=0, capacity=0)
    with pytest.raises(InfeasibleError, match="session 2 has one"):
        allocator.solve()


def test_nothing_that_it_hands_out_or_is_given_is_shared():
    capacity, weight = np.ones(2), np.ones(1)
    allocator = Allocator(line_network(2, 1.0))
    allocator.set(capacity=capacity)
    allocator.add([[0]], weight=weight)
    solution, problem, before = allocator.solve(), allocator.problem, allocator.state_dict()
    for each in (capacity, weight, solution.path_rates, solution.prices, allocator.ids):
        each[:] = 7
    same(allocator.state_dict(), before)
    allocator.remove(0)
    allocator.add([[1]] * 40)
    allocator.solve()
    assert problem.incidence.to_dense().tolist() == [[1, 0, 1, 1], [0, 1, 1, 0]]


def saved_allocator():
    allocator = Allocator(line_network(3, 1.0))
    allocator.add([[0], [1, 2]], session=[0, 0], weight=2, demand=0.9)
    allocator.solve(tol=1e-8)
    allocator.remove(1)
    allocator.add([[1]], weight=3)
    allocator.set(links=2, capacity=2)
    return allocator


def test_a_state_of_version_1_resumes():
    allocator = Allocator(line_network(3, 1.0), empty=True)
    allocator.load_state_dict(torch.load(FIXTURE, weights_only=True))
    assert allocator.ids.tolist() == [0, 2, 3, 4, 5]
    close(allocator.solve(max_iter=0).rates, saved_allocator().solve(max_iter=0).rates, 1e-3)
    close(allocator.solve().rates, solve(saved_allocator().problem).rates)
    assert allocator.add([[0]]).tolist() == [6]


def test_a_copy_goes_on_as_the_original_does():
    allocator = saved_allocator()
    twin = pickle.loads(pickle.dumps(allocator))
    assert twin.solve().path_rates.equal(allocator.solve().path_rates)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"version": 2}, "upgrade"),
        ({"kind": "other"}, "make it as the other"),
        ({"links": torch.full((9,), 3)}, "do not match"),
        ({"hops": torch.ones(6)}, "do not match"),
        ({"next_id": 5}, "ids"),
        ({"capacity": torch.tensor([1, nan, 1])}, "NaN"),
        ({"sessions": {}}, "lacks 'weight'"),
        ({"memory": None}, "damaged"),
    ],
)
def test_a_damaged_state_is_refused(damage, cause):
    allocator = Allocator(line_network(3, 1.0))
    with pytest.raises(InputError, match=cause):
        allocator.load_state_dict(torch.load(FIXTURE, weights_only=True) | damage)
    assert allocator.ids.tolist() == [0, 1, 2, 3]


def test_threads_take_turns():
    allocator, added = Allocator(line_network(2, 1.0)), []

    def come_and_go():
        for _ in range(20):
            ids = allocator.add([[0], [1]]).tolist()
            allocator.remove(ids[0])
            added.extend(ids)

    threads = [threading.Thread(target=come_and_go) for _ in range(3)]
    for thread in threads:
        thread.start()
    for _ in range(5):
        with allocator.lock:
            assert_feasible(allocator.problem, allocator.solve(max_iter=2))
    for thread in threads:
        thread.join()
    assert sorted(added) == list(range(3, 123))
    assert len(allocator) == 63


def test_memory_follows_the_live_sessions_and_a_change_touches_only_its_own():
    allocator = Allocator(Problem.from_paths([], np.ones(4)))
    crowd = np.zeros((50_000, 4), int)
    tracemalloc.start()
    try:
        ids = allocator.add(crowd)
        full = tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()
        allocator.set(allocator.add(crowd[:10]), weight=1)
        allocator.remove(ids[:10])
        assert tracemalloc.get_traced_memory()[1] < full + 40_000
        for _ in range(10):
            allocator.remove(ids[10:])
            ids = allocator.add(crowd)
        allocator.remove(ids)
        del ids
        assert tracemalloc.get_traced_memory()[0] < full / 10
    finally:
        tracemalloc.stop()


def test_an_empty_allocator_whose_first_sessions_differed_in_alpha_works():
    problem = Problem.from_paths([[0], [0]], [2.0], alpha=[1, 2])
    emptied = Allocator(problem)
    emptied.remove([0, 1])
    for allocator in (Allocator(problem, empty=True), emptied):
        allocator.load_state_dict(allocator.state_dict())
        assert len(allocator.solve().rates) == 0
        allocator.add([[0]], alpha=2)
        assert allocator.solve().rates.tolist() == pytest.approx([2], rel=1e-3)


def test_a_callbacks_own_error_passes_unchanged():
    def refuse(check):
        raise InputError("session 77 is not mine")

    allocator = Allocator(Problem.from_paths([[0], [0]], [2.0]))
    with pytest.raises(InputError, match="session 77 is not mine"):
        allocator.solve(callback=refuse)


def test_it_says_whether_an_id_is_live():
    allocator = Allocator(Problem.from_paths([[0]] * 3, [2.0]))
    allocator.remove(1)
    assert [each in allocator for each in (0, 1, torch.tensor(2), 3)] == [True, False, True, False]
