"""The optimum of a setting, found and proved without any of torchnum's solvers.

CVXPY proposes rates and prices. Nothing it says is trusted: the rates are made feasible and
evaluated, and the prices go into the Lagrangian bound, both in plain NumPy.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse

from experiments.paper.setting import Setting

_NEWTON_STEPS = 8
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Optimum:
    """V* lies between `value`, which `path_rates` attain, and `bound`."""

    path_rates: np.ndarray
    prices: np.ndarray
    value: float
    bound: float

    @property
    def gap(self) -> float:
        """The smallest error that can be told from zero."""
        return max(self.bound - self.value, _ROUNDING * abs(self.bound))

    def error(self, value: float) -> float:
        """V* − value, overstated by at most `gap`."""
        return max(self.bound - value, self.gap)


def certified_optimum(setting: Setting) -> Optimum:
    if setting.dimension > setting.problem.num_sessions:
        session, weight = setting.problem.session.numpy(), setting.problem.weight.numpy()
        path_rates, prices = _propose(setting, setting.matrix, weight, session)
    else:
        path_rates, prices = _propose_merged(setting)
    path_rates = path_rates.clip(min=0)
    path_rates *= min(1, setting.cap / path_rates.sum())
    prices = prices.clip(0, _price_limits(setting))
    value, bound = primal_value(setting, path_rates), dual_bound(setting, prices)
    return Optimum(path_rates, prices[:-1], value, bound)


def primal_value(setting: Setting, path_rates: np.ndarray) -> float:
    problem = setting.problem
    rates = np.bincount(problem.session.numpy(), path_rates)
    excess = (setting.matrix @ path_rates - problem.capacity.numpy()).clip(min=0)
    utility = (problem.weight.numpy() * _utility(rates, setting.alpha)).sum()
    return float(utility - setting.mu * (excess**setting.q).sum())


def dual_bound(setting: Setting, prices: np.ndarray) -> float:
    """An upper bound on V*, from a price λ for each link followed by a price ν for the cap:

        c·λ + C·ν + Σₛ max over y ≥ 0 of [wₛ·U(y) − y·(ν + the price of the cheapest path of s)].

    For q = 1 it needs λ ≤ μ, and for q = 2 it gains Σλ²/4μ.
    """
    problem, link_prices, cap_price = setting.problem, prices[:-1], prices[-1]
    weight, cheapest = problem.weight.numpy(), np.full(problem.num_sessions, np.inf)
    np.minimum.at(cheapest, problem.session.numpy(), setting.matrix.T @ link_prices)
    bound = problem.capacity.numpy() @ link_prices
    if setting.q == 2:
        bound += link_prices @ link_prices / (4 * setting.mu)
    if setting.alpha == 0:  # finite only once ν leaves no session a profit
        return float(bound + setting.cap * max(0, (weight - cheapest).max()))
    price = cheapest + cap_price
    rates = (weight / price) ** (1 / setting.alpha)
    surplus = (weight * _utility(rates, setting.alpha) - price * rates).sum()
    return float(bound + setting.cap * cap_price + surplus)


def _utility(rates: np.ndarray, alpha: int) -> np.ndarray:
    return np.log(rates) if alpha == 1 else rates ** (1 - alpha) / (1 - alpha)


def _price_limits(setting: Setting) -> np.ndarray:
    most = setting.mu if setting.q == 1 else np.inf
    return np.append(np.full(setting.problem.num_links, most), np.inf)


def _propose(
    setting: Setting, matrix: scipy.sparse.sparray, weight: np.ndarray, session: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Path rates, and the prices of the links and then of the cap."""
    paths = len(session)
    totals = scipy.sparse.csr_array((np.ones(paths), (session, np.arange(paths))))
    x, excess = cp.Variable(paths, nonneg=True), cp.Variable(matrix.shape[0], nonneg=setting.q == 1)
    links = matrix @ x <= setting.problem.capacity.numpy() + excess
    cap = cp.sum(x) <= setting.cap
    # Rates of about 1 inside a curved utility are worth several digits to the solver.
    scale = len(weight) / setting.cap if setting.alpha else 1
    rates = scale * (totals @ x)
    utility = [rates, cp.log(rates), -cp.inv_pos(rates)][setting.alpha]
    unit = scale ** (setting.alpha - 1)  # V over the scaled objective
    penalty = cp.sum(excess) if setting.q == 1 else cp.sum_squares(excess)
    _solve(cp.Problem(cp.Maximize(weight @ utility - setting.mu / unit * penalty), [links, cap]))
    return np.array(x.value), unit * np.append(links.dual_value, cap.dual_value)


def _solve(program: cp.Problem) -> None:
    """At the finest tolerance that Clarabel does not give up on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the gap will tell
        for tol in (1e-13, 1e-11, 1e-9):
            with suppress(cp.SolverError):
                program.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
                return
    raise cp.SolverError("Clarabel found no reference optimum")


def _propose_merged(setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """Solve with one session for each distinct path, so that a million sessions are no harder.

    At α = 0 the heaviest session on a path takes all of it; at α = 1 they share it by weight,
    and at α = 2 by its square root.
    """
    weight, matrix = setting.problem.weight.numpy(), setting.matrix
    order = np.argsort(-weight)
    fingerprint = matrix.T @ np.random.default_rng(0).random(matrix.shape[0])
    _, first, group = np.unique(fingerprint[order], return_index=True, return_inverse=True)
    heaviest = order[first]
    distinct = matrix[:, heaviest]
    alpha = setting.alpha
    merged = (
        np.bincount(group, weight[order] ** (1 / alpha)) ** alpha if alpha else weight[heaviest]
    )
    rates, prices = _propose(setting, distinct, merged, np.arange(len(heaviest)))
    if alpha == 0:
        return np.bincount(heaviest, rates, len(weight)), prices
    prices = _polish(setting, distinct, merged, prices)
    return (weight / (matrix.T @ prices[:-1] + prices[-1])) ** (1 / alpha), prices


def _polish(
    setting: Setting, matrix: scipy.sparse.sparray, weight: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Projected Newton steps on the smooth dual of α > 0, for the digits that Clarabel leaves."""
    rows = np.vstack([matrix.toarray(), np.ones(len(weight))])
    room, most = np.append(setting.problem.capacity.numpy(), setting.cap), _price_limits(setting)
    softness = np.append(np.full(len(rows) - 1, (setting.q - 1) / (2 * setting.mu)), 0)
    for _ in range(_NEWTON_STEPS):
        path_prices = prices @ rows
        rates = (weight / path_prices) ** (1 / setting.alpha)
        slope = room + softness * prices - rows @ rates
        curvature = (rows * (rates / (setting.alpha * path_prices))) @ rows.T + np.diag(softness)
        alone = prices - slope / curvature.diagonal().clip(min=_ROUNDING)
        free = (alone > 0) & (alone < most)
        prices = np.where(free, prices, alone.clip(0, most))
        prices[free] -= np.linalg.lstsq(curvature[np.ix_(free, free)], slope[free])[0]
        prices = prices.clip(0, most)
    return prices
