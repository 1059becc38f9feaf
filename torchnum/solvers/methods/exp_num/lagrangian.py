"""The paper's penalised objective, shifted by multipliers so that its optimum is the hard one."""

from functools import cached_property
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.kernels.constants import IDLE_PRICE, TINY
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.methods.exp_num.term import AddedTerm

_STEP_MARGIN = 0.9  # of the longest stable step


class LagrangianPoint(NamedTuple):
    """Path rates, with the multipliers that shift the penalties."""

    path_rates: Tensor
    prices: Tensor  # of the links
    bids: Tensor  # of the sessions: the marginal utility, or less once the demand is met


class Response(NamedTuple):
    """The gradient by the path rates, with the prices and bids that it is made of."""

    gradient: Tensor
    prices: Tensor
    bids: Tensor
    rates: Tensor
    overload: Tensor  # load − capacity, or under a penalty, less the load that the price pays for
    loads: Tensor


class AugmentedLagrangian:
    """Its gradient on a path is the bid less the prices, where

        price = max(0, λ + 2μ·(load − capacity)),    bid = min(w·U′(y), b + 2μ′·(demand − y)).

    With λ = 0 the first is the paper's penalty of power 2. The multipliers λ and b follow the
    prices and bids, which removes the penalty's bias. A minimum raises a bid as a demand lowers it.
    Under a problem's own penalty, the price is the proximal step of that link term.

    Given how far each rate and each price is expected to move, u and v, every link gets
    μ = v / (A·u), and `steps` are then stable for the paths, by the Cauchy–Schwarz inequality.
    """

    def __init__(
        self,
        instance: Instance,
        at: LagrangianPoint,
        rate_size: Tensor,
        price_size: Tensor,
        term: AddedTerm | None,
    ) -> None:
        self.instance = instance
        self.rate_size, self.price_size = rate_size, price_size
        sessions = instance.sessions
        self.load_size = instance.loads(rate_size)
        self.link_slope = torch.where(self.load_size > 0, 2 * price_size / self.load_size, 0)
        self.path_price_size = instance.path_prices(price_size)
        charges, charge_size = instance.charges(at.prices), self.path_price_size
        if term is not None:
            charges, charge_size = charges - term.gradient, charge_size + term.size(rate_size)
        if instance.cost is not None:
            charge_size = charge_size + IDLE_PRICE * instance.cost

        session_size = sessions.sum(rate_size)
        rates = sessions.sum(at.path_rates).clamp_min(TINY)
        worth = self._marginal(instance.at_least_minimum(rates.minimum(instance.demand)))
        # A bid ends at its paths' price, however much more a satisfied session would pay.
        bid_size = sessions.sum(rate_size * charge_size) / session_size
        bid_size = torch.where(bid_size > 0, bid_size, worth)
        highest_bids = sessions.sum(at.path_rates * charges) / rates + bid_size
        self.start = at._replace(bids=at.bids.minimum(highest_bids))
        self.demand_slope = 2 * bid_size / session_size

        unmet = (instance.demand - rates).relu()
        bids = worth.minimum(highest_bids + self.demand_slope * unmet).relu_()
        bend = instance.utility.aversion(rates) / 2 * bids * (session_size / rates)
        bounded = instance.demand < inf
        if instance.minimum is not None:
            bounded |= instance.minimum > 0
        stiffness = charge_size + sessions.spread(bid_size * bounded + bend)
        self.steps = _STEP_MARGIN * rate_size / stiffness.clamp_min(TINY)

    @cached_property
    def relative_steps(self) -> Tensor:
        """The same steps in the entropic geometry, where they change the rates' logarithms."""
        return self.steps / self.start.path_rates

    def respond(self, at: LagrangianPoint) -> Response:
        instance = self.instance
        rates = instance.sessions.sum(at.path_rates).clamp_min(TINY)
        loads = instance.loads(at.path_rates)
        tentative = at.prices.addcmul(self.link_slope, loads)
        overload = loads - instance.link_term.supply(tentative, self.link_slope, loads)
        prices = at.prices.addcmul(self.link_slope, overload).relu_()
        bids = at.bids.addcmul(self.demand_slope, instance.demand - rates)
        bids = bids.minimum(self._marginal(instance.at_least_minimum(rates)))
        if instance.minimum is not None:
            bids = bids.maximum(at.bids.addcmul(self.demand_slope, instance.minimum - rates))
        gradient = instance.sessions.spread(bids) - instance.charges(prices)
        return Response(gradient, prices, bids, rates, overload, loads)

    def value(self, at: LagrangianPoint, response: Response) -> Tensor:
        """The utility up to the demands, less what overloads cost. At the optimum that is 0."""
        instance = self.instance
        rates = instance.at_least_minimum(response.rates.minimum(instance.demand))
        priced = torch.where(response.prices > 0, response.overload, -at.prices / self.link_slope)
        penalty = (at.prices + response.prices) @ priced.nan_to_num_(0, 0, 0) / 2
        penalty = penalty + instance.link_term.value(lambda: (response.loads - priced).relu())
        utility = instance.weight @ instance.utility.value(rates)
        if instance.cost is not None:
            utility = utility - instance.cost @ at.path_rates
        return utility + response.bids @ (response.rates - rates) - penalty

    def residual(self, at: LagrangianPoint, added_gradient: Tensor | None = None) -> Tensor:
        """How far a step from `at` would move, in the norm that suits the steps."""
        instance = self.instance
        gradient, prices, bids, rates, *_ = self.respond(at)
        if added_gradient is not None:
            gradient = gradient + added_gradient
        move = (self.steps * gradient).clamp(-at.path_rates, self.rate_size)
        links = (prices - at.prices).square() / self.link_slope.clamp_min(TINY)
        near = instance.demand < 2 * rates
        if instance.minimum is not None:
            near |= 2 * instance.minimum > rates
        sessions = torch.where(near, (bids - at.bids).square() / self.demand_slope, 0)
        duals = (links.sum() + instance.total(sessions)) / 2
        return (instance.total(move.square() / self.steps) + duals).sqrt()

    def _marginal(self, rates: Tensor) -> Tensor:
        return self.instance.marginal(rates).clamp_max(1 / TINY)
