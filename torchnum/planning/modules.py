"""The cheapest whole modules that add up to a capacity: a covering knapsack on one edge."""

import heapq
import math
from bisect import bisect_left
from typing import NamedTuple

Module = tuple[float, float]  # its capacity and its cost

_LISTED = 100  # of the largest module: all capacity beyond comes from the one of best value


class Order(NamedTuple):
    capacity: float
    cost: float
    counts: tuple[int, ...]  # of each module of the catalogue


class Catalogue:
    """Lists, as far as they are asked for, the orders that no other beats in capacity and cost."""

    def __init__(self, modules: tuple[Module, ...]) -> None:
        self.modules = modules
        nothing = self.order((0,) * len(modules))
        self._frontier: list[Order] = []
        self._waiting = [(0.0, 0.0, nothing)]
        self._extend(0.0)

    def order(self, counts: tuple[int, ...]) -> Order:
        bought = [(count, each) for count, each in zip(counts, self.modules, strict=True) if count]
        capacity, cost = (math.fsum(n * each[at] for n, each in bought) for at in (0, 1))
        return Order(capacity, cost, counts)

    def listed(self, order: Order) -> tuple[tuple[int, float], ...]:
        """How many of which capacity."""
        return tuple(
            (n, size) for n, (size, _) in zip(order.counts, self.modules, strict=True) if n
        )

    def cover(self, amount: float) -> Order:
        """The cheapest order of at least this capacity."""
        return self._near(amount, 0) if amount > 0 else self._frontier[0]

    def below(self, order: Order) -> Order:
        """The largest order that is cheaper than this one, which must not be empty."""
        return self._near(order.capacity * (1 - 1e-12), -1)

    def _near(self, amount: float, shift: int) -> Order:
        sizes = [size for size, _ in self.modules]
        if len(sizes) == 1:
            return self.order((math.ceil(amount / sizes[0]) + shift,))
        best = min(range(len(sizes)), key=lambda at: (self.modules[at][1] / sizes[at], -sizes[at]))
        bulk = max(math.floor((amount - _LISTED * max(sizes)) / sizes[best]), 0)
        rest = amount - bulk * sizes[best]
        self._extend(rest)
        found = self._frontier[bisect_left(self._frontier, rest, key=_capacity) + shift]
        return self.order(_with_more(found.counts, best, bulk)) if bulk else found

    def _extend(self, amount: float) -> None:
        """An order on the frontier is another one and one more module."""
        frontier = self._frontier
        while not frontier or frontier[-1].capacity < amount:
            order = heapq.heappop(self._waiting)[2]
            if not frontier or order.capacity > frontier[-1].capacity:
                frontier.append(order)
                for at, (size, cost) in enumerate(self.modules):
                    counts = _with_more(order.counts, at, 1)
                    more = Order(order.capacity + size, order.cost + cost, counts)
                    heapq.heappush(self._waiting, (more.cost, -more.capacity, more))


def _capacity(order: Order) -> float:
    return order.capacity


def _with_more(counts: tuple[int, ...], at: int, more: int) -> tuple[int, ...]:
    return (*counts[:at], counts[at] + more, *counts[at + 1 :])
