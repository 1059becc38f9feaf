"""Strict tiers: closed forms, and the driver's promises across the tiers' solves."""

import signal
from math import inf

import pytest
import torch

import torchnum
from tests.policies.cases import assert_guaranteed, lexicographic, random_case
from tests.support import assert_feasible
from torchnum import InputError, NUMWarning, Problem, solve

pytestmark = pytest.mark.filterwarnings("ignore:.* can get nothing", "ignore:stopped")


def two_links(demand, **options):
    """Session 0 may take either link, and session 1, of the later tier, only the first."""
    return Problem.from_paths(
        [[0], [1], [0]], [10, 10], session=[0, 0, 1], demand=[demand, inf], tier=[0, 1], **options
    )


@pytest.mark.parametrize("alpha", [0, 1, inf])
@pytest.mark.parametrize(("demand", "left"), [(8, 10), (15, 5), (19.9, 0.1), (20, 0), (inf, 0)])
def test_a_lower_tier_moves_to_free_a_link_and_loses_nothing(alpha, demand, left):
    solution = solve(two_links(demand, alpha=alpha))
    assert solution.status == "optimal"
    assert solution.rates[0].item() == pytest.approx(min(demand, 20), 1e-4)
    assert solution.rates[1].item() == pytest.approx(left, rel=1e-2, abs=0)


def test_a_lower_tier_is_not_moved_to_a_dearer_path():
    solution = solve(two_links(8, cost=[0, 0.01, 0]))
    assert solution.path_rates.tolist() == pytest.approx([8, 0, 2], 1e-3, 1e-6)


def test_a_lower_tier_keeps_its_total_cost():
    """With link 0's price, session 0's paths cost the same. It must go on filling that link."""
    paths, session = [[0, 2], [1], [2]], [0, 0, 1]
    options = {"demand": [8, inf], "cost": [0, 0.01, 0], "tier": [0, 1]}
    solution = solve(Problem.from_paths(paths, [5, 10, 6], session=session, **options))
    assert solution.path_rates.tolist() == pytest.approx([5, 3, 1], 1e-3)


def test_traffic_that_merely_starts_on_a_link_does_not_close_it():
    solution = solve(two_links(20).replace(capacity=[10, 100]))
    assert solution.rates.tolist() == pytest.approx([20, 10], 1e-3)


def test_the_minimum_of_a_later_tier_comes_first():
    problem = Problem.from_paths([[0]] * 3, [10], tier=[0, 1, 1], minimum=[0, 3, 0])
    with pytest.warns(NUMWarning, match="1 session can get nothing .* lower tiers fill") as caught:
        assert solve(problem).rates.tolist() == pytest.approx([7, 3, 0], 1e-4)
    assert len(caught) == 1


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
@pytest.mark.parametrize("spare", [0, 1e-9, 1e-6, 1e-3])
def test_minimums_that_fill_their_links_take_nothing_from_a_lower_tier(spare, tol):
    """Session 1 needs both its paths, and session 2 can leave link 0 to session 0."""
    problem = Problem.from_paths(
        [[0], [1], [2, 3], [2], [0]],
        [1.33, 1.75, 1.7, 1.05],
        session=[0, 1, 1, 2, 2],
        tier=[0, 0, 1],
        minimum=[1.09, 2.8 * (1 - spare), 0.1],
        demand=[inf, inf, 0.1],
        weight=[80, 1, 1],
    )
    solution = solve(problem, tol=tol)
    assert solution.status == "optimal"
    assert solution.rates.tolist() == pytest.approx([1.33, 2.8, 0.1], rel=tol)
    assert_guaranteed(problem, solution)


@pytest.mark.parametrize(("seed", "spare"), [(26, 1e-9), (31, 1e-9), (76, 1e-9), (87, 1e-6)])
def test_every_tier_is_optimal_beside_minimums_that_barely_fit(seed, spare):
    case = random_case(seed, "log", paths=3, tiers=3, minimum=True, sessions=9, links=8)
    demands = case.problem.replace(demand=case.problem.minimum, minimum=0, tier=0)
    minimum = demands.demand * (1 - spare) / torchnum.balance(demands, tol=1e-12).utilisation
    problem = case.problem.replace(minimum=minimum, demand=case.problem.demand.maximum(minimum))
    solution = solve(problem)
    assert solution.status == "optimal"
    assert_guaranteed(problem, solution)
    served, _, rates, _ = next(lexicographic(case._replace(problem=problem), solution))
    assert solution.rates.numpy()[served] == pytest.approx(rates[served], rel=1e-3, abs=1e-8)


