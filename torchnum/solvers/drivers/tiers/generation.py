"""The reservations over every path, whose paths are listed as a tier's prices call for them.

Reserved traffic is priced only within the optimal face. For one commodity, that is the subgraph of
the links that lie on a cheapest path under the prices of each earlier tier in turn.
"""

from collections.abc import Callable, Iterator
from math import inf
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.problem import Problem
from torchnum.solvers.backends.decomposition import decomposed
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.drivers.tiers.pricing import ShortestPathPricing
from torchnum.solvers.drivers.tiers.reservations import MARGIN, Reservations
from torchnum.solvers.drivers.tiers.subgraphs import Subgraphs
from torchnum.solvers.drivers.tiers.subproblems import Subproblem
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.paths import crosses
from torchnum.solvers.in_use import over_paths
from torchnum.solvers.solution import Allocation, Solution, SourceFlows

_TIE = 1e-12  # relative, between two distances
_CONGESTED = 0.1  # of its capacity: added to a link's slack when choosing among tied paths


class Duals(NamedTuple):
    """A unit of a session's rate pays `prices + cost_factor[session]·cost` on each link."""

    prices: Tensor
    cost_factor: Tensor  # 1 in the tier being solved, and its budget's price in an earlier one


class GeneratedPaths(Reservations):
    """`problem` has the paths listed so far, at first those that carry the minimums."""

    state = (*Reservations.state, "face", "interior", "floor")

    def __init__(self, instance: Instance, problem: Problem, max_loss: float) -> None:
        self.graph = graph = cast(EveryPath, problem.routes)
        self.whole, self.subgraphs = problem, Subgraphs(graph)
        self.link_cost = problem.cost if problem.cost.any() else torch.zeros_like(problem.capacity)
        self.ceiling = instance.routing.per_session(instance.ceiling * instance.rate_unit)
        if instance.guarantee is not None:
            self.minimums = instance.routing.per_session(
                instance.guarantee.floor * instance.rate_unit
            )
        super().__init__(instance, problem, max_loss)
        # A commodity has one source and one tier. One with minimums is reserved from the start.
        keys = (problem.tier * graph.num_nodes + graph.source) * 2 + (problem.minimum > 0)
        _, self.member, self.commodity = np.unique(keys, return_index=True, return_inverse=True)
        self.source = graph.source.numpy()[self.member]
        self.face = (problem.capacity > 0).repeat(len(self.member), 1)

    def state_dict(self) -> dict[str, Any]:
        routes = self.problem.routes
        return super().state_dict() | {"paths": [routes.ptr, routes.links, self.problem.session]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.problem = self._over(*state["paths"])

    def has_choice(self, paths: Tensor) -> Tensor:
        return self.any(paths)

    def least_cost(self) -> Tensor:
        duals = Duals(torch.zeros_like(self.prices), torch.ones_like(self.floor))
        return self.cheapest(duals, super().least_cost())

    def alternatives(self, paths: Tensor) -> Tensor:
        return paths.any().expand_as(self.closed)

    def allocation(self, path_rates: Tensor, prices: Tensor) -> Allocation:
        routes, count = self.problem.routes, self.graph.num_links
        source, amounts = (
            each.repeat_interleave(routes.ptr.diff())
            for each in (self.graph.source[self.problem.session].long(), path_rates)
        )
        keys, at = (source * count + routes.links)[amounts > 0].unique(return_inverse=True)
        amounts = amounts.new_zeros(len(keys)).index_add_(0, at, amounts[amounts > 0])
        flows = SourceFlows(keys // count, keys % count, amounts)
        return super().allocation(path_rates, prices)._replace(flows=flows)

    def warm_rates(self, warm_start: Solution, tier: int) -> Tensor:
        """List the tier's own open paths of the warm start. Other traffic stays where it is."""
        assert warm_start.flows is not None
        routes, session, path_rates = decomposed(self.whole, warm_start.flows, warm_start.rates)
        kept = (self.unreserved(tier)[session] & ~crosses(routes, self.closed)).nonzero().flatten()
        others = self.path_rates * ~self.unreserved(tier)[self.problem.session]
        routes = routes.select(kept)
        self.add(routes.ptr.diff(), routes.links, session[kept])
        return torch.cat([others, path_rates[kept].to(others)])

    def pricing(self, subproblem: Subproblem, solve: MethodSolver) -> ShortestPathPricing:
        return ShortestPathPricing(self, subproblem, solve)

    def duals(self, subproblem: Subproblem, prices: Tensor) -> Duals:
        tiers, links = self.whole.tier, self.whole.num_links
        factor = torch.zeros_like(self.floor)
        if subproblem.tier is not None:
            factor[tiers == subproblem.tier] = 1
        for (tier, unit), price in zip(subproblem.budgets.items(), prices[links:], strict=True):
            factor[tiers == tier] = price / unit
        return Duals(prices[:links], factor)

    def listed_prices(self, duals: Duals, paths: Tensor) -> Tensor:
        """Each session's least price on these paths; inf if it has none."""
        problem = self.problem
        spent = duals.cost_factor[problem.session] * problem.cost
        return self.min(problem.routes.path_prices(duals.prices) + spent, self.mask(paths))

    def cheapest(self, duals: Duals, listed: Tensor) -> Tensor:
        """Lower each finite price of a session's listed paths to the least within its face."""
        cheapest, targets = listed.clone(), self.graph.target.numpy()
        for block, rows, sessions in self._blocks(listed < inf):
            trees = self.subgraphs.search(self.source[block], self._weights(duals, block))
            cheapest[sessions] = torch.from_numpy(trees.distance[rows, targets[sessions]])
        return cheapest.minimum(listed)

    def open_tier(self, tier: int) -> None:
        """List an open path for each session that has one, with as few full links as possible."""
        unreserved = ((self.problem.tier == tier) & (self.problem.minimum == 0))[self.member]
        self.face = self.face.where(~unreserved[:, None], ~self.closed)
        weights = self._congestion(self.loads(self.path_rates))
        weights += (weights.sum() or 1) * self.full().numpy()
        weights[self.closed.numpy()] = inf
        self._add_shortest(self.unreserved(tier), lambda block: np.tile(weights, (len(block), 1)))

    def add_cheapest(self, duals: Duals, among: Tensor, loads: Tensor) -> None:
        """List a cheapest path for each session of the mask: of several, the least congested."""
        congestion = self._congestion(loads)

        def tied(block: np.ndarray) -> np.ndarray:
            weights = self._weights(duals, block)
            distance = self.subgraphs.search(self.source[block], weights).distance
            tight = self.subgraphs.tight(distance, weights, distance * (1 + _TIE))
            return np.where(tight, congestion, inf)

        self._add_shortest(among, tied)

    def add(self, hops: Tensor, links: Tensor, sessions: Tensor) -> None:
        """List these paths of the face after the present ones."""
        routes, none = self.problem.routes, self.path_rates.new_zeros(len(hops))
        self.problem = self._over(
            torch.cat([routes.ptr, routes.num_entries + hops.cumsum(0)]),
            torch.cat([routes.links, links.int()]),
            torch.cat([self.problem.session, sessions]),
        )
        self.path_rates, self.interior, self.usable = (
            torch.cat([self.path_rates, none]),
            torch.cat([self.interior, none]),
            torch.cat([self.usable, none == 0]),
        )

    def narrow_subgraphs(
        self, subproblem: Subproblem, prices: Tensor, price_error: Tensor, error: float
    ) -> None:
        """Keep the links that lie on a cheapest path, for some prices within their errors."""
        duals = self.duals(subproblem, prices)
        low = duals._replace(
            prices=(duals.prices - MARGIN * price_error).clamp_(min=0) * self.closed
        )
        high = duals._replace(prices=duals.prices + MARGIN * price_error)
        face = self.face.clone()
        for block, _, _ in self._blocks(self.sum(self.path_rates) > 0):
            lower, upper = self._weights(low, block), self._weights(high, block)
            near, far = (
                self.subgraphs.search(self.source[block], w).distance for w in (lower, upper)
            )
            face.numpy()[block] = self.subgraphs.tight(near, lower, far * (1 + MARGIN * error))
        self.face = face

    def _listed(
        self, problem: Problem, path_rates: Tensor, flows: SourceFlows | None
    ) -> tuple[Problem, Tensor]:
        routes, session, path_rates = problem.routes, problem.session, path_rates[:0]
        if flows is not None:
            routes, session, path_rates = decomposed(problem, flows, self.minimums)
        return self._over(routes.ptr, routes.links, session), path_rates

    def _blocks(self, among: Tensor) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some commodities, and their sessions of the mask, each with its commodity's row."""
        sessions = np.flatnonzero(among.numpy())
        owner = self.commodity[sessions]
        for block in self.subgraphs.blocks(np.unique(owner)):
            inside = (owner >= block[0]) & (owner <= block[-1])
            yield block, np.searchsorted(block, owner[inside]), sessions[inside]

    def _weights(self, duals: Duals, block: np.ndarray) -> np.ndarray:
        factor = duals.cost_factor.numpy()[self.member[block], None]
        weights = duals.prices.numpy() + factor * self.link_cost.numpy()
        return np.where(self.face.numpy()[block], weights, inf)

    def _congestion(self, loads: Tensor) -> np.ndarray:
        capacity = self.problem.capacity
        slack = (capacity - loads).clamp_(min=0) + _CONGESTED * capacity
        return slack.reciprocal_().nan_to_num_(posinf=0).numpy()

    def _add_shortest(self, among: Tensor, weights: Callable[[np.ndarray], np.ndarray]) -> None:
        found = []
        for block, rows, sessions in self._blocks(among):
            ends = self.source[block], self.graph.target.numpy()[sessions]
            reached, hops, links = self.subgraphs.paths(ends[0], weights(block), rows, ends[1])
            found.append((hops, links, sessions[reached]))
        if found:
            self.add(*(torch.from_numpy(np.concatenate(each)) for each in zip(*found, strict=True)))

    def _over(self, ptr: Tensor, links: Tensor, session: Tensor) -> Problem:
        routes = Incidence(ptr, links, self.graph.num_links, link_lengths=self.graph.link_lengths)
        return over_paths(self.whole, routes, session, routes.path_prices(self.link_cost))
