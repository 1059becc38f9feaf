"""The routing over listed paths."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from math import inf

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import distinct
from torchnum.model.problem import Problem
from torchnum.solvers.backends.base import Backend
from torchnum.solvers.backends.choice import choose_backend
from torchnum.solvers.backends.detours import Detours
from torchnum.solvers.backends.sessions import Sessions
from torchnum.solvers.formulation.axis import put, take
from torchnum.solvers.formulation.few_paths import FewPaths
from torchnum.solvers.formulation.routing import EPSILON, Bounds, Point, Routing, Traffic, Wanted
from torchnum.solvers.solution import SourceFlows

_SHORT_RUN = 16  # sessions
_MOST_TURNS = 50  # for each rank, at removing detours


class ListedPaths(Routing):
    """Drops the paths that can carry nothing. With no `wanted`, as in a batch, it keeps all."""

    backend: Backend
    kept_paths: Tensor | None  # the problem's index of each path; None if the same

    def __init__(
        self,
        problem: Problem,
        wanted: Wanted | None,
        backend: str | Callable[[Incidence, Sessions], Backend],
        ranks: Ranks,
    ) -> None:
        self.problem, self.ranks, self.all_live = problem, ranks, wanted is not None
        with ranks.together():
            live = None if wanted is None else _live_paths(problem, wanted)
            in_runs = wanted is not None and wanted.guaranteed is not None
            self.kept_paths, self.kept_sessions, sessions = _grouped(problem, live, in_runs)
            routes, paths = problem.routes, self.kept_paths
            incidence = routes if paths is None else routes.select(paths)
            whole = self.kept_sessions is None and paths is None
            if isinstance(backend, str):
                self.backend = choose_backend(incidence, sessions, backend, ranks, keep=whole)
            else:
                self.backend = backend(incidence, sessions)
        self.sessions = self.backend.sessions
        self.multipath = ranks.any(not sessions.single)

    def per_path(self, values: Tensor) -> Tensor:
        """The values in the problem's order, with 0 for the paths left out."""
        return put(values, self.kept_paths, self.problem.num_paths)

    def within_reach(self, sessions: Tensor) -> Tensor:
        problem = self.problem
        return self.ranks.sum(problem.routes.loads(sessions[problem.session].double())) > 0

    def loads(self, path_rates: Tensor) -> Tensor:
        return self.ranks.sum(self.backend.loads(path_rates))

    def path_prices(self, prices: Tensor) -> Tensor:
        return self.backend.path_prices(prices)

    def path_min(self, per_link: Tensor) -> Tensor:
        return self.backend.path_min(per_link)

    def own_cost(self) -> Tensor:
        return take(self.problem.cost, self.kept_paths).double()

    def path_cost(self, cost: Tensor) -> Tensor:
        return cost

    def cheapest(
        self, prices: Tensor, cost: Tensor | None, charges: Callable[[], Tensor]
    ) -> Tensor:
        return self.sessions.min(charges())

    def surcharges(
        self, point: Point, cost: Tensor | None, above_cheapest: Tensor
    ) -> tuple[Tensor, Tensor]:
        return point.path_rates, above_cheapest

    def has_choice(self, among: Tensor) -> Tensor:
        return self.sessions.sum(among.double()) > 1

    def bounds(self, capacity: Tensor, demand: Tensor) -> Bounds:
        bottlenecks = self.backend.bottlenecks(
            distinct(capacity) if capacity.dim() > 1 else capacity
        )
        alone = torch.minimum(bottlenecks, self.sessions.spread(demand))
        live = None if self.all_live or alone.all() else alone > 0
        crossings = self.loads(alone.new_ones(alone.shape[-1]) if live is None else live.double())
        # Where all links are alike so are the paths, and that saves a product.
        alike = self.ranks.size == 1 and _is_one_number(alone)
        most = alone[0] * crossings if alike else self.loads(alone)
        reach = self.sessions.sum(bottlenecks)
        return Bounds(reach, most, crossings, load_rounding(crossings), live)

    def cut(self, path_rates: Tensor, factor: Tensor, most: Tensor) -> Traffic:
        sessions = self.sessions
        path_rates = path_rates * self.path_min(factor).clamp(max=1)
        if sessions.single:
            return Traffic(self, torch.minimum(path_rates, most))
        offered = sessions.sum(path_rates)
        return Traffic(
            self, path_rates * sessions.spread((most / offered).where(offered > most, 1))
        )

    def combined(self, parts: Sequence[Traffic]) -> Traffic:
        return Traffic(self, reduce(torch.add, (part.path_rates for part in parts)))

    def without_detours(self, point: Point, limit: Tensor, cost: Tensor | None) -> Traffic:
        """The ranks take turns, since they share the slack."""
        ranks, path_rates, loads = self.ranks, point.path_rates, point.loads
        for _ in range(_MOST_TURNS):
            changed = False
            for turn in range(ranks.size):
                slack = limit - (self.loads(path_rates) if loads is None else loads)
                if turn == ranks.rank:
                    path_rates, changed = self._detours.remove(path_rates, slack, limit, cost)
                loads = None  # the point's own hold only for the first turn
            if ranks.size == 1 or not ranks.any(changed):
                break
        return Traffic(self, path_rates)

    def with_failed_links(
        self, prices: Tensor, failed: Tensor, cost: Tensor | None, live: Tensor | None = None
    ) -> Tensor:
        routes, charges = self.problem.routes, self.path_prices(prices)
        charges = charges if cost is None else charges + take(cost, self.kept_paths)
        least = self.sessions.min(charges if live is None else charges.where(live, torch.inf))
        paid = self.per_session(least.nan_to_num(posinf=0))
        # The entries of A on failed links, with their samples if there is a batch.
        at = torch.atleast_2d(failed).any(0).index_select(0, routes.links).nonzero().flatten()
        *rows, among = failed[..., routes.links[at]].nonzero().unbind(1)
        paths = (torch.searchsorted(routes.ptr, at, right=True) - 1)[among]
        at = at[among]
        if self.all_live:  # these paths have been dropped
            charges = FewPaths(routes, paths).path_prices(prices)
            charges = charges if cost is None else charges + cost[paths]
        else:
            charges = self.per_path(charges)[*rows, paths]
        saving = paid[*rows, self.problem.session[paths]] - charges
        if routes.values is not None:
            saving /= routes.values[at]
        links = routes.links[at].long() + sum(rows) * routes.num_links
        raised = prices.flatten().scatter_reduce(0, links, saving, "amax")
        return self.ranks.max(raised.view(prices.shape))

    def imported(self, rates: Tensor, path_rates: Tensor, flows: SourceFlows | None) -> Traffic:
        return Traffic(self, take(path_rates, self.kept_paths))

    def exported(self, path_rates: Tensor) -> tuple[Tensor, SourceFlows | None]:
        return self.per_path(path_rates), None

    @cached_property
    def _detours(self) -> Detours:
        return Detours(self.backend)


