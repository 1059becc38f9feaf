"""Damped, projected Newton steps on the smoothed dual: the proximal method of multipliers."""

from collections.abc import Iterable
from math import inf

import numpy as np
import torch

from torchnum.kernels.compile import Floats, Indices
from torchnum.kernels.constants import TINY
from torchnum.kernels.newton import bounded_step
from torchnum.solvers.backends.base import Iterate
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.dual_newton.dual import Response, SmoothedDual
from torchnum.solvers.methods.safeguard import QuickPhase

_NEARLY_FULL = 0.98  # of its capacity: a link with more load may need a price after the step

# The stiffness θ. A larger one needs fewer centres, but leaves Newton's model valid over less.
_COLD_STIFFNESS, _WARM_STIFFNESS, _MOST_STIFFNESS = 1.0, 8.0, 1e6
_UNSMOOTHED = 1e3  # one path a session and a curved utility make the dual smooth already
_STIFFEN, _SOFTEN = 1.4, 0.8  # at a new centre, after whole steps and after a shortened one
_RECENTRE = 60  # times the proximal term: with less imbalance, a new centre gains more than a step
_FAR = 0.1  # of the utility's scale: with more imbalance, a new centre would run away

# The damping of each link, in units of its largest possible curvature at θ = 1.
_DAMPING, _SMOOTH_DAMPING = (0.1, 0.5), (0.01, 0.25)  # at first, and its factor at each step
_RESUMED = 3.0, 0.01  # the stiffness and the damping after a solve of a similar instance
_LEAST_DAMPING = 1e-9
_SMALL_STEP = 0.2  # of what would move all its traffic: a smaller step says little about a link

_OVERSHOOT = 0.6  # of the first slope: a step is kept if the slope at its end is below this
_SHORTEST, _MOST_TRIALS = 0.1, 6
_MOST_SWEEPS = 200
_NEAR = 3e-4  # the error below which each step may be the last
_WORTH_A_CHECK = 0.6  # of the error at the last certificate, which costs a good part of a step


def free_links(instance: Instance, point: Point | Response) -> Indices:
    """The links whose prices a step may change."""
    assert point.loads is not None
    tight = point.loads.numpy() > _NEARLY_FULL * instance.capacity.numpy()
    return np.flatnonzero((tight | (point.prices.numpy() > 0)) & instance.can_bind.numpy())


