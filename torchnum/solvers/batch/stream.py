"""The results of a batch as they are found: chunk by chunk, and one at a time where need be."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np
import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import InputError, held_warnings
from torchnum.kernels.threads import on_lanes
from torchnum.limits import GRACE, Limit, current_limit
from torchnum.model.inputs import distinct
from torchnum.model.problem import Problem
from torchnum.solvers.backends.choice import check_backend, torch_threads_for
from torchnum.solvers.batch.choice import Plan, plan
from torchnum.solvers.batch.engine import Engine, Outcome, invalid_rows
from torchnum.solvers.batch.fallback import SharedRouting
from torchnum.solvers.batch.results import Answers, Piece, Single
from torchnum.solvers.drivers.choice import choose_goal, require_solvable
from torchnum.solvers.formulation.instance import Numbers
from torchnum.solvers.formulation.presolve import Formulation
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.options import Options
from torchnum.solvers.solution import Solution, Status
from torchnum.solvers.solve import gap_target, solve_with

_STILL_BEGUN = 0.1  # seconds after a stop in which samples get their own first point, or warm start
_FALLBACK_CHUNK = 2**18  # numbers in each tensor


@dataclass(frozen=True, kw_only=True)
class Batch:
    """Problems that differ from `problem` in their numbers, and how to solve them.

    `numbers(rows)` makes those of a run of samples, so that they need never be held all at once.
    `start` is a warm start with a row for each sample; one whose path rates are all 0 starts cold.
    `limit` is for the whole batch, and `options.max_iter` for each sample.
    """

    problem: Problem
    formulation: Formulation
    size: int
    numbers: Callable[[slice], Numbers]
    options: Options
    start: Point | None = None
    reroute: Callable[[int], Problem] | None = None  # makes a sample's problem, with its own paths
    trim_minimums: bool = False  # lower a minimum to a sample's demand, and do not refuse it
    far: bool = False  # the samples differ much from the problem of `options.warm_start`
    answer_all: bool = True  # after a stop, still give the samples not yet begun a first point
    limit: Limit = field(default_factory=current_limit)
    started: float = field(default_factory=time.perf_counter)

    def check(self) -> None:
        """Refuse what is wrong with every sample alike."""
        problem, options, ranks = self.problem, self.options, Ranks()
        options.validate(problem)
        check_backend(options.backend)
        goal = choose_goal(problem, ranks, self.formulation)
        require_solvable(problem, goal, options.method, ranks)

    def stopped(self) -> Status | None:
        if not self.limit.reached():
            return None
        return Status.INTERRUPTED if self.limit.interrupt.is_set() else Status.TIME_LIMIT

    def pieces(self, rows: range | None = None) -> Iterator[Piece]:
        """A result for each of `rows`, in no fixed order. After a stop they are not iterated."""
        rows = range(self.size) if rows is None else rows
        chosen = self._plan(rows)
        while chosen is not None and rows and self._may_begin():
            count = chosen.chunk * chosen.lanes
            yield from self._together(chosen, rows[:count])
            rows = rows[count:]
            chosen = self._plan(rows) if chosen.interim else chosen
        while rows and self._may_begin():
            yield self._single(rows[0])
            rows = rows[1:]
        if rows and self.answer_all:
            yield from self._fallbacks(rows)

    def _may_begin(self) -> bool:
        return not self.limit.reached(_STILL_BEGUN * self.answer_all)

    def _fallbacks(self, rows: range, among: Sequence[int] | None = None) -> Iterator[Piece]:
        """Torch's modes are set only while a piece is made, since the caller may drop the rest."""
        pieces = self._shared_answers(rows, among)
        while True:
            with torch_threads_for(self.options.backend), torch.no_grad():
                piece = next(pieces, None)
            if piece is None:
                return
            yield piece

    def _shared_answers(self, rows: range, among: Sequence[int] | None) -> Iterator[Piece]:
        """One routing serves them all. Failures and minimums may need more, as time allows.

        When the grace is over, elastic sessions get only their minimums, which takes least work.
        """
        problem, status = self.problem, self.stopped() or Status.TIME_LIMIT
        elastic, routing, tried = self.formulation.session_term.elastic, None, False
        grace = Limit(time.perf_counter() + GRACE)
        while rows:
            late = elastic and tried and grace.reached()
            width = max(
                0 if late else problem.routes.num_entries,
                problem.num_sessions,
                problem.num_links,
                1,
            )
            chunk = rows[: max(_FALLBACK_CHUNK // width, 1)]
            begin, rows = chunk.start, rows[len(chunk) :]
            numbers = self._held(slice(begin, chunk.stop))
            invalid, left = invalid_rows(numbers), numbers.capacity.new_ones(len(chunk)).bool()
            if among is not None:
                left &= left.new_tensor(np.isin(chunk, among))
            refused, left = (invalid & left).nonzero().flatten().tolist(), left & ~invalid
            yield from (self._single(begin + row) for row in refused)
            first = None  # the sample that `routing` was made for, if it is among these
            while len(index := left.nonzero().flatten()):
                if routing is not None:
                    some = numbers if left.all() else numbers.take(index)
                    answers = (routing.least if late else routing.answer)(some, status)
                    left[index[answers.rows]] = False
                    if len(answers.rows):
                        yield answers._replace(rows=begin + index[answers.rows])
                    if not len(index := left.nonzero().flatten()):
                        break
                    if elastic and not late and (late := grace.reached()):
                        continue
                if tried and grace.reached():
                    yield Answers(begin + index, status, {}, index * 0)
                    break
                row, tried = int(index[0]), True
                if row != first and (routing is None or routing.specific):
                    with suppress(InputError):
                        routing, first = self._shared_routing(numbers.capacity[row]), row
                        continue
                left[row] = False
                yield self._single(begin + row)  # which says what is wrong with it

    def _shared_routing(self, capacity: Tensor) -> SharedRouting:
        return SharedRouting(self.problem, self.formulation, capacity, self.options)

    def _plan(self, rows: range) -> Plan | None:
        return (
            None if self.reroute else plan(self.problem, self.formulation, self.options, len(rows))
        )

    def _together(self, chosen: Plan, rows: range) -> Iterator[Piece]:
        engine, begins = self._engine(chosen), rows[:: chosen.chunk]
        chunks = [slice(begin, min(begin + chosen.chunk, rows.stop)) for begin in begins]
        outcomes = on_lanes(lambda lane: self._chunk(engine, chunks[lane]), len(chunks))
        late: list[int] = []
        for begin, (answers, hard, deferred) in zip(begins, outcomes, strict=True):
            yield from (each._replace(rows=each.rows + begin) for each in answers)
            for row in deferred:
                if self._may_begin():
                    yield self._single(begin + row)
                else:
                    late.append(begin + row)
            for each in hard:
                yield from self._finish(each._replace(rows=each.rows + begin))
        if late and self.answer_all:
            yield from self._fallbacks(rows, late)

    def _engine(self, chosen: Plan) -> Engine:
        options, dtype = self.options, self.problem.dtype
        return Engine(
            formulation=self.formulation,
            routing=chosen.routing,
            converge=chosen.converge,
            tol=options.tol,
            target=gap_target(dtype, options),
            max_iter=None if options.max_iter is None else int(options.max_iter),
            keep_detours=options.keep_detours,
            trim_minimums=self.trim_minimums,
            stopped=self.stopped,
        )

    def _chunk(self, engine: Engine, rows: slice) -> Outcome:
        with torch_threads_for(self.options.backend), self.limit.applied(), torch.no_grad():
            numbers = self._held(rows)
            return engine.solve(numbers, self._starts(rows, like=numbers.capacity))

    def _starts(self, rows: slice, like: Tensor) -> Point | None:
        if self.start is not None:
            return Point(self.start.path_rates[rows].to(like), self.start.prices[rows].to(like))
        if (shared := self.options.warm_start) is None:
            return None
        if self.far and self.formulation.session_term.elastic and self.problem.alpha.all():
            return None  # curved utilities then take as few iterations cold, and end more evenly
        path_rates, prices = shared.path_rates.to(like), shared.prices.to(like)
        return Point(path_rates.expand(len(like), -1), prices.expand(len(like), -1))

    def _held(self, rows: slice) -> Numbers:
        return Numbers(*map(self._as_problem_holds, self.numbers(rows)))

    def _as_problem_holds(self, values: Tensor) -> Tensor:
        """In float64 on the problem's device. What its dtype cannot hold becomes NaN."""
        given = distinct(values).to(self.problem.device, torch.float64)
        held = given.to(self.problem.dtype).double()
        if held is not given:
            held = held.where(
                (held.isinf() == given.isinf()) & ((held == 0) == (given == 0)), torch.nan
            )
        return held.expand(len(values), -1)

    def _finish(self, hard: Answers) -> Iterator[Piece]:
        for row, index in enumerate(hard.rows.tolist()):
            path_rates, prices = hard.fields["path_rates"][row], hard.fields["prices"][row]
            sound = bool(path_rates.isfinite().all() and prices.isfinite().all())
            if sound and (status := self.stopped()):
                yield hard.take(hard.rows == index)._replace(status=status)
                continue
            start = Point(path_rates, prices) if sound else None
            yield self._single(index, start, int(hard.fields["iterations"][row]))

    def _single(self, index: int, start: Point | None = None, spent: int = 0) -> Single:
        options, status = self.options, self.stopped()
        if start is None and self.start is not None and self.start.path_rates[index].sum() > 0:
            start = Point(self.start.path_rates[index], self.start.prices[index])
        plain = not (self.problem.capabilities or self.problem.is_max_min)
        if self.far and plain and self.formulation.session_term.elastic:
            options = replace(options, warm_start=None)  # fitting it costs more than it saves
        left = None if options.max_iter is None else options.max_iter - spent
        options = replace(
            options,
            max_iter=0 if status else left,
            time_limit=None if options.time_limit is None else max(self.limit.seconds_left(), 0),
            warm_start=options.warm_start if start is None else _as_solution(start),
            progress=False,
        )
        numbers = {
            name: each[0] for name, each in self.numbers(slice(index, index + 1))._asdict().items()
        }
        if self.trim_minimums and self.problem.minimum.any():
            numbers["minimum"] = self.problem.minimum.minimum(
                numbers["demand"].to(self.problem.device)
            )
        with held_warnings() as warnings:
            try:
                problem = self.reroute(index) if self.reroute else self.problem.replace(**numbers)
                solution = solve_with(problem, options, Ranks(), formulation=self.formulation)
            except InputError as error:
                return Single(index, error, [])
        if solution.status == Status.INTERRUPTED:
            self.limit.interrupt.set()
        if status and solution.status != Status.OPTIMAL:
            solution = replace(solution, status=status)
        return Single(index, replace(solution, iterations=solution.iterations + spent), warnings)


def _as_solution(start: Point) -> Solution:
    """A warm start, of which only the path rates and the prices are read."""
    path_rates, prices = start[:2]
    return Solution(
        rates=path_rates[:0],
        path_rates=path_rates,
        prices=prices,
        loads=prices[:0],
        utility=-inf,
        dual_bound=inf,
        gap=inf,
        iterations=0,
        seconds=0.0,
        status=Status.MAX_ITER,
        method="primal-dual",
    )
