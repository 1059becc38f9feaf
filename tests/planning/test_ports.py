"""Plans in whole ports and modules, against HiGHS on the whole integer program."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchnum
from tests.planning.plans import assert_suffices, mesh, network_of, optimum, series_of
from torchnum import plan
from torchnum.planning import ports, search
from torchnum.planning.choice import Choice
from torchnum.planning.modules import Catalogue

pytestmark = pytest.mark.filterwarnings("ignore:.*can get no path")


def in_ports(network, unit):
    return lambda link: [(unit, unit * network.price[link])]


@pytest.mark.parametrize(("seed", "paths"), [(3, 3), (7, "all")])
def test_whole_ports_reach_the_optimum_and_beat_rounding_up(seed, paths):
    network, options = mesh(seed, 6), {"paths": paths, "fail": "links", "price": "file"}
    result = plan(network, unit=10, **options)
    best = optimum(network, paths, modules=in_ports(network, 10))
    assert not (result.added % 10).any()
    assert_suffices(result, network, paths)
    assert result.lower_bound <= best * (1 + 1e-9)
    assert (result.status, result.cost) == ("optimal", pytest.approx(best, rel=1e-3))
    rounded_up = 10 * np.ceil(plan(network, **options).added.numpy() / 10)
    assert result.cost < 0.99 * network.price @ rounded_up / 2


def test_ports_serve_the_scenarios_outside_the_working_set(monkeypatch):
    monkeypatch.setattr(search, "WHOLE", 0)
    series = series_of(mesh(2, 5), 4)
    result = plan(series, paths=3, fail="links", price="file", unit=10)
    assert_suffices(result, series, 3)
    assert result.cost == pytest.approx(optimum(series, 3, modules=in_ports(series.network, 10)))


def test_a_gap_that_is_not_closed_is_not_called_optimal(monkeypatch):
    monkeypatch.setattr(ports, "choose", lambda *_: Choice(None, 0.0))
    result = plan(mesh(0, 6), paths=3, fail="links", unit=10)
    assert result.status == "feasible"
    assert result.lower_bound == pytest.approx(optimum(mesh(0, 6), 3), rel=1e-3)
    assert result.gap == pytest.approx(result.cost / result.lower_bound - 1)


@pytest.mark.parametrize("paths", [2, "all"])
def test_ports_that_are_exactly_full_are_enough(paths):
    network = network_of([("A", "B", 10, 1), ("B", "C", 10, 1), ("A", "C", 3, 9)], {("A", "C"): 33})
    result = plan(network, paths=paths, price="file", unit=10)
    assert (result.status, result.cost) == ("optimal", 40)
    assert [each.modules for each in result.purchases] == [((2, 10.0),)] * 2


def test_a_port_is_taken_in_the_unit_of_the_network(tmp_path):
    (tmp_path / "links.csv").write_text("source,target,capacity (Mbit/s)\nA,B,100000\n")
    (tmp_path / "demands.csv").write_text("source,target,demand (Mbit/s)\nA,B,250000\n")
    network = torchnum.read_network(tmp_path / "links.csv", tmp_path / "demands.csv")
    assert plan(network, unit="100G").added.tolist() == [200_000] * 2


def test_the_modules_of_a_file_are_bought_at_their_costs():
    network = torchnum.read_network(Path(__file__).with_name("modules.txt"), default_capacity=0)
    result = plan(network, paths=3, fail="links", unit="modules")
    best = optimum(network, 3, modules=lambda link: network.modules[link])
    assert (result.status, result.cost) == ("optimal", pytest.approx(best))
    assert_suffices(result, network, 3)
    for each in result.purchases:
        costs = dict(network.modules[each.links[0]])
        assert each.cost == sum(count * costs[size] for count, size in each.modules)
    rate = [min((cost / size for size, cost in each), default=np.inf) for each in network.modules]
    linear = plan(network, paths=3, fail="links", price="modules")
    assert linear.cost == pytest.approx(optimum(network, 3, price=np.array(rate)), rel=1e-3)


@given(
    st.lists(st.tuples(st.integers(3, 20), st.integers(1, 30)), min_size=1, max_size=3),
    st.floats(0.1, 30),
)
def test_a_catalogue_covers_an_amount_at_the_least_cost(modules, amount):
    catalogue = Catalogue(tuple(modules))
    orders = np.array(list(product(range(11), repeat=len(modules)))) @ np.array(modules)
    order = catalogue.cover(amount)
    assert order.capacity >= amount
    assert order.cost == orders[orders[:, 0] >= amount, 1].min()
    assert catalogue.below(order).cost < order.cost


def test_a_catalogue_covers_a_huge_amount_at_once():
    assert Catalogue(((1, 2), (10, 9))).cover(1e12 + 3).counts == (3, 10**11)
