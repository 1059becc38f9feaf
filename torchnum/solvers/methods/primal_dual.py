"""The default method: restarted, reflected Halpern PDHG with a step for each path and link.

    x⁺ = prox(x − t·Aᵀλ)
    λ⁺ = [λ + σ·(A·(2x⁺ − x) − c)]₊
    z  ← anchor + β·(2z⁺ − z − anchor),  z = (x, λ),  β = (j + 1)/(j + 2)

where j counts from the last restart. docs/primal-dual.md gives the reasons.
"""

from collections.abc import Iterable
from math import inf
from typing import Any

import torch
from torch import Tensor

from torchnum.solvers.instance import Instance, Iterate, Point
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.scales import FREE_RESTARTS, Scales
from torchnum.solvers.prox import SessionProx

# Restart once the residual has fallen by the first factor, or by the second and is now rising.
_ENOUGH, _STALLED = 0.5, 0.8
_LONGEST = 0.12  # of all iterations so far, beyond one check
_LONGEST_CURVED = 20  # iterations, if every α ≥ ½: fresh steps then gain more than a long run


class PrimalDual(Method):
    distributed = True
    state = ("iterations", "age", "first_residual", "last_residual", "restart_due")

    first_residual: Tensor | float  # a tensor until the check, so as not to wait for the device

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self.iterate = TorchStep(instance) if instance.kernels is None else instance.kernels.iterate
        self.scales = Scales(instance)
        self.proposal = self.scales.begin(start)
        alpha = torch.as_tensor(instance.alpha, dtype=torch.float64, device=instance.weight.device)
        self.curved = bool(instance.largest(-alpha.flatten()) <= -0.5)
        self.iterations = 0
        self._restart()

    def advance(self, iterations: int) -> None:
        if self.restart_due:  # put off until now, so that the last check does not pay for one
            self.scales.adapt(self.anchor, self.proposal)
            self._restart()
        steps = self.scales.path_step, self.scales.link_step
        for left in reversed(range(iterations)):
            blend = (self.age + 1) / (self.age + 2)
            measure = self.age == 0 or left == 0
            report = self.iterate(self.point, self.anchor, *steps, blend, measure)
            if report is not None:
                self.proposal, residual = report
                if self.age == 0:
                    self.first_residual = residual
            self.age += 1
        self.iterations += iterations
        self._decide(float(residual))

    def candidates(self) -> Iterable[Point]:
        return [Point(*self.proposal)]

    @property
    def step_size(self) -> float:
        """By what fraction the prices would rise if each priced link carried double its load."""
        prices = self.proposal.prices
        rises = torch.where(prices > 0, self.scales.link_step * self.instance.capacity, 0)
        return float(rises.sum()) / (float(prices.sum()) or 1)

    def state_dict(self) -> dict[str, Any]:
        points = {name: list(getattr(self, name)) for name in ("point", "anchor", "proposal")}
        return super().state_dict() | points | {"scales": self.scales.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.point = Iterate(*(each.clone() for each in state["point"]))
        self.anchor, self.proposal = Iterate(*state["anchor"]), Iterate(*state["proposal"])
        self.scales.load_state_dict(state["scales"])

    def _restart(self) -> None:
        self.anchor = self.proposal
        self.point = Iterate(*(each.clone() for each in self.proposal))
        self.age, self.restart_due = 0, False
        self.first_residual = self.last_residual = inf

    def _decide(self, residual: float) -> None:
        first = self.first_residual = float(self.first_residual)  # all residuals are squared
        longest = min(0.3 * self.iterations, self.check_every + _LONGEST * self.iterations)
        if self.curved and self.scales.restarts < FREE_RESTARTS:
            longest = min(longest, _LONGEST_CURVED)
        self.restart_due = self.instance.ranks.any(
            residual < _ENOUGH**2 * first
            or self.last_residual < residual < _STALLED**2 * first
            or self.age >= longest
        )
        self.last_residual = residual


class TorchStep:
    """One iteration in torch, on any device: the reference for `Kernels.iterate`."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.prox = SessionProx(instance)

    def __call__(
        self,
        point: Iterate,
        anchor: Iterate,
        path_step: Tensor,
        link_step: Tensor,
        blend: float,
        measure: bool,
    ) -> tuple[Iterate, Tensor] | None:
        """Move `point` in place. If `measure`, return z⁺ and ‖z⁺ − z‖² in the norm of PDHG."""
        instance = self.instance
        path_rates = self.prox(point.path_rates, instance.path_prices(point.prices), path_step)
        loads = instance.loads(path_rates)
        excess = 2 * loads - point.loads - instance.capacity
        proposal = Iterate(path_rates, point.prices.addcmul(link_step, excess).clamp_(min=0), loads)
        report = None
        if measure:
            moved, repriced, shifted = map(torch.sub, proposal, point)
            residual = instance.total(moved.square() / path_step)
            report = proposal, residual + repriced @ (repriced / link_step - 2 * shifted)
        for old, new, home in zip(point, proposal, anchor, strict=True):
            old.lerp_(new, 2).lerp_(home, 1 - blend)
        return report
