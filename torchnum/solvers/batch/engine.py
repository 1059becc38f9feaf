"""Solve one chunk of a batch together, in stages between which the finished samples leave."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.solvers.batch.answers import conclude
from torchnum.solvers.batch.goal import BatchGoal, Verdict
from torchnum.solvers.batch.paths import Paths, columns
from torchnum.solvers.batch.results import Answers
from torchnum.solvers.batch.samples import Numbers, Samples, Schedule, State
from torchnum.solvers.prepare.instance import Point
from torchnum.solvers.solution import Status

_HARD = 6000  # iterations after which the single solver takes a sample over
_STRICTER = 0.15  # the next target, of the last, for a sample that met it and is not yet optimal
_STRICTEST = 1e-4  # of `Engine.target`
_FINEST = 1e-12  # that caution may ask for
_STAGE_WORK = 10**7  # paths times iterations of a sample, between looks at the clock and at Ctrl-C
_SHORTEST_STAGE, _LONGEST_STAGE = 200, 2000  # iterations; each stage begins with a restart


class Outcome(NamedTuple):
    answers: list[Answers]
    hard: list[Answers]  # unfinished: starts for the single solver
    unusual: list[int]  # not begun: the single solver must solve or refuse them


@dataclass(frozen=True, kw_only=True)
class Engine:
    goal: BatchGoal
    paths: Paths
    converge: Callable[[Samples, State, Schedule], State]
    dtype: torch.dtype
    tol: float
    target: float  # the gap to iterate to
    max_iter: int | None
    keep_detours: bool
    stopped: Callable[[], Status | None]

    def solve(self, numbers: Numbers, start: Point | None) -> Outcome:
        """`start` has a row for each sample. One whose path rates are all 0 starts cold."""
        samples = self.goal.presolve(self.paths, numbers, self.dtype)
        usual = samples.ordinary
        usual[numbers.suspects()] = False
        outcome = Outcome([], [], (~usual).nonzero().flatten().tolist())
        index, samples = usual.nonzero().flatten(), samples.take(usual)
        if len(index):
            state = self._begin(samples, start and Point(*(each[index] for each in start[:2])))
            self._finish(index, samples, state, outcome)
        return outcome

    def _begin(self, samples: Samples, start: Point | None) -> State:
        if start is None:
            return self.goal.cold(samples)
        path_rates = columns(start.path_rates, self.paths.order).clamp(min=0) / samples.rate_unit
        path_rates.nan_to_num_(0)  # the row of an invalid sample
        prices = start.prices.clamp(min=0) / samples.price_unit * samples.can_bind
        state = self.goal.warm(samples, Point(samples.on_live_paths(path_rates, 0), prices))
        if (cold := ~path_rates.any(1)).any():
            for whole, part in zip(state, self.goal.cold(samples.take(cold)), strict=True):
                whole[cold] = part
        return state

    def _finish(self, index: Tensor, samples: Samples, state: State, outcome: Outcome) -> None:
        goal, tol = self.goal, max(self.tol, self.target)
        limit = _HARD if self.max_iter is None else min(self.max_iter, _HARD)
        target = (self.target * goal.caution(samples)).clamp_(min=min(self.target, _FINEST))
        while len(index):
            stop = state.iterations
            if limit and not self.stopped():
                state, stop = self._stage(samples, state, target, limit)
            verdict, optimal = goal.certify(samples, state, self.dtype, tol)
            target = target.where(state.iterations >= stop, target * _STRICTER)
            exhausted = optimal & (verdict.gap > self.tol)  # more iterations would not help
            stuck = (target < _STRICTEST * self.target) | ~verdict.prices.isfinite().all(1)
            ended = optimal | stuck | (state.iterations >= limit)
            spent = ~optimal & (state.iterations >= limit) & (limit == self.max_iter)
            endings = [
                (optimal & ~exhausted, Status.OPTIMAL, outcome.answers),
                (exhausted | spent, Status.MAX_ITER, outcome.answers),
                (ended & ~optimal & ~spent, Status.MAX_ITER, outcome.hard),
            ]
            if stopped := self.stopped():
                endings.append((~ended, stopped, outcome.answers))
            for rows, status, kept in endings:
                if rows.any():
                    some = samples.take(rows)
                    answers = self._answers(index[rows], status, some, verdict.take(rows))
                    answers.fields["iterations"] = state.iterations[rows]
                    if status == Status.OPTIMAL and not (sure := self._sure(some, answers)).all():
                        outcome.hard.append(answers.take(~sure))
                        answers = answers.take(sure)
                    kept.append(answers)
            if stopped:
                return
            index, target = index[~ended], target[~ended]
            samples, state = samples.take(~ended), state.take(~ended)

    def _answers(self, rows: Tensor, status: Status, samples: Samples, verdict: Verdict) -> Answers:
        fields = conclude(self.goal, samples, verdict, self.dtype, self.keep_detours)
        starved = self.paths.num_sessions - samples.demand.count_nonzero(1)
        return Answers(rows, status, fields, starved * (not self.goal.game))

    def _sure(self, samples: Samples, answers: Answers) -> Tensor:
        rates, loads = (answers.fields[name] / samples.rate_unit for name in ("rates", "loads"))
        return self.goal.stays_optimal(samples, columns(rates, self.paths.kept), loads, self.tol)

    def _stage(
        self, samples: Samples, state: State, target: Tensor, limit: int
    ) -> tuple[State, Tensor]:
        """Iterate. A sample that ends short of the returned `stop` has met its target."""
        goal, left = self.goal, limit - state.iterations
        every = min(goal.method.check_every, int(left.min()))
        length = min(max(_STAGE_WORK // self.paths.num_paths, _SHORTEST_STAGE), _LONGEST_STAGE)
        if every < goal.method.check_every:  # the last few iterations before `max_iter`
            length = every
        stop = state.iterations + left.clamp(max=length) // every * every
        schedule = Schedule(int(goal.game), goal.rule(self.paths), every, goal.error, target, stop)
        return self.converge(samples, state, schedule), stop
