"""Which link holds each session back."""

import numpy as np

from torchnum.io.answer import FULL, Answer, as_array

NONE = -1
_BATCH = 1 << 16  # paths at a time, so that nothing as large as the incidence is allocated


def find_bottlenecks(answer: Answer) -> np.ndarray:
    """The tightest link on each session's busiest path; `NONE` if it crosses no link."""
    problem = answer.problem
    session, rates = as_array(problem.session), as_array(answer.solution.path_rates)
    ptr, links = as_array(problem.routes.ptr), as_array(problem.routes.links)
    order = _links_by_tightness(answer)
    rank = np.argsort(order)

    highest = np.zeros(problem.num_sessions, rates.dtype)
    np.maximum.at(highest, session, rates)
    busiest = rates == highest[session]

    tightest = np.full(problem.num_sessions, NONE)
    for start in range(0, problem.num_paths, _BATCH):
        bounds = ptr[start : start + _BATCH + 1]
        crossing = np.flatnonzero(np.diff(bounds))
        ranks = rank[links[bounds[0] : bounds[-1]]]
        path_rank = np.maximum.reduceat(ranks, bounds[crossing] - bounds[0])
        paths = start + crossing
        np.maximum.at(tightest, session[paths], np.where(busiest[paths], path_rank, NONE))
    return np.append(order, NONE)[tightest]


def _links_by_tightness(answer: Answer) -> np.ndarray:
    """Links with room by utilisation, then full links by scarcity, then dead links."""
    full = answer.utilisation >= FULL
    max_min = bool(answer.problem.alpha.isinf().any())
    scarcity = -_fair_shares(answer) if max_min else as_array(answer.solution.prices)
    dead = as_array(answer.problem.capacity) == 0
    return np.lexsort((np.where(full, scarcity, answer.utilisation), full, dead))


def _fair_shares(answer: Answer) -> np.ndarray:
    """The highest rate per weight on each link: under max-min, the level at which it filled."""
    problem, solution = answer.problem, answer.solution
    per_session = (solution.rates / problem.weight).nan_to_num(0.0)
    level = as_array(per_session[problem.session] * (solution.path_rates > 0))
    ptr, links = as_array(problem.routes.ptr), as_array(problem.routes.links)
    shares = np.zeros(problem.num_links, level.dtype)
    for start in range(0, problem.num_paths, _BATCH):
        bounds = ptr[start : start + _BATCH + 1]
        levels = level[start : start + _BATCH].repeat(np.diff(bounds))
        np.maximum.at(shares, links[bounds[0] : bounds[-1]], levels)
    return shares
