"""Plans in any amounts, against HiGHS on the whole LP."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchnum
from tests.planning.plans import (
    assert_optimal,
    assert_suffices,
    mesh,
    network_of,
    optimum,
    series_of,
)
from torchnum import InputError, NUMWarning, plan
from torchnum.limits import current_limit
from torchnum.planning import search
from torchnum.planning.stack import Stack

pytestmark = pytest.mark.filterwarnings("ignore:.*can get no path")

TRIANGLE = [("A", "B", 4, 1), ("B", "C", 4, 2), ("A", "C", 4, 5)]


@pytest.fixture
def few_at_once(monkeypatch):
    """A small network is then planned as a large one is."""
    monkeypatch.setattr(search, "WHOLE", 0)
    monkeypatch.setattr(search, "AT_ONCE", 600)


def by_edge(result):
    return {f"{each.source}{each.target}": each for each in result.purchases}


def test_a_triangle_buys_the_cheaper_way_and_then_both():
    network = network_of(TRIANGLE, {("A", "C"): 10, ("C", "A"): 7})
    intact = plan(network, paths=2, price="file", tol=1e-6)
    assert intact.cost == pytest.approx(2 * (1 + 2), rel=1e-6)
    assert {name: each.failure for name, each in by_edge(intact).items()} == {"AB": "", "BC": ""}

    result = plan(network, paths=2, price="file", fail="links", limit=0.5)
    assert result.added.tolist() == pytest.approx([16] * 6)
    assert result.network.links.capacity == pytest.approx(20)
    assert [each.cost for each in result.purchases] == pytest.approx([80, 32, 16])
    assert by_edge(result)["AB"].failure == by_edge(result)["BC"].failure == "A - C"
    assert by_edge(result)["AC"].failure in ("A - B", "B - C")
    assert network.links.capacity.tolist() == [4] * 6


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    paths=st.sampled_from([2, 3, "all"]),
    fail=st.sampled_from(["links", "nodes", None]),
    candidates=st.integers(0, 2),
)
def test_cost_and_bound_enclose_the_optimum(seed, paths, fail, candidates):
    network = mesh(seed, 6, candidates)
    result = plan(network, paths=paths, fail=fail, price="file", limit=0.8)
    assert_optimal(result, optimum(network, paths, fail, price=network.price, limit=0.8))
    assert_suffices(result, network, paths, fail, limit=0.8)
    assert result.cost == pytest.approx(network.price @ result.added.numpy() / 2)


@pytest.mark.parametrize("paths", [3, "all"])
def test_a_working_set_serves_every_failure_at_every_snapshot(paths, few_at_once, monkeypatch):
    series, sizes, build = series_of(mesh(1, 6), 6), [], Stack.__init__
    monkeypatch.setattr(Stack, "__init__", lambda *args: sizes.append(len(args[3])) or build(*args))
    result = plan(series, paths=paths, fail="links", price="file")
    assert_optimal(result, optimum(series, paths, price=series.network.price))
    assert_suffices(result, series, paths)
    assert max(sizes) < len(result.cases) / 2
    assert {each.time for each in result.purchases} <= set(series.times)


@pytest.mark.parametrize("paths", [3, "all", "ecmp"])
def test_a_sweep_finds_the_upgraded_network_just_within_the_limit(paths):
    result = plan(mesh(2, candidates=2), paths=paths, fail="links", limit=0.7, scale=1.5)
    listed = {} if result.network.paths is not None else {"paths": paths}
    report = torchnum.batch.failures(result.network, "links", balance=True, **listed)
    assert report.figures["utilisation"].max() == pytest.approx(0.7, rel=1e-3)


def test_the_named_failure_does_not_fit_without_its_purchase():
    network = mesh(3)
    result = plan(network, paths=3, fail="links", price="file")
    failures = {each.name: each for each in result.cases.states}
    for purchase in result.purchases:
        capacity = failures[purchase.failure].capacity(result.network)
        capacity[list(purchase.links)] -= purchase.added
        problem = torchnum.route(network, 3)
        alive = problem.spread(torch.ones(problem.num_paths), capacity=capacity)
        carried = torch.bincount(problem.session, alive)
        assert torchnum.balance(problem.replace(capacity=capacity, demand=carried)).lower_bound > 1


@pytest.mark.parametrize(("rate", "money"), [(1e9, 1e-9), (1e-6, 1e7)])
def test_units_do_not_matter(rate, money):
    network = mesh(4)
    links = replace(network.links, capacity=rate * network.links.capacity)
    other = replace(network, links=links).changed(scale=rate)
    result = plan(other, paths=3, fail="links", price=money * network.price)
    assert_optimal(result, rate * money * optimum(network, 3, price=network.price))


@pytest.mark.parametrize("paths", [2, "all"])
@pytest.mark.parametrize("demand", [0, 3, 11])
def test_what_fits_even_exactly_costs_nothing(paths, demand):
    network = network_of([("A", "B", 4), ("B", "C", np.inf), ("A", "C", 7)], {("A", "C"): demand})
    result = plan(network, paths=paths)
    assert (result.status, result.cost, result.gap, result.purchases) == ("optimal", 0, 0, ())


def test_a_candidate_is_built_only_if_it_pays():
    demands = {("A", "C"): 6}
    for price, built in ((2.5, 2), (3.5, 0)):
        network = network_of([*TRIANGLE[:2], ("A", "C", 0, price)], demands)
        result = plan(network, paths="all", price="file", tol=1e-6)
        assert result.cost == pytest.approx(2 * min(price, 3), rel=1e-6)
        assert result.network.links.capacity.min() == pytest.approx(built, rel=1e-5)


@pytest.mark.parametrize("paths", [3, "all"])
def test_a_barred_edge_gets_nothing(paths, few_at_once):
    network = mesh(3)
    free = plan(network, paths=paths, price="file")
    first = free.purchases[0]
    price = network.price
    price[list(first.links)] = np.inf
    result = plan(network, paths=paths, price="file", barred=[(first.source, first.target)])
    assert not result.added[list(first.links)].any()
    assert_optimal(result, optimum(network, paths, None, price=price))
    assert_suffices(result, network, paths, None, price=price)
    assert result.cost > free.cost


@pytest.mark.parametrize("paths", [2, "all", "ecmp"])
def test_barred_edges_that_cannot_be_enough_are_named(paths):
    network = network_of(TRIANGLE, {("A", "B"): 5})
    with pytest.raises(InputError, match=r"no purchase is enough: when A - B fails.* on A - C,"):
        plan(network, paths=paths, fail="links", barred=[("A", "C")])


@pytest.mark.parametrize("paths", [2, "all", "ecmp"])
def test_a_session_that_is_cut_off_is_reported_and_the_rest_planned(paths):
    network = network_of([*TRIANGLE, ("C", "D", 4, 1)], {("A", "D"): 5, ("A", "B"): 1})
    with pytest.warns(NUMWarning, match="1 session can get no path .* C - D"):
        result = plan(network, paths=paths, fail="links")
    assert {name: each.tolist() for name, each in result.cut_off.items()} == {"C - D": [0]}
    assert result.cost == pytest.approx(2 + 1 + 2 + 1, rel=1e-3)


@pytest.mark.parametrize("paths", [3, "all"])
@pytest.mark.parametrize("unit", [None, 5])
@pytest.mark.parametrize("stop", [{"time_limit": 0}, {"max_iter": 0}, {"max_iter": 10}])
def test_a_plan_suffices_however_it_is_stopped(paths, unit, stop):
    network = mesh(6, 6)
    with pytest.warns(NUMWarning, match="What is bought suffices"):
        result = plan(network, paths=paths, fail="links", unit=unit, tol=1e-9, **stop)
    assert result.status in stop
    assert_suffices(result, network, paths)
    assert unit or result.lower_bound <= optimum(network, paths) * (1 + 1e-9)


def test_ctrl_c_keeps_a_plan_that_suffices(few_at_once, monkeypatch):
    survey = search.Search.survey
    monkeypatch.setattr(
        search.Search, "survey", lambda *args: current_limit().interrupt.set() or survey(*args)
    )
    with pytest.warns(NUMWarning, match="on an interrupt"):
        result = plan(mesh(6), paths=3, fail="links")
    assert result.status == "interrupted"
    assert 0 < result.lower_bound <= optimum(mesh(6), 3) * (1 + 1e-9)
    assert_suffices(result, mesh(6), 3)


def test_kept_splits_and_ecmp_need_what_they_load():
    square = [("A", "B", 1), ("B", "C", 1), ("A", "D", 1), ("D", "C", 1)]
    network = network_of(square, {("A", "C"): 8})
    assert plan(network, paths="ecmp").added.tolist() == [3] * 8
    problem = torchnum.route(network, 2)
    kept = plan(network, routing=(problem, [0.75, 0.25]))
    assert sorted(kept.added.tolist()) == [1] * 4 + [5] * 4
    assert (kept.cost, kept.lower_bound, kept.iterations) == (12, 12, 0)
    assert plan(network, routing=(problem, [0.75, 0.25]), fail="links").cost == 4 * 7


def test_a_circuit_that_a_change_adds_is_upgraded_too():
    network = network_of([("A", "B", 10)], {("A", "B"): 12})
    result = plan(network, paths="all", fail="links", change={"add": [("A", "B", 10)]})
    assert result.network.circuits.capacity == pytest.approx(12, rel=1e-3)
    assert result.cost == pytest.approx(4, rel=1e-3)


def test_length_is_a_price():
    network = network_of(TRIANGLE, {("A", "C"): 10}).changed(length={("A", "C"): 7})
    assert plan(network, paths=2, price="length").cost == pytest.approx(2 * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limit": 0}, "limit is 0"),
        ({"limit": float("nan")}, "limit is nan"),
        ({"price": -1}, "price is -1"),
        ({"price": [1, 1, -2, -2, 1, 1]}, "link A - C has the negative price -2"),
        ({"price": [1, 1, 1, 1, np.nan, 1]}, "link B - C has no price"),
        ({"price": [1, 2, 3]}, "one for each of the 6 links"),
        ({"price": "cheap"}, "price is 'cheap'"),
        ({"price": "file"}, "the network has no prices"),
        ({"price": "modules"}, "the network has no modules"),
        ({"unit": 0}, "unit is 0"),
        ({"unit": "100G"}, "capacities have no unit"),
        ({"unit": "modules", "price": 3}, "each module's own cost"),
        ({"barred": [("A", "Z")]}, r"barred has \('A', 'Z'\)"),
        ({"tol": 0}, "tol is 0"),
        ({"alpha": 1}, "no keyword 'alpha'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        plan(network_of([edge[:3] for edge in TRIANGLE], {("A", "C"): 10}), **options)


def test_demands_must_be_finite():
    with pytest.raises(InputError, match="some are unbounded"):
        plan(network_of(TRIANGLE, None))


def test_a_link_with_only_a_fixed_load_gets_its_price():
    network = mesh(23, 6, 2, load=1)
    result = plan(network, paths=2, fail="links", price="file", limit=0.8, max_iter=1000)
    assert_optimal(result, optimum(network, 2, price=network.price, limit=0.8))
