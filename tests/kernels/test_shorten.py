"""The network simplex method that removes detours, against HiGHS."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from torchnum import generators, route
from torchnum.solvers.backends.flow_detours import shorten_flows
from torchnum.solvers.backends.flows import FlowBackend


@given(st.integers(0, 2**32), st.booleans())
def test_one_source_ends_at_its_least_total_length(seed, whole):
    """Whole lengths and amounts make most pivots degenerate."""
    rng, graph = np.random.default_rng(seed), route(generators.geometric(14), "all").routes
    links = len(graph.tail)
    sessions = (graph.source == 0).nonzero().flatten()[: rng.integers(1, 14)]
    backend = FlowBackend(graph, torch.ones(links, dtype=torch.bool), sessions)

    def draw(low, high, size):
        values = rng.integers(low, high + 1, size) if whole else rng.uniform(low, high, size)
        return torch.tensor(values, dtype=torch.float64)

    rates, lengths = draw(1, 3, len(sessions)), draw(1, 3, links)
    shares = backend.first_shares(draw(1, 100, links), lengths)
    traffic, loads = backend.traffic(shares, rates)
    limit = loads + draw(0, 2, links) * torch.from_numpy(rng.random(links) < 0.5)
    found = shorten_flows(backend, shares, rates, lengths, limit, 0 * limit) or traffic

    flow = np.bincount(found.links, found.amounts, links)
    nodes = np.arange(graph.num_nodes)[:, None]
    balance = (graph.head.numpy() == nodes) * 1.0 - (graph.tail.numpy() == nodes)
    wanted = balance @ loads.numpy()
    bounds = [(0, most) for most in limit.tolist()]
    best = linprog(lengths.numpy(), A_eq=balance, b_eq=wanted, bounds=bounds)
    assert balance @ flow == pytest.approx(wanted, abs=1e-12)
    assert (flow <= limit.numpy() + 1e-12).all()
    assert lengths.numpy() @ flow == pytest.approx(best.fun, rel=1e-7)
