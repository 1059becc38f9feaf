"""Long runs of exp-NUM and PGA, as one compiled loop around the optimizers' own step kernels.

At 1,000 sessions nearly all of a torch iteration is overhead, and Figure 4 alone takes 18 million
of them. A test holds these iterates equal to those of `ExpNUM` and `PGA` on `NUMObjective`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from experiments.paper.setting import Setting
from torchnum import PGA, ExpNUM
from torchnum.kernels.simplex import accumulate, entropic_step, projected_step

OPTIMIZERS = {"exp-num": ExpNUM, "pga": PGA}

_LEAST = float(np.finfo(float).tiny ** 0.5)  # the share of the cap that `ExpNUM` leaves any rate

# Not cached, because Numba's cache would miss a change to the kernels in the other file.
_compiled = numba.njit(error_model="numpy")


@dataclass(frozen=True, eq=False)
class Run:
    """One method with one step size, from the barycenter."""

    setting: Setting
    method: str
    lr: float


class _Objective(NamedTuple):
    """A `Setting` in the plain types that Numba takes. Hop i is on `path[i]` and `link[i]`."""

    path: np.ndarray
    link: np.ndarray
    session: np.ndarray
    weight: np.ndarray
    capacity: np.ndarray
    alpha: int
    floor: float
    mu: float
    q: int


class Ascent:
    """A run in progress."""

    def __init__(self, run: Run) -> None:
        setting, problem = run.setting, run.setting.problem
        self.run, self.iteration = run, 0
        self._objective = _Objective(
            *setting.hops,
            problem.session.numpy().astype(np.uint32),
            problem.weight.numpy(),
            problem.capacity.numpy(),
            setting.alpha,
            setting.floor,
            float(setting.mu),
            setting.q,
        )
        self._x = setting.start.numpy()
        self._slack, self._sum = float(self._x[0]), np.zeros_like(self._x)

    def advance_to(self, iteration: int) -> None:
        run, steps = self.run, iteration - self.iteration
        rule = run.method == "exp-num", run.lr, run.setting.cap
        self._slack = _climb(self._objective, self._x, self._slack, self._sum, steps, *rule)
        self.iteration = iteration

    @property
    def average(self) -> Tensor:
        return torch.from_numpy(self._sum / self.iteration)

    @property
    def last(self) -> Tensor:
        return torch.tensor(self._x)


def marks(last: int, per_decade: int = 12) -> list[int]:
    """Iterations from 1 to `last`, evenly spread on a log axis, with every power of ten."""
    powers = np.arange(per_decade * np.log10(max(last, 1))) / per_decade
    return sorted({*(round(10**power) for power in powers.tolist()), last} - {0})


@_compiled
def _climb(
    objective: _Objective,
    x: np.ndarray,
    slack: float,
    total: np.ndarray,
    steps: int,
    entropic: bool,
    lr: float,
    cap: float,
) -> float:
    """Move x in place, adding each point that it leaves to `total`. Gives the new slack."""
    gradient, marginal = np.empty(len(x)), np.empty(len(objective.weight))
    for _ in range(steps):
        accumulate(total, x)
        _marginal_utilities(objective, x, marginal)
        steepest = _gradient(objective, x, marginal, gradient)
        if entropic:
            weight = slack * np.exp(-lr * steepest)
            slack = entropic_step(x, gradient, steepest, lr, np.inf, weight, cap, cap * _LEAST)
        else:
            far = lr * steepest > cap
            projected_step(x, gradient, steepest * far, lr, -3 * cap, cap, far)
    return slack


@_compiled
def _marginal_utilities(objective: _Objective, x: np.ndarray, out: np.ndarray) -> None:
    """w·U′ for each session, continued along its tangent below the floor."""
    _, _, session, weight, _, alpha, floor, _, _ = objective
    for s in range(len(out)):
        out[s] = 0.0 if alpha else weight[s]
    if alpha:
        for p in range(len(x)):
            out[session[p]] += x[p]
        for s in range(len(out)):
            rate = max(out[s], floor)
            slope = weight[s] / (rate if alpha == 1 else rate * rate)
            out[s] = slope * (1 + alpha * (rate - out[s]) * (1 / floor))


@_compiled
def _gradient(objective: _Objective, x: np.ndarray, marginal: np.ndarray, out: np.ndarray) -> float:
    """∇V. Gives its largest entry, or the slack's 0 if that is larger."""
    path, link, session, _, capacity, _, _, mu, q = objective
    load, price = np.zeros(len(capacity)), np.zeros(len(capacity))
    for hop in range(len(path)):
        load[link[hop]] += x[path[hop]]
    for i in range(len(load)):
        if load[i] > capacity[i]:
            price[i] = mu if q == 1 else 2 * mu * (load[i] - capacity[i])
    for p in range(len(x)):
        out[p] = marginal[session[p]]
    for hop in range(len(path)):
        out[path[hop]] -= price[link[hop]]
    steepest = 0.0
    for slope in out:
        steepest = max(steepest, slope)
    return steepest
