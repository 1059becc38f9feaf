"""The control loop that a user might write: L-BFGS-B on the dual, from the last tick's prices.

It is for one path a session and α = 1, where the dual is smooth. Nothing here imports torch.
"""

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.sparse import csc_array, vstack

_MOST_ITERATIONS = 2000


class WarmDual:
    def __init__(self, capacity: np.ndarray, incidence: csc_array, weight: np.ndarray) -> None:
        self.capacity, self.paths, self.weight = capacity, incidence.T, weight
        self.ceiling = 2 * capacity.max()
        self.prices = incidence @ (weight / np.diff(incidence.indptr)) / capacity

    def change(self, leaving: np.ndarray, incidence: csc_array, weight: np.ndarray) -> None:
        """`leaving` are places in the present order. The new sessions come last."""
        kept = np.ones(len(self.weight), bool)
        kept[leaving] = False
        self.paths = vstack([self.paths[kept], incidence.T], format="csr")
        self.weight = np.concatenate([self.weight[kept], weight])

    def iterations_to(self, gap: float) -> int:
        """Found in a run of its own, so that the timed run spends nothing on deciding to stop."""
        count, unit = 0, self._unit()

        def look(scaled: np.ndarray) -> None:
            nonlocal count
            count += 1
            prices = scaled * unit
            utility = self.weight @ np.log(self._feasible(prices))
            if self._dual(prices)[0] - utility <= gap * self.weight.sum():
                raise StopIteration

        self._minimize(unit, _MOST_ITERATIONS, look)
        return count

    def solve(self, iterations: int) -> np.ndarray:
        """Feasible rates."""
        self.prices = self._minimize(self._unit(), iterations, None)
        return self._feasible(self.prices)

    def _minimize(self, unit: np.ndarray, iterations: int, callback: object) -> np.ndarray:
        def scaled_dual(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._dual(scaled * unit)
            return value, gradient * unit

        result = minimize(
            scaled_dual,
            self.prices / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, np.inf),
            callback=callback,
            options={"maxiter": iterations, "ftol": 0, "gtol": 0},
        )
        return result.x * unit

    def _unit(self) -> np.ndarray:
        """Of each price, so that the Hessian's diagonal is 1."""
        curvature = self.paths.T @ (self._rates(self.prices)[0] ** 2 / self.weight)
        return 1 / np.sqrt(np.where(curvature > 0, curvature, curvature.mean()))

    def _rates(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        paid = self.paths @ prices
        return self.weight / np.maximum(paid, self.weight / self.ceiling), paid

    def _dual(self, prices: np.ndarray) -> tuple[float, np.ndarray]:
        rates, paid = self._rates(prices)
        value = self.capacity @ prices + self.weight @ np.log(rates) - paid @ rates
        return value, self.capacity - self.paths.T @ rates

    def _feasible(self, prices: np.ndarray) -> np.ndarray:
        rates, paths = self._rates(prices)[0], self.paths
        fits = self.capacity / np.maximum(paths.T @ rates, self.capacity)
        return rates * np.minimum.reduceat(fits[paths.indices], paths.indptr[:-1])
