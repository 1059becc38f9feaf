"""Restarted, reflected Halpern PDHG, with a step for each path and each link."""

from collections.abc import Iterable
from math import inf, sqrt

import torch
from torch import Tensor

from torchnum.solvers.instance import Instance, Point
from torchnum.solvers.methods.base import Method
from torchnum.solvers.prox import SessionProx

TINY = 1e-150


class PrimalDual(Method):
    distributed = True

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self.prox = SessionProx(instance)
        share = instance.share
        self.length = instance.path_prices(torch.ones_like(instance.capacity)).clamp(min=TINY)
        loads = instance.loads(share)
        worth = instance.sessions.spread(instance.marginal(instance.sessions.sum(share)))
        self.v0 = torch.where(loads > 0, instance.loads(share * worth / self.length) / loads, 1)
        prices = self.v0 * (loads / instance.capacity).clamp(max=1) * instance.can_bind
        self.u, self.v, self.omega = share, self.v0, 1.0
        self.best = Point(share, prices, loads)
        if start is not None:
            self.best = start._replace(loads=instance.loads(start.path_rates))
        self.iterations = 0
        self._anchor()

    def _anchor(self):
        instance = self.instance
        self.anchor = self.z = self.best
        self.age = 0
        self.first = self.last = inf
        self.Au = instance.loads(self.u)
        self.Av = instance.path_prices(self.v).clamp(min=TINY)
        self.t = self.u / (self.omega * self.Av)
        self.sigma = torch.where(self.Au > 0, 0.99 * self.omega * self.v / self.Au, 1)

    def advance(self, iterations: int) -> None:
        instance = self.instance
        for i in range(iterations):
            x, prices, loads = self.z
            xp = self.prox(x, instance.path_prices(prices), self.t)
            lp = instance.loads(xp)
            pp = (prices + self.sigma * (2 * lp - loads - instance.capacity)).clamp(min=0)
            self.best = Point(xp, pp, lp)
            if self.age == 0 or i == iterations - 1:
                dp = pp - prices
                r = instance.total((xp - x).square() / self.t) + dp @ (dp / self.sigma - 2 * (lp - loads))
                if self.age == 0:
                    self.first = r
            beta = (self.age + 1) / (self.age + 2)
            self.z = Point(*(torch.lerp(a, 2 * n - o, beta) for a, n, o in zip(self.anchor, self.best, self.z)))
            self.age += 1
            self.iterations += 1
        r, first = float(r), float(self.first)
        if r < 0.04 * first or self.last < r < 0.64 * first or self.age >= 0.3 * self.iterations:
            self._rescale()
            self._anchor()
        else:
            self.last = r

    def _rescale(self):
        instance = self.instance
        x, prices, _ = self.best
        c = instance.capacity
        dx, dp = (x - self.anchor.path_rates).abs(), (prices - self.anchor.prices).abs()
        base = x + 0.1 * instance.share
        u = instance.total(x) * (dx / instance.total(dx).clamp(min=TINY) + 0.1 * base / instance.total(base))
        pbar = instance.loads(self.u * instance.path_prices(prices) / self.length) / self.Au.clamp(min=TINY)
        b = prices + 0.1 * (pbar + 0.001 * self.v0)
        v = dp * (c @ b) / (c @ dp).clamp(min=TINY) + 0.3 * b
        self.u, self.v = (self.u * u).sqrt(), (self.v * v).sqrt()
        Au, Av = instance.loads(self.u), instance.path_prices(self.v)
        np_, nx = float((dp.square() * Au / self.v).sum()), float(instance.total(dx.square() * Av / self.u))
        if np_ > 0 and nx > 0:
            self.omega = sqrt(self.omega * sqrt(np_ / nx))

    def candidates(self) -> Iterable[Point]:
        return [self.best]

    @property
    def step_size(self) -> float:
        return 1 / self.omega