def test_a_link_has_the_price_of_the_tier_that_fills_it():
    solution = solve(Problem.from_paths([[0, 1], [1]], [2, 10], tier=[3, 7], weight=[1, 4]))
    assert solution.prices.tolist() == pytest.approx([1 / 2, 4 / 8], 1e-2)
    first, second = solution.tiers
    assert (first.tier, second.tier) == (3, 7)
    assert first.prices.tolist() == pytest.approx([0.5, 0], 1e-2)
    assert solution.utility == pytest.approx(first.utility + second.utility)


def test_the_first_tier_gets_what_it_would_alone_in_any_units():
    problem = random_case(3, "log", paths=3, tiers=3, sessions=15).problem
    first = problem.tier == 0
    alone = solve(problem.replace(weight=problem.weight * first, tier=0), tol=1e-8).rates
    scaled = problem.replace(capacity=1e9 * problem.capacity, demand=1e9 * problem.demand)
    rates, in_bits = solve(problem).rates, solve(scaled).rates
    torch.testing.assert_close(rates[first], alone[first], rtol=1e-4, atol=0)
    torch.testing.assert_close(in_bits / 1e9, rates, rtol=1e-2, atol=1e-6)


@pytest.fixture(scope="module")
def hard():
    problem = random_case(7, "log", paths=3, tiers=3, minimum=True, cost=True, sessions=12).problem
    return problem, solve(problem)


def test_any_stop_is_feasible_and_a_checkpoint_resumes_bit_for_bit(hard, tmp_path):
    problem, whole = hard
    for stop in range(0, whole.iterations, 50):
        solution = solve(problem, max_iter=stop, checkpoint=tmp_path / "run")
        assert_feasible(problem, solution)
        assert_guaranteed(problem, solution)
        assert solution.status == "max_iter"
        assert solution.gap == max(tier.gap for tier in solution.tiers)
    resumed = solve(problem, checkpoint=tmp_path / "run")
    assert resumed.iterations == whole.iterations
    assert torch.equal(resumed.path_rates, whole.path_rates)


def test_a_checkpoint_resumes_in_the_search_for_slack(tmp_path):
    problem = two_links(20).replace(capacity=[7, 13])
    whole = solve(problem)
    for stop in range(0, whole.iterations, 20):
        solve(problem, max_iter=stop, checkpoint=tmp_path / "run")
    assert torch.equal(solve(problem, checkpoint=tmp_path / "run").path_rates, whole.path_rates)


def test_a_limit_stops_between_tiers_that_need_no_iteration(tmp_path):
    problem = Problem.from_paths([[0]] * 20, [100], demand=1, tier=range(20))
    stopped = solve(problem, time_limit=0, checkpoint=tmp_path / "run")
    assert (stopped.status, stopped.tiers[1].gap) == ("time_limit", inf)
    assert solve(problem, checkpoint=tmp_path / "run").rates.tolist() == pytest.approx([1] * 20)


def test_ctrl_c_in_a_later_tier_keeps_the_earlier_ones(hard):
    problem, whole = hard
    last = whole.history[-2].iteration

    def press(check):
        if check.iteration == last:
            signal.raise_signal(signal.SIGINT)

    solution = solve(problem, callback=press)
    assert (solution.status, solution.iterations) == ("interrupted", last)
    assert_feasible(problem, solution)
    assert max(tier.gap for tier in solution.tiers[:2]) <= 1e-4


def test_a_warm_start_saves_iterations(hard):
    problem, whole = hard
    again = solve(problem, warm_start=whole)
    assert again.status == "optimal"
    assert again.iterations < whole.iterations


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"minimum": [0, 2]}, "minimums"),
        ({"minimum": 0}, "minimums"),
        ({"tier": [1, 0]}, "tiers"),
        ({"cost": 0.1}, "costs"),
        ({"utility": lambda y: (2 * y).log1p()}, "utilities"),
        ({"utility": torchnum.utilities.ShiftedLog(1)}, "utilities"),
    ],
)
def test_a_checkpoint_knows_its_policies(change, part, tmp_path):
    problem = two_links(8, minimum=[0, 1], utility=torch.log1p)
    solve(problem, max_iter=0, checkpoint=tmp_path / "run")
    with pytest.raises(InputError, match=f"with other {part}\\."):
        solve(problem.replace(**change), checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    "use",
    [
        lambda problem: solve(problem, method="exp-num"),
        lambda problem: solve(problem, method="admm"),
        lambda problem: torchnum.certify(problem, [1, 1, 1], [0, 0]),
        torchnum.NUMModel,
        torchnum.NUMObjective,
    ],
)
def test_what_cannot_serve_tiers_says_so(use):
    with pytest.raises(InputError, match="does not support strict tiers"):
        use(two_links(8))
