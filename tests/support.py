"""Random problems, and references that share no code with the solver."""

import warnings
from functools import cache

import numpy as np

from torchnum import Problem


def random_problem(
    seed, *, links=6, sessions=8, paths=1, alpha=1.0, demands=False, decades=1, fractional=False
):
    """Up to `paths` paths a session; weights and capacities spread over `decades`."""
    rng = np.random.default_rng(seed)
    session = np.repeat(np.arange(sessions), rng.integers(1, paths + 1, sessions))
    incidence = np.zeros((links, len(session)))
    for column in incidence.T:
        crossed = rng.choice(links, rng.integers(1, min(links, 4) + 1), replace=False)
        column[crossed] = rng.uniform(0.2, 1, len(crossed)) if fractional else 1

    def spread(size):
        return 10 ** rng.uniform(-decades / 2, decades / 2, size)

    capacity, weight = spread(links), spread(sessions)
    demand = np.where(rng.random(sessions) < 0.6, 0.3 * spread(sessions), np.inf)
    return Problem(
        incidence,
        capacity,
        weight=weight,
        demand=demand if demands else None,
        alpha=alpha,
        session=session,
    )


def line_network(links, alpha, **options):
    """Unit links in a row: a session on each, and a last one that crosses them all."""
    paths = [[link] for link in range(links)] + [list(range(links))]
    return Problem.from_paths(paths, np.ones(links), alpha=alpha, **options)


def dense(problem):
    """The incidence (links × paths) and the membership (sessions × paths) as NumPy arrays."""
    membership = np.arange(problem.num_sessions)[:, None] == problem.session.cpu().numpy()
    return problem.incidence.to_dense().double().cpu().numpy(), membership.astype(float)


def vectors(problem):
    """Capacity, weight, demand and α as NumPy arrays."""
    names = ("capacity", "weight", "demand", "alpha")
    return tuple(getattr(problem, name).double().cpu().numpy() for name in names)


def alpha_fair(rates, alpha):
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(alpha == 1, np.log(rates), rates ** (1 - alpha) / (1 - alpha))


def cvxpy_optimum(problem):
    """The optimal utility, session rates and prices, by Clarabel."""
    import cvxpy as cp

    incidence, membership = dense(problem)
    capacity, weight, demand, alpha = vectors(problem)
    x = cp.Variable(problem.num_paths, nonneg=True)
    rates = membership @ x
    total = 0
    for a in np.unique(alpha):
        y = rates[alpha == a]
        each = cp.log(y) if a == 1 else y if a == 0 else cp.power(y, 1 - a) / (1 - a)
        total += weight[alpha == a] @ each
    finite, bounded = np.isfinite(capacity), np.isfinite(demand)
    constraints = [incidence[finite] @ x <= capacity[finite]]
    if bounded.any():
        constraints.append(rates[bounded] <= demand[bounded])
    program = cp.Problem(cp.Maximize(total), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # At the default, its overloads are worth more utility than our gaps are.
        program.solve(solver=cp.CLARABEL, tol_feas=1e-10, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    prices = np.zeros(len(capacity))
    prices[finite] = constraints[0].dual_value
    return program.value, rates.value, prices


def reference_gap(problem, path_rates, prices):
    """The certificate as docs/certificate.md defines it, for sessions that can all be served."""
    incidence, membership = dense(problem)
    capacity, weight, demand, alpha = vectors(problem)
    x, prices = np.asarray(path_rates, float), np.asarray(prices, float)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        room = np.where(incidence > 0, (capacity / (incidence @ x))[:, None], np.inf)
        x = x * np.fmin(1, room.min(0))
        rates = np.minimum(membership @ x, demand)
        bottleneck = np.where(incidence > 0, capacity[:, None] / incidence, np.inf).min(0)
        ceiling = np.minimum(demand, np.where(membership > 0, bottleneck, 0).sum(1))
        cheapest = np.where(membership > 0, prices @ incidence, np.inf).min(1)
        best = np.minimum(ceiling, (weight / cheapest) ** (1 / alpha))
    dual = capacity[prices > 0] @ prices[prices > 0] - best @ cheapest
    excess = dual + weight @ (alpha_fair(best, alpha) - alpha_fair(rates, alpha))
    return excess / (weight @ rates ** (1 - alpha))


def assert_feasible(problem, solution):
    incidence, membership = dense(problem)
    capacity, _, demand, _ = vectors(problem)
    x = solution.path_rates.double().cpu().numpy()
    rounding = 4 * np.finfo(solution.rates.cpu().numpy().dtype).eps
    assert np.isfinite(x).all()
    assert (x >= 0).all()
    assert (incidence @ x <= capacity).all()
    assert (solution.loads <= problem.capacity).all()
    assert (solution.rates <= problem.demand).all()
    assert (membership @ x <= demand * (1 + rounding)).all()
    assert (solution.prices >= 0).all()
    assert solution.prices.isfinite().all()
    np.testing.assert_allclose(solution.rates.cpu(), membership @ x, rtol=16 * rounding)
    np.testing.assert_allclose(solution.loads.cpu(), incidence @ x, rtol=16 * rounding)


@cache
def crowded(paths, alpha):
    """24,000 paths over 30 links."""
    rng, count = np.random.default_rng(0), 24_000
    return Problem(
        (rng.random((30, count)) < 0.07) | (np.arange(30)[:, None] == rng.integers(30, size=count)),
        rng.uniform(1, 10, 30),
        session=np.arange(count) // paths,
        demand=rng.lognormal(-6, 1.5, count // paths) * paths,
        alpha=alpha,
    )
