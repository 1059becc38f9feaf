"""An interior-point Newton method."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.baselines.newton_system import NewtonSystem

_TO_BOUNDARY = 0.99  # of the longest step that keeps every variable positive
_WARMTH = 0.99  # an earlier answer lies on the boundary, so a little of the cold start is mixed in
_LEAST_BARRIER = 1e-120  # keeps the system finite when `tol` cannot be reached


class Newton(Method):
    """Newton's method on the optimality conditions of the problem with a logarithmic barrier μ:

        bid = w·U′(y),   bid = Aᵀλ + rent − surcharge,   Ax + spare = c,   y + unmet = D,
        x·surcharge = spare·λ = unmet·rent = μ

    `amounts` holds x, unmet and spare in one vector, and `duals` their partners in these products.

    E. Wei, A. Ozdaglar and A. Jadbabaie. A distributed Newton method for network utility
    maximization; part II: Convergence. IEEE Transactions on Automatic Control, 58(9):2176–2188,
    2013.
    S. Athuraliya and S. H. Low. Optimization flow control with Newton-like algorithm.
    Telecommunication Systems, 15(3-4):345–358, 2000.

    Both approximate the Newton step so that links can compute it locally. Here it is exact and
    primal-dual, by a dense factorisation over the links, and μ falls by Mehrotra's rule.
    """

    check_every = 1
    max_iter = 200
    distributed = True
    state = ("amounts", "duals", "bids", "step")

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self.system = NewtonSystem(instance)
        self.links = self.system.links
        self.capped = instance.demand.isfinite().nonzero().flatten()
        self.parts = [instance.num_paths, len(self.capped), len(self.links)]
        self.start, self.step = start, 0.0

        # Well inside, and with a barrier that outweighs every session: near the central path.
        rates = instance.sessions.sum(instance.share / 2)
        self.amounts = self._amounts(instance.share / 2)
        self.duals = instance.largest(rates * instance.marginal(rates)) / self.amounts
        if start is not None:
            self._move_towards(start)
        self.bids = instance.marginal(instance.sessions.sum(self._split(self.amounts)[0]))

    def advance(self, iterations: int) -> None:
        for _ in range(iterations):
            self._iterate()

    def candidates(self) -> Iterable[Point]:
        if self.start is not None and self.step == 0:
            return [self.start]
        return [Point(self._split(self.amounts)[0], self._split(self.duals)[2])]

    @property
    def step_size(self) -> float:
        return self.step

    def _move_towards(self, start: Point) -> None:
        instance, sessions = self.instance, self.instance.sessions
        path_rates = instance.repair(start.path_rates)
        self.amounts = self.amounts.lerp(self._amounts(path_rates).clamp(min=0), _WARMTH)
        bids = instance.marginal(sessions.sum(self._split(self.amounts)[0]))
        path_prices = instance.path_prices(start.prices)
        paid = torch.minimum(bids, sessions.min(path_prices))
        duals = self._join(path_prices - sessions.spread(paid), bids - paid, start.prices)
        self.duals = self.duals.lerp(duals, _WARMTH)

    def _iterate(self) -> None:
        """Predict how far μ can fall by a step towards μ = 0, then correct that step."""
        amounts, duals = self.amounts, self.duals
        self._factorise()
        d_amounts, d_duals, d_bids = self._direction(torch.zeros_like(amounts))
        step = self._longest_step(d_amounts, d_duals, d_bids)
        barrier = self._mean(amounts * duals)
        predicted = self._mean((amounts + step * d_amounts) * (duals + step * d_duals))
        barrier = (barrier * (predicted / barrier).pow(3).clamp(max=1)).clamp(min=_LEAST_BARRIER)

        d_amounts, d_duals, d_bids = self._direction(barrier - step * d_amounts * d_duals)
        step = _TO_BOUNDARY * self._longest_step(d_amounts, d_duals, d_bids)
        if step > 0:
            self.amounts, self.duals = amounts + step * d_amounts, duals + step * d_duals
            self.bids, self.step = self.bids + step * d_bids, step

    def _factorise(self) -> None:
        instance = self.instance
        rates = instance.sessions.sum(self._split(self.amounts)[0])
        path_stiffness, demand_stiffness, _ = self._split(self.duals / self.amounts)
        curvature = instance.utility.aversion(rates) * self.bids / rates + demand_stiffness
        _, _, link_give = (self.amounts / self.duals).split(self.parts)
        self.system.factorise(1 / path_stiffness, curvature, link_give)

    def _direction(self, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Newton step towards amounts·duals = target, for amounts, duals and bids."""
        instance, sessions = self.instance, self.instance.sessions
        path_rates, _, spare = self._split(self.amounts)
        _, _, prices = self._split(self.duals)
        surcharge, rent, _ = self._split(target / self.amounts)
        _, _, target_spare = self._split(target / self.duals)
        rates = sessions.sum(path_rates)
        # In logarithms the utility's condition is linear, however large α is.
        bid_error = self.bids * (instance.marginal(rates) / self.bids).log()
        path_prices = instance.path_prices(prices)
        cheapest = sessions.min(path_prices)
        profit = self.bids + bid_error - rent - cheapest
        pull = surcharge - (path_prices - sessions.spread(cheapest))
        excess = instance.loads(path_rates) + target_spare - instance.capacity

        d_path_rates, d_prices = self.system.solve(profit, pull, excess)
        d_rates = sessions.sum(d_path_rates)
        d_spare = target_spare - spare * (1 + d_prices / prices)
        d_amounts = self._join(d_path_rates, -d_rates, d_spare)
        d_duals = (target - self.duals * d_amounts) / self.amounts - self.duals
        return (
            d_amounts,
            d_duals,
            bid_error - instance.utility.aversion(rates) * self.bids * d_rates / rates,
        )

    def _longest_step(self, d_amounts: Tensor, d_duals: Tensor, d_bids: Tensor) -> float:
        """At most 1, and 0 if rounding has spoilt the direction."""
        growth = torch.cat([d_amounts / self.amounts, d_duals / self.duals, d_bids / self.bids])
        shrinkage = torch.where(growth.isfinite(), -growth, torch.inf)
        return 1 / max(1.0, float(self.instance.largest(shrinkage)))

    def _mean(self, per_pair: Tensor) -> Tensor:
        """Over all ranks, counting each link once."""
        own, shared = per_pair.tensor_split([len(per_pair) - len(self.links)])
        total, count = self.instance.ranks.sum(torch.stack([own.sum(), own.new_tensor(len(own))]))
        return (total + shared.sum()) / (count + len(shared))

    def _amounts(self, path_rates: Tensor) -> Tensor:
        instance = self.instance
        unmet = instance.demand - instance.sessions.sum(path_rates)
        return self._join(path_rates, unmet, instance.capacity - instance.loads(path_rates))

    def _join(self, per_path: Tensor, per_session: Tensor, per_link: Tensor) -> Tensor:
        """Without the sessions that have no demand and the links that cannot bind."""
        return torch.cat([per_path, per_session[self.capped], per_link[self.links]])

    def _split(self, per_pair: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        per_path, per_demand, per_link = per_pair.split(self.parts)
        return (
            per_path,
            torch.zeros_like(self.instance.demand).index_copy_(0, self.capped, per_demand),
            torch.zeros_like(self.instance.capacity).index_copy_(0, self.links, per_link),
        )
