"""`plan`: check the request, run the search that suits its routing, and hand back a `Plan`."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
import torch

from torchnum.batch.cases import Cases, Fail
from torchnum.batch.routings import route_for_sweep
from torchnum.errors import InputError, option, phrase, warn
from torchnum.io.report.verdict import check_limit
from torchnum.limits import limited
from torchnum.model.capabilities import Capability
from torchnum.model.problem import Problem
from torchnum.networks.build import counted
from torchnum.networks.network import Network, with_circuit_capacity
from torchnum.networks.parts import Paths
from torchnum.networks.series import Series
from torchnum.planning.blocks import FlowStacker, PathStacker
from torchnum.planning.offers import Offers, fits, link_names
from torchnum.planning.ports import WholePorts
from torchnum.planning.result import Plan, Purchase
from torchnum.planning.scenarios import Needs, Scenarios, by_circuit, with_capacity
from torchnum.planning.search import Search, Stopped, overloaded
from torchnum.solvers.backends.choice import torch_threads_for
from torchnum.solvers.certificate.bound import relative_gap
from torchnum.solvers.options import Options
from torchnum.solvers.solution import Status

_MAX_ITER = 200_000
_PATH_KEYWORDS = ("paths", "disjoint", "max_hops", "max_stretch", "max_delay")


def plan(
    network: Network | Series,
    *,
    fail: Fail | None = None,
    limit: float = 1.0,
    price: Any = 1.0,
    unit: float | str | None = None,
    barred: Iterable[Any] = (),
    scale: float = 1.0,
    change: Any = None,
    bundle: bool = False,
    routing: Any = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    **paths: Any,
) -> Plan:
    """Find the cheapest added capacity with which all demands fit, in every failure and snapshot.

    An edge is bought once, and gets the same capacity in both directions. A link of capacity 0
    is a candidate. What is bought suffices however the search ends, and no purchase that does
    costs less than `lower_bound`. A session that a failure cuts off is left out of that failure.

    Args:
        network: A network with finite demands, or a series of them.
        fail: As in `batch.failures`. The intact network always counts too.
        limit: The highest load / capacity that any link may have.
        price: Of one unit of capacity on an edge: a number, one for each link, "length", "file"
            for the network's own prices, or "modules" for the best of SNDlib's. inf bars a link.
        unit: Buy whole ports of this capacity, such as "100G". With "modules", buy the file's
            modules at their own costs.
        barred: Edges that cannot be upgraded, as pairs of nodes.
        scale: Multiplies every demand.
        change: A file of changes to make first, or the keywords of `Network.changed`.
        bundle: Parallel circuits fail as one.
        routing: Splits to keep, as a file or a `(problem, split)` pair.
        tol: "optimal" means that `cost` is within a factor 1 + `tol` of `lower_bound`.
        max_iter: Iterations for the whole search.
        time_limit: Seconds for the whole call. It always finds a first answer.
        paths: The keywords of `route` that choose paths, such as `paths=4`, "all" or "ecmp".

    Raises:
        InputError: Among other causes, if no purchase is enough because links are barred.
    """
    started = time.perf_counter()
    _check(limit, paths, Options(tol=tol, max_iter=max_iter, time_limit=time_limit))
    with torch_threads_for("auto"), limited(time_limit):
        cases = Cases.of(network, fail, scale=scale, change=change, bundle=bundle, routing=routing)
        _require_demands(cases)
        # A listed path takes a whole link, so only the other routings can tell its circuits apart.
        is_listed = paths.get("paths") not in ("all", "ecmp")
        planned = cases if is_listed else by_circuit(cases)
        offers = Offers.of(planned.network, cases.network, price, unit, barred)
        scenarios = Scenarios(planned, offers, limit)
        before = None if cases.before is None else cases.before.network
        problem, reaction, fixed, _ = route_for_sweep(scenarios.network, paths, routing, before)
        if fixed is None:
            found, cut_off = _optimised(scenarios, problem, tol, max_iter)
        else:
            needs, cut_off = scenarios.under(fixed.after)
            found = _as_needed(scenarios, needs)
        result = _result(cases, scenarios, found, cut_off, reaction, tol)
        if fixed is None and is_listed:
            result = replace(result, network=_with_paths(result.network, scenarios, problem))
    if is_listed:
        _warn_of_circuits(result)
    _warn_of_cut_off(result, is_listed)
    _warn_of_stop(result, tol)
    return replace(result, seconds=time.perf_counter() - started)


@dataclass
class _Found:
    needs: Needs
    bound: float  # inf if nothing cheaper suffices
    forced_by: dict[int, int]  # from an edge to a scenario; otherwise the one that loads it most
    stop: Status | None = None
    iterations: int = 0


def _check(limit: Any, paths: dict[str, Any], options: Options) -> None:
    check_limit(0 if limit is None else limit)
    if unknown := [name for name in paths if name not in _PATH_KEYWORDS]:
        raise InputError(
            f"plan has no keyword {unknown[0]!r}. Of those of route, it takes "
            f"{', '.join(_PATH_KEYWORDS)}"
        )
    options.validate(None)  # type: ignore[arg-type]  # only a warm start needs a problem


def _require_demands(cases: Cases) -> None:
    if not np.isfinite(cases.demand).all():
        cure = phrase(python="Give each session a finite demand", command="Give --demands")
        raise InputError(f"plan carries every demand in full, but some are unbounded. {cure}")


def _as_needed(scenarios: Scenarios, needs: Needs) -> _Found:
    """A fixed routing leaves no choice."""
    offers = scenarios.offers
    if (over := ~fits(needs.capacity, offers.installed) & offers.barred[offers.edge]).any():
        scenario = int(needs.scenario[over][0])
        raise overloaded(scenarios, scenario, over & (needs.scenario == scenario))
    return _Found(needs, inf, {})


def _optimised(
    scenarios: Scenarios, problem: Problem, tol: float, max_iter: int | None
) -> tuple[_Found, list[np.ndarray]]:
    kind = FlowStacker if Capability.ALL_PATHS in problem.capabilities else PathStacker
    stacker = kind(scenarios.network, problem)
    first, cut_off = scenarios.under(stacker.after)
    search = Search(scenarios, stacker, first, _MAX_ITER if max_iter is None else int(max_iter))
    stop = _until_stopped(search, tol)
    if scenarios.offers.catalogues is None:
        found = _Found(search.best, search.bound, search.forced_by(), stop, search.iterations)
        return found, cut_off
    ports = WholePorts(search)
    stop = stop or _until_stopped(ports, tol)
    return _Found(ports.needs, ports.bound, ports.forced_by(), stop, search.iterations), cut_off


def _until_stopped(search: Search | WholePorts, tol: float) -> Status | None:
    try:
        search.run(tol)
    except Stopped as stopped:
        return stopped.status
    return None


def _result(
    cases: Cases,
    scenarios: Scenarios,
    found: _Found,
    cut_off: list[np.ndarray],
    reaction: str,
    tol: float,
) -> Plan:
    """About the links of `cases`, of which those of `scenarios` may be single circuits."""
    offers, needs, network = scenarios.offers, found.needs, scenarios.cases.network
    added = offers.lack(needs.capacity)
    bought: list[tuple[tuple[int, float], ...]] = [()] * len(added)
    costs = added * np.where(added > 0, offers.price, 0)
    if offers.catalogues is not None:
        orders = offers.orders(needs.capacity)
        added, costs = (np.array([each[at] for each in orders]) for at in (0, 1))
        bought = [c.listed(order) for c, order in zip(offers.catalogues, orders, strict=True)]
    purchases, (source, target) = [], (network.links.source, network.links.target)
    nodes, names = network.nodes.names(), link_names(network)
    given_link = np.empty(network.num_links, np.int64)
    given_link[network.circuits.link] = cases.network.circuits.link
    for edge in np.flatnonzero(added)[np.argsort(-costs[added > 0], kind="stable")].tolist():
        links = np.flatnonzero(offers.edge == edge)
        fullest = links[(needs.capacity - offers.installed)[links].argmax()]
        scenario = found.forced_by.get(edge, int(needs.scenario[fullest]))
        ends = names[links[0]], nodes[source[links[0]]], nodes[target[links[0]]]
        figures = float(offers.installed[fullest]), float(added[edge]), float(costs[edge])
        reason, given = scenarios.describe(scenario), tuple(given_link[links].tolist())
        purchases.append(Purchase(*ends, *figures, *reason, bought[edge], given))
    upgraded = with_capacity(network, offers.installed + added[offers.edge])
    cost = float(costs.sum())
    bound = min(found.bound, cost)
    gap = relative_gap(cost - bound, bound)
    short = Status.MAX_ITER if offers.catalogues is None else Status.FEASIBLE
    return Plan(
        added=torch.from_numpy(np.bincount(given_link, added[offers.edge])),
        cost=cost,
        lower_bound=bound,
        gap=gap,
        status=Status.OPTIMAL if gap <= tol else found.stop or short,
        network=with_circuit_capacity(cases.network, upgraded.circuits.capacity),
        purchases=tuple(purchases),
        cut_off={
            state.name: sessions
            for state, sessions in zip(scenarios.states, cut_off, strict=True)
            if len(sessions)
        },
        cases=cases,
        limit=float(scenarios.limit),
        reaction=reaction,
        iterations=found.iterations,
    )


def _with_paths(upgraded: Network, scenarios: Scenarios, problem: Problem) -> Network:
    """A search would find other paths once a candidate is left unbuilt, so these are listed."""
    if np.array_equal(upgraded.links.capacity > 0, scenarios.network.links.capacity > 0):
        return upgraded
    routes = problem.routes
    paths = Paths(problem.session.numpy(), routes.ptr.numpy(), routes.links.numpy())
    return replace(upgraded, paths=paths)


def _warn_of_circuits(result: Plan) -> None:
    network = result.network
    if len(network.circuits.link) > network.num_links and (result.purchases or result.cut_off):
        warn(
            "Over listed paths, parallel circuits share an upgrade in proportion to their "
            "capacities, and the lower bound is for such plans. To buy each by itself, use "
            f"{option('paths', 'all')}"
        )


def _warn_of_cut_off(result: Plan, is_listed: bool) -> None:
    if not result.cut_off:
        return
    name, failures = next(iter(result.cut_off)), len(result.cut_off)
    count = len(np.unique(np.concatenate(list(result.cut_off.values()))))
    when = f"in {failures:,} of the failures, such as {name}" if name else "even with no failure"
    cure = f". Only the listed paths count: {option('paths', 'all')} allows any" * is_listed
    warn(
        f"{counted(count, 'session')} can get no path {when}, whatever is bought. The plan "
        f"leaves that traffic out there, and carries the rest{cure}"
    )


def _warn_of_stop(result: Plan, tol: float) -> None:
    if result.status in (Status.OPTIMAL, Status.FEASIBLE):
        return
    interrupted = result.status == Status.INTERRUPTED
    gap = f"with gap {result.gap:.2g} (tol {tol:g})" if result.gap < inf else "but has no bound yet"
    cure = "" if interrupted else f". Raise {option(result.status)} or {option('tol')}"
    warn(
        f"stopped {'on an interrupt' if interrupted else f'at {result.status}'}. What is "
        f"bought suffices, {gap}{cure}"
    )
