"""The default method: restarted, reflected Halpern PDHG with a step for each path and link.

    x⁺ = prox(x − t·Aᵀλ)
    λ⁺ = [λ + σ·(A·(2x⁺ − x) − c)]₊
    z  ← anchor + β·(2z⁺ − z − anchor),  z = (x, λ),  β = (j + 1)/(j + 2)

where j counts from the last restart. docs/algorithms.md gives the reasons.
"""

from collections.abc import Iterable
from math import inf
from typing import Any

import torch

from torchnum.kernels.constants import RestartRule
from torchnum.model.capabilities import UNTIERED, Capability
from torchnum.solvers.backends.base import Iterate
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.primal_dual.steps import FREE_RESTARTS, Scales
from torchnum.solvers.methods.restarts import LONGEST, STALLED, RestartedMethod
from torchnum.solvers.state import Memory

_LONGEST = 0.12  # of all iterations so far, beyond one check
_LONGEST_CURVED = 20  # iterations, if all utilities are curved: fresh steps then gain more
_CURVED = 0.5  # the least inequality aversion that counts as curved


class PrimalDual(RestartedMethod):
    distributed = hands_over = True
    supports = UNTIERED | {Capability.PENALTY}
    scales_kind = Scales
    enough, residual_power = 0.5, 2
    state = (*RestartedMethod.state, "restart_due", "point", "anchor", "proposal", "scales")

    point: Iterate

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self.scales = self.scales_kind(instance)
        self.proposal = self.scales.begin(start)
        self.curved = bool(instance.largest(-instance.aversion) <= -_CURVED)
        self._restart()

    @classmethod
    def restart_rule(cls, least_aversion: float) -> RestartRule:
        """The numbers of `_decide`, for a batch."""
        longest = _LONGEST_CURVED if least_aversion >= _CURVED else inf
        return RestartRule(cls.enough**2, STALLED**2, _LONGEST, LONGEST, float(longest))

    def advance(self, iterations: int) -> None:
        if self.restart_due:  # put off until now, so that the last check does not pay for one
            self.scales.adapt(self.anchor, self.proposal)
            self._restart()
        steps = self.scales.path_step, self.scales.link_step
        ages = range(self.age, self.age + iterations)
        self.proposal, residuals = self.instance.passes.iterate(
            self.point, self.anchor, *steps, ages
        )
        self.first_residual = self.first_residual if self.age else residuals[0]
        self.age += iterations
        self.iterations += iterations
        self._decide(residuals[-1])

    def candidates(self) -> Iterable[Point]:
        return [Point(*self.proposal)]

    def memory(self) -> Memory:
        return Memory({"u": self.scales.u}, {"v": self.scales.v})

    @property
    def step_size(self) -> float:
        """By what fraction the prices would rise if each priced link carried double its load."""
        prices = self.proposal.prices
        rises = torch.where(prices > 0, self.scales.link_step * self.instance.capacity, 0)
        return float(rises.sum()) / (float(prices.sum()) or 1)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.point = Iterate(*(each.clone() for each in self.point))  # it moves in place

    def _restart(self) -> None:
        self.anchor, self.restart_due = self.proposal, False
        self.point = Iterate(*(each.clone() for each in self.proposal))
        self._mark_restart()

    def _decide(self, residual: float) -> None:
        longest = self.check_every + _LONGEST * self.iterations
        if self.curved and self.scales.restarts < FREE_RESTARTS:
            longest = min(longest, _LONGEST_CURVED)
        self.restart_due = self.instance.ranks.any(self._is_restart_due(residual, longest))
