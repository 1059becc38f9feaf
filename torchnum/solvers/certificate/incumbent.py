"""The best answer of a solve so far, and whether it is good enough."""

from collections.abc import Iterable
from math import inf, isnan
from typing import Any

import torch

from torchnum.solvers.certificate.bound import Certificate, assess
from torchnum.solvers.certificate.termination import Termination
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import Method
from torchnum.solvers.solution import Status
from torchnum.solvers.state import Stateful


class Incumbent(Stateful):
    """Holds the best feasible rates and the best prices, which may be of different iterations.

    Until a method offers better, these are of the `start`, or the first share and no prices.
    """

    status: Status | None = None  # once no better point is needed
    overload = 0.0  # of the latest point

    def __init__(
        self, instance: Instance, method: type[Method], tol: float, start: Point | None = None
    ) -> None:
        self.instance, self.tol = instance, tol
        self.termination = Termination(instance, method, tol)
        self._start: Point | None = start or Point(
            instance.share, torch.zeros_like(instance.capacity)
        )
        self.primal = self.dual = self.latest = assess(instance, self._start)

    def consider(self, points: Iterable[Point], count: int = 1, *, hurried: bool = False) -> None:
        """`count` is the number of checks for which this one counts.

        A `hurried` check has no time to test the sessions, and so cannot end the solve.
        """
        termination, elastic = self.termination, self.instance.session_term.elastic
        if elastic and not hurried:
            termination.next_check(self.best.feasible, count)
        exact = termination.exact_answer()
        for point in points if exact is None else [exact, *points]:
            found = self.latest = self._assessed(point)
            self.overload = found.overload
            if elastic and not hurried and found.gap <= self.tol:
                is_exact = point is exact
                self.status = (
                    termination.status_of_exact() if is_exact else termination.status(found)
                )
                if self.status:
                    self.primal = self.dual = found
                    return
            self.note(found)
        if not elastic and self.best.gap <= self.tol:  # there are no rates to test
            self.status = Status.OPTIMAL

    def note(self, found: Certificate) -> None:
        """Ties go to the newer point, whose smallest sessions have had more time."""
        if found.utility >= self.primal.utility:
            self.primal = found
        if -inf < found.dual_bound <= self.dual.dual_bound:
            self.dual = found

    def _assessed(self, point: Point) -> Certificate:
        start, self._start = self._start, None
        if start and point.path_rates is start.path_rates and point.prices is start.prices:
            return self.latest  # the method has not moved yet
        return assess(self.instance, point._replace(prices=point.prices * self.instance.can_bind))

    @property
    def best(self) -> Certificate:
        primal, dual = self.primal, self.dual
        if primal is dual:
            return primal
        excess = dual.dual_bound - primal.utility
        return primal._replace(
            feasible=primal.feasible._replace(prices=dual.feasible.prices),
            dual_bound=dual.dual_bound,
            excess=inf if isnan(excess) else excess,
            scale=self.instance.session_term.gap_scale(
                self.instance, primal.scale, dual.dual_bound
            ),
        )

    def state_dict(self) -> dict[str, Any]:
        def saved(point: Point) -> list[Any]:
            return [*point[:3], self.instance.routing_of(point).state()]

        points = {"primal": saved(self.primal.point), "dual": saved(self.dual.point)}
        return points | self.termination.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        def assessed(path_rates: Any, prices: Any, loads: Any, paths: Any = None) -> Certificate:
            point = Point(path_rates, prices, loads, self.instance.routing.restored(paths))
            return assess(self.instance, point)

        self.primal, self.dual = assessed(*state["primal"]), assessed(*state["dual"])
        self.termination.load_state_dict(state)
