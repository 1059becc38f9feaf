"""Whether an error that is small on its own scale could be large for a session on a lower one.

Each violation of complementary slackness is a pair: an amount of traffic, and a difference of
prices that speaks against it. The point would be optimal if the problem's data changed by either.
So a session is safe from it if the amount is small beside its rate, or the difference beside its
price, wherever in the network it is. A test gives one flag for each sample.
"""

from functools import cached_property
from math import inf

import torch
from torch import Tensor

from torchnum.solvers.certificate.residuals import CROWD, TIE, UNDERFLOW, Residuals

ONE_SCALE = 30  # sessions whose payments are within this factor need only the `Residuals`
LINEAR_RATE, LINEAR_PRICE = 10, 50  # allowances for a linear session, whose rate is not promised
FEW_PATHS = 1000  # see `_link_errors`
_OF_MARGIN = 0.05  # violations add up, and a session may weigh a link more than they do
OCTAVES = 256  # of rates, on either side of 1

Violation = tuple[Tensor, Tensor]


class Sensitivity:
    """`error` is the part of a session's rate by which one violation may move it."""

    def __init__(
        self, residuals: Residuals, error: float, linear_rate: float = LINEAR_RATE
    ) -> None:
        self.linear_rate = linear_rate
        self.residuals, self.instance, self.error = residuals, residuals.instance, error
        self.curved, self.marginal = residuals.aversion > 0, self.instance.marginal(residuals.rates)

    @cached_property
    def one_scale(self) -> Tensor:
        instance, residuals = self.instance, self.residuals
        if not (some := instance.anywhere(self.exposed)).any():
            return ~some
        payments = (self.rate_tolerance * self.price_tolerance).nan_to_num_(
            inf, inf
        ) / self.error**2
        most = instance.largest(residuals.rates * residuals.cheapest)
        return most <= ONE_SCALE * -instance.largest(-payments)

    @cached_property
    def exposed(self) -> Tensor:
        """A linear session counts only if others pay far more than its rate is worth to it."""
        instance = self.instance
        paid = torch.minimum(self.marginal, self.residuals.cheapest)
        paid = paid if instance.live is None else paid.where(instance.demand > 0, 0)
        exposed = self.curved | (ONE_SCALE * self.marginal < instance.largest(paid)[..., None])
        exposed = exposed if instance.live is None else exposed & (instance.demand > 0)
        return exposed if instance.fixed is None else exposed & ~instance.fixed

    @cached_property
    def rate_tolerance(self) -> Tensor:
        """The least change of its rate that would matter to each session."""
        linear = self.linear_rate * self.instance.ceiling
        return self.error * torch.where(self.curved, self.residuals.rates, linear)

    @cached_property
    def price_tolerance(self) -> Tensor:
        """Likewise of its price."""
        stiffness = self.marginal * torch.where(self.curved, self.residuals.aversion, LINEAR_PRICE)
        tolerance = self.error * stiffness + _OF_MARGIN * self.margin.where(
            ~self.residuals.price_responsive, 0
        )
        return tolerance.where(self.exposed & (self.rate_tolerance > UNDERFLOW), inf)

    @cached_property
    def margin(self) -> Tensor:
        return (self.marginal - self.residuals.cheapest).abs_()

    def is_safe(self) -> Tensor:
        """Whether every session is safe from all violations, those of rounding among them."""
        resolved = self.is_resolved()
        if self.one_scale.all() or not resolved.any():
            return resolved
        return self.one_scale | (resolved & self._safe_from(self._measured()))

    def is_resolved(self) -> Tensor:
        """Whether float64 could show that every session is safe."""
        if self.one_scale.all():
            return self.one_scale
        return self.one_scale | self._safe_from(self._rounding())

    def _measured(self) -> list[Violation]:
        """Traffic on a dearer path, a rate that is not the best response, and priced slack."""
        residuals, instance = self.residuals, self.instance
        rates, best, cheapest = residuals.rates, residuals.best, residuals.cheapest
        halfway = instance.marginal((best + rates) / 2) - cheapest  # finite even at rate 0
        return [
            residuals.surcharges,
            ((best - rates).abs_(), 2 * halfway.abs_()),
            self._link_errors(*instance.link_term.violation(residuals.prices, residuals.loads)),
        ]

    def _rounding(self) -> list[Violation]:
        """Ties that the last digits of a price would decide, and the last digits of the loads."""
        residuals, instance, cheapest = self.residuals, self.instance, self.residuals.cheapest
        as_cheap = residuals.charges <= instance.sessions.spread(cheapest * (1 + self.error))
        indifferent = residuals.linear & (self.margin <= self.error * cheapest)
        undecided = residuals.routing.has_choice(as_cheap) | indifferent
        lost = (instance.capacity - instance.link_term.usable).clamp_(min=0).mul_(2)
        return [
            (residuals.rates, TIE * cheapest * undecided),
            self._link_errors(lost, residuals.prices),
        ]

    def _link_errors(self, slack: Tensor, prices: Tensor) -> Violation:
        """The sessions of a crowded link share its slack.

        In a large problem they are also trusted to fill it at the price that their own response
        calls for. That fails only if other links hold the very same sessions, and with few paths
        it is cheap to allow for that.
        """
        crowd, response = self._crowds
        shared = slack / (crowd / CROWD).clamp(min=1)
        return shared, prices if response is None else torch.fmin(prices, slack / response)

    @cached_property
    def _crowds(self) -> tuple[Tensor, Tensor | None]:
        """Each link's number of elastic sessions, and the traffic they add as its price falls."""
        instance, residuals, loads = self.instance, self.residuals, self.residuals.routing.loads
        spread, path_rates = instance.sessions.spread, residuals.feasible.path_rates
        crowd = loads((spread(residuals.price_responsive) & (path_rates > 0)).double())
        if sum(instance.ranks.exchange(instance.num_paths)) <= FEW_PATHS:
            return crowd, None
        response = (residuals.price_responsive / (residuals.aversion * self.marginal)).nan_to_num_(
            0
        )
        return crowd, loads(path_rates * spread(response))

    def _safe_from(self, violations: list[Violation]) -> Tensor:
        amount, difference = (torch.cat(each, -1) for each in zip(*violations, strict=True))
        felt = (difference > self._least_price_tolerance.gather(-1, _octave(amount))) & (amount > 0)
        return ~self.instance.anywhere(felt)

    @cached_property
    def _least_price_tolerance(self) -> Tensor:
        """For each octave, over the sessions whose `rate_tolerance` is in it or below it."""
        tolerance = self.price_tolerance
        least = tolerance.new_full((*tolerance.shape[:-1], 2 * OCTAVES + 1), inf)
        least.scatter_reduce_(-1, _octave(self.rate_tolerance), tolerance, "amin")
        return (-self.instance.ranks.max(-least)).cummin(-1).values


def _octave(rates: Tensor) -> Tensor:
    return torch.frexp(rates).exponent.long().clamp_(-OCTAVES, OCTAVES).add_(OCTAVES)
