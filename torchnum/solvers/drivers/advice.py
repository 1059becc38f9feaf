"""The warning for a solve that is not optimal: what holds, and what to do."""

from math import inf
from typing import NamedTuple

import torch

from torchnum.errors import option, phrase
from torchnum.solvers.certificate.bound import FINEST
from torchnum.solvers.formulation.axis import peak
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.methods.base import Method
from torchnum.solvers.solution import Solution, Status

_LARGE_ALPHA = 8  # beyond this, max-min fairness gives nearly the same rates, and sooner

ENDING = "ending"  # the kind of the warning


class Ending(NamedTuple):
    """How a solve that is not optimal ended."""

    solution: Solution
    tol: float
    exhausted: bool  # the solver had finished, so only the precision falls short
    checkpointed: bool

    def cause_and_cure(self) -> tuple[str, str]:
        status, dtype = self.solution.status, self.solution.rates.dtype
        if self.exhausted:
            wider = ", or use torch.float64" if dtype == torch.float32 else ""
            return f"at the limit of {dtype}", f"Raise {option('tol')} to {FINEST[dtype]:g}{wider}"
        if status == Status.INTERRUPTED:
            return "on an interrupt", self._how_to_go_on()
        return f"at {status}", f"Raise {option(status)} or {option('tol')}"

    def stopped(self, cause: str, holds: str = "The rates are feasible") -> str:
        """The opening of every such warning."""
        return (
            f"stopped {cause} after {self.solution.iterations:,} iterations. {holds}, "
            f"with gap {self.solution.gap:.2g} (tol {self.tol:g})"
        )

    def _how_to_go_on(self) -> str:
        if self.checkpointed:
            return phrase(
                python="Solve again with this checkpoint to go on",
                command="Run the same command again to go on",
            )
        return phrase(
            python="Pass this solution as warm_start to go on",
            command="Use --save-solution and --warm-start to go on",
        )


def advice(ending: Ending, instance: Instance, method: type[Method]) -> str:
    solution = ending.solution
    if solution.status == Status.IMPRECISE:
        return (
            f"{ending.stopped('at the limit of float64')}, but the prices or the rates span too "
            "many decades to tell whether the sessions at the low end are right. Bring the weights "
            f"closer, lower {option('alpha')}, or with mixed alphas use units in which rates are "
            "near 1"
        )
    cause, cure = ending.cause_and_cure()
    if not instance.session_term.elastic:
        return f"{ending.stopped(cause, 'Every demand is carried')}. {cure}"
    if not ending.exhausted and solution.status != Status.INTERRUPTED:
        if not method.hands_over:
            cure += f", or use {option('method', 'primal-dual')}"
        elif peak(instance.aversion) > _LARGE_ALPHA:
            cure += f", or use {option('alpha', inf)} for max-min fairness"
    unsettled = solution.gap <= ending.tol and not ending.exhausted
    return (
        f"{ending.stopped(cause)}{', but some small sessions have not settled' * unsettled}. {cure}"
    )
