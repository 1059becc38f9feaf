"""The split of least risk: a start from the solver, improved by the master LP."""

from functools import cached_property

import numpy as np

from torchnum.deploy.master import TIE, Goal, Master, Round
from torchnum.deploy.matrices import Matrices
from torchnum.deploy.result import relative_gap
from torchnum.deploy.risk import Risk
from torchnum.errors import held_warnings
from torchnum.solvers.solve import balance

_START_TOL = 1e-4, 5e-4  # the range in which `balance` is the quicker way to a gap


def balanced(matrices: Matrices, risk: Risk, tol: float) -> Round:
    """The solver's answer for the mean matrix, with its prices on the matrices at risk."""
    problem = matrices.problem.replace(minimum=0, tier=0, demand=matrices.mean_demand)
    with held_warnings():  # it is only a start
        answer = balance(problem, tol=float(np.clip(tol / 2, *_START_TOL)))
    split = matrices.normalised(matrices.from_problem(answer.path_rates))
    utilisation = matrices.utilisation(split)
    per_link = (answer.prices.double() * problem.capacity.nan_to_num(posinf=0)).cpu().numpy()
    prices = np.outer(risk.weights(utilisation @ per_link), per_link)
    return Round(split, utilisation, prices, matrices.path_prices(prices))


class Search:
    """The best split so far, and the best bound on its risk.

    Attributes:
        proof: The prices, as matrices × links, that give `bound`.
    """

    def __init__(self, matrices: Matrices, risk: Risk, start: Round) -> None:
        self.matrices, self.risk, self.best, self._start = matrices, risk, start, start
        self.bound, self.proof = 0.0, start.prices
        self._note_bound(start)

    @property
    def value(self) -> float:
        return self.risk.of(self.best.worst)

    @cached_property
    def master(self) -> Master:
        return Master(self.matrices, self.risk, self._start, self.risk.of(self._start.worst))

    def lower_risk(self, tol: float, enough: float = 0.0) -> None:
        """Until the gap is within `tol`, or the risk is low `enough`."""

        def is_done() -> bool:
            return self.value <= enough * (1 + TIE) or relative_gap(self.value, self.bound) <= tol

        if is_done():
            return
        for found in self.master.rounds(Goal(risk=1, least_risk=enough), self.best):
            self._note_bound(found)
            if self.risk.of(found.worst) < self.value:
                self.best = found
            if is_done():
                return

    def _note_bound(self, found: Round) -> None:
        """By weak duality any prices ≥ 0 give a bound, however accurate HiGHS was."""
        paid = self.matrices.least_paid(found.path_prices)
        if paid > 0 and (bound := paid / self.risk.gauge(found.prices.sum(1))) > self.bound:
            self.bound, self.proof = bound, found.prices