def load_rounding(crossings: Tensor) -> Tensor:
    """The relative error of a link's sum of so many terms, in whatever order it is taken."""
    return EPSILON * (8 + crossings / 4)


def crosses(routes: Incidence, links: Tensor) -> Tensor:
    """Whether each path crosses a link of the mask."""
    entries = links.index_select(0, routes.links).nonzero().flatten()
    paths = torch.searchsorted(routes.ptr, entries, right=True) - 1
    return links.new_zeros(routes.num_paths).index_fill_(0, paths, True)


def _is_one_number(values: Tensor) -> bool:
    """Whether this is a vector with the same finite number throughout."""
    return values.dim() == 1 and len(values) > 0 and bool(values.amin() == values.amax() < inf)


def _live_paths(problem: Problem, wanted: Wanted) -> Tensor | None:
    """The paths that can carry traffic, or None if all can."""
    owner, (sessions, guaranteed, closed) = problem.session, wanted
    if closed is None and sessions.all() and problem.capacity.all():
        return None
    live = sessions[owner] & ~crosses(problem.routes, problem.capacity == 0)
    if guaranteed is not None and closed is not None:
        live &= guaranteed[owner] | ~crosses(problem.routes, closed)
    return None if live.all() else live.nonzero().flatten()


def _grouped(
    problem: Problem, paths: Tensor | None, in_runs: bool
) -> tuple[Tensor | None, Tensor | None, Sessions]:
    """These paths in session order, and their sessions. None stands for all, as they are."""
    owner = take(problem.session, paths)
    if (owner[1:] < owner[:-1]).any():
        order = owner.argsort(stable=True)
        paths = order if paths is None else paths[order]
    counts = torch.bincount(owner, minlength=problem.num_sessions)
    kept = None if counts.all() else counts.nonzero().flatten()
    counts = take(counts, kept)
    if in_runs and _SHORT_RUN * (counts[1:] != counts[:-1]).sum() > len(counts):
        # Tiers leave sessions with unequal numbers of paths, and the kernels want runs of equals.
        order, by_path = (
            each.argsort(stable=True) for each in (counts, counts.repeat_interleave(counts))
        )
        paths = by_path if paths is None else paths[by_path]
        kept, counts = order if kept is None else kept[order], counts[order]
    return paths, kept, Sessions(counts)
