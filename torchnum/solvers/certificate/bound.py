"""The proof beside every answer: feasible rates below the optimum, and a bound above it.

bound(λ) = G*(λ) + Σₛ max over y of [wₛ·U(y) − y · (the cheapest price of s under Aᵀλ + k)]
"""

from collections.abc import Callable
from math import inf, isfinite
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnum.solvers.formulation.axis import peak
from torchnum.solvers.formulation.conversion import as_allocation, rounded_point
from torchnum.solvers.formulation.instance import Instance, rows_of
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.solution import Allocation

# The smallest gap that an answer in each precision can be relied on to show.
FINEST = {torch.float32: 1e-6, torch.float64: 1e-12}


class Certificate(NamedTuple):
    """What a point proves, in the instance's units. A figure is a float, or one for each sample."""

    point: Point  # as it was offered, with its loads
    feasible: Point  # the same, repaired
    utility: Any  # the objective at `feasible`
    dual_bound: Any
    excess: Any  # dual_bound − utility, summed so that it does not cancel
    scale: Any  # what the gap is relative to
    overload: Any  # of `point`

    @property
    def gap(self) -> Any:
        return relative_gap(self.excess, self.scale)

    def samples(self, rows: Tensor) -> "Certificate":
        """The samples of a batch that a mask picks."""
        if rows.all():
            return self
        return Certificate(
            *(rows_of(each, rows) for each in self[:2]), *(each[rows] for each in self[2:])
        )


def relative_gap(excess: Any, scale: Any) -> Any:
    """`excess` as a fraction of `scale`; inf where the two prove nothing."""
    if isinstance(excess, Tensor):
        proved = excess.isfinite() & (scale > 0) & (scale < inf)
        return torch.where(excess <= 0, 0, (excess / scale).where(proved, inf))
    if excess <= 0:
        return 0.0
    return excess / scale if isfinite(excess) and 0 < scale < inf else inf


def assess(instance: Instance, point: Point, *, as_given: bool = False) -> Certificate:
    """Repair the rates, and bound the optimum by the prices.

    `as_given` leaves rates that are feasible as they are, even if a repair would gain.
    """
    sessions, links = instance.session_term, instance.link_term
    point = point._replace(prices=links.admissible(point.prices))
    limit, guarantee = links.usable, instance.guarantee
    if not as_given and (sessions.elastic or guarantee):
        limit = links.repair_limit(point.prices, guarantee.loads if guarantee else lambda: None)
    if point.loads is None:
        point = point if sessions.elastic else sessions.repaired(instance, point, limit)
        point = point._replace(loads=instance.loads_of(point))
    feasible, sums = sessions.sums(instance, point, limit)
    per_link = (
        links.value(lambda: instance.loads_of(feasible)),
        links.conjugate(point.prices),
        (peak(links.utilisation(instance.loads_of(point))) - 1).clamp_(min=0),
    )
    terms = torch.stack([*sums, *per_link])
    if instance.ranks.rank:  # rank 0 speaks for the links, so that all see the very same numbers
        terms[len(sums) :] = 0
    terms = instance.ranks.sum(terms)
    utility, surplus, regret, scale, penalty, conjugate, overload = (
        terms.tolist() if terms.dim() == 1 else terms
    )
    bound = conjugate + surplus
    return Certificate(
        point=point,
        feasible=feasible,
        utility=utility - penalty,
        dual_bound=bound,
        excess=conjugate + regret + penalty,
        scale=sessions.gap_scale(instance, scale, bound),
        overload=overload,
    )


def reported(
    instance: Instance, answer: Allocation, proof: Certificate, value: Callable[[Any], Any]
) -> dict[str, Any]:
    """The fields of a result that `conclude` decides. `value` converts a utility or a bound."""
    highest: Any = torch.maximum if isinstance(proof.utility, Tensor) else max
    bound = value(highest(proof.dual_bound, proof.utility))
    further = instance.link_term.figures(answer.loads, instance.given.capacity, bound)
    further |= instance.link_term.totals(answer.loads)
    return (
        {name: each for name, each in answer._asdict().items() if each is not None}
        | {"utility": value(proof.utility), "dual_bound": bound, "gap": proof.gap}
        | {name: each if each.dim() else float(each) for name, each in further.items()}
    )


def conclude(
    instance: Instance, certificate: Certificate, point: Point
) -> tuple[Allocation, Certificate]:
    """`point` as the caller gets it, and what that proves.

    It is the certificate's feasible point, or the same session rates on other paths.
    """
    answer = as_allocation(instance, point)
    by_rates_alone = instance.link_term.is_indicator and not instance.ranks.any(
        instance.cost is not None
    )
    if by_rates_alone and answer.rates.dtype == torch.float64:
        return answer, certificate
    return answer, assess(instance, rounded_point(instance, point, answer), as_given=True)
