"""Degenerate fabrics, near ties, many sessions a link, and an LP solver that fails."""

from math import inf

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from experiments.benchmarks import max_min as benchmark
from experiments.benchmarks.fabrics import HOST, Fabric
from experiments.benchmarks.workloads import Workload
from tests.solver_parts import presolve
from tests.solvers.max_min.references import exact_rates, highs_rates
from tests.support import assert_feasible, random_problem
from torchnum import Problem, solve
from torchnum.solvers.methods.max_min import bundles, levels, reroute, splits

SEEDS = st.integers(0, 2**32)


def solved(problem, **options):
    solution = solve(problem, **options)
    assert solution.status == "optimal"
    return solution


@pytest.mark.parametrize("k", [8, 16])
def test_a_fat_tree_carries_a_permutation_at_the_hosts_rate(k):
    solution = solved(Fabric(k).problem(), max_iter=10)
    assert_allclose(solution.rates, HOST, rtol=1e-12)


@pytest.mark.filterwarnings("ignore:.*can get nothing")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("k", "stages"), [(4, 3), (8, 2)])
def test_damaged_fabrics_agree_with_repeated_lps(k, stages, weighted):
    problem = Fabric(k, stages, oversubscription=1.5, failed=0.1, weighted=weighted).problem()
    solution = solved(problem)
    assert_feasible(problem, solution)
    assert_allclose(solution.rates, highs_rates(problem), rtol=1e-6, atol=1e-9)


@settings(max_examples=25)
@given(SEEDS, st.sampled_from([0, 2, 6]), st.booleans())
def test_smoothing_at_every_level_changes_no_rate(seed, decades, fractional):
    problem = random_problem(
        seed, links=8, sessions=9, paths=4, alpha=inf, decades=decades, fractional=fractional
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(levels, "_HARD", -1)
        solution = solved(problem)
    assert_feasible(problem, solution)
    assert_allclose(solution.rates, exact_rates(problem), rtol=1e-6)


def jobs(rng, most, digits):
    """Job i runs at speed u[i]·v[j] on machine j, rounded. Gives the incidence, u and v."""
    u, v = (rng.uniform(1, 9, count) for count in rng.integers(3, most, 2))
    speed = np.array([float(f"{each:.{digits}g}") for each in np.outer(u, v).ravel()])
    return np.tile(np.eye(len(v)), len(u)) / speed, u, v


@settings(max_examples=25)
@given(SEEDS, st.integers(6, 17))
@example(7, 10)
def test_jobs_with_rounded_speeds_share_the_machines_equally(seed, digits):
    incidence, u, v = jobs(np.random.default_rng(seed), 15, digits)
    problem = Problem(incidence, 1.0, session=np.repeat(np.arange(len(u)), len(v)), alpha=inf)
    rtol = max(10.0 ** (1 - digits), 1e-7)
    assert_allclose(solved(problem).rates, v.sum() / (1 / u).sum(), rtol=rtol)


# With 36 and 138, HiGHS finds an LP infeasible but cannot give a ray.
@pytest.mark.parametrize("seed", [*range(6), 36, 138])
def test_near_ties_over_several_levels_keep_a_true_gap(seed):
    rng = np.random.default_rng(seed)
    count, machines = rng.integers(3, 8, 2)
    speed = np.outer(rng.uniform(1, 9, count), rng.uniform(1, 9, machines)).ravel()
    digits = rng.integers(7, 17)
    incidence = np.tile(np.eye(machines), count) / [float(f"{x:.{digits}g}") for x in speed]
    runs = rng.random((count, machines)) < 0.5
    runs[np.arange(count), rng.integers(0, machines, count)] = True
    problem = Problem(
        incidence[:, runs.ravel()],
        1.0,
        session=runs.nonzero()[0],
        weight=rng.uniform(1, 9, count),
        demand=np.where(rng.random(count) < 0.3, rng.uniform(1, 9, count), inf),
        alpha=inf,
    )
    solution, exact = solved(problem), exact_rates(problem)
    assert_allclose(solution.rates, exact, rtol=1e-6)
    assert (exact <= solution.rates.numpy() * (1 + solution.gap + 1e-12)).all()


def test_sessions_with_the_same_detours_are_routed_as_one():
    paths = [[0, 2], [0, 3], [3, 1], [2, 1], [1, 2], [0, 1], [0, 1, 2]]
    problem = Problem.from_paths(paths, [4, 9, 3, 5], session=[0, 0, 1, 1, 1, 2, 2], alpha=inf)
    merged = bundles.bundle(presolve(problem))
    first, second, third = merged.of_session
    assert first == second != third
    assert (merged.branch_of_path < 0).tolist() == [False] * 4 + [True, False, True]
    assert_allclose(solved(problem).rates, [2, 6, 2])


def test_small_blocks_and_few_candidates_give_the_same_rates(monkeypatch):
    for module, name in ((bundles, "_BLOCK"), (splits, "_FEW"), (splits, "_MANY")):
        monkeypatch.setattr(module, name, 3)
    problem = Workload("sndlib/polska", 4, inf).problem()
    assert_allclose(solved(problem).rates, highs_rates(problem), rtol=1e-5)


def test_a_run_stopped_early_is_nearly_fair():
    problem = Workload("sndlib/germany50", 4, inf).problem()
    exact = solved(problem)
    with pytest.warns(UserWarning, match="stopped at max_iter"):
        early = solve(problem, max_iter=exact.iterations // 4)
    assert benchmark.fairness(early.rates, exact.rates) > 0.9
    assert (exact.rates <= early.rates * (1 + early.gap)).all()


def test_a_warm_start_gives_the_same_rates_no_later():
    problem = Fabric(6, failed=0.05).problem()
    cold = solved(problem)
    warm = solved(problem, warm_start=cold)
    assert_allclose(warm.rates, cold.rates, rtol=1e-9)
    assert warm.iterations <= cold.iterations


def test_an_lp_solver_that_fails_gives_a_feasible_answer_and_a_true_gap(monkeypatch):
    problem = random_problem(1, paths=4, alpha=inf)
    monkeypatch.setattr(reroute, "run_highs", lambda solver: "kSolveError")
    with pytest.warns(UserWarning, match="Raise tol$"):
        solution = solve(problem)
    assert solution.status != "optimal"
    assert_feasible(problem, solution)
    assert (exact_rates(problem) <= solution.rates.numpy() * (1 + solution.gap)).all()


def test_the_benchmark_runs_and_agrees_with_its_peer(capsys):
    benchmark.main(["--quick"])
    assert float(capsys.readouterr().out.split("|")[-2]) < 1e-9
