"""Newton steps on the prices, after a spell of the primal-dual method.

That spell finds the links that are likely to have a price. docs/algorithms.md gives the reasons.
"""

from functools import cached_property
from typing import Any

from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import Method
from torchnum.solvers.methods.dual_newton.dual import SmoothedDual
from torchnum.solvers.methods.dual_newton.steps import NewtonSteps, free_links
from torchnum.solvers.methods.primal_dual.method import PrimalDual
from torchnum.solvers.methods.safeguard import Safeguarded
from torchnum.solvers.state import Memory

_MOST_LINKS = 2500  # that are full or have a price: the Hessian is dense
_USUAL = "newton_prices"  # in a `Memory`


class DualNewton(Safeguarded):
    distributed = True

    @cached_property
    def dual(self) -> SmoothedDual:
        return SmoothedDual(self.instance, self.usual_prices)

    def memory(self) -> Memory:
        if isinstance(self.phase, NewtonSteps):
            return Memory(per_link={_USUAL: self.usual_prices})
        return self.phase.memory()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"warm": self.warm, "usual_prices": self.usual_prices}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.warm, self.usual_prices = state["warm"], state["usual_prices"]
        super().load_state_dict(state)

    def _first_phase(self, start: Point | None) -> PrimalDual | NewtonSteps:
        """After Newton steps on a similar instance, the links with a price are known already."""
        instance, memory = self.instance, start and start.memory
        if start and memory and _USUAL in memory.per_link and instance.backend.has_kernels:
            usual = memory.per_link[_USUAL]
            known = (usual[instance.can_bind] > 0).all()
            if known and len(free_links(instance, start)) <= _MOST_LINKS:
                self.warm, self.usual_prices = True, usual
                return NewtonSteps(self.dual, start, warm=True, resumed=True)
        first, self.warm = PrimalDual(self.instance, start), start is not None
        self.usual_prices = first.scales.v / first.scales.reach
        return first

    def _quick_phase(self, start: Point | None) -> NewtonSteps:
        assert start is not None
        return NewtonSteps(self.dual, start, warm=self.warm)

    def _next_phase(self) -> Method:
        phase, possible = self.phase, not self.stalled and self.instance.backend.has_kernels
        if possible and isinstance(phase, PrimalDual) and phase.iterations:
            point = Point(*phase.proposal)
            if len(free_links(self.instance, point)) <= _MOST_LINKS:
                self.phase = self._quick_phase(point)
        return super()._next_phase()
