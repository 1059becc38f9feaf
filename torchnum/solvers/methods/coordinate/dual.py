"""Coordinate descent on the dual, for one path a session and α > 0."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.kernels.compile import Floats
from torchnum.kernels.coordinate import dual
from torchnum.kernels.lines import aligned_zeros
from torchnum.solvers.backends.base import Iterate
from torchnum.solvers.backends.compiled import by_link
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.coordinate.sweeps import Sweeps
from torchnum.solvers.methods.safeguard import Safeguarded
from torchnum.solvers.state import Memory


class DualCoordinate(Safeguarded):
    def __init__(self, instance: Instance, start: Point | None) -> None:
        if not instance.sessions.single or (instance.aversion == 0).any():
            raise InputError(
                'method "dual-coordinate" needs one path a session and alpha > 0: use "primal-dual"'
            )
        super().__init__(instance, start)

    def _quick_phase(self, start: Point | None) -> "LinkSweeps":
        return LinkSweeps(self.instance, start)


class LinkSweeps(Sweeps):
    check_every, longest = 5, 12

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        alphas, self.usual = instance.aversion, _usual_prices(instance, start and start.memory)
        self.alpha = float(alphas) if alphas.dim() == 0 else 0.0
        self.sessions = aligned_zeros(instance.num_paths, dual.FIELDS)
        self.sessions[:, dual.WEIGHT] = instance.weight.numpy()
        self.sessions[:, dual.CEILING] = instance.loose_ceiling.numpy()
        self.sessions[:, dual.ELASTICITY] = alphas.reciprocal().numpy()
        self.warm = start is not None
        if start is None:
            rates, loads = torch.zeros_like(instance.share), torch.zeros_like(self.usual)
            self.point = Iterate(rates, self.usual * instance.can_bind, loads)
        else:
            self.point = Iterate(start.path_rates, start.prices, instance.loads_of(start))

    @property
    def step_size(self) -> float:
        return dual.relaxation(self.steps)

    def memory(self) -> Memory:
        return Memory(per_link={"usual": self.usual})

    @cached_property
    def _paid(self) -> Tensor:
        """Summed afresh at each check, since the sweeps' running sums gather rounding."""
        return self.instance.path_prices(self.point.prices)

    def _sweep(self, errors: Floats) -> float:
        instance, prices = self.instance, self.point.prices.numpy().copy()
        capacity, loads = instance.capacity.numpy(), self.point.loads.numpy()
        in_play = (prices > 0) | (loads > dual.watched_share(self.steps) * capacity)
        watched = np.flatnonzero(in_play & instance.can_bind.numpy()).astype(np.uint32)
        self.sessions[:, dual.PAID] = self._paid.numpy()
        links = dual.Links(capacity, self.usual.numpy(), prices)
        rows, scratch = by_link(instance.incidence), np.empty_like(watched)
        dual.sweep(rows, self.sessions, self.alpha, links, watched, self.steps, errors, scratch)
        self._respond(torch.from_numpy(prices))
        return float(instance.weight @ instance.utility.scale(self.point.path_rates))

    def _respond(self, prices: Tensor) -> None:
        instance = self.instance
        self._paid = instance.path_prices(prices)
        rates = instance.best_response(self._paid, instance.loose_ceiling)
        self.point = Iterate(rates, prices, instance.loads(rates))


def _usual_prices(instance: Instance, memory: Memory | None) -> Tensor:
    """What its sessions would spend at an even share, split over their hops, per unit of load."""
    old = memory.per_link.get("usual") if memory else None
    if old is not None and (old[instance.can_bind] > 0).all():  # they only bracket a search
        return old
    spent = instance.utility.scale(instance.share).mul_(instance.weight).div_(instance.hops)
    return instance.loads(spent).div_(instance.capacity)
