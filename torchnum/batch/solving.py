"""The cases of a sweep that need a solve each: to share the capacity, or to choose the splits."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.batch.cases import Cases
from torchnum.batch.outcomes import Outcome, utilisation_of
from torchnum.batch.routings import Routed
from torchnum.batch.running import progress_bar, running
from torchnum.collectives import Ranks
from torchnum.errors import Held, InfeasibleError, InputError, held_warnings
from torchnum.io.report.answer import to_numpy
from torchnum.io.report.names import Names
from torchnum.limits import current_limit
from torchnum.model.problem import Problem
from torchnum.networks.failures import served_by
from torchnum.solvers.batch.critical import Balanced, CriticalLinks
from torchnum.solvers.batch.notices import Notices
from torchnum.solvers.batch.results import Answers, Piece, Single
from torchnum.solvers.batch.stream import Batch
from torchnum.solvers.formulation.instance import Numbers
from torchnum.solvers.formulation.presolve import Formulation
from torchnum.solvers.in_use import paths_in_use
from torchnum.solvers.options import Options
from torchnum.solvers.solution import Solution, Status
from torchnum.solvers.solve import solve_with

_STATES_HELD = 64  # a chunk of a batch meets its states again when its answers come
_PATIENCE = 4  # cases with too many critical links, after which half must succeed
_SHARE_MARGIN = 1e-7  # left by minimums that were lowered to fit


class _State(NamedTuple):
    capacity: np.ndarray
    unserved: np.ndarray


class Solves:
    """Case number `state * len(times) + snapshot`, as a problem and as an outcome.

    With `forgiving`, a demand with no path when nothing has failed is lost, and not refused.
    """

    def __init__(
        self,
        cases: Cases,
        routed: Routed,
        formulation: Formulation,
        options: Options,
        ranks: Ranks,
        *,
        forgiving: bool,
    ) -> None:
        self.cases, self.routed, self.problem = cases, routed, routed.problem
        self.formulation, self.ranks, self.forgiving = formulation, ranks, forgiving
        self._balancing = not formulation.session_term.elastic
        self.options = replace(options, keep_detours=True)  # no optimum depends on them
        self._of_intact = replace(options, progress=False)
        self.messages: list[str] = []
        self._states, self._times = cases.states, len(cases.times)
        self._names = Names(cases.network)
        self._wanted = cases.demand.max(0) > 0
        self._state = lru_cache(_STATES_HELD)(self._find_state)
        self._rerouted = lru_cache(1)(self._reroute)
        self._shares: dict[int, float] = {}  # of the minimums that fit, until a case is reported
        self._served: Callable[[np.ndarray], np.ndarray] | None = None

    def check(self) -> None:
        """Refuse what is wrong with every case alike."""
        self._batch(range(0), self.options).check()
        self.formulation.session_term.require_demands(self.problem.demand)

    @property
    def refuses_some(self) -> bool:
        return not self.forgiving and len(self._state(0).unserved) > 0

    def intact(self, snapshot: int) -> Solution:
        """The solution with nothing failed. Without a change or a series, bad input is raised."""
        with self.ranks.together():
            try:
                solution = self._solve(self.problem_of(snapshot), self._of_intact)
            except InfeasibleError as error:
                if not self.forgiving and self._times == 1:
                    raise InputError(error.describe(self._names.link)) from None
                lowered = self._relaxed(snapshot, error)
                if isinstance(solution := lowered.result, InputError):  # type: ignore[assignment]
                    raise solution from None
                self.messages += [each.message for each in lowered.warnings if self._times == 1]
        if self.ranks.any(solution.status == Status.INTERRUPTED):
            raise KeyboardInterrupt
        return solution

    def outcomes(self, intact: Solution | None) -> Iterator[Outcome]:
        """Those with nothing failed come first. `intact` is needed if there are failures."""
        times, options = self._times, self.options
        if intact is not None and times == 1:
            yield from self._outcomes(Single(0, intact, []), [0])
            start = None if self.routed.changes_paths else intact
            options = replace(options, warm_start=start)
        else:
            yield from self._run(range(times), options)
        left: Sequence[int] = range(times, len(self.cases))
        if left and self._suits_critical_links:
            left = yield from self._by_critical_links(left)
        if left:
            yield from self._run(left, options)

    @property
    def _suits_critical_links(self) -> bool:
        options = self.options
        free = options.method == options.backend == "auto" and options.max_iter is None
        alone = self.ranks.size == 1 and self.routed.fixed is None
        return free and alone and self._balancing and CriticalLinks.suits(self.problem)

    def _by_critical_links(self, cases: Sequence[int]) -> Generator[Outcome, None, Sequence[int]]:
        """Returns the cases that it leaves to a batch."""
        critical = CriticalLinks(self.problem, self.options.tol)
        left: list[int] = []

        def balance(case: int) -> Balanced | None:
            capacity, _, demand = self._numbers([case])
            return critical.balance(capacity[0].numpy(), demand[0].numpy())

        if balance(0) is None:
            return cases
        with progress_bar(len(cases), self.options, self.ranks) as advance:
            for done, case in enumerate(cases):
                if current_limit().reached():
                    return []
                if len(left) > _PATIENCE + done // 2:
                    return [*left, *cases[done:]]
                if (found := balance(case)) is None:
                    left.append(case)
                    continue
                fields = {name: np.asarray(each)[None] for name, each in found._asdict().items()}
                yield from self._by_state(np.array([case]), Status.OPTIMAL, fields, None)
                advance(1)
        return left

    def problem_of(self, case: int) -> Problem:
        state, numbers = case // self._times, self._numbers([case])
        problem, demand = self.problem, numbers.demand[0].to(self.problem.device)
        if self.routed.changes_paths:
            problem = self._rerouted(state)
        minimum = problem.minimum.minimum(demand) if problem.minimum.any() else None
        return problem.replace(capacity=numbers.capacity[0], demand=demand, minimum=minimum)

    def _solve(self, problem: Problem, options: Options) -> Solution:
        return solve_with(problem, options, Ranks(), formulation=self.formulation)

    def _find_state(self, state: int) -> _State:
        failure, network = self._states[state], self.cases.network
        if self.routed.fixed is not None:
            capacity, served, _ = self.routed.fixed.after(failure)
        else:
            self._served = self._served or served_by(self.problem, network)
            capacity = failure.capacity(network)
            served = self._served(capacity == 0)
        return _State(capacity, np.flatnonzero(self._wanted & ~served))

    def _reroute(self, state: int) -> Problem:
        if not state:
            return self.problem
        assert self.routed.fixed is not None
        return self.routed.fixed.routed(self._states[state]).to(self.problem.device)

    def _numbers(self, cases: Sequence[int]) -> Numbers:
        states, snapshots = np.divmod(np.array(cases), self._times)
        demand = self.cases.demand[snapshots]
        capacity = np.empty((len(cases), self.problem.num_links))
        for state in np.unique(states).tolist():
            rows, (left, unserved) = np.flatnonzero(states == state), self._state(state)
            capacity[rows] = left
            if state or self.forgiving:
                demand[rows[:, None], unserved] = 0
        shared = torch.from_numpy(capacity[:1] if states[0] == states[-1] else capacity)
        weight = self.problem.weight.expand(len(cases), -1)
        return Numbers(shared.expand(len(cases), -1), weight, torch.from_numpy(demand))

    def _batch(self, cases: Sequence[int], options: Options) -> Batch:
        failed = len(cases) > 0 and cases[0] >= self._times
        reroutes = self.routed.changes_paths and failed
        return Batch(
            problem=self.problem,
            formulation=self.formulation,
            size=len(cases),
            numbers=lambda rows: self._numbers(cases[rows]),
            options=options,
            reroute=(lambda row: self.problem_of(cases[row])) if reroutes else None,
            trim_minimums=True,
            far=failed,
        )

    def _run(self, cases: Sequence[int], options: Options) -> Iterator[Outcome]:
        batch = self._batch(cases, options)
        notices = Notices(batch.size, lambda row: self._place(cases[row]), skip_invalid=True)
        refusals: list[InputError] = []
        refused = 0
        with running(batch, self.ranks, answer_all=False) as pieces:
            for piece in notices.watch(self._relaxing(pieces, cases)):
                if isinstance(piece, Single) and isinstance(piece.result, InputError):
                    refusals, refused = refusals or [piece.result], refused + 1
                yield from self._outcomes(piece, cases)
        if refused == len(self.cases) - self._times * bool(self.cases.failures) == batch.size:
            raise refusals[0]
        # Zero demands are usual in a series, and a report names the sessions that are cut off.
        self.messages += notices.messages(starved=False)

    def _place(self, case: int) -> str:
        state, snapshot = divmod(case, self._times)
        failure, time = f"failure {self._states[state].name!r}", self.cases.times[snapshot]
        if not state:
            return f"snapshot {time!r}"
        return failure if self._times == 1 else f"{failure} at snapshot {time!r}"

    def _relaxing(self, pieces: Iterable[Piece], cases: Sequence[int]) -> Iterator[Piece]:
        for piece in pieces:
            if isinstance(piece, Single) and isinstance(piece.result, InfeasibleError):
                piece = self._relaxed(cases[piece.row], piece.result)._replace(row=piece.row)
            yield piece

    def _relaxed(self, case: int, error: InfeasibleError) -> Single:
        """Solve a case whose minimums do not fit, with the share of each that does.

        Demands to balance that pass a penalty's pole get the least utilisation instead.
        """
        problem, message = self.problem_of(case), error.describe(self._names.link)
        if error.stranded is not None:
            return Single(case, InputError(message), [])
        if self._balancing:
            problem = problem.replace(penalty=0)
        else:
            share = error.fraction * (1 - _SHARE_MARGIN)
            problem = problem.replace(minimum=problem.minimum * share)
        with held_warnings() as warnings:
            try:
                options = replace(self.options, warm_start=None, progress=False)
                solution = self._solve(problem, options)
            except InputError:
                return Single(case, InputError(message), [])
        if self._balancing:
            return Single(case, replace(solution, penalty=np.inf), warnings)
        self._shares[case] = error.fraction
        return Single(case, solution, [Held(message, "broken minimums"), *warnings])

    def _outcomes(self, piece: Piece, cases: Sequence[int]) -> Iterator[Outcome]:
        solution, status, fields = None, Status.INVALID, {}
        if isinstance(piece, Answers):
            rows, status, fields = piece.rows.tolist(), piece.status, piece.fields
        else:
            rows = [piece.row]
            if isinstance(piece.result, Solution):
                solution, status, fields = piece.result, piece.result.status, _fields(piece.result)
        arrays = {name: to_numpy(values) for name, values in fields.items()}
        return self._by_state(np.array([cases[row] for row in rows]), status, arrays, solution)

    def _by_state(
        self,
        cases: np.ndarray,
        status: Status,
        arrays: dict[str, np.ndarray],
        solution: Solution | None,
    ) -> Iterator[Outcome]:
        """`arrays` has the fields of a solution, with a row for each case."""
        states, snapshots = np.divmod(cases, self._times)
        for state in np.unique(states).tolist():
            rows, (capacity, unserved) = np.flatnonzero(states == state), self._state(state)
            found = state, snapshots[rows], status, unserved, capacity
            if not arrays:
                yield Outcome(*found, {})
                continue
            loads = arrays["loads"][rows]
            utilisation = utilisation_of(loads, capacity)
            figures, rates = self._figures(arrays, rows, cases, utilisation)
            paths = partial(self._paths, cases[rows], rows, arrays["path_rates"], solution)
            yield Outcome(*found, figures, loads, utilisation, rates, paths)

    def _figures(
        self, arrays: dict[str, np.ndarray], rows: np.ndarray, cases: np.ndarray, links: np.ndarray
    ) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
        def own(*names: str) -> dict[str, np.ndarray]:
            return {name: arrays[name][rows] for name in names if name in arrays}

        if not self._balancing:
            rates = arrays["rates"][rows]
            figures = {"throughput": rates.sum(1), **own("utility", "gap", "iterations", "penalty")}
            figures["utilisation"] = links.max(1, initial=0)
            figures["minimums_met"] = np.array([self._shares.pop(at, 1.0) for at in cases[rows]])
            return figures, rates
        # Price times load is the share of the proof that a link bears. A failed link has no load.
        shares = arrays["prices"][rows] * arrays["loads"][rows]
        limiting = {"limiting_link": np.where(shares.max(1) > 0, shares.argmax(1), np.nan)}
        figures = own("utilisation", "lower_bound", "gap", "iterations", "penalty") | limiting
        if self.problem.penalty is not None:  # the bound is on that, unless the case was relaxed
            relaxed = figures["penalty"] == np.inf
            figures["lower_bound"] = np.where(relaxed, figures["lower_bound"], 0)
        return figures, None

    def _paths(
        self,
        cases: np.ndarray,
        rows: np.ndarray,
        rates: np.ndarray,
        solution: Solution | None,
        row: int,
    ) -> tuple[Problem, Tensor]:
        problem = self.problem_of(int(cases[row]))
        if solution is None:
            return problem, torch.from_numpy(rates[rows[row]])
        problem, solution = paths_in_use(problem, solution)
        return problem, solution.path_rates


def _fields(solution: Any) -> dict[str, Tensor]:
    """As those of a batch of one."""
    return {
        name: torch.as_tensor(value, dtype=torch.float64, device="cpu")[None]
        for name, value in vars(solution).items()
        if isinstance(value, Tensor | float | int)
    }
