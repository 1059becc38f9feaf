"""The optimal rates of a small problem, in as many decimal digits as it needs.

This is a barrier method whose primal and dual points are feasible by construction, so its duality
gap proves its answer. It shares no code with torchnum's solvers, and takes no care over rounding.
"""

import math
from contextlib import suppress
from decimal import Decimal, localcontext

import numpy as np

from torchnum import Problem

_GAP = Decimal("1e-8")  # of the least α·w·y^(1−α), which bounds each rate's error by about 1e-4
_MARGIN = Decimal("1.02")  # keeps a step short of the boundary
_MOST_STEPS = 300
_SPARE_DIGITS = 38


def even_share(problem: Problem) -> np.ndarray:
    """Feasible path rates, all positive."""
    matrix, session = problem.incidence.to_dense().numpy(), problem.session.numpy()
    with np.errstate(divide="ignore"):
        shared = ((problem.capacity.numpy() / (matrix > 0).sum(1))[:, None] / matrix).min(0)
    return np.minimum(shared, (_demand(problem) / np.bincount(session))[session])


def _demand(problem: Problem) -> np.ndarray:
    """Finite: a session with none has one that it cannot reach."""
    with np.errstate(divide="ignore"):
        alone = (problem.capacity.numpy()[:, None] / problem.incidence.to_dense().numpy()).min(0)
    return np.minimum(problem.demand.numpy(), 2 * np.bincount(problem.session.numpy(), alone))


def optimal_rates(problem: Problem) -> np.ndarray:
    """The capacities must be finite, and each minimum under 80 % of its session's `even_share`."""
    session, alpha, weight = (
        getattr(problem, name).numpy() for name in ("session", "alpha", "weight")
    )
    demand, start = _demand(problem), 0.8 * even_share(problem)
    payments = np.log10(weight) + (1 - alpha) * np.log10([np.bincount(session, start), demand])
    given = problem.incidence.to_dense(), problem.capacity, problem.minimum, problem.cost
    numbers = *(each.numpy() for each in given), weight, demand, alpha
    barrier = _Barrier(session, *map(_exact, numbers))
    digits = _SPARE_DIGITS + 2 * int(np.ptp(payments))
    with localcontext(prec=digits), suppress(ArithmeticError):
        return barrier.solve(_exact(start)).astype(float)
    with localcontext(prec=4 * digits):
        return barrier.solve(_exact(start)).astype(float)


