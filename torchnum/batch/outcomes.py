"""What happens in each case of a sweep, as a stream, and the cases that need no solve."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.batch.cases import Cases
from torchnum.limits import current_limit
from torchnum.model.penalties.base import Penalty, as_penalty, link_costs
from torchnum.model.penalties.curves import Curves
from torchnum.model.problem import Problem
from torchnum.networks.fixed import FixedRouting
from torchnum.solvers.solution import Balance, Status

_CHUNK = 2**21  # numbers in a block of demands or of loads
_CPU = torch.device("cpu")


class Outcome(NamedTuple):
    """One state of the network at some snapshots. Whatever varies has a row for each of those."""

    state: int  # its place in `Cases.states`
    snapshots: np.ndarray
    status: Status
    unserved: np.ndarray  # the sessions that ever have a demand, and have no path
    capacity: np.ndarray
    figures: dict[str, np.ndarray]  # empty if the cases were refused, and then so is what follows
    loads: np.ndarray = np.empty((0, 0))
    utilisation: np.ndarray = np.empty((0, 0))
    rates: np.ndarray | None = None  # None if each demand with a path is carried in full
    paths: Callable[[int], tuple[Problem, Tensor]] | None = None  # a row's, with their rates


def utilisation_of(loads: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    return loads / np.where(capacity > 0, capacity, np.inf)


def evaluate(cases: Cases, fixed: FixedRouting, penalty: Any = None) -> Iterator[Outcome]:
    """All demands on a fixed routing: a product for each state, which is exact."""
    demand, wanted, limit = cases.demand, cases.demand.max(0) > 0, current_limit()
    step = max(_CHUNK // max(demand.shape[1], cases.network.num_links, 1), 1)
    states, penalty = cases.states, None if penalty is None else as_penalty(penalty, _CPU)
    routed_after = lru_cache(1)(lambda state: fixed.routed(states[state]))
    intact: dict[int, np.ndarray] = {}
    for state, failure in enumerate(states):
        capacity, served, loads_of = fixed.after(failure)
        unserved, routed = np.flatnonzero(wanted & ~served), partial(routed_after, state)
        for first in range(0, len(demand), step):
            if limit.reached():
                return
            rows = demand[first : first + step]
            loads = loads_of(rows, intact.get(first))
            intact.setdefault(first, loads)
            utilisation = utilisation_of(loads, capacity)
            worst, nothing = utilisation.max(1), np.zeros(len(rows))
            figures = {
                "utilisation": worst,
                "lower_bound": worst,
                "limiting_link": np.where(worst > 0, utilisation.argmax(1), np.nan),
                "gap": nothing,
                "iterations": nothing,
            }
            if penalty is not None:
                figures["penalty"] = _penalties(penalty, loads, capacity)
            snapshots, paths = np.arange(first, first + len(rows)), partial(_carried, routed, rows)
            found = state, snapshots, Status.OPTIMAL, unserved, capacity, figures
            yield Outcome(*found, loads, utilisation, paths=paths)


@torch.no_grad()
def _penalties(penalty: Penalty, loads: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """A row at a time, which is all that a user's function must accept."""
    rows, room = torch.from_numpy(loads), torch.from_numpy(capacity)
    return np.array([float(link_costs(penalty, row, room).sum()) for row in rows])


def _carried(routed: Callable[[], Problem], demand: np.ndarray, row: int) -> tuple[Problem, Tensor]:
    problem = routed()
    return problem, problem.spread(torch.ones_like(problem.cost), demand=demand[row])


def as_routed(
    problem: Problem, path_rates: Tensor, loads: Tensor, best: Balance | None = None
) -> Balance:
    """Given rates as an answer. With a choice of paths, `best` gives the bound."""
    utilisation = torch.nn.functional.pad(loads / problem.capacity, (0, 1)).nan_to_num(0)
    worst, prices = float(utilisation.max()), torch.zeros_like(problem.capacity)
    if worst > 0:
        link = int(utilisation.argmax())
        prices[link] = 1 / problem.capacity[link]
    bound = worst if best is None else min(best.lower_bound, worst)
    answer = Balance(
        rates=problem.rates(path_rates),
        path_rates=path_rates,
        prices=prices if best is None else best.prices,
        loads=loads,
        utility=1 / worst if worst else np.inf,
        dual_bound=1 / bound if bound else np.inf,
        gap=worst / bound - 1 if bound else np.inf if worst else 0.0,
        iterations=0,
        seconds=0.0 if best is None else best.seconds,
        status=Status.OPTIMAL if best is None else best.status,
        method="fixed",
        utilisation=worst,
        lower_bound=bound,
    )
    return answer if problem.penalty is None else _with_penalty(problem, answer, best)


def _with_penalty(problem: Problem, answer: Balance, best: Balance | None) -> Balance:
    """The bound, the gap and the prices are then about the penalty and any path costs."""
    curves, loads = Curves(problem), answer.loads.double()
    penalty = float(curves.value(loads).sum())
    total = penalty + float(problem.cost @ answer.path_rates)
    bound = total if best is None else min(best.lower_bound, total)
    return replace(
        answer,
        penalty=penalty,
        prices=curves.at(loads).slopes.to(answer.prices) if best is None else best.prices,
        utility=-total,
        dual_bound=-bound,
        lower_bound=bound,
        gap=0.0 if total == bound else total / bound - 1 if bound > 0 else np.inf,
    )
