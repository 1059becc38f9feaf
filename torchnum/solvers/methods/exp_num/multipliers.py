"""How `solve` runs the torch optimizers: what "exp-num", "pga" and their kin share."""

from collections.abc import Iterable
from typing import ClassVar

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.capabilities import UNTIERED, Capability
from torchnum.model.utilities.piecewise import PiecewiseLinear
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import typical
from torchnum.solvers.methods.exp_num.drift import skip_drift
from torchnum.solvers.methods.exp_num.lagrangian import AugmentedLagrangian, LagrangianPoint
from torchnum.solvers.methods.exp_num.term import AddedTerm
from torchnum.solvers.methods.restarts import RestartedMethod
from torchnum.solvers.methods.start import cold_start, sizes_at

_FLAT = 0.9  # of the last round's residual: above this, the point may be drifting
_SETTLING = 5  # rounds between looks for a drift, in which the oscillations die down
_LEAST = 1e-10  # of a path's size; a rate in the entropic geometry cannot return from zero
_BOLDEST = 10  # a path's size over its rate, in the entropic geometry
_MEMORY = 0.7  # the least share of itself that a price's size keeps from round to round
_IMBALANCE = 3  # the furthest that `balance` goes from 1
_RATE_BOOST, _PRICE_BOOST = (0.1, 10), (0.3, 30)  # the least and most that a size is scaled by


class MultiplierMethod(RestartedMethod):
    """Rounds of an optimizer on `AugmentedLagrangian`, one round from each check to the next.

    The optimizers have one step size, while paths differ by decades. So each round gives every
    path a scale of its own, at which one step size suits them all. Since rates and prices circle
    the optimum where utilities are linear, their mean is kept too, and restarted from.
    """

    supports = UNTIERED | {Capability.PENALTY}
    entropic: ClassVar[bool]
    rigidity: ClassVar[float] = 1.0  # scales every μ
    caution = 4  # they move slowly along near ties between paths, where the estimates see least
    enough = 0.2
    state = (
        *RestartedMethod.state,
        *("at", "mean", "anchor", "price_size", "rate_boost", "price_boost", "balance", "step"),
    )

    lagrangian: AugmentedLagrangian  # of the current round
    term: AddedTerm | None = None  # only in a user's own loop

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        if isinstance(instance.utility, PiecewiseLinear):
            raise InputError(
                "the exp-NUM methods follow gradients, and do not support a PiecewiseLinear "
                'utility, which has kinks: use a smooth one, or solve with method "auto"'
            )
        path_rates, prices, *_ = cold_start(instance) if start is None else start
        if start is not None:  # a session that had nothing would have no scale
            rates = instance.sessions.sum(path_rates)
            starved = instance.sessions.spread((rates == 0) & (instance.aversion > 0))
            path_rates = torch.where(starved, instance.share, path_rates)
        bids = instance.sessions.min(instance.charges(prices))
        self.at = self.mean = self.anchor = LagrangianPoint(path_rates, prices, bids)
        self.price_size = torch.zeros_like(prices)
        self.rate_boost, self.price_boost = torch.ones_like(path_rates), torch.ones_like(prices)
        self.balance = 1.0  # of the prices' steps against the rates'
        self.step = 0.0

    def candidates(self) -> Iterable[Point]:
        iterates = [self.mean, self.at] if self.age else [self.at]
        return [Point(iterate.path_rates, iterate.prices) for iterate in iterates]

    @property
    def step_size(self) -> float:
        return self.step

    def begin_round(self) -> None:
        """Fit the Lagrangian and the steps to the current point."""
        instance, term, (path_rates, prices, bids) = self.instance, self.term, self.at
        rate_size, price_size = sizes_at(instance, Point(path_rates, prices))
        if self.entropic:
            path_rates = path_rates.maximum(_LEAST * rate_size)
            rate_size = rate_size.minimum(_BOLDEST * path_rates)
        boost = self.price_boost * (self.balance * self.rigidity)
        self.price_size = price_size = (price_size * boost).maximum(_MEMORY * self.price_size)
        if term is not None:  # a harmonic mean, as in `price_sizes`; the term has its own memory
            inverse = instance.loads(rate_size * instance.hops / term.size(rate_size))
            mean = torch.where(inverse > 0, instance.loads(rate_size) / inverse, 0)
            price_size = price_size.addcmul(mean, boost)
        at = LagrangianPoint(path_rates, prices, bids)
        self.lagrangian = AugmentedLagrangian(
            instance, at, rate_size * self.rate_boost, price_size, term
        )
        self.at = self.lagrangian.start

    def residuals(self) -> list[float]:
        """How far the last point and the mean are from being fixed points."""
        added = (None, None) if self.term is None else (self.term.gradient, self.term.mean)
        both = torch.stack(list(map(self.lagrangian.residual, (self.at, self.mean), added)))
        return self.instance.ranks.max(both).tolist()  # alike to the last bit

    def _close_round(self, mean: LagrangianPoint, iterations: int) -> None:
        """Take in the round's mean. Restart from a better point, when that is due."""
        self.age += iterations
        self.iterations += iterations
        share = iterations / self.age
        self.mean = LagrangianPoint(
            *(a.lerp(b, share) for a, b in zip(self.mean, mean, strict=True))
        )
        self.step = typical(self.lagrangian.steps / self.lagrangian.rate_size)
        of_last, of_mean = self.residuals()
        residual = min(of_last, of_mean)
        flat = residual > _FLAT * self.last_residual
        due, ahead = self._is_restart_due(residual), None
        if self.term is not None:  # its gradient is not known ahead
            self.term.end_round(self.lagrangian.rate_size)
        elif flat and (due or self.age % (_SETTLING * iterations) == 0):
            ahead = skip_drift(self.lagrangian, self.at, least=self.iterations / iterations)
        if not due and ahead is None:
            return
        if ahead is None and of_mean < of_last:
            self.at = self.mean
            if self.term is not None:
                self.term.restart_at(self.mean.path_rates)
        self._learn_sizes(self.lagrangian)
        self.at = self.anchor = ahead or self.at
        self._mark_restart(residual)

    def _learn_sizes(self, lagrangian: AugmentedLagrangian) -> None:
        """Give longer steps to the rates and prices that moved most since the last restart."""
        total, capacity = self.instance.total, self.instance.capacity
        moved = (self.at.path_rates - self.anchor.path_rates).abs()
        repriced = (self.at.prices - self.anchor.prices).abs()
        rate_size, price_size = lagrangian.rate_size, lagrangian.price_size

        dual = float((repriced.square() * lagrangian.load_size / price_size).sum())
        primal = float(total(moved.square() * lagrangian.path_price_size / rate_size))
        if not (dual > 0 and primal > 0):
            return
        balance = self.balance * (dual / primal) ** 0.25
        self.balance = min(max(balance, 1 / _IMBALANCE), _IMBALANCE)
        rate_size, price_size = rate_size / self.rate_boost, price_size / self.price_boost
        rate_share = (moved / total(moved)) / (rate_size / total(rate_size))
        price_share = (repriced / (capacity @ repriced)) / (price_size / (capacity @ price_size))
        self.rate_boost = _boosted(self.rate_boost, rate_share, *_RATE_BOOST)
        self.price_boost = _boosted(self.price_boost, price_share, *_PRICE_BOOST)


def _boosted(boost: Tensor, share: Tensor, least: float, most: float) -> Tensor:
    return (boost * (least + share).clamp_max(most)).sqrt()
