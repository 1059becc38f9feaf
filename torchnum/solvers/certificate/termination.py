"""When a point is "optimal": its gap is within `tol`, and every session is right too."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchnum.kernels.constants import ERROR_PER_GAP
from torchnum.solvers.certificate.bound import FINEST, Certificate
from torchnum.solvers.certificate.residuals import Residuals
from torchnum.solvers.certificate.sensitivity import LINEAR_RATE, Sensitivity
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.interior.barrier import VANISHING
from torchnum.solvers.interior.finisher import Finisher
from torchnum.solvers.methods.base import Method
from torchnum.solvers.solution import Status
from torchnum.solvers.state import Stateful

DEFAULT_TOL = 1e-4  # at which each session is promised to be within 1 % of its optimal rate
PROMISED = ERROR_PER_GAP * DEFAULT_TOL
_WORST_CASE = 4  # times the limit on estimated errors: `Sensitivity` assumes the worst
_KNOWN = 2.5  # likewise, for errors that are known
_MOST_DECADES = 20  # by which a limit is relaxed, so that the power cannot overflow
_PATIENCE = 200  # checks after which a tighter `tol` settles for rates ten times less exact
_FIRST_LOOK = 10  # checks with the gap met, before asking whether float64 is the reason
_STALLED = 20, 100  # checks with the gap met, for the fewest links and for many: two a link
_STALLED_GAP = 5  # times as many, if the gap is not met either


class SessionTests:
    """The tests of one certificate's sessions, as strict as the `method` that found it needs."""

    def __init__(
        self, instance: Instance, certificate: Certificate, tol: float, method: type[Method]
    ) -> None:
        self.residuals, self.method = Residuals(instance, certificate), method
        self.wanted = ERROR_PER_GAP * tol
        self.promised = max(self.wanted, PROMISED)

    def is_accurate(self, relaxed_by: int = 0) -> Tensor:
        """The limit on errors is loosened by so many decades, but not beyond the promise."""
        limit = min(self.wanted * 10.0 ** min(relaxed_by, _MOST_DECADES), self.promised)
        passed = self.residuals.within(limit / self.method.caution)
        return (
            passed & ~self.residuals.hides_slack(_KNOWN * self.promised) if passed.any() else passed
        )

    @cached_property
    def sensitivity(self) -> Sensitivity:
        # The other methods shed misrouted traffic gradually, and would stop at any allowance.
        linear_rate = LINEAR_RATE if self.method.hands_over else 1
        error = _WORST_CASE * self.promised / self.method.caution
        return Sensitivity(self.residuals, error, linear_rate)

    def passed(self) -> Tensor:
        accurate = self.is_accurate()
        return accurate & self.sensitivity.is_safe() if accurate.any() else accurate


class Termination(Stateful):
    """Tests one solve's points, and where that cannot settle it, asks the interior-point method.

    That runs a few steps at each check, so that limits, interrupts and checkpoints hold for it.
    A method that `hands_over` takes its answer. Any other is only compared with it.
    """

    def __init__(self, instance: Instance, method: type[Method], tol: float) -> None:
        self.instance, self.method, self.tol = instance, method, tol
        self.finisher = Finisher(instance, tol)
        self.checks = self.waited = 0  # before the latest: all, and those that met only the gap
        self._count = 1  # of checks, for which the latest counts
        self.waiting: bool | None = None  # whether the latest did; None before the first
        self.shortened: Point | None = None  # see `Residuals`; of the point that has passed

    def next_check(self, best: Point, count: int = 1) -> None:
        """Begin a check that counts for so many. `best` is the best feasible point so far."""
        if self.waiting is not None:  # a resumed run repeats its last check, which counts once
            self.checks += self._count
            self.waited += self._count * self.waiting
            if self.method.hands_over and self._is_stalled():
                self.finisher.begin(best)
            self.finisher.advance()
        self.waiting, self._count = False, count

    def exact_answer(self) -> Point | None:
        """The point to take in place of the method's, once there is one."""
        return self.finisher.answer if self.method.hands_over else None

    def status_of_exact(self) -> Status:
        sure = self.finisher.rounding_error <= _KNOWN * max(ERROR_PER_GAP * self.tol, PROMISED)
        return Status.OPTIMAL if sure else Status.IMPRECISE

    def status(self, certificate: Certificate) -> Status | None:
        """How the solve ends at this point, whose gap is met. None if it must go on."""
        tests, hands_over = (
            SessionTests(self.instance, certificate, self.tol, self.method),
            self.method.hands_over,
        )
        passed, self.waiting = bool(tests.is_accurate(self.waited // _PATIENCE)), True
        overdue = hands_over and self.waited >= _PATIENCE and self.waited % _PATIENCE < self._count
        if not (passed or overdue or 0 <= self.waited - _FIRST_LOOK < self._count):
            return None
        sensitivity = tests.sensitivity
        if passed and (sensitivity.is_safe() or self._agrees(sensitivity, _KNOWN * tests.promised)):
            self.shortened = tests.residuals.shortened
            return Status.OPTIMAL
        resolved = bool(sensitivity.is_resolved())
        if not resolved if hands_over else passed:
            self.finisher.begin(certificate.feasible)
        hopeless = not (resolved or self.finisher.running)
        return Status.IMPRECISE if hopeless and (passed or overdue) else None

    def state_dict(self) -> dict[str, Any]:
        return {
            "checks": self.checks,
            "waited": self.waited,
            "finisher": self.finisher.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.checks, self.waited = state.get("checks", 0), state.get("waited", 0)
        if "finisher" in state:  # not in every released checkpoint
            self.finisher.load_state_dict(state["finisher"])

    def _agrees(self, sensitivity: Sensitivity, limit: float) -> bool:
        if self.finisher.answer is None or self.finisher.rounding_error > limit:
            return False
        exact = self.instance.sessions.sum(self.finisher.answer.path_rates)
        allowed = torch.where(
            sensitivity.curved, limit * exact + VANISHING, sensitivity.rate_tolerance
        )
        wrong = ((sensitivity.residuals.rates - exact).abs_() > allowed) & sensitivity.exposed
        return not self.instance.anywhere(wrong)

    def _is_stalled(self) -> bool:
        fewest, most = _STALLED
        if self.checks < fewest:
            return False
        patience = min(max(2 * self.instance.num_links, fewest), most)
        patience *= max(1, int(self.finisher.effort))
        reachable = self.tol >= FINEST[torch.float64]
        return self.waited >= patience or (reachable and self.checks >= _STALLED_GAP * patience)