class NewtonSteps(QuickPhase):
    check_every, patience = 3, 15
    state = (
        *QuickPhase.state,
        *("response", "smoothing", "stiffness", "damping", "shortened"),
        *("centres", "offered_error"),
    )

    response: Response
    shortened: bool  # whether the line search has cut a step since the last centre

    def __init__(
        self, dual: SmoothedDual, start: Point, *, warm: bool, resumed: bool = False
    ) -> None:
        instance = dual.instance
        super().__init__(instance, start)
        self.dual, self.capacity = dual, instance.capacity.numpy()
        single = not instance.ranks.any(not instance.sessions.single)
        smooth = single and bool(instance.largest(-instance.aversion) < 0)
        self.stiffness = _UNSMOOTHED if smooth else _WARM_STIFFNESS if warm else _COLD_STIFFNESS
        damping, self.undamp = _SMOOTH_DAMPING if smooth else _DAMPING
        if resumed and not smooth:
            self.stiffness, damping = _RESUMED
        self.damping = torch.full_like(instance.capacity, damping)
        self.centres, self.offered_error = 0, inf
        self._recentre(start, self.stiffness)
        self.first = [start] if resumed else []

    def until_check(self) -> int:
        return 1 if self.error < _NEAR else self.check_every

    @property
    def step_size(self) -> float:
        return self.stiffness

    @property
    def proposal(self) -> Iterate:
        return Iterate(*self.response[:3])

    def candidates(self) -> Iterable[Point]:
        """A new centre unbalances the links, so the first points after it are seldom the best."""
        if self.first and not self.steps:
            return self.first
        return [Point(*self.proposal)] if self.error == self.offered_error else []

    def advance(self, iterations: int) -> None:
        for _ in range(iterations):
            self._step()
            scale = max(self.smoothing.scale, TINY)
            self._note_step((self._imbalance() + self.response.moved) / scale)
        better = self.error < _WORTH_A_CHECK * self.offered_error
        if better or self.error >= _NEAR or self.idle >= self.check_every:
            self.offered_error = self.error

    @np.errstate(all="ignore")
    def _step(self) -> None:
        if self.steps and self._is_centred():
            change = _SOFTEN if self.shortened else _STIFFEN
            self._recentre(self.response, min(self.stiffness * change, _MOST_STIFFNESS))
        links = free_links(self.instance, self.response)
        if len(links) == 0:
            return
        prices, gradient = self.response.prices.numpy(), self._gradient(links)
        unit = self.smoothing.curvature.numpy()[links] / self.stiffness
        damping = self.damping.numpy()[links] * unit
        hessian = self.dual.hessian(self.smoothing, self.response, links, self.steps)
        hessian.flat[:: len(links) + 1] += damping
        predicted = gradient.copy()
        step = self._agreed(bounded_step(hessian, predicted, -prices[links], _MOST_SWEEPS))
        predicted = self._agreed(predicted) - damping * step

        slope, length = self._dot(gradient, step), 1.0
        for trial in range(_MOST_TRIALS):
            moved = prices.copy()
            moved[links] = np.maximum(prices[links] + length * step, 0)
            self.response = self.dual.respond(self.smoothing, moved)
            reached = self._gradient(links)
            if trial == 0:
                self._redamp(links, step, reached - predicted, unit)
            end_slope = self._dot(reached, step)
            if not (slope < 0 and end_slope > -_OVERSHOOT * slope):
                return
            length *= max(_SHORTEST, slope / (slope - end_slope))
            self.shortened = True

    def _is_centred(self) -> bool:
        """Whether the smoothed problem is solved well enough for a new centre."""
        return self._imbalance() < min(_RECENTRE * self.response.moved, _FAR * self.smoothing.scale)

    def _recentre(self, at: Point | Response, stiffness: float) -> None:
        if self.centres & (self.centres - 1) == 0:  # the sizes settle, so at 0, 1, 2, 4, 8, ...
            self.smoothing = self.dual.smooth(at.path_rates, at.prices, stiffness)
        else:
            self.smoothing = self.smoothing.recentred(at.path_rates, stiffness / self.stiffness)
        self.centres, self.stiffness = self.centres + 1, stiffness
        self.response = self.dual.respond(self.smoothing, at.prices.numpy())
        self.shortened = False

    def _redamp(self, links: Indices, step: Floats, surprise: Floats, unit: Floats) -> None:
        """Damp each link by the curvature that the Hessian missed: that of paths it did not use."""
        small = _SMALL_STEP * self.capacity[links] / (unit * self.stiffness)
        missed = surprise * step / (step * step + small * small) / unit
        damping = np.maximum(self.damping.numpy() * self.undamp, _LEAST_DAMPING)
        damping[links] = np.fmax(damping[links], missed)
        self.damping = torch.from_numpy(damping)

    def _gradient(self, links: Indices) -> Floats:
        return (self.capacity - self.response.loads.numpy())[links]

    def _imbalance(self) -> float:
        """The utility lost through overloads, and through the slack of links with a price."""
        slack = self.capacity - self.response.loads.numpy()
        worth = self.stiffness * self.capacity / np.maximum(self.smoothing.curvature.numpy(), TINY)
        return self._dot(np.where(slack < 0, -worth, self.response.prices.numpy()), slack)

    def _dot(self, one: Floats, other: Floats) -> float:
        return float(self._agreed((one * other).sum(keepdims=True))[0])

    def _agreed(self, values: Floats) -> Floats:
        """Rank 0's values on all ranks, whose own might differ in the last bit."""
        ranks = self.instance.ranks
        if ranks.size == 1:
            return values
        return ranks.sum(torch.from_numpy(np.zeros_like(values) if ranks.rank else values)).numpy()
