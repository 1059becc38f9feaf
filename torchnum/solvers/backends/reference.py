"""The torch backend, for any device. The kernels are tested against it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchnum.kernels.constants import IDLE_PRICE, RATE_SPILL, ROUNDING
from torchnum.solvers.backends.base import Backend, Iterate, Movement, Passes, Round
from torchnum.solvers.backends.prox import SessionProx
from torchnum.solvers.preconditioner import path_steps, rate_sizes, toward

if TYPE_CHECKING:
    from torchnum.solvers.formulation.instance import Instance


class TorchBackend(Backend):
    def loads(self, path_rates: Tensor) -> Tensor:
        return self.incidence.loads(path_rates)

    def path_prices(self, prices: Tensor) -> Tensor:
        return self.incidence.path_prices(prices)

    def path_min(self, per_link: Tensor) -> Tensor:
        return self.incidence.path_min(per_link)

    def bottlenecks(self, capacity: Tensor) -> Tensor:
        return self.incidence.bottlenecks(capacity)

    def passes(self, instance: "Instance") -> Passes:
        return TorchPasses(self, instance)


class TorchPasses(Passes):
    def __init__(self, backend: Backend, instance: "Instance") -> None:
        self.backend, self.instance = backend, instance
        self.prox = SessionProx(backend.sessions, instance)

    def iterate(
        self, point: Iterate, anchor: Iterate, path_step: Tensor, link_step: Tensor, ages: range
    ) -> Round:
        residuals = []  # kept as tensors until the end, so as not to wait for the device
        for age in ages:
            blend, measure = (age + 1) / (age + 2), age in (0, ages[-1])
            if report := self._iterate_once(point, anchor, path_step, link_step, blend, measure):
                proposal, residual = report
                residuals.append(residual)
        return Round(proposal, [float(each) for each in residuals])

    def _iterate_once(
        self,
        point: Iterate,
        anchor: Iterate,
        path_step: Tensor,
        link_step: Tensor,
        blend: float,
        measure: bool,
    ) -> tuple[Iterate, Tensor] | None:
        backend, ranks = self.backend, self.instance.ranks
        charges = self.instance.with_cost(backend.path_prices(point.prices))
        path_rates = self.prox(point.path_rates, charges, path_step)
        loads = ranks.sum(backend.loads(path_rates))
        extrapolated = 2 * loads - point.loads
        tentative = point.prices.addcmul(link_step, extrapolated)
        supply = self.instance.link_term.supply(tentative, link_step, extrapolated)
        prices = tentative.addcmul_(link_step, supply, value=-1).clamp_(min=0)
        proposal = Iterate(path_rates, prices, loads)
        report = None
        if measure:
            moved, repriced, shifted = map(torch.sub, proposal, point)
            residual = ranks.sum((moved.square() / path_step).sum())
            report = proposal, residual + repriced @ (repriced / link_step - 2 * shifted)
        for old, new, home in zip(point, proposal, anchor, strict=True):
            old.lerp_(new, 2).lerp_(home, 1 - blend)
        return report

    def movement_loads(
        self, movement: Movement, worth: Tensor, hops: Tensor, prices: Tensor, repriced: Tensor
    ) -> Tensor:
        backend, (anchor, rates, share) = self.backend, movement
        size = rate_sizes(rates, share)
        moved = backend.loads((rates - anchor).abs_())
        paid = backend.path_prices(prices).add_(worth, alpha=IDLE_PRICE)
        drift = backend.loads(backend.path_prices(repriced).div_(paid).mul_(size))
        return torch.stack([moved, drift, backend.loads(size.mul_(hops).div_(worth))])

    def resize(
        self, movement: Movement, u: Tensor, step: Tensor, churn: Tensor, v: Tensor, trust: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        backend, (anchor, rates, share) = self.backend, movement
        churn = backend.path_prices(churn).mul_(step).div_(u).clamp_(min=ROUNDING)
        estimate = (
            (rates - anchor).abs_().addcmul_(rate_sizes(rates, share), churn, value=RATE_SPILL)
        )
        u = toward(u, estimate, trust)
        return u, path_steps(u, backend.path_prices(v)), backend.loads(u)
