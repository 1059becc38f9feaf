"""Gradient descent on the dual, plain and accelerated: Table I's two primal-dual methods."""

from collections.abc import Iterable
from math import sqrt

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import typical
from torchnum.solvers.methods.baselines.epochs import EpochMethod

_FASTEST_FALL = 4  # the most that a bound falls by from one epoch to the next
_LEAST_RATE = 1e-200


class DualGradient(EpochMethod):
    """On rates up to M, w·U is strongly concave with modulus σ = α·w / M^(1+α). So the dual is
    smooth, and each link can take a step that depends only on the sessions that cross it:

        x = argmax over x ≤ M of [w·U(x) − λ·Ax],   λ ← [λ + (Ax − c) / A(Aᵀ1 / σ)]₊

    A. Beck, A. Nedić, A. Ozdaglar and M. Teboulle. An O(1/k) gradient method for network resource
    allocation problems. IEEE Transactions on Control of Network Systems, 1(1):64–73, 2014.

    Their bounds M are fixed, and a capacity is so loose a bound that the steps would be tiny.
    Here each epoch sets M a little above the current rates.
    """

    name = "dual-gradient"
    check_every = 20
    growth = 0.25
    state = (*EpochMethod.state, "bound", "link_step")

    def __init__(self, instance: Instance, start: Point | None) -> None:
        _require_smooth_dual(instance, self.name)
        super().__init__(instance, start)
        self.bound = 2 * torch.maximum(self.path_rates, instance.share)
        self.link_step = torch.zeros_like(self.prices)

    @property
    def step_size(self) -> float:
        return typical(self.link_step)

    def candidates(self) -> Iterable[Point]:
        return [Point(self.path_rates, self.prices)]

    def _begin_epoch(self) -> None:
        instance = self.instance
        headroom = 2 ** (1 / (1 + instance.aversion))  # costs half of the step
        rates = torch.maximum(self._respond(self.prices), self.bound / _FASTEST_FALL).clamp_min(
            _LEAST_RATE
        )
        self.bound = torch.minimum(headroom * rates, self.most)
        elasticity = self.bound / (instance.aversion * instance.marginal(self.bound))  # 1/σ
        hops = instance.path_prices(instance.can_bind.to(rates.dtype))
        curvature = instance.loads(hops * elasticity)
        self.link_step = torch.where(instance.can_bind & (curvature > 0), 1 / curvature, 0)

    def _iterate(self) -> None:
        self._descend(self.prices)

    def _end_epoch(self) -> None:
        """Epochs stay short while a bound still holds a session back."""
        held = (self.path_rates == self.bound) & (self.bound < self.most)
        if not self.instance.total(held.to(self.bound.dtype)):
            self._lengthen()

    def _descend(self, prices: Tensor) -> None:
        self.path_rates = self._respond(prices)
        excess = self.instance.loads(self.path_rates) - self.instance.capacity
        self.prices = prices.addcmul(self.link_step, excess).clamp_min_(0)

    def _respond(self, prices: Tensor) -> Tensor:
        instance = self.instance
        path_prices = instance.path_prices(prices).clamp_min(0)  # momentum may overshoot 0
        return instance.best_response(path_prices, self.bound)


class FastDualGradient(DualGradient):
    """The same step, taken from prices extrapolated as in FISTA. From the same paper.

    The momentum restarts with each epoch.
    """

    name = "fast-dual-gradient"
    state = (*DualGradient.state, "ahead", "momentum")

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self.ahead, self.momentum = self.prices, 1.0

    def _begin_epoch(self) -> None:
        super()._begin_epoch()
        self.ahead, self.momentum = self.prices, 1.0

    def _iterate(self) -> None:
        previous, momentum = self.prices, self.momentum
        self._descend(self.ahead)
        self.momentum = (1 + sqrt(1 + 4 * momentum**2)) / 2
        self.ahead = self.prices.add(self.prices - previous, alpha=(momentum - 1) / self.momentum)


def _require_smooth_dual(instance: Instance, method: str) -> None:
    faults = {
        "alpha > 0": torch.ones_like(instance.weight) * (instance.aversion == 0),
        "a single path": (instance.sessions.counts > 1).to(instance.weight.dtype),
    }
    for need, faulty in faults.items():
        if count := int(instance.total(faulty)):
            raise InputError(
                f'method="{method}" needs {need} for every session, so that the dual is smooth, '
                f"but {count:,} {'does' if count == 1 else 'do'} not have that. Use "
                'method="primal-dual", or "dual-subgradient", its counterpart without smoothness'
            )