class _Barrier:
    """The unknowns are path rates x, link prices λ, session prices q, marginal utilities g, and r.

    Complementary pairs: x with Aᵀλ + k − q, c − A·x with λ, D − y with g + r − q, and y − m with r.
    """

    def __init__(self, session: np.ndarray, *numbers: np.ndarray) -> None:
        self.matrix, self.capacity, self.minimum, self.cost = numbers[:4]
        self.weight, self.demand, self.alpha = numbers[4:]
        self.session, self.curved = session, self.alpha > 0

    def solve(self, x: np.ndarray) -> np.ndarray:
        g = self._marginal(self._totals(x))
        mu = max(*g * self.demand, *self.cost * x)
        point = [x, mu / (self.capacity - self.matrix @ x), -mu / self.demand, g, mu / self.demand]
        for _ in range(_MOST_STEPS):
            y, g = self._totals(point[0]), point[3]
            amounts, multipliers = self._pairs(point)
            amounts[len(x) :] += np.concatenate([self.capacity, self.demand, -self.minimum])
            multipliers[: len(x)] += self.cost
            if min(amounts) <= 0 or min(multipliers) <= 0:
                break  # too few digits
            mismatch = np.array([_log(ratio) for ratio in self._marginal(y) / g])
            gap = amounts @ multipliers
            lag = sum((y * g * mismatch**2)[self.curved] / self.alpha[self.curved])
            payments = np.where(self.curved, self.alpha * y, self.demand) * g
            if gap + lag < _GAP * min(payments):
                return y
            point = self._step(point, amounts, multipliers, g * mismatch, lag)
        raise ArithmeticError("the reference did not converge")

    def _step(
        self,
        point: list[np.ndarray],
        amounts: np.ndarray,
        multipliers: np.ndarray,
        shortfall: np.ndarray,
        lag: Decimal | int,
    ) -> list[np.ndarray]:
        matrix, session, y = self.matrix, self.session, self._totals(point[0])
        cuts = np.cumsum([len(session), len(matrix), len(y)])
        per_path, per_link, per_session, per_minimum = np.split(amounts / multipliers, cuts)
        curvature = self.alpha * point[3] / y
        elasticity = 1 / (curvature + 1 / per_session + 1 / per_minimum)
        total = self._totals(per_path) + elasticity
        weighted = matrix * per_path
        coupling = self._totals(weighted.T)
        inverse = _invert(weighted @ matrix.T + np.diag(per_link) - coupling.T / total @ coupling)
        now = np.concatenate([amounts, multipliers, point[3]])

        def direction(change: np.ndarray) -> tuple[list[np.ndarray], tuple, Decimal]:
            """The step that changes each pair's product by this, its pairs, and its length."""
            dx, ds, dt, dm = np.split(change / multipliers, cuts)
            pull = shortfall + dm / per_minimum - dt / per_session
            excess = (self._totals(dx) - elasticity * pull) / total
            dprices = inverse @ (matrix @ dx + ds - excess @ coupling)
            dq = coupling @ dprices / total - excess
            dx = dx - per_path * (dprices @ matrix - dq[session])
            dy = self._totals(dx)
            step = [dx, dprices, dq, shortfall - curvature * dy, (dm - dy) / per_minimum]
            pairs = self._pairs(step)
            fall = -min(np.concatenate([*pairs, step[3]]) / now)
            return step, pairs, Decimal(1) / max(1, fall * _MARGIN, -min(self.alpha * dy / y))

        products = amounts * multipliers
        _, trial, length = direction(-products)
        mu = max(products.mean() * max((1 - length) ** 2, Decimal("0.001")), lag / 1000)
        step, _, length = direction(mu - products - length * np.multiply(*trial))
        return [old + length * new for old, new in zip(point, step, strict=True)]

    def _pairs(self, point: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Both sides of the complementary pairs, without the constants c, D, m and k."""
        x, prices, q, g, r = point
        y, surcharge = self._totals(x), prices @ self.matrix - q[self.session]
        amounts = np.concatenate([x, -(self.matrix @ x), -y, y])
        return amounts, np.concatenate([surcharge, prices, g + r - q, r])

    def _totals(self, per_path: np.ndarray) -> np.ndarray:
        totals = np.zeros((len(self.weight), *per_path.shape[1:]), object)
        np.add.at(totals, self.session, per_path)
        return totals

    def _marginal(self, y: np.ndarray) -> np.ndarray:
        """Other powers than whole and half ones are a hundred times slower."""
        powers = [r.sqrt() if 2 * a == 1 else r**a for r, a in zip(y, self.alpha, strict=True)]
        return self.weight / np.array(powers)


def _exact(array: np.ndarray) -> np.ndarray:
    return np.frompyfunc(Decimal, 1, 1)(array)


def _log(ratio: Decimal) -> Decimal:
    """Near enough for Newton's method, and exact in the limit."""
    return ratio - 1 if abs(ratio - 1) < 0.001 else Decimal(math.log(ratio))


def _invert(matrix: np.ndarray) -> np.ndarray:
    """Gauss–Jordan elimination in place, which a positive definite matrix allows."""
    for k in range(len(matrix)):
        pivot, column = matrix[k, k], matrix[:, k].copy()
        matrix[:, k], matrix[k, k], column[k] = 0, 1, 0
        matrix[k] /= pivot
        matrix -= np.outer(column, matrix[k])
    return matrix
