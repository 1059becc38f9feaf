"""Sweeps: every snapshot of a series, every failure of a network, or both."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchnum.batch.api import batch_options
from torchnum.batch.availability import Uptime
from torchnum.batch.cases import Cases, Fail
from torchnum.batch.losses import Losses
from torchnum.batch.outcomes import Outcome, as_routed, evaluate
from torchnum.batch.reports import FailureReport, SeriesReport
from torchnum.batch.routings import Routed, route_for_sweep
from torchnum.batch.running import progress_bar, ranks_of
from torchnum.batch.size import require_feasible_size
from torchnum.batch.solving import Solves
from torchnum.batch.totals import Totals
from torchnum.collectives import Ranks
from torchnum.errors import InputError
from torchnum.io.report.explain import find_links
from torchnum.io.report.verdict import check_limit
from torchnum.limits import current_limit, limited
from torchnum.networks.failures import INTACT
from torchnum.networks.network import Network
from torchnum.networks.series import Series
from torchnum.solvers.formulation.presolve import BALANCING, SHARING
from torchnum.solvers.options import Options
from torchnum.solvers.solution import Solution, Status


def series(
    snapshots: Series | Network,
    *,
    balance: bool = False,
    routing: Any = None,
    limit: float | None = None,
    scale: float = 1.0,
    change: Any = None,
    bundle: bool = False,
    explain: Any = None,
    process_group: Any = None,
    **options: Any,
) -> SeriesReport:
    """Judge the network at every snapshot, as `torchnum solve` and `torchnum balance` do.

    `snapshots` is from `torchnum.read_series`, or a network as the only snapshot. The keywords are
    those of `failures`.
    """
    if not isinstance(snapshots, Series | Network):
        raise InputError(
            f"snapshots must be a Series, not {type(snapshots).__name__}; read_series makes one"
        )
    study = _study(balance, process_group, options, routing=routing, limit=limit, explain=explain)
    return study.run(study.cases(snapshots, scale=scale, change=change, bundle=bundle))


def failures(
    network: Network | Series,
    fail: Fail = "links",
    *,
    balance: bool = False,
    routing: Any = None,
    limit: float | None = None,
    scale: float = 1.0,
    change: Any = None,
    bundle: bool = False,
    probability: Mapping[str, float] | None = None,
    explain: Any = None,
    process_group: Any = None,
    **options: Any,
) -> FailureReport:
    """Judge the network after each failure in turn, and rank the failures.

    With `routing` the splits are kept, and with `paths="ecmp"` shortest paths are found again.
    Otherwise traffic is re-optimised over the paths that survive, or with `paths="all"` over any.
    The sessions that a failure cuts off are listed, and their traffic counts as lost.

    Args:
        network: A network, or a series, whose every snapshot meets every failure.
        fail: "links" for each circuit in both directions, "nodes" for each node, "pairs" for each
            two circuits, a file of named groups, a dict from each group's name to its members,
            or a list of these.
        balance: Carry every demand in full and judge the utilisation, in place of sharing the
            capacity. `routing` implies it, unless `alpha` is given.
        routing: A file of splits, or a pair `(problem, split)`.
        limit: The highest utilisation that counts as fitting; 1 by default.
        scale: Multiplies every demand.
        change: A file of changes to the links, or a dict of the keywords of `Network.changed`.
            The report is about the changed network, and its `before` about the given one.
        bundle: Treat parallel circuits as one link, which fails as a whole.
        probability: From a failure's name to its probability, for the report's `availability`.
        explain: A link as "A-B" or a pair of nodes, whose demands are listed in its worst case.
        process_group: As in `batch.solve`.
        options: The keywords of `route`, such as `paths` and `alpha`, and those of `batch.solve`.
    """
    if fail is None:
        raise InputError("fail is None: for a sweep with no failures, call batch.series")
    study = _study(balance, process_group, options, routing=routing, limit=limit, explain=explain)
    asked = {"scale": scale, "change": change, "bundle": bundle, "probability": probability}
    return study.run(study.cases(network, fail=fail, **asked))


def _study(balance: bool, process_group: Any, keywords: dict[str, Any], **asked: Any) -> "Study":
    solving = {each.name for each in fields(Options)}
    options = batch_options({name: keywords[name] for name in keywords if name in solving})
    paths = {name: keywords[name] for name in keywords if name not in solving}
    balance = balance or (asked["routing"] is not None and "alpha" not in paths)
    return Study(
        balance=balance, paths=paths, options=options, ranks=ranks_of(process_group), **asked
    )


@dataclass(frozen=True, kw_only=True)
class Study:
    """How to route, solve and judge the cases. Every rank routes the whole network."""

    balance: bool
    paths: dict[str, Any]  # the keywords of `route`
    options: Options
    ranks: Ranks
    routing: Any = None
    limit: float | None = None
    explain: Any = None
    device: torch.device | None = None

    def cases(self, given: Network | Series, **keywords: Any) -> Cases:
        """`Cases.of`, unless they are too many."""
        paths = self.paths.get("paths")
        listed = getattr(getattr(given, "network", given), "paths", None) is not None
        fixed = self.routing is not None or paths in ("ecmp", 1) or (paths is None and not listed)
        solved, seconds = not (self.balance and fixed), self.options.time_limit
        admit = partial(require_feasible_size, paths=paths, solved=solved, time_limit=seconds)
        with self.ranks.together():
            check_limit(self.limit)
            return Cases.of(given, **keywords, routing=self.routing, admit=admit)

    def run(self, cases: Cases) -> Any:
        """A `FailureReport` if the cases have failures, and otherwise a `SeriesReport`."""
        started, before = time.perf_counter(), cases.before
        with self.ranks.together():
            watched = find_links(cases.network, self.explain)
            solves = self._prepare(cases, before)
            earlier = None if before is None else self._prepare(before, cases)
        with limited(self.options.time_limit, patient=self.ranks.size > 1):
            report = self._sweep(solves, watched)
            if earlier is not None:
                report = report.compared_with(self._sweep(earlier, [], "before the change, "))
        return replace(report, seconds=time.perf_counter() - started)

    def _prepare(self, cases: Cases, other: Cases | None) -> Solves:
        network = None if other is None else other.network
        routed = route_for_sweep(cases.network, self.paths, self.routing, network)
        if self.device is not None:
            routed = routed._replace(problem=routed.problem.to(self.device))
        solves = self._solves(
            cases, routed, forgiving=other is not None or self.routing is not None
        )
        solves.check()
        return solves

    def _solves(self, cases: Cases, routed: Routed, *, forgiving: bool) -> Solves:
        formulation = BALANCING if self.balance else SHARING
        return Solves(cases, routed, formulation, self.options, self.ranks, forgiving=forgiving)

    def _sweep(self, solves: Solves, watched: list[int], prefix: str = "") -> Any:
        cases = solves.cases
        intact, outcomes = self._outcomes(solves)
        totals = Totals(
            cases,
            Losses(cases),
            balance=self.balance,
            penalized=solves.problem.penalty is not None,
            watched=watched,
            uptime=Uptime(cases) if cases.has_probabilities else None,
        )
        totals.add(outcomes)
        if self.balance and totals.may_break_minimums:
            totals.take_minimums(self._of_minimums(solves))
        stop = Status.INTERRUPTED if current_limit().interrupt.is_set() else Status.TIME_LIMIT
        messages = [prefix + message for message in (*solves.messages, *totals.messages())]
        for message in messages:
            self.ranks.warn(message)
        return totals.report(solves.routed, intact, self.limit, stop, tuple(messages))

    def _outcomes(self, solves: Solves) -> tuple[Solution | None, Iterable[Outcome]]:
        """With failures, also the solution with none, at the snapshot with the most demand."""
        cases, fixed = solves.cases, solves.routed.fixed
        busiest = int(cases.demand.sum(1).argmax()) if cases.failures else None
        if not self.balance or fixed is None or solves.refuses_some:
            intact = None if busiest is None else solves.intact(busiest)
            return intact, solves.outcomes(intact)
        outcomes = self._counted(evaluate(cases, fixed, solves.problem.penalty), len(cases))
        if busiest is None:
            return None, outcomes
        problem = solves.problem_of(busiest)
        loads = fixed.after(INTACT).loads(problem.demand.cpu().numpy()[None])[0]
        path_rates = problem.demand[problem.session]
        return as_routed(problem, path_rates, path_rates.new_tensor(loads)), outcomes

    def _counted(self, outcomes: Iterable[Outcome], size: int) -> Iterator[Outcome]:
        with progress_bar(size, self.options, self.ranks) as advance:
            for outcome in outcomes:
                advance(len(outcome.snapshots))
                yield outcome

    def _of_minimums(self, solves: Solves) -> Totals:
        """Where all the demands overload a link, the minimums alone may still fit."""
        cases = solves.cases
        assert cases.minimum is not None
        demand = np.minimum(cases.demand, cases.minimum)
        cases = replace(cases, series=replace(cases.series, demand=demand))
        routed = solves.routed._replace(problem=solves.problem.replace(penalty=0))
        totals = Totals(cases, Losses(cases, of_minimums=True), balance=True)
        totals.add(self._outcomes(self._solves(cases, routed, forgiving=True))[1])
        return totals
