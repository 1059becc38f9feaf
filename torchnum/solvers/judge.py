"""Keep the best that a method has offered, and say when it is good enough."""

from collections.abc import Iterable
from math import inf, isnan
from typing import Any

import torch

from torchnum.solvers.accuracy import Accuracy
from torchnum.solvers.certificate import Certificate, assess
from torchnum.solvers.instance import Instance, Point

_ERROR_PER_GAP = 20  # at tol 1e-4, an estimate of 0.2 % leaves a margin to the promised 1 %
_PROMISED = _ERROR_PER_GAP * 1e-4
_PATIENCE = 200  # checks after which a tighter `tol` settles for rates ten times less exact


class Judge:
    """Holds the best feasible rates and the best prices so far, which may be of different times.

    It starts from an even share at no price, so there is an answer at every moment.
    """

    def __init__(self, instance: Instance, tol: float, *, caution: float = 1) -> None:
        self.instance = instance
        self.tol = tol
        self.caution = caution  # divides the error that each session is allowed
        self.satisfied = False
        self.overload = 0.0
        self.waiting = False  # whether the latest check met the gap, but not the accuracy
        self.waited = 0  # how many checks before it did so
        start = Point(instance.share, torch.zeros_like(instance.capacity))
        self.primal = self.dual = assess(instance, start)

    def consider(self, points: Iterable[Point]) -> None:
        self.waited, self.waiting = self.waited + self.waiting, False
        for point in points:
            prices = point.prices * self.instance.can_bind
            certificate = assess(self.instance, point._replace(prices=prices))
            self.overload = certificate.overload
            if certificate.gap <= self.tol and self._accurate(certificate):
                self.primal = self.dual = certificate
                self.satisfied = True
                return
            # Ties go to the newer point, whose smallest sessions have had more time.
            if certificate.utility >= self.primal.utility:
                self.primal = certificate
            if -inf < certificate.dual_bound <= self.dual.dual_bound:
                self.dual = certificate

    @property
    def best(self) -> Certificate:
        if self.primal is self.dual:
            return self.primal
        excess = self.dual.dual_bound - self.primal.utility
        return self.primal._replace(
            point=self.primal.point._replace(prices=self.dual.point.prices),
            dual_bound=self.dual.dual_bound,
            excess=inf if isnan(excess) else excess,
        )

    def state_dict(self) -> dict[str, Any]:
        points = {"primal": list(self.primal.point), "dual": list(self.dual.point)}
        return {**points, "waited": self.waited}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.primal = assess(self.instance, Point(*state["primal"]))
        self.dual = assess(self.instance, Point(*state["dual"]))
        self.waited = state["waited"]

    def _accurate(self, certificate: Certificate) -> bool:
        wanted = _ERROR_PER_GAP * self.tol
        limit = max(wanted, min(wanted * 10.0 ** min(self.waited // _PATIENCE, 20), _PROMISED))
        accurate = Accuracy(self.instance, certificate).within(limit / self.caution)
        self.waiting = not accurate
        return accurate
