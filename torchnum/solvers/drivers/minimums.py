"""The stage that finds whether the minimums fit: `balance`, with the minimums as the demands."""

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import InfeasibleError, InputError
from torchnum.limits import GRACE
from torchnum.model.problem import Problem
from torchnum.solvers.certificate.bound import Certificate
from torchnum.solvers.drivers.choice import choose_goal, find_method
from torchnum.solvers.drivers.solver import MethodSolver
from torchnum.solvers.formulation.axis import peak
from torchnum.solvers.formulation.guarantee import Guarantee
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.presolve import BALANCING, presolve
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.solution import Status

_ROUNDING = {torch.float32: 2e-7, torch.float64: 1e-12}  # minimums that exceed by less do fit
_LEAST_SLACK = 5e-13  # of a link, which a repair needs where traffic can take several paths
FULL = 1e-9  # of a link: less slack than this is of no use to a session
_ENOUGH_SLACK = 0.5  # of the most that any routing could leave on the worst link
_EXACT_GAP = 1e-13
_USEFUL = 1e-4  # the precision of the share that would fit, where the finest would take long
_QUICK_WORK = 2e7  # iterations × paths, with the next as the overhead of an iteration in paths
_OVERHEAD = 1e4
_PROVING = 1e-5  # of the highest price × capacity: links with less play no part in a proof


class Minimums(MethodSolver):
    """Balances until the minimums clearly fit or do not, and leaves slack where any routing can."""

    def __init__(
        self, problem: Problem, minimum: Tensor, domain: Tensor | None, backend: str, ranks: Ranks
    ) -> None:
        self.rounding = _ROUNDING[problem.dtype]
        plain = problem.replace(minimum=0, tier=0, cost=0, alpha=0, penalty=0).to(torch.float64)
        demands = plain.replace(capacity=domain, demand=minimum)
        self.instance = instance = presolve(BALANCING, demands, backend, ranks)
        _refuse_stranded(instance)
        method = find_method("auto", choose_goal(demands, ranks, BALANCING))[1]
        self.follow(method(instance, None), _EXACT_GAP)
        paths = sum(ranks.exchange(instance.num_paths))
        self.quick, self.iterations = _QUICK_WORK / (paths + _OVERHEAD), 0

    @property
    def grace(self) -> float:
        return 0.0 if _range(self.best)[1] <= 1 else GRACE

    def advance(self, iterations: int) -> None:
        super().advance(iterations)
        self.iterations += iterations

    def review(self) -> Status | None:
        if not self.instance.routing.multipath or super().review():
            return Status.OPTIMAL
        lower, upper = _range(self.best)
        slack = upper < 1 - FULL and 1 - upper >= _ENOUGH_SLACK * (1 - lower)
        decided = upper <= 1 or lower > 1 + self.rounding
        enough = decided and self.iterations > self.quick and self.best.gap < _USEFUL
        return Status.OPTIMAL if slack or enough else None

    def guarantee(self, *, stopped: bool) -> tuple[Guarantee, float]:
        """The routing, and the share of the minimums that fits on it."""
        instance, rounding, point = self.instance, self.rounding, self.best.feasible
        utilisation = instance.link_term.utilisation(instance.loads_of(point))
        worst, several = max(float(peak(utilisation)), 0.0), instance.routing.multipath
        least, proof = self._proof(point, utilisation, worst)
        if least > 1 + rounding:
            links = proof.nonzero().flatten()
            links = links[utilisation[links].argsort(descending=True, stable=True)]
            raise InfeasibleError(links=links.tolist(), fraction=1 / worst)
        fits = worst <= 1 + 2 * rounding
        if not (fits or stopped):
            raise InputError(
                f"the minimums fill the network so exactly that it is unclear whether they fit. "
                f"Multiply them by {(1 - _USEFUL) / worst:.5f}, which does fit"
            )
        closed = proof & (utilisation >= 1 - max(FULL, rounding)) & (not stopped)
        held, kept = 1 / max(worst, 1), 1 / max(worst * (1 + _LEAST_SLACK * several), 1)
        routed = point.path_rates * instance.rate_unit * kept
        path_rates, flows = instance.routing_of(point).exported(routed)
        minimum = instance.problem.demand
        guarantee = Guarantee(minimum * held, minimum * kept, path_rates, closed, flows)
        return guarantee, 1.0 if fits else held

    def _proof(self, point: Point, utilisation: Tensor, worst: float) -> tuple[float, Tensor]:
        """A bound on any routing's worst utilisation, and the links that give it."""
        if self.instance.routing.multipath:
            part = point.prices * self.instance.capacity
            return _range(self.best)[0], part > _PROVING * peak(part)
        over = worst > 1 + self.rounding
        return worst, utilisation > (1 + self.rounding if over else 1 - max(FULL, self.rounding))


def _range(certificate: Certificate) -> tuple[float, float]:
    """Between which bounds the least worst utilisation lies."""
    return -certificate.dual_bound, -certificate.utility


def _refuse_stranded(instance: Instance) -> None:
    """A session with a minimum must have a path that avoids the failed links."""
    routing, ranks = instance.routing, instance.ranks
    stranded = routing.stranded()
    if ranks.any(bool(stranded.any())):
        first = next(each for each in ranks.exchange(stranded.nonzero()[:1].tolist()) if each)
        links = (routing.within_reach(stranded) & (routing.problem.capacity == 0)).nonzero()
        raise InfeasibleError(links=links.flatten().tolist(), fraction=0.0, stranded=first[0][0])
