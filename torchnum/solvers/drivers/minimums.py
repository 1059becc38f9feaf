"""Whether the minimums fit: `balance`, with the minimums as the demands."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import InfeasibleError, InputError
from torchnum.model.problem import Problem
from torchnum.solvers.goals.utilisation import UtilisationJudge, WorstUtilisation
from torchnum.solvers.methods.primal_dual.balancing import Balancing
from torchnum.solvers.prepare.guarantee import Guarantee
from torchnum.solvers.prepare.instance import peak
from torchnum.solvers.prepare.presolve import crosses

_ROUNDING = {torch.float32: 2e-7, torch.float64: 1e-12}  # minimums that exceed by less do fit
_LEAST_ROOM = 1e-12  # of a link, which a repair needs where traffic can take several paths
_FULL = 1e-9  # of a link: less room than this is of no use to a session
_ENOUGH_ROOM = 0.5  # of the most that any routing could leave on the worst link
_FINEST = 1e-13
_USEFUL = 1e-4  # the precision of the share that would fit, where the finest would take long
_QUICK_WORK = 2e7  # iterations × paths, with the next as the overhead of an iteration in paths
_OVERHEAD = 1e4
_PROVING = 1e-5  # of the highest price × capacity: links with less play no part in a proof


class _Fit(NamedTuple):
    """A routing of the minimums, and the bound on any other."""

    path_rates: Tensor
    utilisation: Tensor  # of each link
    lower_bound: float
    proof: Tensor  # the links that give the bound

    @property
    def worst(self) -> float:
        return max(float(peak(self.utilisation)), 0.0)


def fit_minimums(problem: Problem, backend: str, ranks: Ranks) -> Guarantee:
    """A routing of the minimums that leaves room where any can. No limit of a solve stops this.

    Raises:
        InfeasibleError: There is none.
    """
    minimum, rounding = problem.minimum.double(), _ROUNDING[problem.dtype]
    choices = _count_paths(problem, ranks)
    wide = problem if problem.dtype == torch.float64 else problem.to(torch.float64)
    demands = wide.replace(demand=minimum, minimum=0, tier=0, cost=0, alpha=0)
    goal = WorstUtilisation(demands, backend, ranks)
    several = ranks.any(bool(((choices > 1) & (minimum > 0)).any()))
    fit = _balanced(goal, rounding) if several else _on_only_paths(goal, rounding)
    if fit.lower_bound > 1 + rounding:
        links = fit.proof.nonzero().flatten()
        links = links[fit.utilisation[links].argsort(descending=True, stable=True)]
        raise InfeasibleError(links=links.tolist(), fraction=1 / fit.worst)
    if fit.worst > 1 + 2 * rounding:
        raise InputError(
            f"the minimums fill the network so exactly that it is unclear whether they fit. "
            f"Multiply them by {(1 - _USEFUL) / fit.worst:.5f}, which does fit"
        )
    closed = fit.proof & (fit.utilisation >= 1 - max(_FULL, rounding))
    held = 1 / max(fit.worst, 1)
    kept = 1 / max(fit.worst * (1 + _LEAST_ROOM * several), 1)
    return Guarantee(minimum * held, minimum * kept, fit.path_rates * kept, closed)


def _count_paths(problem: Problem, ranks: Ranks) -> Tensor:
    """Each session's paths that avoid the failed links. One with a minimum must have some."""
    failed, session = problem.capacity == 0, problem.session
    alive = session[~crosses(problem.routes, failed)] if failed.any() else session
    counts = alive.bincount(minlength=problem.num_sessions)
    stranded = (counts == 0) & (problem.minimum > 0)
    if ranks.any(bool(stranded.any())):
        crossed = ranks.sum(problem.routes.loads(stranded[session].double())) > 0
        first = next(each for each in ranks.exchange(stranded.nonzero()[:1].tolist()) if each)
        links = (crossed & failed).nonzero().flatten().tolist()
        raise InfeasibleError(links=links, fraction=0.0, stranded=first[0][0])
    return counts


def _on_only_paths(goal: WorstUtilisation, rounding: float) -> _Fit:
    instance = goal.instance
    fit = _measured(goal, instance.sessions.spread(instance.demand))
    limit = 1 + rounding if fit.worst > 1 + rounding else 1 - max(_FULL, rounding)
    return fit._replace(lower_bound=fit.worst, proof=fit.utilisation > limit)


def _balanced(goal: WorstUtilisation, rounding: float) -> _Fit:
    instance = goal.instance
    method, judge = Balancing(instance, None), UtilisationJudge(goal, _FINEST)
    quick = _QUICK_WORK / (sum(instance.ranks.exchange(instance.num_paths)) + _OVERHEAD)
    for iteration in range(0, method.max_iter, method.check_every):
        judge.consider(method.candidates())
        upper, lower = judge.routing.worst, judge.bound.least
        roomy = upper < 1 - _FULL and 1 - upper >= _ENOUGH_ROOM * (1 - lower)
        decided = upper <= 1 or lower > 1 + rounding
        if roomy or judge.satisfied or (decided and iteration > quick and judge.best.gap < _USEFUL):
            break
        method.advance(method.check_every)
    part = judge.bound.prices * instance.capacity
    fit = _measured(goal, judge.routing.path_rates)
    return fit._replace(lower_bound=lower, proof=part > _PROVING * peak(part))


def _measured(goal: WorstUtilisation, path_rates: Tensor) -> _Fit:
    instance, presolved = goal.instance, goal.presolved
    utilisation = instance.loads(path_rates) / instance.capacity * instance.can_bind
    path_rates = presolved.per_path(path_rates * presolved.rate_unit)
    return _Fit(path_rates, utilisation, 0.0, instance.can_bind)
