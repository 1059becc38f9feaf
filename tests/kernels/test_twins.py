"""Each Numba kernel against the torch operations that it stands in for."""

import math
import os
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.solver_parts import presolve
from tests.support import random_problem
from torchnum import Problem, generators, route, solve
from torchnum.kernels import blocks, elementary
from torchnum.kernels.alpha_fair import session_rates
from torchnum.solvers.backends import compiled
from torchnum.solvers.backends.compiled import NumbaBackend
from torchnum.solvers.backends.reference import TorchBackend
from torchnum.solvers.certificate.bound import assess
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.primal_dual.method import PrimalDual
from torchnum.solvers.methods.primal_dual.steps import FREE_RESTARTS


def assert_twins(problem):
    plain, fused = (presolve(problem, backend) for backend in ("torch", "numba"))
    assert isinstance(plain.backend, TorchBackend)
    assert isinstance(fused.backend, NumbaBackend)
    generator = torch.Generator().manual_seed(0)
    rates = torch.rand(plain.num_paths, generator=generator, dtype=torch.float64)
    prices = torch.rand(plain.num_links, generator=generator, dtype=torch.float64)
    for name in ("loads", "path_prices", "path_min", "bottlenecks"):
        argument = rates if name == "loads" else prices
        results = (getattr(each.backend, name)(argument) for each in (plain, fused))
        torch.testing.assert_close(*results, rtol=1e-13, atol=0)

    for name in ("sum", "min", "max"):
        results = (getattr(each.sessions, name)(rates) for each in (plain, fused))
        torch.testing.assert_close(*results, rtol=1e-13, atol=0)

    one, other = (assess(each, Point(rates, prices)) for each in (plain, fused))
    torch.testing.assert_close(
        one.feasible.path_rates, other.feasible.path_rates, rtol=1e-12, atol=0
    )
    assert one[2:] == pytest.approx(other[2:], rel=1e-10)

    one, other = (PrimalDual(each, None) for each in (plain, fused))
    for method in (one, other):
        method.advance(8)
    assert one.last_residual == pytest.approx(other.last_residual, rel=1e-6, abs=1e-20)
    for mine, theirs in zip(one.point + one.proposal, other.point + other.proposal, strict=True):
        torch.testing.assert_close(mine, theirs, rtol=1e-9, atol=1e-11 * float(mine.abs().max()))

    for restarts in (0, 5 * FREE_RESTARTS):
        for method in (one, other):
            method.scales.restarts = restarts
            method.scales.adapt(one.anchor, one.proposal)
        for name in ("u", "v", "path_step", "link_step"):
            results = (getattr(method.scales, name) for method in (one, other))
            torch.testing.assert_close(*results, rtol=1e-12, atol=0)


@pytest.mark.parametrize("alpha", [0, 0.3, 0.999, 1, 2, 5, np.resize([0, 1, 2, 0.4, 1.001], 8)])
@given(seed=st.integers(0, 10**6), paths=st.integers(1, 5), fractional=st.booleans())
def test_on_small_problems(alpha, seed, paths, fractional):
    assert_twins(
        random_problem(seed, paths=paths, alpha=alpha, demands=True, fractional=fractional)
    )


@pytest.mark.parametrize("alpha", [0, 0.5, 1, 2, "mixed"])
@pytest.mark.parametrize("seed", range(4))
def test_on_runs_of_sessions_of_every_length_and_width(alpha, seed):
    rng = np.random.default_rng(seed)
    counts = rng.choice([1, 2, 3, 4, 4, 5, 9], 80).repeat(rng.integers(1, 20, 80))
    sessions = len(counts)
    problem = Problem.from_paths(
        [rng.choice(30, 3, replace=False) for _ in range(counts.sum())],
        rng.uniform(1, 10, 30),
        session=np.arange(sessions).repeat(counts),
        weight=10 ** rng.uniform(-2, 2, sessions),
        demand=10 ** rng.uniform(-3, 0, sessions),
        alpha=rng.choice([0, 0.5, 1, 3], sessions) if alpha == "mixed" else alpha,
    )
    assert_twins(problem)


