"""Max-min fairness over several paths, by progressive filling with column generation.

At level t, each session that is still rising gets the rate weight·t. The search picks a target
level, and tests whether its rates y(t) can be routed within the capacities c. If not, the LP gives
a Farkas certificate: link prices λ ≥ 0 at which the paths it was given cost more than λ·c. Either
a path that it lacked is cheaper, and becomes a new column, or the prices bound the level by

    Σₛ yₛ(t) · (the price of the cheapest path of s) ≤ λ·c,

and the target drops to that bound. Once such a bound is routed, it is tight. By complementary
slackness the sessions with a positive price are then frozen at their rates, the priced links stay
full, and paths that cost more than their session's cheapest stay empty.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch

from torchnum.solvers.methods.max_min.bundles import Array, Bundles, Index, Mask
from torchnum.solvers.methods.max_min.rates import Rates, Traffic
from torchnum.solvers.methods.max_min.reroute import TIE
from torchnum.solvers.methods.max_min.smoothing import Smoothing
from torchnum.solvers.methods.max_min.splits import Pricing, Splits
from torchnum.solvers.methods.max_min.stopping import Stopped, stop_if_late
from torchnum.solvers.state import Stateful

_EPSILON = float(np.finfo(float).eps)
_LEAST_GROWTH, _FIRST_GROWTH, _MOST_GROWTH = 0.02, 0.5, 3.0  # of the next target over the level
_GROWTH_FACTOR = 3
_TIED_GROWTH = 1e-6  # after two bottlenecks at one level: just enough to find all the others
_SHRINK_BELOW = 0.8  # the share of the active sessions that still rise
_ATTEMPTS = 8  # LPs in a row that leave an overload and give no certificate
_HARD = 300  # passes over the branches that recent LPs may cost before the split is smoothed
_WIDE = 0.1  # of the allowed branches: narrower LPs do not count, since smoothing would widen them
_SMOOTHING_ROUNDS = 5  # after each of which the target may drop. One more follows them
_ROUND_ITERATIONS = 10
_OVERSHOOT = 1e-4  # over an inexact bound, so that an LP finds the exact one
_LEAST_SMOOTHED = 1e-4  # of a link's capacity: a smaller overload is left to the LPs

# The attribute that each key of a checkpoint holds.
_NUMBERS = {"floor": "level", "aim": "target", "stride": "growth", "attempt": "attempt"}
_ARRAYS = {
    "most": "upper",
    "doubt": "rate_error",
    "rising": "rising",
    "changing": "active",
    "filled_at": "filled_at",
    "floor_loads": "feasible_loads",
    "leeway": "tolerance",
    "routed": "feasible_split",
}


class Bottleneck(NamedTuple):
    """Prices that prove that the rising sessions cannot all exceed the target level."""

    level_error: float  # how far rounding may have lowered that bound
    prices: Array
    sessions: Index  # the rising ones with a positive price, to freeze once the target is routed


class Levels(Stateful):
    """The search. The rates at `level`, routed by `feasible_split`, are its last feasible point."""

    def __init__(self, bundles: Bundles, rates: Rates, split: Array, target: float) -> None:
        """`split` and `target` are where the search starts. They need not be feasible."""
        self.bundles, self.weight, self.lower = bundles, rates.weight, rates.lower
        self.upper: Array = rates.upper.copy()  # a frozen session's is its rate
        self.rate_error = np.zeros_like(self.upper)  # how far the fair rate may lie above `upper`
        self.rising = self.active = self.upper > self.lower  # `active` follows `rising` lazily
        self.traffic = Traffic(bundles, self.active, self.rates)

        allowed = np.ones(len(split), bool)
        self.splits, self.feasible_split = Splits(bundles, split, allowed, ~allowed), split

        capacity = bundles.capacity
        self.filled_at: Array = np.full_like(capacity, inf)  # the level at which a link saturated
        self.feasible_loads = np.zeros_like(capacity)
        self.tolerance = np.zeros_like(capacity)  # overload that is accepted, as no LP cleared it
        terms = np.diff(bundles.by_link.indptr) + bundles.stems.sum(0)
        self.rounding = _EPSILON * (4 + np.sqrt(terms)) * capacity  # the error of a computed load

        self.level, self.target, self.growth, self.attempt = 0.0, target, _FIRST_GROWTH, 0
        self.bottleneck: Bottleneck | None = None
        self.lp_work = 0.0  # pivots times nonzeros since the last smoothing, halved at each level
        self.smoothed = False  # whether the split has been smoothed at this level

    @property
    def rates(self) -> Rates:
        return Rates(self.weight, self.lower, self.upper)

    @property
    def finished(self) -> bool:
        return self.level > 0 and not self.rising.any()

    def step(self) -> None:
        """At most one LP. After `Stopped`, the next step ends where this one would have."""
        while True:
            stem_loads, volumes = self.traffic.at(self.target)
            loads = stem_loads + self.splits.loads(volumes)
            if not self._overloaded(loads).any():
                self._accept_target(loads)
                return
            # Try a certificate that needs no LP. It cannot fail on links that the stems alone
            # overload, since no rerouting relieves those.
            forced = self._overloaded(stem_loads)
            prices = self._first_to_fill(loads, forced if forced.any() else self._overloaded(loads))
            if self._lower_target(self.splits.price(prices)):
                stop_if_late()
            elif self._should_smooth(loads):
                self._smooth()
            else:
                break
        if self._reroute(volumes, loads):
            loads = stem_loads + self.splits.loads(volumes)
            if not self._overloaded(loads).any():
                self._accept_target(loads)

    def state_dict(self) -> dict[str, Any]:
        splits, bottleneck = self.splits, self.bottleneck
        return {
            **{key: getattr(self, name) for key, name in _NUMBERS.items()},
            **{key: _tensor(getattr(self, name)) for key, name in _ARRAYS.items()},
            "routing": [*map(_tensor, (splits.split, splits.allowed, splits.columns))],
            "smoothing": [self.lp_work, self.smoothed],
            "limit": bottleneck and [bottleneck.level_error, *map(_tensor, bottleneck[1:])],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[key] for key, name in _NUMBERS.items()})
        vars(self).update({name: _array(state[key]) for key, name in _ARRAYS.items()})
        self.lp_work, self.smoothed = state.get("smoothing", (0.0, False))  # older files lack it
        saved = state["limit"]
        self.bottleneck = saved and Bottleneck(saved[0], *map(_array, saved[1:]))
        self.splits = Splits(self.bundles, *map(_array, state["routing"]))
        self.traffic = Traffic(self.bundles, self.active, self.rates)

    def _overloaded(self, loads: Array) -> Mask:
        return loads > self.bundles.capacity + self.tolerance + self.rounding

    def _first_to_fill(self, loads: Array, overloaded: Mask) -> Array:
        """A price of 1 on the links that saturate first on the way from the feasible loads."""
        over = np.flatnonzero(overloaded)
        before = np.minimum(self.feasible_loads[over], self.bundles.capacity[over])
        when = (self.bundles.capacity[over] - before) / (loads[over] - before)
        prices = np.zeros_like(loads)
        prices[over[when <= when.min() + TIE]] = 1
        return prices

    def _should_smooth(self, loads: Array) -> bool:
        """At most once a level, or it could undo the LPs' progress without end."""
        if self.smoothed or self.lp_work <= _HARD * self.bundles.branches.nnz:
            return False
        return bool((loads > (1 + _LEAST_SMOOTHED) * self.bundles.capacity).any())

    def _smooth(self) -> None:
        """Spread the traffic, and lower a target that the overloads show to be too high."""
        smoothing, target = Smoothing(self.splits, self.filled_at < inf), self.target
        for _ in range(_SMOOTHING_ROUNDS):
            loads = smoothing.advance(_ROUND_ITERATIONS, *self.traffic.at(target))
            for prices in self._overload_prices(loads):
                bound = self._bound(self.splits.price(prices), target)
                if bound is not None and bound[0] > 0:
                    target = min(target, bound[0] * (1 + _OVERSHOOT))
        smoothing.advance(_ROUND_ITERATIONS, *self.traffic.at(target))
        if target < self.target:
            self.target, self.bottleneck = target, None
        self.splits.set_split(smoothing.split())
        self.splits.columns[:] = False
        self.lp_work, self.smoothed = 0.0, True

    def _overload_prices(self, loads: Array) -> list[Array]:
        """Two guesses at a bottleneck's prices: by each link's overload, and on the worst alone."""
        overload = loads - self.bundles.capacity
        over = overload > self.rounding
        if not over.any():
            return []
        per_load = np.divide(1, loads, out=np.zeros_like(loads), where=over)
        relative = overload.clip(min=0) * per_load
        return [relative * per_load, (relative > relative.max() / 2) * per_load]

    def _reroute(self, volumes: Array, loads: Array) -> bool:
        """Try to clear the overloads by one LP. False if it proves that its columns cannot."""
        splits, over = self.splits, self._overloaded(loads)
        # The LP may use half of the rounding, or a cut that is exactly full could seem overloaded.
        slack = self.bundles.capacity + self.tolerance - loads + self.rounding / 2
        slack[~over] = slack[~over].clip(min=0)
        columns = splits.columns.copy()
        splits.add_columns(splits.price(over.astype(float)), volumes, slack)
        if splits.columns.any():
            every_cut = self.growth == _TIED_GROWTH and self.bottleneck is None
            try:
                split, prices, work = splits.solve_master(volumes, slack, self.attempt, every_cut)
            except Stopped:
                splits.columns = columns  # so that a resumed search solves the same LP
                raise
            if splits.columns.sum() >= _WIDE * splits.allowed.sum():
                self.lp_work += work
        else:
            split, prices = splits.split, self._first_to_fill(loads, over)

        if prices is None:
            splits.set_split(split)
            self.attempt += 1
            if self.attempt > _ATTEMPTS:  # the answer is scaled to fit, and its gap shows that
                self.tolerance[over] -= slack[over]
                self.rate_error[self.rising] = inf
            return True
        self.attempt, pricing = 0, splits.price(prices)
        if splits.add_columns(pricing, volumes, slack) | self._lower_target(pricing):
            splits.set_split(split)  # infeasible too, but a closer start for the next LP
        else:
            self._widen_tolerance(prices, -prices @ slack - splits.savings(pricing, volumes).sum())
        return False

    def _widen_tolerance(self, prices: Array, violation: float) -> None:
        """A certificate that gives no column and no bound is rounding: accept its overload."""
        capacity, priced = self.bundles.capacity, prices > 0
        needed = 2 * violation * capacity / (prices @ capacity)
        self.tolerance[priced] += np.maximum(needed, self.tolerance + self.rounding)[priced]

    def _lower_target(self, pricing: Pricing) -> bool:
        """Lower the target to the bound that these prices give. False if it is no lower."""
        bound = self._bound(pricing, self.target)
        if bound is not None:
            self.target, self.bottleneck = bound
        return bound is not None

    def _bound(self, pricing: Pricing, target: float) -> tuple[float, Bottleneck] | None:
        """The highest level that these prices allow, if it is below `target`."""
        prices, sessions = pricing.prices, self.traffic.sessions
        price, fixed_cost = self.traffic.session_prices(prices, pricing.cheapest)
        pays = np.flatnonzero(price > 0)
        rounding = prices @ (self.rounding + self.tolerance)
        budget = float(prices @ self.bundles.capacity - fixed_cost)
        found = self.rates.only(sessions[pays]).level_for(
            budget, price[pays], self.level, target, rounding
        )
        if found is None or found[0] >= target:
            return None
        (level, slope), priced = found, sessions[pays]
        # The tolerance of any link may have let a lower level take capacity from this one.
        error = float((rounding + self.tolerance.sum()) / slope)
        return level, Bottleneck(error, prices, priced[self.rising[priced]])

    def _accept_target(self, loads: Array) -> None:
        """The target is routed: freeze the sessions that it is the bound of, and raise it."""
        sessions, level = self.traffic.sessions, self.target
        if self.bottleneck:
            error, prices, frozen = self.bottleneck
            self.upper[frozen] = self.rates.only(frozen).at(level)
            self.rate_error[frozen] += self.weight[frozen] * error
            self.filled_at[(prices > 0) & (self.filled_at == inf)] = level
            self.splits.forbid_dearer(prices)
            self.growth = level / self.level - 1 if self.level else _FIRST_GROWTH
        tied, growth = self.growth < TIE, max(_GROWTH_FACTOR * self.growth, _LEAST_GROWTH)
        self.growth = _TIED_GROWTH if tied else min(growth, _MOST_GROWTH)
        self.splits.drop_idle_columns(self.feasible_split)
        self.level, self.feasible_split, self.feasible_loads = level, self.splits.split, loads
        self.target, self.bottleneck, self.attempt = level * (1 + self.growth), None, 0
        self.lp_work, self.smoothed = self.lp_work / 2, False

        rates = self.rates.only(sessions)
        self.rising = np.zeros_like(self.rising)
        self.rising[sessions] = rates.at(level) < rates.upper
        if self.rising.sum() < _SHRINK_BELOW * len(sessions):
            self.active = self.rising
            self.traffic = Traffic(self.bundles, self.active, self.rates)


def _array(saved: torch.Tensor) -> Any:
    return saved.cpu().numpy().copy()


def _tensor(array: Any) -> torch.Tensor:
    return torch.tensor(array, device="cpu")
