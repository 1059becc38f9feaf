"""The primal-dual method on a batch, in torch. The tile kernels are tested against it.

It is the iteration of `methods.primal_dual`, in which each sample has its own age, steps and
restarts. Nothing waits for the device between checks.
"""

from dataclasses import replace
from math import inf

import torch
from torch import Tensor

from torchnum.kernels.constants import ERROR_PER_GAP, TINY
from torchnum.limits import current_limit
from torchnum.solvers.backends.base import Iterate
from torchnum.solvers.backends.prox import SessionProx
from torchnum.solvers.backends.sessions import Sessions
from torchnum.solvers.batch.state import Schedule, State
from torchnum.solvers.certificate.bound import assess
from torchnum.solvers.certificate.residuals import Residuals
from torchnum.solvers.formulation.instance import Instance

_WORTH_DROPPING = 0.25  # of the samples: with fewer ended, going on costs less than copying


def converge(instance: Instance, state: State, schedule: Schedule) -> State:
    """Run each sample as far as the schedule says, or until the limit is reached."""
    run, result = _Run(instance, state, schedule), State(*(each.clone() for each in state))
    rows = torch.arange(len(schedule.stop), device=schedule.stop.device)
    busy = torch.ones_like(rows, dtype=torch.bool)
    while True:
        due = run.advance(schedule.every)
        unsettled = _error(run.instance, run.state) > schedule.target[rows]
        unsettled &= not current_limit().reached()
        ended = busy & ~(unsettled & (run.iterations < schedule.stop[rows]))
        for whole, part in zip(result, run.state.take(ended), strict=True):
            whole[rows[ended]] = part
        busy = busy & ~ended
        if not busy.any():
            return result
        if (due & busy[:, None]).any():
            run.restart(due)
        if (~busy).sum() >= _WORTH_DROPPING * len(busy):
            run.keep(busy)
            rows, busy = rows[busy], busy[busy]


def _error(instance: Instance, state: State) -> Tensor:
    """A quick estimate of the `tol` that each sample would pass."""
    certificate = assess(instance, state.point)
    if not instance.session_term.elastic:
        return certificate.gap
    residuals = Residuals(instance, certificate)
    error = residuals.response_error() if residuals.some_curved else residuals.underpricing()
    return torch.maximum(certificate.gap, error / ERROR_PER_GAP)


class _Run:
    """The samples that are still being iterated."""

    def __init__(self, instance: Instance, state: State, schedule: Schedule) -> None:
        self.rule, self.scales_kind = schedule.rule, schedule.method.scales_kind
        self.point = self.anchor = self.proposal = Iterate(*state[:3])
        self.u, self.v, self.iterations = state[3:]
        self.age = torch.zeros_like(instance.rate_unit)
        self.first = self.last = torch.full_like(self.age, inf)
        self._use(instance)

    @property
    def state(self) -> State:
        return State(*self.proposal, self.u, self.v, self.iterations)

    def advance(self, iterations: int) -> Tensor:
        """Returns which samples are due for a restart."""
        for done in range(iterations):
            point, proposal = self.point, self._propose()
            if done in (0, iterations - 1):
                moved, repriced, shifted = map(torch.sub, proposal, point)
                links = repriced * (repriced / self.scales.link_step - 2 * shifted)
                residual = (moved.square() / self.path_step).sum(1, True) + links.sum(1, True)
                self.first = residual.where(self.age == 0, self.first)
            parts, self.age = zip(point, proposal, self.anchor, strict=True), self.age + 1
            pull = 1 / (self.age + 1)
            self.point = Iterate(*(old.lerp(new, 2).lerp_(home, pull) for old, new, home in parts))
        self.proposal, self.iterations = proposal, self.iterations + iterations
        rule, count, last, self.last = self.rule, self.iterations[:, None], self.last, residual
        longest = torch.minimum(iterations + rule.soon * count, rule.late * count)
        stalled = (last < residual) & (residual < rule.stalled * self.first)
        old = self.age >= longest.clamp(max=rule.longest)
        return (residual < rule.enough * self.first) | stalled | old

    def restart(self, due: Tensor) -> None:
        self.scales.adapt(self.anchor, self.proposal)
        self.u = self.scales.u.where(due & self.live, self.u)
        self.v = self.scales.v.where(due & self.instance.can_bind, self.v)
        self._set_steps()
        self.point, self.anchor = (
            Iterate(*(new.where(due, old) for new, old in zip(self.proposal, each, strict=True)))
            for each in (self.point, self.anchor)
        )
        self.age, self.last = self.age.masked_fill(due, 0), self.last.masked_fill(due, inf)

    def keep(self, rows: Tensor) -> None:
        for name in ("point", "anchor", "proposal"):
            setattr(self, name, Iterate(*(each[rows] for each in getattr(self, name))))
        for name in ("u", "v", "iterations", "age", "first", "last"):
            setattr(self, name, getattr(self, name)[rows])
        self._use(self.instance.samples(rows))

    def _propose(self) -> Iterate:
        instance, point, step = self.instance, self.point, self.scales.link_step
        charges = instance.charges(point.prices)
        rates = self.prox(point.path_rates.flatten(), charges.flatten(), self.path_step.flatten())
        rates = rates.view(charges.shape).where(self.live, 0)
        loads = instance.loads(rates)
        extrapolated = 2 * loads - point.loads
        tentative = point.prices.addcmul(step, extrapolated)
        prices = tentative - step * instance.link_term.supply(tentative, step, extrapolated)
        return Iterate(rates, prices.clamp_(min=0).mul_(instance.can_bind), loads)

    def _use(self, instance: Instance) -> None:
        """The proximal step is that of one problem, which has the sessions of all the samples."""
        self.instance, self.live = instance, instance.share > 0
        counts, minimum = instance.sessions.counts, instance.minimum
        index = torch.arange(len(counts), device=counts.device).repeat(len(self.live))
        terms = replace(
            instance,
            utility=instance.utility.select(index),
            weight=instance.weight.flatten(),
            minimum=None if minimum is None else minimum.flatten(),
            demand=instance.demand.flatten(),
        )
        self.prox = SessionProx(Sessions(counts[index]), terms)
        self.scales = self.scales_kind(instance)
        self._set_steps()

    def _set_steps(self) -> None:
        self.scales.load_state_dict({"u": self.u, "v": self.v, "restarts": 0})
        self.path_step = self.scales.path_step.where(self.live, TINY)
