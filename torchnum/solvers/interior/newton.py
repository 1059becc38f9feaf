"""Newton's step for the barrier problem, taken in the coordinates of a `Tableau`.

The variables v are the path rates, each segment's unused width, and the links' slacks. Each has a
multiplier z, and the central path has v·z = μ. A segment also has g, which
tends to its marginal utility.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from torchnum.solvers.interior.program import Program
from torchnum.solvers.interior.tableau import Floats, Tableau, unless_cancelled

_LAST_DIGITS = 1e-15  # of the size of its terms: what rounding may hide in a sum


class Iterate(NamedTuple):
    """A point, or a step from one."""

    variables: Floats
    multipliers: Floats
    marginal: Floats

    def moved(self, step: "Iterate", length: float) -> "Iterate":
        return Iterate(*(old + length * new for old, new in zip(self, step, strict=True)))


class Newton:
    """The equations at one point, factored.

    `mismatch` is the logarithm of each segment's marginal utility over its g.
    """

    def __init__(self, program: Program, point: Iterate, mismatch: Floats) -> None:
        self.program, self.point, unused = program, point, program.unused
        rates = program.totals(point.variables)
        self.curvature = program.alpha * point.marginal / (rates + program.shift)
        self.shortfall = mismatch * point.marginal
        stiffness = point.multipliers / point.variables
        stiffness[unused] += self.curvature
        self.weight = weight = 1 / stiffness
        self.tableau = tableau = Tableau(program.columns, program.group, weight)
        self.sums = self._primal_residual(rates), self._dual_residual(program.alpha == 0)
        self.primal_residual, self.dual_residual = (unless_cancelled(*each) for each in self.sums)

        # With the weights of the basis divided out, the matrix is I + W·Wᵀ, and W is never large.
        group, size = program.group, len(weight)
        self.per_total = 1 / np.bincount(group, weight)
        self.per_total[-1] = 0
        self.scale = weight[tableau.basis] ** -0.5
        normal = tableau.gram(np.arange(size), size, np.sqrt(weight), self.scale)
        shares = weight * np.sqrt(self.per_total)[group]
        normal -= tableau.gram(group, len(self.per_total), shares, self.scale)
        self.factor = cho_factor(normal, check_finite=False)

    def step(self, target: Floats) -> Iterate:
        """The step that makes the point feasible, and adds `target` to each product v·z."""
        return self._solve(target, self.shortfall, self.primal_residual, self.dual_residual)

    def rounding_error(self, mismatch: Floats) -> Floats:
        """How far each rate would move on what was taken for rounding, and on what that hides."""
        program, marginal = self.program, self.point.marginal
        sums = (mismatch * marginal, program.alpha * marginal), *self.sums
        random, moves = np.random.default_rng(0), []
        for _ in range(2):  # one draw of the hidden errors might happen to cancel
            errors = (
                left + _LAST_DIGITS * size * random.normal(size=len(size)) for left, size in sums
            )
            moves.append(self._solve(np.zeros(len(self.weight)), *errors).variables[program.unused])
        return np.maximum(*np.abs(moves))

    def _solve(self, target: Floats, shortfall: Floats, primal: Floats, dual: Floats) -> Iterate:
        tableau, point, unused = self.tableau, self.point, self.program.unused
        force = target / point.variables
        force[unused] -= shortfall
        right = tableau.times(self._response(force, dual)[0]) - primal
        repricing = self.scale * cho_solve(self.factor, self.scale * right, check_finite=False)
        surcharge = tableau.transposed_times(repricing) + dual
        variables, multipliers = self._response(force, surcharge)
        marginal = self.curvature * variables[unused] + shortfall
        multipliers[unused] = (target - point.multipliers * variables)[unused]
        multipliers[unused] /= point.variables[unused]
        return Iterate(variables, multipliers, marginal)

    def infeasibility(self) -> float:
        """What the residuals can add to the duality gap."""
        variables, multipliers, _ = self.point
        primal = np.abs(self.primal_residual) @ multipliers[self.tableau.basis]
        return float(primal + np.abs(self.dual_residual) @ variables)

    def _response(self, force: Floats, surcharge: Floats) -> tuple[Floats, Floats]:
        """How the variables and their multipliers move, if each group's sum stays the same."""
        group, weight, key = self.program.group, self.weight, self.tableau.key
        pull = force - surcharge
        level = (np.bincount(group, weight * pull) * self.per_total)[group]
        moves = weight * (pull - level)
        moves[key] = 0  # its own formula would cancel
        moves[key] = -np.bincount(group, moves)[:-1]
        return moves, surcharge + level

    def _primal_residual(self, rates: Floats) -> tuple[Floats, Floats]:
        """With the size of its terms. Constants are summed apart, so that equal ones cancel."""
        program, tableau, unused = self.program, self.tableau, self.program.unused
        values = self.point.variables.copy()
        near_demand = values[unused] < rates
        values[unused] = np.where(near_demand, values[unused], -rates)
        taken = np.zeros(len(values))
        taken[tableau.key] = program.demand
        taken[tableau.key[: len(rates)]] *= near_demand
        taken = taken @ program.columns
        size = np.abs(tableau.inverse) @ (program.capacity + taken)
        headroom = unless_cancelled(tableau.inverse @ (program.capacity - taken), size)
        used, terms = tableau.row_sums(values)
        return headroom - used, terms + size * (headroom != 0)

    def _dual_residual(self, linear: np.ndarray) -> tuple[Floats, Floats]:
        """Likewise, where the constants are the costs and the linear segments' weights."""
        point, tableau, unused = self.point, self.tableau, self.program.unused
        constant, curved = self.program.cost.copy(), np.zeros(len(point.variables))
        constant[unused], curved[unused] = point.marginal * linear, point.marginal * ~linear
        cost, size = tableau.reduced(constant, constant)
        cost = unless_cancelled(cost, size)
        paid, terms = tableau.reduced(point.multipliers - curved, point.multipliers + curved)
        return cost - paid, terms + size * (cost != 0)
