"""Gradients at a batch of optima: by implicit differentiation, or for the utility by the prices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array, eye_array, vstack
from torch import Tensor

from torchnum.errors import InputError, warn
from torchnum.layer.active import find_active_set
from torchnum.layer.dense import Couplings, DenseSystems
from torchnum.layer.optimum import LEAST_ERROR, Optima
from torchnum.layer.system import Fit, LinkSystem
from torchnum.model.problem import Problem
from torchnum.solvers.formulation.instance import Numbers

_MAX_ITER = 50_000
_LOOSEST, _AIM_POWER = 1e-4, 1.5  # the backward solve aims at this power of `tol`, or of the first
_NEAR_AIM = 100  # times that aim: a residual that needs no warning
_UNDEFINED = 1e-4  # the share of a gradient that rounding may put on prices that are not unique


class RateGradient:
    """Maps g = ∂loss/∂rates to the gradients with respect to capacity, weight and demand.

    Near the optimum the binding links stay full, the usable paths of a session stay tied in price,
    sessions at their demand or their minimum stay there, and the others keep w·U′(y) equal to their
    price. Differentiating that gives a number z for each binding link. `DenseSystems` finds it for
    all the problems at once where it can, and a `LinkSystem` for each of the rest. With ζ the sum
    of z along a session's path,

        ∂loss/∂c = z,    ∂loss/∂D = g − ζ if capped,    ∂loss/∂w = (g − ζ)·y/(α·w) if not.
    """

    def __init__(self, optima: Optima) -> None:
        problem, rates = optima.problem, optima.found.rates
        self.optima, self.routes = optima, problem.routes
        self.active = active = find_active_set(optima)

        # Any usable path can stand for its session, as the others are tied to it.
        paths = torch.arange(problem.num_paths, device=rates.device)
        main = torch.full_like(rates, -1, dtype=torch.int64).scatter_reduce_(
            1, problem.session.expand_as(active.usable), paths.where(active.usable, -1), "amax"
        )
        tied = active.usable & (paths != optima.spread(main)) & optima.spread(rates > 0)
        aversion = optima.aversion
        if (linear := active.elastic & ~(aversion > 0)).any():
            row, session = linear.nonzero()[0].tolist()
            raise InputError(
                f"the utility of session {session} is not curved at its rate "
                f"{rates[row, session]:.6g}, so the optimal rates jump and have no gradient: make "
                "it strictly concave, or differentiate layer.utility(...)"
            )
        self.by_weight = torch.where(active.elastic, rates / (aversion * optima.numbers.weight), 0)
        elasticity = (self.by_weight / optima.slope).where(active.elastic, 0)
        give = optima.supply.elasticity if optima.supply else torch.zeros_like(optima.found.prices)
        self.couplings = Couplings(active.binding, main.clamp(min=0), elasticity, tied, give)

        suits = DenseSystems.suits(self.routes)
        self.dense = DenseSystems(self.routes, problem.session, self.couplings) if suits else None
        self.sparse: dict[int, LinkSystem] = {}
        # Past `tol`: it is cheap, and leaves room for the condition of the system.
        aim = max(min(optima.tol, _LOOSEST) ** _AIM_POWER, LEAST_ERROR)
        self.limits: dict[str, Any] = {"tol": aim, "max_iter": optima.max_iter or _MAX_ITER}

    def __call__(self, pull: Tensor) -> Numbers:
        _, main, elasticity, _, give = self.couplings
        elastic = self.active.elastic

        def fit(row: int, system: LinkSystem) -> Fit:
            return system.fit(
                torch.cat([pull[row, elastic[row]], 0 * give[row, give[row] > 0]]), **self.limits
            )

        on_paths = torch.zeros_like(self.optima.found.path_rates)
        if self.routes.num_paths:
            on_paths.scatter_add_(1, main, (elasticity * pull).where(elastic, 0))
        return self._gradients(pull, self._solve(self.routes.loads(on_paths), fit))

    def _solve(self, right: Tensor, fit: Callable[[int, LinkSystem], Fit]) -> Tensor:
        """The z with PᵀEP·z = `right`, but for the ties. `fit` finds it for one problem."""
        values, solved = torch.zeros_like(right), right.new_zeros(len(right), dtype=torch.bool)
        if self.dense is not None:
            values, solved = self.dense.solve(right)
        error, iterations, tol = 0.0, 0, self.optima.tol
        for row in (~solved).nonzero().flatten().tolist():
            found = fit(row, self._system(row))
            values[row] = 0
            values[row, self.active.binding[row]] = found.values
            error, iterations = max((error, iterations), found[1:])
        if error > max(tol, _NEAR_AIM * self.limits["tol"]):
            warn(
                "the gradient may be wrong: the backward solve did not converge, with a residual "
                f"of {error:.1g} after {iterations:,} iterations (tol {tol:g}). "
                "Raise max_iter or tol"
            )
        return values

    def _system(self, row: int) -> LinkSystem:
        if row not in self.sparse:
            problem, elastic = self.optima.problem, self.active.elastic[row]
            binding, main, elasticity, tied, give = (each[row] for each in self.couplings)
            crossings = _crossings(problem, binding)
            ties = crossings[_host(tied)] - crossings[_host(main[problem.session[tied]])]
            # A link whose supply follows its price acts like one more session, on that link alone.
            own = eye_array(crossings.shape[1], format="csr")[_host(give[binding] > 0)]
            paths = vstack([crossings[_host(main[elastic])], own], format="csr")
            elasticity = torch.cat([elasticity[elastic], give[give > 0]])
            self.sparse[row] = LinkSystem(paths, elasticity, _distinct_rows(ties))
        return self.sparse[row]

    def _gradients(self, pull: Tensor, capacity: Tensor) -> Numbers:
        net = pull
        if self.routes.num_paths:
            net = pull - self.routes.path_prices(capacity).gather(1, self.couplings.main)
        return Numbers(
            capacity=capacity,
            weight=torch.where(self.active.elastic, net * self.by_weight, 0),
            demand=torch.where(self.active.capped, net, 0),
        )


class PriceGradient(RateGradient):
    """Maps h = ∂loss/∂prices to the same gradients.

    The prices are ∂utility/∂c, and second derivatives are symmetric. So z is the change in prices
    when the capacities grow by h, and the formulas of `RateGradient` hold with g = 0.
    """

    def __call__(self, pull: Tensor) -> Numbers:
        undefined = [0.0]

        def fit(row: int, system: LinkSystem) -> Fit:
            found, share = system.reprice(-pull[row, self.active.binding[row]], **self.limits)
            undefined.append(share)
            return found

        capacity = self._solve(-pull, fit)
        if max(undefined) > _UNDEFINED:
            warn(
                "the gradient may be wrong: the loss depends on prices that are not unique, as on "
                "links in series that bind together. Make it depend on the prices of whole paths"
            )
        return self._gradients(torch.zeros_like(self.optima.found.rates), capacity)


class UtilityGradient:
    """Maps ∂loss/∂utility to the same gradients. By the envelope theorem, nothing is solved:

    ∂utility/∂c = the price,    ∂utility/∂w = U(y),    ∂utility/∂D = [w·U′(D) − the path's price]₊
    """

    def __init__(self, optima: Optima) -> None:
        problem, found, demand = optima.problem, optima.found, optima.numbers.demand
        cheapest = optima.cheapest(optima.path_prices())
        surplus = optima.numbers.weight * optima.slope_at_demand - cheapest
        prices, waiting = (
            found.prices.clone(),
            cheapest.isinf() & (problem.alpha == 0) & (demand > 0),
        )
        for row in waiting.any(1).nonzero().flatten().tolist():
            capacity, weight, _ = (each[row] for each in optima.numbers)
            prices[row] = _with_offers(problem, prices[row], capacity == 0, weight * waiting[row])
        self.slopes = Numbers(
            capacity=prices,
            weight=torch.where(optima.counted, optima.value, 0),
            demand=torch.where(demand.isfinite() & surplus.isfinite(), surplus.clamp(min=0), 0),
        )

    def __call__(self, pull: Tensor) -> Numbers:
        return Numbers(*(pull[:, None] * slope for slope in self.slopes))


def _with_offers(problem: Problem, prices: Tensor, failed: Tensor, worth: Tensor) -> Tensor:
    """Raise each failed link's price to what a linear session that it cuts off would pay.

    `solve` leaves those sessions out. At α > 0 so must this, as they would pay without limit.
    """
    offers = worth[problem.session] - problem.routes.path_prices(prices.masked_fill(failed, 0))
    offers -= problem.cost
    entries = _crossings(problem, failed).tocoo()
    best = _host(prices[failed])
    np.maximum.at(best, entries.col, _host(offers)[entries.row] / entries.data)
    return prices.masked_scatter(failed, torch.from_numpy(best).to(prices))


def _crossings(problem: Problem, links: Tensor) -> csr_array:
    """Aᵀ with only the links of the mask, in SciPy, which can slice and subtract sparse rows."""
    ptr, index, values = map(_host, problem.routes.csr(torch.float64)[1])
    by_path = csr_array((values, index, ptr), shape=(problem.num_paths, problem.num_links))
    return by_path[:, _host(links)]


def _distinct_rows(matrix: csr_array) -> csr_array:
    """One of each nonzero row, up to sign. In a network, most sessions share their detours."""
    keys = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    _, first = np.unique(np.abs(matrix @ keys), return_index=True)
    return matrix[first[np.diff(matrix.indptr)[first] > 0]]


def _host(tensor: Tensor) -> NDArray[Any]:
    return tensor.cpu().numpy()
