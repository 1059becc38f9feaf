"""The smoothed dual function, whose gradient and Hessian the kernels compute."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels import newton, primal_dual
from torchnum.kernels.compile import Floats
from torchnum.kernels.constants import TINY
from torchnum.kernels.threads import on_lanes
from torchnum.solvers.backends.compiled import NumbaBackend, NumbaPasses, by_path
from torchnum.solvers.formulation.instance import Instance

_SAMPLE_PER_LINK = 60  # sessions in the Hessian, for each of its rows
_SAMPLE_SHARE = 0.04  # of all sessions, if that is more: they cost less than a pass
_MOST_HESSIAN_LANES = 4  # each has a matrix of its own


class Response(NamedTuple):
    """What the sessions send at some prices."""

    path_rates: Tensor
    prices: Tensor
    loads: Tensor
    moved: float  # Σ (x − centre)²/t


class Smoothing(NamedTuple):
    centre: Tensor
    step: Tensor  # t, the same on all paths of a session
    curvature: Tensor  # A·t, which bounds the Hessian's diagonal
    scale: float  # of the utility

    def recentred(self, centre: Tensor, factor: float) -> "Smoothing":
        """With steps that are `factor` times as long, written over these."""
        return Smoothing(centre, self.step.mul_(factor), self.curvature * factor, self.scale)


class SmoothedDual:
    """φ(λ) = c·λ + max over x of [utility(x) − λ·Ax − Σ (x − centre)²/2t], with ∇φ = c − A·x."""

    def __init__(self, instance: Instance, usual_prices: Tensor) -> None:
        backend, passes = instance.backend, instance.passes
        assert isinstance(backend, NumbaBackend)
        assert isinstance(passes, NumbaPasses)
        self.instance, self.backend, self.ranks = instance, backend, instance.ranks
        # Without a bound, a session whose links have no price yet would send without limit.
        self.utilities = passes.utilities._replace(demand=instance.loose_ceiling.numpy())
        sessions = instance.sessions
        self.sessions = newton.Sessions(
            ptr=self.utilities.ptr,
            weight=self.utilities.weight,
            demand=self.utilities.demand,
            alphas=instance.aversion.reshape(-1).contiguous().numpy(),
            share=sessions.sum(instance.share).numpy(),
            usual=sessions.max(instance.path_prices(usual_prices)).clamp_(min=TINY).numpy(),
        )
        self.columns = by_path(instance.incidence)
        self.parts = newton.Parts(np.empty(len(sessions)), np.empty(len(sessions)))
        self.num_sessions = self._total(np.zeros((1, 0)), len(sessions))[1]

    def smooth(self, centre: Tensor, prices: Tensor, stiffness: float) -> Smoothing:
        """Centre on these rates. A change of 1/`stiffness` in a price moves a whole rate."""
        step, rows = np.empty(len(centre)), self._rows()
        given = self.sessions, centre.numpy(), prices.numpy(), stiffness, step
        scale = sum(self.backend.over_blocks(newton.choose_steps, *given, rows=rows))
        return Smoothing(centre, torch.from_numpy(step), *self._total(rows, scale))

    def respond(self, smoothing: Smoothing, prices: Floats) -> Response:
        centre, rows = smoothing.centre.numpy(), self._rows()
        rates = np.empty(len(centre))
        given = self.utilities, centre, centre, smoothing.step.numpy(), prices, 0.0, rates
        moved = sum(self.backend.over_blocks(primal_dual.move_rates, *given, rows=rows))
        loads, moved = self._total(rows, moved)
        return Response(torch.from_numpy(rates), torch.from_numpy(prices), loads, moved)

    def hessian(self, smoothing: Smoothing, at: Response, links: np.ndarray, draw: int) -> Floats:
        """∇²φ on these links, from a sample in which the sessions that matter most are likeliest.

        `draw` selects the sample.
        """
        backend, size = self.backend, len(links)
        slot, probe = np.full(backend.num_links, -1), np.zeros(backend.num_links)
        slot[links] = np.arange(size)
        # Unequal factors tell apart paths that cross different links of the same curvature.
        probe[links] = (1.5 + np.sin(links + draw)) / np.sqrt(smoothing.curvature.numpy()[links])
        given = at.path_rates.numpy(), smoothing.step.numpy()
        sums = backend.over_blocks(newton.weigh_sessions, self.sessions, *given, probe, self.parts)
        total, count = self.ranks.sum(torch.from_numpy(np.sum(sums, 0))).tolist()
        wanted = max(_SAMPLE_PER_LINK * size, _SAMPLE_SHARE * self.num_sessions)
        odds = (wanted / 2 / count, wanted / 2 / total) if wanted < count else (1.0, 0.0)

        lanes = min(backend.threads, _MOST_HESSIAN_LANES)
        cuts = [backend.lanes[backend.threads * lane // lanes] for lane in range(lanes + 1)]
        halves = np.zeros((lanes, size, size))
        shared = self.sessions.ptr, self.columns, *given, slot, self.parts, odds, draw

        def add(lane: int) -> None:
            newton.add_hessian(backend.forest, cuts[lane], cuts[lane + 1], *shared, halves[lane])

        on_lanes(add, lanes)
        half = self.ranks.sum(torch.from_numpy(halves.sum(0) if lanes > 1 else halves[0])).numpy()
        return half + half.T

    def _rows(self) -> Floats:
        return np.zeros((self.backend.threads, self.backend.num_links))

    def _total(self, rows: Floats, number: float) -> tuple[Tensor, float]:
        """Both summed over the lanes and, in one message, over the ranks."""
        total = self.ranks.sum(torch.from_numpy(np.append(rows.sum(0), number)))
        return total[:-1], float(total[-1])
