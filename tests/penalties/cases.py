"""Each penalty as torchnum and as CVXPY take it, and optima by CVXPY."""

import warnings

import cvxpy as cp
import numpy as np
import torch

from tests.solvers.every_path.arcs import arc_rows
from tests.support import dense
from torchnum.penalties import Delay, FortzThorup, Overload

KINDS = ("linear", "quadratic", "power", "delay", "fortz", "travel", "barrier", "kinked")
LINES = [(1, 0), (3, 2 / 3), (10, 16 / 3), (70, 178 / 3), (500, 1468 / 3), (5000, 16318 / 3)]


def penalty_pair(kind, seed, links):
    """The penalty, and a function from CVXPY's loads and the capacities to its total."""
    mu = 10 ** np.random.default_rng([seed, 7]).uniform(-0.5, 1, links)
    held = torch.from_numpy(mu)
    return {
        "linear": (Overload(mu, 1), lambda z, c: mu @ cp.pos(z - c)),
        "quadratic": (Overload(mu, 2), lambda z, c: mu @ cp.pos(z - c) ** 2),
        "power": (Overload(mu, 1.5), lambda z, c: mu @ cp.pos(z - c) ** 1.5),
        "delay": (Delay(mu / 10), lambda z, c: mu / 10 @ (cp.inv_pos(1 - z / c) - 1)),
        "fortz": (
            FortzThorup(mu / 20),
            lambda z, c: mu / 20 @ cp.maximum(*(a * z - b * c for a, b in LINES)),
        ),
        "travel": (
            lambda z, c: held * (z + 0.03 * c * (z / c) ** 5),
            lambda z, c: mu @ (z + 0.03 * cp.multiply(c, (z / c) ** 5)),
        ),
        "barrier": (lambda z, c: -held * torch.log1p(-z / c), lambda z, c: -mu @ cp.log(1 - z / c)),
        "kinked": (
            lambda z, c: held * (z - c / 2).relu() + z**2 / 10,
            lambda z, c: mu @ cp.pos(z - c / 2) + cp.sum_squares(z) / 10,
        ),
    }[kind]


def optimum(problem, total, worth=None, network=None):
    """The best utility less penalty, and its rates. With no `worth`, all demands are carried."""
    rates, limits = cp.Variable(problem.num_sessions, nonneg=True), []
    if network is None:
        incidence, membership = dense(problem)
        x = cp.Variable(problem.num_paths, nonneg=True)
        loads, spent = incidence @ x, problem.cost.numpy() @ x
        limits.append(membership @ x == rates)
    else:
        net, delivered, rows, _ = arc_rows(network)
        flows = cp.Variable(net.shape[1], nonneg=True)
        loads = rows @ flows
        spent = problem.cost.numpy() @ loads if len(problem.cost) else 0
        limits.append(net @ flows == delivered @ rates)
    demand = problem.demand.numpy()
    value = -total(loads, problem.capacity.numpy()) - spent
    if worth is None:
        limits.append(rates == demand)
    else:
        bounded = np.flatnonzero(np.isfinite(demand))
        value += problem.weight.numpy() @ worth(rates, np.arange(len(demand)))
        limits += [
            rates >= problem.minimum.numpy(),
            *[rates[bounded] <= demand[bounded]] * any(np.isfinite(demand)),
        ]
    program = cp.Problem(cp.Maximize(value), limits)
    with warnings.catch_warnings(action="ignore"):
        program.solve(cp.CLARABEL, tol_feas=1e-10, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return program.value, rates.value
