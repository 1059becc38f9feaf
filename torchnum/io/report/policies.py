"""What the summary and the tables say about minimums, tiers, costs, utilities and penalties."""

from typing import Any, NamedTuple

import numpy as np

from torchnum.io.report.answer import FULL, Answer, to_numpy
from torchnum.io.report.names import tier_label

_AT_MINIMUM = 1.001  # of its minimum: a session with no more is held there


class PolicyTally(NamedTuple):
    """Totals that add up over shares."""

    guaranteed: int  # sessions with a minimum
    at_minimum: int  # those that would have less without it
    minimum: float
    costly: int  # paths, or over every path links, with a cost
    cost: float

    @classmethod
    def of(cls, answer: Answer) -> "PolicyTally":
        problem = answer.problem
        minimum, cost = to_numpy(problem.minimum), to_numpy(problem.cost)
        costly, solution = np.count_nonzero(cost), answer.solution
        traffic = solution.loads if answer.every_path else solution.path_rates
        return cls(
            guaranteed=int(np.count_nonzero(minimum)),
            at_minimum=int(at_minimum(answer).sum()),
            minimum=float(minimum.sum(dtype=np.float64)),
            costly=int(costly),
            cost=float(cost @ to_numpy(traffic.double())) if costly else 0.0,
        )


def at_minimum(answer: Answer) -> np.ndarray:
    """The sessions that want more than their minimum, and have just that."""
    problem = answer.problem
    minimum, demand, rates = map(to_numpy, (problem.minimum, problem.demand, answer.solution.rates))
    return (minimum > 0) & (minimum < demand) & (rates <= _AT_MINIMUM * minimum)


def policy_figures(answer: Answer, tally: PolicyTally) -> dict[str, Any]:
    """The summary's keys for the policies in use, and no others."""
    figures: dict[str, Any] = {}
    if tally.guaranteed:
        counts = {"sessions": tally.guaranteed, "at_minimum": tally.at_minimum}
        figures["minimums"] = {**counts, "total": tally.minimum}
    if tally.costly:
        figures["cost"] = tally.cost
    if answer.solution.penalty is not None:
        figures["penalty"] = answer.solution.penalty
    if answer.solution.tiers:
        figures["tiers"] = _tiers(answer)
    return figures


def own_limits(answer: Answer, bottlenecks: np.ndarray) -> dict[str, np.ndarray]:
    """The sessions that no full link holds back, by the reason that they take no more."""
    problem = answer.problem
    if not problem.capabilities:
        return {}
    if problem.penalty is not None:  # no link is a limit, but each has a price
        priced = np.append(to_numpy(answer.solution.prices) > 0, False)[bottlenecks]
        failed = np.append(to_numpy(problem.capacity) == 0, True)[bottlenecks]
        return {"penalty": priced & ~failed} | _own_limits(answer, ~failed & ~priced)
    full = (answer.utilisation >= FULL) | (to_numpy(problem.capacity) == 0)
    return _own_limits(answer, ~np.append(full, True)[bottlenecks])


def _own_limits(answer: Answer, free: np.ndarray) -> dict[str, np.ndarray]:
    problem = answer.problem
    session, cost = to_numpy(problem.session), to_numpy(problem.cost)
    costly = cost.sum() if answer.every_path else np.bincount(session, cost, problem.num_sessions)
    return {"cost": free & (costly > 0), "utility": free & (problem.utility is not None)}


def _tiers(answer: Answer) -> list[dict[str, Any]]:
    problem, tiers = answer.problem, answer.solution.tiers
    _, index = np.unique(to_numpy(problem.tier), return_inverse=True)
    rates, demand = to_numpy(answer.solution.rates), to_numpy(problem.demand)
    bounded = np.isfinite(demand)
    amounts = (None, rates == 0, rates, np.where(bounded, demand, 0), rates * bounded)
    totals = (np.bincount(index, each, len(tiers)).tolist() for each in amounts)
    return [
        {
            "tier": tier.tier,
            "name": tier_label(answer.network, tier.tier),
            "sessions": sessions,
            "starved": int(starved),
            "throughput": throughput,
            "demand": wanted or None,
            "demand_met": min(carried / wanted, 1.0) if wanted else None,
            "utility": tier.utility,
            "dual_bound": tier.dual_bound,
            "gap": tier.gap,
        }
        for tier, sessions, starved, throughput, wanted, carried in zip(
            tiers, *totals, strict=False
        )
    ]
