"""Every snapshot of a series, and every failure of a network.

Only a row of figures is kept for each, so memory does not grow with their number.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnum.batch.api import batch_options
from torchnum.batch.cases import Cases, Fail
from torchnum.batch.reports import FailureReport, SeriesReport
from torchnum.batch.running import ranks_of, running
from torchnum.collectives import Ranks
from torchnum.errors import InputError
from torchnum.limits import current_limit
from torchnum.model.problem import Problem
from torchnum.networks import failures as failing
from torchnum.networks.failures import Failure
from torchnum.networks.network import Network, require_network
from torchnum.networks.routing import route
from torchnum.networks.series import Series
from torchnum.solvers.batch.notices import Notices
from torchnum.solvers.batch.results import Answers, Piece
from torchnum.solvers.batch.stream import Batch
from torchnum.solvers.formulation.instance import Numbers
from torchnum.solvers.formulation.presolve import BALANCING, SHARING, Formulation
from torchnum.solvers.options import Options
from torchnum.solvers.solution import Status
from torchnum.solvers.solve import solve_with

_REROUTING = ("all", "ecmp")
_SOLVE_FIGURES = ("throughput", "utility", "gap", "iterations")
_BALANCE_FIGURES = ("utilisation", "lower_bound", "limiting_link", "gap", "iterations")


def series(
    snapshots: Series, *, balance: bool = False, process_group: Any = None, **options: Any
) -> SeriesReport:
    """Solve every snapshot of a series, as `torchnum solve` and `torchnum balance` do.

    Args:
        snapshots: From `torchnum.read_series`.
        balance: Find the least worst utilisation, in place of the greatest utility.
        process_group: As in `batch.solve`.
        options: The keywords of `route`, such as `paths` and `alpha`, and those of `batch.solve`.
    """
    if not isinstance(snapshots, Series):
        raise InputError(
            f"snapshots must be a Series, not {type(snapshots).__name__}; read_series makes one"
        )
    return _study(balance, process_group, options).series(snapshots)


def failures(
    network: Network,
    fail: Fail = "links",
    *,
    balance: bool = False,
    process_group: Any = None,
    **options: Any,
) -> FailureReport:
    """Solve the network after each failure in turn, and rank the failures.

    Given paths stay fixed, and traffic moves among them. With `paths="all"` or `"ecmp"` it is
    routed anew. The sessions that a failure cuts off are listed, and the rest are solved.

    Args:
        network: From `read_network`, `Network.from_networkx` or `torchnum.generators`.
        fail: "links" for each edge in both directions, "nodes" for each node, a file of named
            groups of edges, or a dict from each group's name to its pairs of nodes.
        balance: Rank by the least worst utilisation, in place of the traffic lost.
        process_group: As in `batch.solve`.
        options: The keywords of `route`, such as `paths` and `alpha`, and those of `batch.solve`.
    """
    require_network(network)
    return _study(balance, process_group, options).failures(network, fail)


def _study(balance: bool, process_group: Any, keywords: dict[str, Any]) -> "Study":
    solving = {each.name for each in fields(Options)}
    options = batch_options({name: keywords[name] for name in keywords if name in solving})
    routing = {name: keywords[name] for name in keywords if name not in solving}
    return Study(balance=balance, routing=routing, options=options, ranks=ranks_of(process_group))


@dataclass(frozen=True, kw_only=True)
class Study:
    """How to route and solve the cases. Every rank routes the whole network."""

    balance: bool
    routing: dict[str, Any]  # the keywords of `route`
    options: Options
    ranks: Ranks
    device: torch.device | None = None

    @property
    def formulation(self) -> Formulation:
        return BALANCING if self.balance else SHARING

    def series(self, snapshots: Series) -> SeriesReport:
        with self.ranks.together():
            problem = self._route(snapshots.network)
            self.formulation.session_term.require_demands(problem.demand)

        def numbers(rows: slice) -> Numbers:
            demand = torch.tensor(snapshots.demand[rows], device="cpu")
            capacity, weight = (
                each.expand(len(demand), -1) for each in (problem.capacity, problem.weight)
            )
            return Numbers(capacity, weight, demand)

        batch = self._batch(problem, len(snapshots), numbers, self.options)
        found = self._run(batch, snapshots.times, "snapshot")
        figures, total = found["figures"], snapshots.demand.sum(1)
        figures["demand"] = total
        if not self.balance:
            met = np.divide(figures["throughput"], total, out=np.ones_like(total), where=total > 0)
            figures["demand_unmet"] = np.where(total < np.inf, (1 - met).clip(min=0), np.nan)
        return SeriesReport(network=snapshots.network, **found)

    def failures(self, network: Network, fail: Fail) -> FailureReport:
        started, paths = time.perf_counter(), self.routing.get("paths")
        with self.ranks.together():
            cases, problem = Cases.of(network, fail).failures, self._route(network)
            cut_off = _cut_off(network, problem, cases, rerouted=paths in _REROUTING)
            intact = solve_with(problem, self.options, Ranks(), formulation=self.formulation)
        if self.ranks.any(intact.status == Status.INTERRUPTED):
            raise KeyboardInterrupt

        def numbers(rows: slice) -> Numbers:
            count = len(cases[rows])
            capacity, demand = problem.capacity.repeat(count, 1), problem.demand.repeat(count, 1)
            for row, (failure, sessions) in enumerate(zip(cases[rows], cut_off[rows], strict=True)):
                capacity[row, failure.links] = demand[row, sessions] = 0
            return Numbers(capacity, problem.weight.expand(count, -1), demand)

        def reroute(failed: Problem) -> Problem:
            damaged = failing.with_capacity(network, failed.capacity.cpu().numpy())
            return self._route(damaged).replace(demand=failed.demand, minimum=failed.minimum)

        options = replace(self.options, warm_start=None if paths == "ecmp" else intact)
        batch = self._batch(problem, len(cases), numbers, options)
        batch = replace(
            batch, reroute=reroute if paths == "ecmp" else None, started=started, far=True
        )
        found = self._run(batch, tuple(each.name for each in cases), "failure")
        figures, demand = found["figures"], problem.demand.cpu().numpy()
        if not self.balance:
            figures["lost"] = float(intact.rates.sum()) - figures["throughput"]
        figures["cut_off_demand"] = np.array([demand[each].sum() for each in cut_off], float)
        return FailureReport(
            network=network, failures=cases, cut_off=cut_off, intact=intact, **found
        )

    def _route(self, network: Network) -> Problem:
        problem = route(network, **self.routing)
        return problem if self.device is None else problem.to(self.device)

    def _batch(
        self, problem: Problem, size: int, numbers: Callable[[slice], Numbers], options: Options
    ) -> Batch:
        options = replace(options, keep_detours=True)  # no figure depends on them
        batch = Batch(
            problem=problem,
            formulation=self.formulation,
            size=size,
            numbers=numbers,
            options=options,
            trim_minimums=True,
        )
        with self.ranks.together():
            batch.check()
        return batch

    def _run(self, batch: Batch, names: tuple[str, ...], noun: str) -> dict[str, Any]:
        """The fields that all reports have, but for the network."""
        columns = _BALANCE_FIGURES if self.balance else _SOLVE_FIGURES
        figures = {name: np.full(batch.size, np.nan) for name in columns}
        status: dict[int, Status] = {}
        refusals: dict[int, InputError] = {}
        notices = Notices(batch.size, lambda at: f"{noun} {names[at]!r}", skip_invalid=True)
        with running(batch, self.ranks, answer_all=False) as pieces:
            for piece in notices.watch(pieces):
                if not isinstance(piece, Answers) and isinstance(piece.result, InputError):
                    status[piece.row], refusals[piece.row] = Status.INVALID, piece.result
                    continue
                rows, ending, values = _stacked(piece)
                status |= dict.fromkeys(rows, ending)
                for name, column in self._figures(values, batch.problem).items():
                    figures[name][rows] = column.cpu().numpy()
            stop = replace(batch, limit=current_limit()).stopped() or Status.INTERRUPTED
        if refusals and len(refusals) == batch.size:
            raise refusals[0]
        # Zero demands are usual in a series, and a report names the sessions that are cut off.
        messages = notices.messages(starved=False)
        if missing := batch.size - len(status):
            messages.append(f"the run was stopped before {missing:,} of the {noun}s had begun")
        for message in messages:
            self.ranks.warn(message)
        return {
            "problem": batch.problem,
            "names": names,
            "status": tuple(status.get(row, stop) for row in range(batch.size)),
            "figures": figures,
            "seconds": time.perf_counter() - batch.started,
            "notices": tuple(messages),
        }

    def _figures(self, values: dict[str, Tensor], problem: Problem) -> dict[str, Tensor]:
        if not self.balance:
            values = values | {"throughput": values["rates"].sum(1)}
            return {name: values[name] for name in _SOLVE_FIGURES}
        # Price times load is the share of the proof that a link bears. A failed link has no load.
        shares = torch.nn.functional.pad(values["prices"] * values["loads"], (0, 1))
        most, link = shares.max(1)
        values = values | {"limiting_link": link.double().where(most > 0, torch.nan)}
        return {name: values[name] for name in _BALANCE_FIGURES}


def _stacked(piece: Piece) -> tuple[list[int], Status, dict[str, Tensor]]:
    if isinstance(piece, Answers):
        return piece.rows.tolist(), piece.status, piece.fields
    result: Any = piece.result
    numbers = {
        name: value
        for name, value in vars(result).items()
        if isinstance(value, Tensor | float | int)
    }
    values = {
        name: torch.as_tensor(value, dtype=torch.float64, device="cpu")[None]
        for name, value in numbers.items()
    }
    return [piece.row], result.status, values


def _cut_off(
    network: Network, problem: Problem, cases: tuple[Failure, ...], *, rerouted: bool
) -> tuple[np.ndarray, ...]:
    """For each failure, the sessions with a demand that had a path before it, and now have none."""
    served = failing.over_any_path(network) if rerouted else failing.over_given_paths(problem)
    down = problem.capacity.cpu().numpy() == 0
    before = served(down) & (problem.demand.cpu().numpy() > 0)
    found = []
    for failure in cases:
        now = down.copy()
        now[failure.links] = True
        found.append(np.flatnonzero(before & ~served(now)))
    return tuple(found)
