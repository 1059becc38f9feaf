"""The method of multipliers with coordinate descent over the sessions, for α = 0."""

import numpy as np
import torch

from torchnum.errors import InputError
from torchnum.kernels.compile import Floats, Nodes
from torchnum.kernels.constants import TINY
from torchnum.kernels.coordinate import primal
from torchnum.kernels.coordinate.screening import mark_unsettled
from torchnum.solvers.backends.base import Iterate
from torchnum.solvers.backends.compiled import NumbaBackend, by_path
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.coordinate.sweeps import Sweeps
from torchnum.solvers.methods.safeguard import Safeguarded

_STIFFNESS = 1.5  # the price of a link at twice its capacity, over its sessions' typical weight
_HEAD_START = 8  # sweeps, for a warm start, which the high gain of the first ones would unsettle
_WORTH_SCREENING = 5  # entries for each node of the prefix trees


class PrimalCoordinate(Safeguarded):
    def __init__(self, instance: Instance, start: Point | None) -> None:
        if instance.num_paths and instance.aversion.any():
            raise InputError('method "primal-coordinate" needs alpha = 0: use "primal-dual"')
        super().__init__(instance, start)

    def _quick_phase(self, start: Point | None) -> "SessionSweeps":
        return SessionSweeps(self.instance, start)


class SessionSweeps(Sweeps):
    check_every, longest = 6, 3
    state = (*Sweeps.state, "penalty", "drift")

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        sessions, weight, ceiling = instance.sessions, instance.weight, instance.loose_ceiling
        self.sessions = primal.Sessions(sessions.ptr.numpy(), weight.numpy(), ceiling.numpy())
        worth = instance.loads(sessions.spread(weight.log())).div_(instance.crossings).exp_()
        penalty = worth.mul_(_STIFFNESS).div_(instance.capacity)
        self.least_penalty = self.penalty = penalty.where(instance.can_bind, TINY)
        self.drift = nothing = torch.zeros_like(penalty)
        self.warm = start is not None
        if start is None:
            self.point = Iterate(torch.zeros_like(instance.share), nothing, nothing)
        else:
            fits = sessions.spread((ceiling / sessions.sum(start.path_rates)).clamp_(max=1))
            rates = start.path_rates * fits
            self.point = Iterate(rates, start.prices, instance.loads(rates))

    @property
    def step_size(self) -> float:
        return primal.gain(self._age)

    @property
    def _age(self) -> int:
        return self.steps + _HEAD_START * self.warm

    def _sweep(self, errors: Floats) -> float:
        instance = self.instance
        held = self.point.path_rates, self.point.prices, self.penalty, self.drift
        rates, prices, penalty, drift = (each.numpy().copy() for each in held)
        pressure = prices + penalty * (self.point.loads.numpy() - instance.capacity.numpy())
        links = primal.Links(pressure, prices, penalty, self.least_penalty.numpy(), drift)
        chosen = self._choose(rates, pressure, len(errors))
        scratch = primal.Scratch(
            np.empty_like(chosen), np.empty_like(prices), np.empty(instance.sessions.widest)
        )
        columns = by_path(instance.incidence)
        primal.sweep(columns, self.sessions, links, rates, chosen, self._age, errors, scratch)
        path_rates, multipliers, self.penalty, self.drift = map(
            torch.from_numpy, (rates, prices, penalty, drift)
        )
        self.point = Iterate(path_rates, multipliers, instance.loads(path_rates))
        return float(instance.weight @ instance.sessions.sum(path_rates))

    def _choose(self, rates: Floats, pressure: Floats, sweeps: int) -> Nodes:
        """The sessions that may move in the next few sweeps."""
        backend, count = self.instance.backend, len(self.instance.sessions)
        assert isinstance(backend, NumbaBackend)
        shared = backend.incidence.num_entries >= _WORTH_SCREENING * len(backend.forest.link)
        if self.steps == 0 or sweeps > self.longest or not shared:
            return np.arange(count, dtype=np.uint32)
        unsettled = np.empty(count, np.bool_)
        backend.over_blocks(mark_unsettled, self.sessions, rates, pressure.clip(min=0), unsettled)
        return np.flatnonzero(unsettled).astype(np.uint32)
