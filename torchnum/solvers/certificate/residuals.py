"""Whether every session is right on its own scale, which the gap, a sum, cannot tell.

The optimality conditions are that each rate is the best response to its cheapest price, that
traffic takes only the cheapest paths, and that each link with a price is full. Each residual is
measured against the rates that it could change. A test gives one flag for each sample.
"""

from functools import cached_property
from math import inf

import torch
from torch import Tensor

from torchnum.solvers.certificate.bound import Certificate
from torchnum.solvers.certificate.slack import ROUNDING, leaves_wanting, without_detours
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point

TIE = 4e-15  # a relative difference that a sum of the few prices along a path cannot resolve
UNDERFLOW = 1e-250  # near α = 0 an optimal rate can be smaller than any float
CROWD = 5  # sessions on a link; see `_link_scale`
_NEAR_TIE = 3  # times the limit on errors; see `_misrouted`


class Residuals:
    """Estimates the relative errors of a certificate's rates, from each of their causes."""

    shortened: Point | None = None  # the feasible point without detours, if a test needed it

    def __init__(self, instance: Instance, certificate: Certificate) -> None:
        self.instance, self.certificate, self.sessions = instance, certificate, instance.sessions
        self.feasible = feasible = certificate.feasible
        self.routing, self.prices = instance.routing_of(feasible), feasible.prices
        self.rates = self.sessions.sum(feasible.path_rates)
        self.charges = instance.charges(self.prices, self.routing)
        self.cheapest = instance.cheapest(self.prices, self.charges)
        self.aversion = instance.utility.aversion(self.rates)
        self.linear = self.aversion == 0  # one flag for all, or one each
        count, ranks = int(self.linear.count_nonzero()), instance.ranks
        self.some_linear, self.some_curved = map(
            ranks.any, (count > 0, count < self.linear.numel())
        )
        self.best = instance.best_response(self.cheapest, instance.loose_ceiling)

    @cached_property
    def constrained(self) -> Tensor:
        """The sessions with a curved utility that their prices keep below their demands."""
        return (self.aversion > 0) & (self.best < self.instance.demand) & (self.best > UNDERFLOW)

    @cached_property
    def price_responsive(self) -> Tensor:
        """Those of them above their minimums, whose rates follow their prices."""
        minimum = self.instance.minimum
        return self.constrained if minimum is None else self.constrained & (self.best > minimum)

    @cached_property
    def loads(self) -> Tensor:
        return self.instance.loads_of(self.feasible)

    @cached_property
    def slack(self) -> Tensor:
        """What the feasible rates leave of each link, at no further cost."""
        return self.instance.link_term.free - self.loads

    @cached_property
    def surcharges(self) -> tuple[Tensor, Tensor]:
        """The feasible traffic in pieces, and what each pays beyond the cheapest path."""
        above_cheapest = self.charges - self.sessions.spread(self.cheapest)
        return self.routing.surcharges(self.feasible, self.instance.cost, above_cheapest)

    def within(self, limit: float) -> Tensor:
        """Whether no rate is estimated to be off by more than this fraction."""
        tests = (  # the cheapest first
            (self.some_curved, lambda: self.response_error() <= limit),
            (self.some_linear, lambda: self.underpricing() <= limit),
            (self.some_curved, lambda: self._links_within(limit)),
            (True, lambda: ~leaves_wanting(self.instance, self.rates, self.slack, limit)),
        )
        passed = None
        for applies, test in tests:
            if applies and (passed is None or passed.any()):
                passed = test() if passed is None else passed & test()
        assert passed is not None
        return passed

    def hides_slack(self, limit: float) -> Tensor:
        """Whether removing the detours would leave a linear session wanting.

        That is tried only if one could pay twice the prices of the links that stay full.
        """
        instance, prices = self.instance, self.prices
        if not (self.some_linear and self.routing.multipath):
            return self.rates.new_zeros(self.rates.shape[:-1], dtype=torch.bool)
        amount, surcharge = self.surcharges
        waste = surcharge.add(self.routing.piece_max(self.cheapest), alpha=TIE).mul_(amount)
        freed = (self.slack * prices).nan_to_num_(0).abs_() + self.routing.piece_loads(waste)
        firm = instance.cheapest(2 * prices * (freed <= limit * instance.capacity * prices))
        more = self.rates * (1 + 2 * limit)
        wanting = self.linear & (more < instance.demand) & (firm < instance.marginal(more))
        if not (suspect := instance.anywhere(wanting)).any():
            return suspect
        self.shortened = without_detours(instance, self.feasible._replace(loads=self.loads))
        slack = instance.link_term.free - instance.loads_of(self.shortened)
        return suspect & leaves_wanting(instance, self.rates, slack, limit)

    def response_error(self) -> Tensor:
        """max |best response − y| / y, over the sessions with a curved utility."""
        miss = (self.best - self.rates).abs_().div_(self.rates + UNDERFLOW)
        return self.instance.largest(miss.masked_fill_(self.linear, 0))

    def underpricing(self) -> Tensor:
        """Linear sessions need not have one optimal rate, but their prices must still be right."""
        instance, scale = self.instance, self.certificate.scale
        unpriced = (self.best - instance.ceiling).clamp_(min=0)
        unpriced = unpriced.mul_(instance.marginal(instance.ceiling) - self.cheapest)
        return instance.total(unpriced.where(self.linear, 0)) / (scale + (scale == 0))

    def _links_within(self, limit: float) -> Tensor:
        """Whether the sessions below their demands would hardly change if each link were put right.

        A link is wrong by its overload, by its slack if it has a price, and by the traffic that
        crosses it though a cheaper path exists. Sessions at their minimums count, since a price
        that is wrong may be what holds them there.
        """
        instance, sessions, among = self.instance, self.sessions, self.constrained
        if not (some := instance.anywhere(among)).any():
            return ~some
        point, prices = self.certificate.point, self.prices
        slack, mispricing = instance.link_term.violation(prices, instance.loads_of(point))

        def beyond(amount: Tensor, scale: Tensor) -> Tensor:
            return ~(amount <= limit * scale + ROUNDING * instance.capacity)

        scale, stiffness = self._link_scale(among), self.aversion * self.cheapest
        if (overloaded := instance.anywhere(beyond(-slack, scale))).all():
            return ~overloaded
        # A price that is a negligible part of what each session pays cannot lower a rate by much.
        influence = self._over_links(stiffness.reciprocal(), among)
        unused = slack.masked_fill(mispricing * influence <= limit, 0)
        if self.routing.multipath:
            unused = torch.maximum(unused, torch.where(prices > 0, self._misrouted(limit), 0))
        suspect = beyond(unused, scale) & ~(prices * influence <= limit)
        if instance.anywhere(suspect).any():
            # Test again, with only the sessions whose rates depend on the suspect links' prices.
            affected = sessions.max(self.routing.path_prices(prices * suspect)) > limit * stiffness
            suspect &= beyond(unused, self._link_scale(among & affected))
        return ~(overloaded | instance.anywhere(suspect))

    def _misrouted(self, limit: float) -> Tensor:
        """Each link's traffic that has a cheaper path, times the saving over the link's price.

        That weight is tiny near a tie, though all such traffic moves unless the rates that it frees
        restore the tie. So it is at least 1 / `_NEAR_TIE` if they would have to change by much.
        """
        (amount, surcharge), routing = self.surcharges, self.routing
        saving = surcharge.sub(routing.piece_max(self.cheapest), alpha=TIE).clamp_(min=0)
        stiffness = self.cheapest * self.aversion.masked_fill(self.linear, 1)
        tie = routing.piece_max(stiffness) * (_NEAR_TIE * limit)
        moving = routing.piece_loads(amount * (saving > tie)) / _NEAR_TIE
        return torch.maximum(moving, routing.piece_loads(saving.mul_(amount)) / self.prices)

    def _link_scale(self, among: Tensor) -> Tensor:
        """The harmonic mean of these sessions' rates on each link, which the smallest dominate.

        It is raised on a crowded link, where many sessions share a correction.
        """
        count = self._over_links(torch.ones_like(self.rates), among)
        mean = count / self._over_links(self.rates.reciprocal(), among)
        scale = torch.minimum(mean * (count / CROWD).clamp(min=1), self.instance.capacity)
        return torch.where(count > 0, scale, inf)

    def _over_links(self, per_session: Tensor, among: Tensor) -> Tensor:
        per_path, live = self.sessions.spread(per_session.where(among, 0)), self.instance.live
        return self.routing.loads(per_path if live is None else per_path.where(live, 0))
