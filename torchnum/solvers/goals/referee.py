"""Whether a point whose gap is small enough is optimal for every session too."""

from typing import Any

import torch
from torch import Tensor

from torchnum.kernels.guesses import ERROR_PER_GAP
from torchnum.solvers.goals.accuracy import Accuracy
from torchnum.solvers.goals.base import FINEST
from torchnum.solvers.goals.certificate import Certificate
from torchnum.solvers.goals.exposure import LINEAR_RATE, Exposure
from torchnum.solvers.interior.barrier import VANISHING
from torchnum.solvers.interior.finisher import Finisher
from torchnum.solvers.methods.base import Method
from torchnum.solvers.prepare.instance import Instance, Point
from torchnum.solvers.solution import Status
from torchnum.solvers.state import Stateful

DEFAULT_TOL = 1e-4  # at which each session is promised to be within 1 % of its optimal rate
PROMISED = ERROR_PER_GAP * DEFAULT_TOL
_MOST_DECADES = 20  # by which a limit is relaxed, so that the power cannot overflow
_PATIENCE = 200  # checks after which a tighter `tol` settles for rates ten times less exact
EXPOSURE = 4  # times the limit on estimated errors: `Exposure` assumes the worst, and needs less
AGREEMENT = 2.5  # likewise, for errors that are known

_FIRST_LOOK = 10  # checks with the gap met, before asking whether float64 is the reason
_STALLED = 20, 100  # checks with the gap met, for the fewest links and for many: two a link
_STALLED_GAP = 5  # times as many, if the gap is not met either


def relaxed(wanted: float, decades: int, promised: float) -> float:
    """The limit `wanted` on errors, loosened by so many decades, but not beyond `promised`."""
    return max(wanted, min(wanted * 10.0 ** min(decades, _MOST_DECADES), promised))


class Referee(Stateful):
    """Tests a point, and where tests cannot settle it, has the interior-point method solve too.

    That runs a few steps at each check, so that limits, interrupts and checkpoints hold for it.
    A method that `hands_over` takes its answer. Any other is only compared with it.
    """

    def __init__(self, instance: Instance, method: Method, tol: float) -> None:
        self.instance, self.tol = instance, tol
        self.caution, self.hands_over = method.caution, method.hands_over
        self.finisher = Finisher(instance, tol)
        self.checks = self.waited = 0  # before the latest: all, and those that met only the gap
        self.waiting: bool | None = None  # whether the latest did; None before the first
        self.shortened: Tensor | None = None  # see `Accuracy`; of the point that it has passed

    def next_check(self) -> None:
        if self.waiting is not None:  # a resumed run repeats its last check, which counts once
            self.checks, self.waited = self.checks + 1, self.waited + self.waiting
            if self.hands_over and self._is_stalled():
                self.finisher.begin()
            self.finisher.advance()
        self.waiting = False

    def exact_answer(self) -> Point | None:
        """The point to take in place of the method's, once there is one."""
        return self.finisher.answer if self.hands_over else None

    def rule_on_exact(self) -> Status:
        sure = self.finisher.doubt <= AGREEMENT * max(ERROR_PER_GAP * self.tol, PROMISED)
        return Status.OPTIMAL if sure else Status.IMPRECISE

    def rule(self, certificate: Certificate) -> Status | None:
        """How the solve ends at this point, or None if it must go on."""
        wanted = ERROR_PER_GAP * self.tol
        limit = relaxed(wanted, self.waited // _PATIENCE, PROMISED)
        accuracy, promised = Accuracy(self.instance, certificate), max(wanted, PROMISED)
        passed, self.waiting = accuracy.within(limit / self.caution), True
        passed = passed and not accuracy.hides_room(AGREEMENT * promised)
        overdue = self.hands_over and self.waited > 0 and self.waited % _PATIENCE == 0
        if not (passed or overdue or self.waited == _FIRST_LOOK):
            return None
        # The other methods shed misrouted traffic gradually, and would stop at any allowance.
        linear_rate = LINEAR_RATE if self.hands_over else 1
        exposure = Exposure(accuracy, EXPOSURE * promised / self.caution, linear_rate)
        if passed and (exposure.is_safe() or self._agrees(exposure, AGREEMENT * promised)):
            self.shortened = accuracy.shortened
            return Status.OPTIMAL
        resolved = exposure.is_resolved()
        if not resolved if self.hands_over else passed:
            self.finisher.begin()
        hopeless = not (resolved or self.finisher.running)
        return Status.IMPRECISE if hopeless and (passed or overdue) else None

    def state_dict(self) -> dict[str, Any]:
        return {
            "checks": self.checks,
            "waited": self.waited,
            "finisher": self.finisher.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.waited = state["waited"]
        if "finisher" in state:  # not in the checkpoints of release 0.1.0
            self.checks = state["checks"]
            self.finisher.load_state_dict(state["finisher"])

    def _agrees(self, exposure: Exposure, limit: float) -> bool:
        if self.finisher.answer is None or self.finisher.doubt > limit:
            return False
        exact = self.instance.sessions.sum(self.finisher.answer.path_rates)
        allowed = torch.where(exposure.curved, limit * exact + VANISHING, exposure.rate_room)
        wrong = ((exposure.accuracy.rates - exact).abs_() > allowed) & exposure.exposed
        return not self.instance.ranks.any(bool(wrong.any()))

    def _is_stalled(self) -> bool:
        fewest, most = _STALLED
        if self.checks < fewest:
            return False
        patience = min(max(2 * self.instance.num_links, fewest), most)
        patience *= max(1, int(self.finisher.effort))
        reachable = self.tol >= FINEST[torch.float64]
        return self.waited >= patience or (reachable and self.checks >= _STALLED_GAP * patience)
