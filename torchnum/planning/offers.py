"""What can be bought on each edge, and what it costs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import torch

from torchnum.errors import InputError, option, phrase
from torchnum.io.tables.units import parse_lone_quantity, parse_unit
from torchnum.networks.circuits import circuits_of
from torchnum.networks.failures import Inventory
from torchnum.networks.network import Network
from torchnum.planning.modules import Catalogue, Order

ROUNDING = 1e-9  # of a capacity: a load that is no further above it fits
_BARRED = ((1.0, inf),)  # as modules


@dataclass(frozen=True, eq=False)
class Offers:
    """An amount that is `added` has an entry for each edge, and a capacity one for each link."""

    installed: np.ndarray
    edge: np.ndarray  # of each link
    price: np.ndarray  # of a unit on each edge: inf if barred, and with modules the least
    catalogues: list[Catalogue] | None = None  # of each edge, if it is sold in whole modules

    @classmethod
    def of(
        cls, network: Network, given: Network, price: Any, unit: Any, barred: Iterable[Any]
    ) -> "Offers":
        """From the keywords of `plan`. They speak of `given`, which has the same circuits."""
        edge, by_module = _edges(network), _is(unit, "modules")
        if by_module and not (_is(price, "modules") or (isinstance(price, Real) and price == 1)):
            raise InputError(
                f"{option('unit', 'modules')} pays each module's own cost: drop {option('price')}"
            )
        per_circuit = _prices(network, given, "modules" if by_module else price)
        per_circuit[_barred_circuits(given, barred)] = inf
        _check_prices(network, per_circuit)
        per_link = _mean_prices(network, per_circuit)
        # An edge is bought for both directions, so the dearer one sets its price.
        dearest = np.argsort(per_link, kind="stable")
        link = np.empty(edge.max(initial=-1) + 1, np.int64)
        link[edge[dearest]] = dearest
        prices, catalogues = per_link[link], None
        if unit is not None:
            size = None if by_module else _size(unit, network)
            offered = (
                _modules(network)[link]
                if size is None
                else [((size, size * p),) for p in prices.tolist()]
            )
            catalogue = cache(Catalogue)
            catalogues = [
                catalogue(each if p < inf else _BARRED)
                for each, p in zip(offered, prices, strict=True)
            ]
        return cls(network.links.capacity.astype(float), edge, prices, catalogues)

    @property
    def barred(self) -> np.ndarray:
        return self.price == inf

    def capacity(self, added: np.ndarray) -> np.ndarray:
        """What a routing may use once this is bought. Where more is free, there is no limit."""
        return self.installed + np.where(self.price == 0, inf, added)[self.edge]

    def lack(self, need: np.ndarray) -> np.ndarray:
        """The least to add for these capacities."""
        added, short = np.zeros(len(self.price)), ~fits(need, self.installed)
        np.maximum.at(added, self.edge[short], need[short] - self.installed[short])
        return added

    def cost(self, added: np.ndarray) -> float:
        """At the price of a unit. It is inf if a barred edge gets anything."""
        return float(self.price[added > 0] @ added[added > 0])

    def orders(self, need: np.ndarray) -> list[Order]:
        """For each edge, the cheapest whole modules that give these capacities."""
        assert self.catalogues is not None
        least = np.zeros(len(self.price))
        np.maximum.at(least, self.edge, need / (1 + ROUNDING) - self.installed)
        least[self.lack(need) == 0] = 0
        return list(map(Catalogue.cover, self.catalogues, least.tolist()))


def fits(need: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    return need <= capacity * (1 + ROUNDING)


def link_names(network: Network) -> list[str]:
    """A link that is one circuit has the name of its failure, which tells parallel ones apart."""
    nodes, links, circuits = network.nodes.names(), network.links, network.circuits
    names = [f"{nodes[a]} - {nodes[b]}" for a, b in zip(links.source, links.target, strict=True)]
    of_edges = network.edge_names()
    for at in np.flatnonzero(np.bincount(circuits.link)[circuits.link] == 1).tolist():
        names[circuits.link[at]] = of_edges[circuits.edge[at]]
    return names


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _edges(network: Network) -> np.ndarray:
    """The edge of each link, which it shares with at most one link the other way."""
    circuits = network.circuits
    if len(circuits.link) > network.num_links or np.bincount(circuits.edge).max(initial=0) > 2:
        return circuits_of(network.links, None).edge
    return circuits.edge[np.argsort(circuits.link)]


def _prices(network: Network, given: Network, price: Any) -> np.ndarray:
    """A new array with the price of each circuit."""
    circuits = given.circuits
    if _is(price, "length"):
        return circuits.length.astype(float)
    if _is(price, "modules"):
        offered = _modules(network)[network.circuits.link]
        return np.array(
            [min((cost / size for size, cost in each), default=inf) for each in offered]
        )
    if _is(price, "file"):
        if circuits.price is None or (of_links := given.price) is None:
            raise InputError(_no_prices(given))
        return np.where(np.isnan(circuits.price), of_links[circuits.link], circuits.price)
    return _given_prices(price, given.num_links)[circuits.link]


def _mean_prices(network: Network, price: np.ndarray) -> np.ndarray:
    """Of each link, whose circuits share an upgrade as they share its capacity."""
    units = replace(network.links, capacity=np.ones(network.num_links))
    shares = circuits_of(units, network.circuits)
    return np.bincount(shares.link, np.where(shares.capacity > 0, price, 0) * shares.capacity)


def _given_prices(price: Any, num_links: int) -> np.ndarray:
    try:
        if isinstance(price, str | bool) or price is None:
            raise TypeError
        values = np.array(price.detach().cpu().numpy() if torch.is_tensor(price) else price, float)
    except (TypeError, ValueError):
        raise InputError(
            f'price is {price!r:.60}: give a number, one for each link, "length", "modules", or '
            '"file" for the column that read_network(..., price_attribute=NAME) reads'
        ) from None
    if values.shape == () and not 0 <= values < inf:
        raise InputError(f"{option('price')} is {values:g}: it must be a finite number, 0 or more")
    if values.shape not in ((), (num_links,)):
        raise InputError(
            f"price has shape {values.shape}: give one number, or one for each of the "
            f"{num_links:,} links, in which each direction of an edge counts"
        )
    return np.broadcast_to(values, num_links)


def _no_prices(network: Network) -> str:
    """The reader passes over a column that it cannot read, unless it is asked for by name."""
    named = phrase(python="read_network(..., price_attribute=NAME)", command="--price NAME")
    if unread := [each for each in network.notices if "took no prices" in each]:
        return f"{unread[0]} Name that column with {named} to see the line"
    return (
        f"the network has no prices: give its file a column named price, or choose one with {named}"
    )


def _check_prices(network: Network, price: np.ndarray) -> None:
    if len(bad := np.flatnonzero(~(price >= 0))):
        value, name = price[bad[0]], network.edge_names()[network.circuits.edge[bad[0]]]
        fault = "has no price" if np.isnan(value) else f"has the negative price {value:g}"
        others = f" ({len(bad):,} of the {len(price):,} links need one)" * (len(bad) > 2)
        raise InputError(
            f"link {name} {fault}{others}. Give it a price of 0 or more, "
            "or inf if it cannot be upgraded"
        )


def _barred_circuits(network: Network, barred: Iterable[Any]) -> np.ndarray:
    if isinstance(barred, str) or not isinstance(barred, Iterable):
        raise InputError(f"barred is {barred!r:.60}: give a list of pairs of nodes")
    try:
        return Inventory(network).groups({"": barred})[0].down(network.circuits.link)
    except InputError as error:
        raise InputError(str(error).replace("fail['']", option("barred"))) from None


def _modules(network: Network) -> np.ndarray:
    if (modules := network.modules) is None or not any(modules):
        raise InputError(
            "the network has no modules, which only SNDlib's files list: give a price, and the "
            f"size of a port as in {option('unit', '100G')}"
        )
    return modules


def _size(unit: Any, network: Network) -> float:
    """The capacity of a port, in the network's unit."""
    size = unit
    if isinstance(unit, str):
        size, factor = parse_lone_quantity(unit, option("unit"))
        if factor is not None and not network.unit:
            raise InputError(
                f"{option('unit')} is {unit}, but the network's capacities have no unit: give a "
                "plain number on the same scale as they are"
            )
        size = size if factor is None else size * factor / (parse_unit(network.unit) or 1)
    if isinstance(size, bool) or not (isinstance(size, Real) and 0 < float(size) < inf):
        raise InputError(
            f"{option('unit')} is {unit!r:.60}: give the capacity of a port, such as 100G, or "
            '"modules"'
        )
    return float(size)
