"""Random problems with policies, and their optima by CVXPY."""

import warnings
from typing import NamedTuple

import numpy as np
import torch

from tests.support import dense, random_problem, vectors
from torchnum.utilities import PiecewiseLinear, ShiftedLog

FAMILIES = ("log", "linear", "alpha 2", "shifted", "piecewise", "function", "kinked function")


class Case(NamedTuple):
    problem: object
    expression: object  # from CVXPY rates and their sessions' indices to the utilities
    curved: bool  # whether the optimal rates are unique


def random_case(seed, family, *, paths=1, minimum=False, cost=False, tiers=1, **options):
    rng = np.random.default_rng([seed, 1])
    options = {"demands": tiers > 1 or bool(seed % 2), **options}
    problem = random_problem(seed, paths=paths, **options)
    count = problem.num_sessions
    chosen, expression = utility_family(family, rng, count)
    problem = problem.replace(**chosen)
    if minimum:
        problem = problem.replace(minimum=_minimums(problem, rng))
    if cost:
        some = rng.random(problem.num_paths) < 0.8
        problem = problem.replace(cost=rng.uniform(0, 1, problem.num_paths) * some)
    if tiers > 1:
        problem = problem.replace(tier=rng.permutation(count) % tiers)
    return Case(problem, expression, family not in ("linear", "piecewise"))


def utility_family(name, rng, count):
    import cvxpy as cp

    size = 10 ** rng.uniform(-1.5, 0, count)
    held = torch.from_numpy(size)
    rates = np.cumsum(rng.uniform(0.03, 0.3, (count, 3)), axis=1)
    slopes = -np.sort(-rng.uniform(0.2, 4, (count, 3)))
    slopes[rng.random(count) < 0.3, -1] = 0
    values = np.cumsum(slopes * np.diff(rates, prepend=0), axis=1)

    def pieces(y, at):
        lines = [values[at, k] + cp.multiply(slopes[at, k], y - rates[at, k]) for k in range(3)]
        return cp.minimum(*lines)

    return {
        "log": ({"alpha": 1}, lambda y, at: cp.log(y)),
        "linear": ({"alpha": 0}, lambda y, at: y),
        "alpha 2": ({"alpha": 2}, lambda y, at: -cp.inv_pos(y)),
        "shifted": ({"utility": ShiftedLog(size)}, lambda y, at: cp.log(y + size[at])),
        "piecewise": ({"utility": PiecewiseLinear(rates, values)}, pieces),
        "function": (
            {"utility": lambda y: y.sqrt() + (y / held).log1p()},
            lambda y, at: cp.sqrt(y) + cp.log1p(y / size[at]),
        ),
        "kinked function": (
            {"utility": lambda y: y.log() + 5 * torch.minimum(y, held)},
            lambda y, at: cp.log(y) + 5 * cp.minimum(y, size[at]),
        ),
    }[name]


def _minimums(problem, rng):
    """The rates of a random routing that fills most of its worst link."""
    incidence, membership = dense(problem)
    capacity, _, demand, _ = vectors(problem)
    guaranteed = rng.random(problem.num_sessions) < 0.6
    guaranteed[0] = True
    x = rng.random(problem.num_paths) * (guaranteed @ membership)
    x *= rng.uniform(0.6, 0.99) / (incidence @ x / capacity).max()
    return np.minimum(membership @ x, demand)


class Program:
    """The problem's constraints in CVXPY, to which each tier adds those that keep its result."""

    def __init__(self, case):
        import cvxpy as cp

        self.case, problem = case, case.problem
        incidence, self.membership = dense(problem)
        capacity, self.weight, demand, _ = vectors(problem)
        self.x = cp.Variable(problem.num_paths, nonneg=True)
        self.rates = self.membership @ self.x
        self.constraints = [
            incidence @ self.x <= capacity,
            self.rates <= np.minimum(demand, 1e3),
            self.rates >= problem.minimum.double().numpy(),
        ]

    def cost(self, sessions):
        return (self.case.problem.cost.double().numpy() * (sessions @ self.membership)) @ self.x

    def best(self, sessions):
        """The optimal utility of the sessions of this mask, and the rates of all."""
        at = np.flatnonzero(sessions)
        utility = self.weight[at] @ self.case.expression(self.rates[at], at)
        return self.maximize(utility - self.cost(sessions)), self.rates.value

    def maximize(self, objective):
        import cvxpy as cp

        program = cp.Problem(cp.Maximize(objective), self.constraints)
        with warnings.catch_warnings(action="ignore"):
            program.solve(solver=cp.CLARABEL, tol_feas=1e-10, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        return program.value

    def utility_at(self, path_rates, sessions):
        import cvxpy as cp

        at, x = np.flatnonzero(sessions), path_rates.double().numpy()
        each = self.case.expression(cp.Constant((self.membership @ x)[at]), at).value
        return (
            self.weight[at] @ each
            - self.case.problem.cost.numpy() * (sessions @ self.membership) @ x
        )


def assert_guaranteed(problem, solution):
    _, membership = dense(problem)
    rounding = 1e-12 if problem.dtype == torch.float64 else 1e-6
    assert (solution.rates >= problem.minimum).all()
    carried = membership @ solution.path_rates.double().numpy()
    assert (carried >= problem.minimum.double().numpy() * (1 - rounding)).all()


def lexicographic(case, solution):
    """For each tier: its sessions, and its best utility and rates given the lower tiers' results.

    Those keep the rates and the costs that they have in `solution`. Sessions that `solution`
    starves are left out; the last value is the most that they could have together.
    """
    import cvxpy as cp

    problem, program = case.problem, Program(case)
    tiers, rates = problem.tier.numpy(), solution.rates.numpy()
    with np.errstate(divide="ignore"):
        needs_some = np.isinf(case.expression(cp.Constant(np.zeros(1)), np.arange(1)).value).any()
    for tier in np.unique(tiers):
        own = tiers == tier
        starved = own & (rates == 0) & needs_some
        most = program.maximize(starved @ program.rates) if starved.any() else 0
        served = own & ~starved
        yield (served, *program.best(served), most) if served.any() else (served, 0, rates, most)
        program.x.value = solution.path_rates.numpy()
        spent = program.cost(own)
        program.constraints += [
            program.rates[own] >= rates[own] * (1 - 1e-9),
            spent <= spent.value + 1e-9,
        ]
