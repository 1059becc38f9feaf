"""Mehrotra's predictor-corrector method, with every rate and price exact on its own scale.

It follows the central path until the duality gap is small beside the least of the sessions, however
many decades lie between them. docs/scales.md gives the reasons.
"""

from math import inf

import numpy as np

from torchnum.solvers.interior.newton import Iterate, Newton
from torchnum.solvers.interior.program import Program
from torchnum.solvers.interior.tableau import Floats

_ERRORS = 1e-8, 1e-4  # the least and the most relative error to aim for
_NEGLIGIBLE = 0.01  # of `tol`: a smaller part of a session's rate or price is reported as 0
_IDLE = 1e-3  # of a path's even share of its links: the most that an answer may leave unused
_MOST_STEPS = 500
_TO_BOUNDARY = 0.99  # of the longest step that keeps everything positive
_LEAST_CENTRING = 1e-3
_LAG_CENTRING = 0.01  # μ waits for the sessions' marginal utilities, or it would jam the steps
_MOST_REPRICING = 2.0  # the logarithm of the factor by which a step may raise a marginal utility
_SETTLED, _ROUNDING = 1e-20, 1e-10  # once μ is this part of y·U′, such a mismatch is rounding
VANISHING = 1e-120  # near α = 0 an optimal rate can be smaller than any float; this counts as 0


class Barrier:
    """If it ends `solved`, each rate at α > 0 is within about `tol` of its optimum.

    That is but for rounding, which could move a rate by the fraction `rounding_error`.
    """

    def __init__(self, program: Program, tol: float) -> None:
        self.program, self.tol = program, min(tol, _ERRORS[1])
        self.steps, self.solved, self.ended, self.rounding_error = 0, False, False, inf
        variables, marginal = program.start, program.marginal(program.share / 2)
        mu = np.append(marginal * program.share, program.cost * variables).max() or 1.0
        self.point = Iterate(variables, mu / variables, marginal)

    def advance(self, steps: int) -> None:
        last = self.steps + steps
        while self.steps < last and not self.ended:
            try:
                with np.errstate(all="raise", under="ignore"):
                    self._step()
            except (ArithmeticError, MemoryError, np.linalg.LinAlgError):
                self.ended = True  # the caller has another method's answer to fall back on
            self.steps += 1
            self.ended |= self.solved or self.steps >= _MOST_STEPS

    @property
    def sensitivity(self) -> Floats:
        """The change of price that would move each segment's rate by all of itself, or less."""
        alpha, marginal = self.program.alpha, self.point.marginal
        rates = self.program.totals(self.point.variables)
        aversion = alpha * (rates + self.program.base) / (rates + self.program.shift)
        return marginal * np.where(alpha > 0, aversion, 1)

    @property
    def least_saving(self) -> float:
        """A path that is cheaper by less than this moves no rate."""
        return float(self.tol * self.sensitivity.min(initial=inf))

    def answer(self) -> tuple[Floats, Floats]:
        """Path rates and prices, less the traces that a barrier leaves where they should be 0."""
        program, (variables, multipliers, _) = self.program, self.point
        least, counts = _NEGLIGIBLE * self.tol, program.listed.counts
        session = np.arange(len(counts)).repeat(counts)
        group, elastic = program.group[program.paths], len(program.alpha)
        size = np.where(program.alpha > 0, program.totals(variables) + program.base, program.share)
        size = np.append(size, program.demand[elastic:]) / np.bincount(group)
        path_rates = program.merged(variables[program.paths])
        trace = np.minimum(least * size[group], _IDLE * program.start[program.paths])
        trimmed = path_rates * (path_rates > program.merged(trace))
        enough = np.bincount(session, trimmed) >= program.minimum
        path_rates = np.where(enough[session], trimmed, path_rates)

        # A fixed rate does not respond to its price, but its choice of paths does.
        prices, sensitivity = multipliers[program.slacks], self.sensitivity
        paid = (program.columns[program.paths] @ prices).clip(min=sensitivity.min(initial=inf))
        paid[group < elastic] = sensitivity[group[group < elastic]]
        return path_rates, prices * (prices * program.loads(1 / paid) > least)

    def _step(self) -> None:
        program, point = self.program, self.point
        rates, products = program.totals(point.variables), point.variables * point.multipliers
        alpha, curved, shifted = program.alpha, program.alpha > 0, rates + program.shift
        mu, marginal = products.mean(), program.marginal(rates)
        payment, measured = shifted * marginal, np.log(marginal / point.marginal)
        mismatch = measured * ((mu >= _SETTLED * payment) | (np.abs(measured) >= _ROUNDING))
        newton = Newton(program, point, mismatch)

        # A rate y that is off by the fraction e adds about |U″|·(y·e)²/2 to the duality gap.
        size = rates + program.base
        counted = curved & (size > VANISHING)
        lag = (payment * mismatch**2)[counted] / alpha[counted]
        curvature = alpha * payment * (size / shifted) ** 2
        least = np.where(curved, curvature, marginal * program.share)[counted | ~curved]
        twice_gap = 2 * (products.sum() + newton.infeasibility()) + lag.sum()
        # A path that is narrow beside its session's rate must be filled too.
        narrowest = (marginal * program.narrowest).min(initial=inf)
        allowed = max(self.tol, _ERRORS[0]) ** 2 * least.min(initial=inf)
        self.solved = bool(twice_gap <= min(allowed, _IDLE * narrowest))
        if self.solved:
            self.rounding_error = float(
                (newton.rounding_error(measured) / size)[counted].max(initial=0)
            )
            return

        trial = newton.step(-products)
        length = _longest(point, trial, 1.0)
        ahead = point.moved(trial, length)
        centring = max((ahead.variables @ ahead.multipliers / products.sum()) ** 3, _LEAST_CENTRING)
        target = max(centring * mu, min(mu, _LAG_CENTRING * lag.max(initial=0)))
        step = newton.step(target - products - length * trial.variables * trial.multipliers)
        repricing = (alpha * step.variables[program.unused] / shifted).max()
        length = _MOST_REPRICING / max(repricing, _MOST_REPRICING)
        self.point = point.moved(step, min(length, _longest(point, step, _TO_BOUNDARY)))


def _longest(point: Iterate, step: Iterate, part: float) -> float:
    """The length, up to 1, of a step that takes at most this part of anything."""
    fall = max(-(change / value).min() for value, change in zip(point, step, strict=True))
    return float(part / max(fall, part))
