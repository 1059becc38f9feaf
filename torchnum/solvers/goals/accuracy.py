"""Whether every session is right on its own scale, which the gap, a sum, cannot tell."""

from functools import cached_property
from math import inf

import torch
from torch import Tensor

from torchnum.solvers.detours import remove_detours
from torchnum.solvers.goals.certificate import Certificate
from torchnum.solvers.prepare.instance import Instance

ROUNDING = 1e-13  # a relative difference that sums of float64 cannot resolve
TIE = 4e-15  # the same for the few prices along a path
UNDERFLOW = 1e-250  # near α = 0 an optimal rate can be smaller than any float
CROWD = 5  # sessions on a link; see `_link_scale`


class Accuracy:
    """Estimates the relative errors of a certificate's rates, from each of their causes."""

    shortened: Tensor | None = None  # the path rates without detours, if a test needed them

    def __init__(self, instance: Instance, certificate: Certificate) -> None:
        self.instance, self.certificate = instance, certificate
        self.rates = instance.sessions.sum(certificate.path_rates)
        self.path_prices = instance.charges(certificate.point.prices)
        self.cheapest = instance.sessions.min(self.path_prices)
        self.aversion = instance.utility.aversion(self.rates)
        self.linear = self.aversion == 0  # one flag for all, or one each
        count, ranks = int(self.linear.count_nonzero()), instance.ranks
        self.some_linear, self.some_curved = map(
            ranks.any, (count > 0, count < self.linear.numel())
        )
        self.best = instance.best_response(self.cheapest, instance.loose_ceiling)

    @cached_property
    def elastic(self) -> Tensor:
        """The sessions whose rates follow their prices."""
        instance = self.instance
        elastic = (self.aversion > 0) & (self.best < instance.demand) & (self.best > UNDERFLOW)
        return elastic if instance.minimum is None else elastic & (self.best > instance.minimum)

    @cached_property
    def slack(self) -> Tensor:
        """What the feasible rates leave of each link."""
        return self.instance.capacity - self.instance.loads(self.certificate.path_rates)

    def within(self, limit: float) -> bool:
        """The cheapest test comes first."""
        return (
            (not self.some_curved or self._response_error() <= limit)
            and (not self.some_linear or self._underpricing() <= limit)
            and (not self.some_curved or self._links_within(limit))
            and not self._leaves_wanting(limit, self.slack)
        )

    def hides_room(self, limit: float) -> bool:
        """Whether removing the detours would leave a linear session wanting.

        That is tried only if one would pay under half its weight for the links that stay full.
        """
        instance, sessions, linear = self.instance, self.instance.sessions, self.linear
        if not (self.some_linear and instance.ranks.any(not sessions.single)):
            return False
        path_rates, prices = self.certificate.feasible[:2]
        waste = sessions.spread(-self.cheapest).add_(self.path_prices, alpha=1 + TIE)
        freed = self.slack * prices + instance.loads(waste.mul_(path_rates))
        firm = sessions.min(
            instance.charges(prices * (freed <= limit * instance.capacity * prices))
        )
        more = self.rates * (1 + 2 * limit)
        if not self._any(linear & (more < instance.demand) & (2 * firm < instance.marginal(more))):
            return False
        self.shortened = remove_detours(instance, path_rates, instance.usable, instance.cost)
        return self._leaves_wanting(limit, instance.capacity - instance.loads(self.shortened))

    def _response_error(self) -> float:
        miss = (self.best - self.rates).abs_().div_(self.rates + UNDERFLOW)
        return float(self.instance.largest(miss.masked_fill_(self.linear, 0)))

    def _underpricing(self) -> float:
        """Linear sessions need not have one optimal rate, but their prices must still be right."""
        instance, linear = self.instance, self.linear
        unpriced = (self.best - instance.ceiling).clamp_(min=0)
        unpriced = unpriced.mul_(instance.marginal(instance.ceiling) - self.cheapest).mul_(linear)
        return float(instance.total(unpriced)) / (self.certificate.scale or 1)

    def _leaves_wanting(self, limit: float, slack: Tensor) -> bool:
        """Whether a session would gain from more, and has a path with room on every link."""
        instance, more = self.instance, self.rates * (1 + 2 * limit)
        sessions, room = instance.sessions, instance.backend.path_min(slack / instance.capacity)
        if instance.cost is not None:
            gains = sessions.spread(instance.marginal(more)) > instance.cost * (1 + limit)
            room = room.where(gains, 0)
        return self._any((sessions.max(room) > limit + ROUNDING) & (more < instance.demand))

    def _links_within(self, limit: float) -> bool:
        """Whether the sessions below their demands would hardly change if each link were put right.

        A link is wrong by its overload, by its slack if it has a price, and by the traffic that
        crosses it though a cheaper path exists.
        """
        instance, sessions, elastic = self.instance, self.instance.sessions, self.elastic
        if not instance.total(elastic) > 0:
            return True
        path_rates, prices, loads = self.certificate.point
        assert loads is not None
        unused = slack = instance.capacity - loads
        if instance.ranks.any(not sessions.single):
            waste = sessions.spread(-self.cheapest).add_(self.path_prices, alpha=1 - TIE)
            misrouted = instance.loads(waste.clamp_(min=0).mul_(path_rates)) / prices
            unused = torch.maximum(slack, torch.where(prices > 0, misrouted, 0))

        def beyond(amount: Tensor, scale: Tensor) -> Tensor:
            return ~(amount <= limit * scale + ROUNDING * instance.capacity)

        scale, stiffness = self._link_scale(elastic), self.aversion * self.cheapest
        if self._any(beyond(-slack, scale)):
            return False
        # A price that is a negligible part of what each session pays cannot lower a rate by much.
        influence = prices * self._over_links(stiffness.reciprocal(), elastic)
        suspect = beyond(unused, scale) & ~(influence <= limit)
        if not self._any(suspect):
            return True
        # Test again, with only the sessions whose rates depend on the suspect links' prices.
        affected = sessions.max(instance.path_prices(prices * suspect)) > limit * stiffness
        return not self._any(suspect & beyond(unused, self._link_scale(elastic & affected)))

    def _link_scale(self, among: Tensor) -> Tensor:
        """The harmonic mean of these sessions' rates on each link, which the smallest dominate.

        It is raised on a crowded link, where many sessions share a correction.
        """
        count = self._over_links(torch.ones_like(self.rates), among)
        mean = count / self._over_links(self.rates.reciprocal(), among)
        scale = torch.minimum(mean * (count / CROWD).clamp(min=1), self.instance.capacity)
        return torch.where(count > 0, scale, inf)

    def _any(self, flags: Tensor) -> bool:
        return self.instance.ranks.any(bool(flags.any()))

    def _over_links(self, per_session: Tensor, among: Tensor) -> Tensor:
        return self.instance.loads(self.instance.sessions.spread(per_session.where(among, 0)))
