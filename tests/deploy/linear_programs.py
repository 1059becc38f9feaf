"""Small instances, and their whole LPs for SciPy's HiGHS."""

import numpy as np
from scipy.optimize import linprog

from torchnum import Problem


def instance(seed, matrices=6, sessions=8, links=7):
    """Paths in no order, over links of very different sizes, with some demands of 0."""
    random = np.random.default_rng(seed)
    session = random.permutation(np.repeat(np.arange(sessions), random.integers(1, 5, sessions)))
    paths = [random.choice(links, random.integers(1, 4), replace=False) for _ in session]
    demand = random.lognormal(0, 1, (matrices, sessions)) * (
        random.random((matrices, sessions)) < 0.9
    )
    capacity = random.lognormal(2, 1, links)
    return Problem.from_paths(paths, capacity, session=session, demand=demand[0]), demand


def utilisation_rows(problem, demand):
    """Matrices × links × paths."""
    usage = problem.incidence.to_dense().numpy() / problem.capacity.numpy()[:, None]
    return usage * np.atleast_2d(demand)[:, None, problem.session.numpy()]


def worst(problem, demand, split):
    return (utilisation_rows(problem, demand) @ np.asarray(split)).max(1)


def risk_of(values, risk):
    """Rockafellar and Uryasev's formula, whose minimum is at one of the values."""
    level = {"mean": 0, "worst": 1}.get(risk, risk)
    if level == 1:
        return values.max()
    return min(at + (values - at).clip(min=0).mean() / (1 - level) for at in values)


def travelled(problem, demand):
    """The hops that the mean traffic of a whole session makes on each path."""
    return demand.mean(0)[problem.session] * problem.incidence.to_dense().sum(0).numpy()


def _sums(problem, others):
    sums = np.eye(problem.num_sessions)[:, problem.session]
    return {"A_eq": np.pad(sums, [(0, 0), (0, others)]), "b_eq": np.ones(len(sums))}


def lexicographic(problem, demand, risk):
    """The least risk, then the least mean, then the least hops. Columns: x, u, excess, θ."""
    rows = utilisation_rows(problem, demand)
    count, links, paths = rows.shape
    each, none = np.eye(count), np.zeros(count)
    level = {"mean": 0, "worst": 1}.get(risk, risk)
    loads = [rows.reshape(-1, paths), -each.repeat(links, 0), np.zeros((count * links, count + 1))]
    tail = [np.zeros((count, paths)), each, -each, -np.ones((count, 1))]
    upper, limits, optima = np.block([loads, tail]), np.zeros(count * links + count), []
    for cost in (
        np.r_[np.zeros(paths), none, none + 1 / max(count * (1 - level), 1e-3), 1],
        np.r_[np.zeros(paths), none + 1 / count, none, 0],
        np.r_[travelled(problem, demand), none, none, 0],
    ):
        optima.append(linprog(cost, upper, limits, **_sums(problem, 2 * count + 1)).fun)
        upper, limits = np.vstack([upper, cost]), np.append(limits, optima[-1] * (1 + 1e-9))
    return optima


def least_moved(problem, demand, split, limit):
    """Columns: x, and the share that leaves each path."""
    paths = problem.num_paths
    rows = utilisation_rows(problem, demand).reshape(-1, paths)
    upper = np.block([[rows, 0 * rows], [-np.eye(paths), -np.eye(paths)]])
    cost = np.r_[np.zeros(paths), np.atleast_2d(demand).mean(0)[problem.session]]
    limits = np.r_[np.full(len(rows), limit), -np.asarray(split)]
    return linprog(cost, upper, limits, **_sums(problem, paths)).fun
