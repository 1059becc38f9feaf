"""After any changes, the allocator solves the problem that a plain list of sessions describes."""

import io
from math import inf

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from tests.support import assert_feasible
from torchnum import Allocator, InputError, Problem, certify, solve

pytestmark = pytest.mark.filterwarnings("ignore:.* can get nothing")

LINKS = 5
paths = st.lists(st.integers(0, LINKS - 1), min_size=1, max_size=3, unique=True)
weights = st.sampled_from([0.0, 0.5, 1.0, 1.0, 3.0])
demands = st.sampled_from([0.0, 0.1, 0.7, inf, inf])
sessions = st.fixed_dictionaries(
    {"paths": st.lists(paths, max_size=3), "weight": weights, "demand": demands}
)


def keywords(listed):
    return {
        "paths": [path for each in listed for path in each["paths"]],
        "session": [at for at, each in enumerate(listed) for _ in each["paths"]],
        "num_sessions": len(listed),
        **{name: [each[name] for each in listed] for name in ("weight", "demand")},
    }


class Changes(RuleBasedStateMachine):
    @initialize(alpha=st.sampled_from([0, 1, 1, 2]), backend=st.sampled_from(["torch", "numba"]))
    def begin(self, alpha, backend):
        self.alpha, self.backend, self.capacity = alpha, backend, np.arange(1.0, LINKS + 1)
        self.live, self.used = {}, set()
        self.allocator = Allocator(self.problem())

    def problem(self):
        listed = keywords(list(self.live.values()))
        return Problem.from_paths(capacity=self.capacity, alpha=self.alpha, **listed)

    def some_ids(self, data):
        return data.draw(st.lists(st.sampled_from(list(self.live)), min_size=1, unique=True))

    @rule(new=st.lists(sessions, max_size=4))
    def add(self, new):
        ids = self.allocator.add(**keywords(new)).tolist()
        assert self.used.isdisjoint(ids)
        self.used.update(ids)
        self.live.update(zip(ids, map(dict, new), strict=True))

    @precondition(lambda self: self.live)
    @rule(data=st.data())
    def remove(self, data):
        self.allocator.remove(ids := self.some_ids(data))
        self.live = {each: session for each, session in self.live.items() if each not in ids}

    @precondition(lambda self: self.live)
    @rule(data=st.data(), weight=weights, demand=demands)
    def set_numbers(self, data, weight, demand):
        self.allocator.set(ids := self.some_ids(data), weight=weight, demand=[demand] * len(ids))
        for each in ids:
            self.live[each].update(weight=weight, demand=demand)

    @rule(link=st.integers(0, LINKS - 1), capacity=st.sampled_from([0.0, 0.3, 2.0, 50.0]))
    def set_capacity(self, link, capacity):
        self.allocator.set(links=link, capacity=capacity)
        self.capacity[link] = capacity

    @rule(data=st.data())
    def slip(self, data):
        allocator, known, unknown = self.allocator, list(self.live), len(self.used)
        slips = [
            lambda: allocator.remove([*known, unknown]),
            lambda: allocator.remove([*known, *known] or [unknown]),
            lambda: allocator.add([[0], [LINKS]]),
            lambda: allocator.add([[0], [1]], demand=[1, np.nan]),
            lambda: allocator.set(known, weight=9, capacity=np.nan),
            lambda: allocator.set([*known, unknown], weight=9, capacity=9),
        ]
        with pytest.raises(InputError):
            data.draw(st.sampled_from(slips))()

    @rule()
    def save_and_resume(self):
        torch.save(self.allocator.state_dict(), file := io.BytesIO())
        self.allocator = Allocator(Problem.from_paths([], np.ones(LINKS), alpha=self.alpha))
        self.allocator.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))

    @rule(limit=st.sampled_from([{}, {}, {"max_iter": 0}, {"max_iter": 3}, {"time_limit": 0}]))
    def solve(self, limit):
        problem, found = self.problem(), self.allocator.solve(backend=self.backend, **limit)
        fresh = solve(problem)
        assert_feasible(problem, found)
        assert found.dual_bound >= fresh.utility - 1e-9
        assert found.utility <= fresh.dual_bound + 1e-9
        assert certify(problem, found.path_rates, found.prices) <= found.gap + 1e-9
        if not limit:
            assert found.status == "optimal"
            assert self.alpha == 0 or torch.allclose(found.rates, fresh.rates, rtol=0.02, atol=0)

    @invariant()
    def has_as_many_sessions(self):
        """Looking further would close up the table, and so hide the states between solves."""
        assert len(self.allocator) == len(self.live)

    def teardown(self):
        if hasattr(self, "allocator"):
            held, expected = self.allocator.problem, self.problem()
            assert self.allocator.ids.tolist() == list(self.live)
            for name in ("capacity", "weight", "demand", "alpha", "session"):
                assert getattr(held, name).equal(getattr(expected, name))
            assert held.incidence.to_dense().equal(expected.incidence.to_dense())


TestChanges = Changes.TestCase
TestChanges.settings = settings(
    max_examples=25,
    stateful_step_count=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
)
