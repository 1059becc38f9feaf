"""Run many independent copies of exp-NUM and PGA for the overhead of one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from experiments.paper.setting import Setting
from torchnum import PGA, ExpNUM, NUMObjective, Problem, barycenter

OPTIMIZERS = {"exp-num": ExpNUM, "pga": PGA}


@dataclass(frozen=True, eq=False)
class Run:
    """One method with one step size, from the barycenter."""

    setting: Setting
    method: str
    lr: float


class Batch:
    """Runs of one size, α, μ and q, as the blocks of one problem and the rows of one parameter.

    An optimizer has one cap and one step size. So a row holds x/C, and its gradient is scaled to
    give the very iterates that the run would have alone.
    """

    def __init__(self, runs: Sequence[Run]) -> None:
        self.runs = sorted(runs, key=lambda run: run.method)
        self.iteration = 0
        self._objective = _side_by_side([run.setting for run in self.runs])
        self._caps = _column([run.setting.cap for run in self.runs])
        self._gains = _column(
            [run.lr / (run.setting.cap if run.method == "pga" else 1) for run in self.runs]
        )
        start = barycenter(runs[0].setting.dimension, 1, dtype=torch.float64)
        self._shares, self._optimizers = [], []
        for method, rows in groupby(self.runs, lambda run: run.method):
            shares = start.repeat(len(list(rows)), 1)
            optimizer = OPTIMIZERS[method]([shares], lr=1, dim=-1, maximize=True, validate=False)
            self._shares.append(shares)
            self._optimizers.append(optimizer)

    def advance_to(self, iteration: int) -> None:
        sizes = [len(shares) for shares in self._shares]
        for _ in range(iteration - self.iteration):
            x = self._rates(self._shares).requires_grad_()
            (gradient,) = torch.autograd.grad(self._objective(x.flatten()), x)
            for shares, rows in zip(
                self._shares, (gradient * self._gains).split(sizes), strict=True
            ):
                shares.grad = rows
            for optimizer in self._optimizers:
                optimizer.step()
        self.iteration = iteration

    def answers(self) -> Iterator[tuple[Run, Tensor, Tensor]]:
        """Each run with its average and its last iterate."""
        averages = self._rates([optimizer.averaged()[0] for optimizer in self._optimizers])
        return zip(self.runs, averages, self._rates(self._shares), strict=True)

    def _rates(self, shares: list[Tensor]) -> Tensor:
        return torch.cat(shares).mul_(self._caps)


def marks(last: int, per_decade: int = 12) -> list[int]:
    """Iterations from 1 to `last`, evenly spread on a log axis, with every power of ten."""
    powers = np.arange(per_decade * np.log10(max(last, 1))) / per_decade
    return sorted({*(round(10**power) for power in powers.tolist()), last} - {0})


def _side_by_side(settings: Sequence[Setting]) -> NUMObjective:
    first, problems = settings[0], [setting.problem for setting in settings]
    if len(settings) == 1:
        return first.objective
    sessions = first.problem.num_sessions
    problem = Problem(
        scipy.sparse.block_diag([setting.matrix for setting in settings]),
        torch.cat([problem.capacity for problem in problems]),
        weight=torch.cat([problem.weight for problem in problems]),
        session=torch.cat([p.session + block * sessions for block, p in enumerate(problems)]),
        alpha=first.alpha,
    )
    return NUMObjective(problem, mu=first.mu, q=first.q)


def _column(values: list[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)[:, None]