@pytest.mark.parametrize("alpha", [0.5, 1, 2])
def test_the_sessions_roots_over_a_hundred_decades(alpha):
    rng = np.random.default_rng(0)
    root = 10 ** rng.uniform(-50, 50, 10_000)
    push = root * 10 ** rng.uniform(-15, 15, len(root))  # root = offset + push
    found, ones = root - push, np.ones_like(root)
    session_rates(ones, ones * np.inf, np.array([alpha], float), found, push * root**alpha)
    np.testing.assert_allclose(found, root, rtol=1e-13)


@pytest.fixture
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield request.param
    torch.set_num_threads(before)


@cache
def large(name):
    if name == "too many links for the cache":
        matrix = generators.random_routes(3000, links=70_000, seed=0).incidence.to_sparse_coo()
        return Problem(matrix, 1.0, session=np.arange(3000) // 3)
    if name == "the same in fractions":
        matrix = large("too many links for the cache").incidence.to_sparse_coo().clone()
        matrix.values().mul_(torch.linspace(0.1, 1, len(matrix.values())))
        return Problem(matrix, 1.0)
    if name == "random routes":
        return generators.random_routes(8000, seed=0)
    network = generators.barabasi_albert(nodes=60, links=400, sessions=3000, seed=0)
    return route(generators.gravity_demands(network, seed=0), 8)


@pytest.mark.parametrize("threads", [1, 2], indirect=True)
@pytest.mark.parametrize(
    "name",
    ["random routes", "shared prefixes", "too many links for the cache", "the same in fractions"],
)
def test_over_many_blocks_on_torchs_threads(name, threads, monkeypatch):
    monkeypatch.setattr(blocks, "_ENTRIES_PER_THREAD", 1000)
    monkeypatch.setattr(compiled, "_NODES_PER_THREAD", 10_000)
    assert_twins(large(name))
    routes = presolve(large(name), "numba").backend
    assert routes.forest.flat == (large(name).num_links == 70_000)
    assert routes.threads == threads
    assert torch.get_num_threads() == threads


def test_paths_that_begin_alike_share_nodes():
    problem = Problem.from_paths([range(hops) for hops in range(1, 41)], np.ones(40))
    assert len(presolve(problem, "numba").backend.forest.link) == 1 + 40


def test_auto_takes_the_kernels_for_all_but_tiny_problems():
    assert isinstance(presolve(random_problem(0)).backend, TorchBackend)
    small = generators.random_routes(1000, seed=0)
    assert isinstance(presolve(small).backend, NumbaBackend)


def test_both_backends_give_the_same_solution():
    problem = large("random routes")
    plain, fused = (
        solve(problem, method="primal-dual", backend=each) for each in ("torch", "numba")
    )
    assert plain.iterations == fused.iterations
    torch.testing.assert_close(plain.rates, fused.rates, rtol=1e-6, atol=0)


def test_a_tiny_problem_and_a_small_command_never_load_the_compiler():
    script = """
import sys, torchnum
network = torchnum.generators.erdos_renyi(nodes=10, links=40, sessions=30, seed=0)
assert torchnum.solve(torchnum.route(network, 3)).status == "optimal"
from torchnum.cli import main
try:
    main(["solve", "topohub:sndlib/germany50", "--capacity", "40", "--paths", "4"])
except SystemExit as end:
    assert not end.code
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ)


@given(st.floats(0, allow_nan=False))
def test_log_is_the_c_librarys(x):
    assert elementary.log(x) == pytest.approx(math.log(x) if x else -math.inf, rel=1e-15, abs=0)


def test_exp_and_log_over_their_whole_range():
    for power in [*np.linspace(-707, 709, 2001), 1e-9, -1e-12]:
        value = math.exp(power)
        assert elementary.exp(power) == pytest.approx(value, rel=1e-15, abs=0)
        assert elementary.log(value) == pytest.approx(math.log(value), rel=1e-15, abs=0)
    assert (elementary.exp(-math.inf), elementary.exp(math.inf)) == (0, math.inf)
