"""A deployment under several restrictions at once, and what each of them costs."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.batch.api import balance
from torchnum.batch.cases import Cases
from torchnum.batch.routings import given_splits
from torchnum.deploy.matrices import Matrices
from torchnum.deploy.quantization import quantize
from torchnum.deploy.rerouting import reroute
from torchnum.deploy.result import ENDED, Deployment, stop
from torchnum.deploy.robustness import robust
from torchnum.errors import InputError, held_warnings, option, warn
from torchnum.model.incidence import Incidence
from torchnum.model.problem import Problem
from torchnum.networks.build import counted
from torchnum.networks.network import Network
from torchnum.networks.parts import Paths
from torchnum.networks.routing import route

PATH_LIMITS = ("max_hops", "max_stretch", "max_delay")
_PATHS = 4  # for each session, unless the network lists them
_BLOCK = 1 << 22  # path rates
_ROUNDING = 1e-9  # of the ratios of a session
_PERCENT = 100  # the parts, if only the number of paths is limited

Path = tuple[int, bytes]  # its session and its links


@dataclass(frozen=True, kw_only=True)
class Restrictions:
    routing_keywords: dict[str, Any]
    """Those of `route`."""
    risk: str | float
    tol: float
    parts: int | None = None
    max_paths: int | None = None
    in_service: Any = None
    """A file of splits. With `limit`, the least traffic is moved off them."""
    limit: float | None = None
    hold_out: float = 0.0
    """The share of the series, at its end, that is only scored."""

    @property
    def whole(self) -> int | None:
        return self.parts or (self.max_paths and _PERCENT)

    @property
    def reroute_limit(self) -> float | None:
        """The limit, if it is to be met by the least change to the splits in service."""
        return None if self.in_service is None else self.limit


class Stage(NamedTuple):
    """A routing on the way, each with one more restriction than the one before."""

    name: str
    worst: np.ndarray
    """The worst utilisation of each snapshot, those held out included."""
    paths: int | None = None
    moved: float | None = None
    """The mean traffic that leaves its path in service."""


class Candidates(NamedTuple):
    problem: Problem
    current: Tensor | None
    """The split in service, over the same paths."""


class Outcome(NamedTuple):
    problem: Problem
    answer: Deployment
    """The last restriction's. Its split is the one to deploy, and has nothing on a failed path."""
    optimum: Deployment
    """That of the LP: the least risk, or the least traffic moved."""
    stages: list[Stage]
    in_service: Stage | None
    fitted: int
    """How many of the snapshots."""


def deploy_series(cases: Cases, wanted: Restrictions) -> Outcome:
    """The split comes first. The stages that only show a cost follow, if there is time."""
    series = _Series(cases, wanted)
    paths = series.routed({})
    _require_paths(cases.network, paths.problem, cases.demand)
    problem, demand, common = paths.problem, series.fit, {"tol": wanted.tol}
    if limit := wanted.reroute_limit:
        optimum = reroute(problem, paths.current, limit=limit, demand=demand, **common)
    else:
        optimum = robust(problem, demand, risk=wanted.risk, **common)

    def in_parts(parts: int, max_paths: int | None) -> Deployment:
        return quantize(
            problem,
            optimum.split,
            parts=parts,
            max_paths=max_paths,
            demand=demand,
            risk=wanted.risk,
            limit=limit,
            **common,
        )

    answer = in_parts(wanted.whole, wanted.max_paths) if wanted.whole else optimum
    path_limits = {
        name: value
        for name in PATH_LIMITS
        if (value := wanted.routing_keywords.get(name)) is not None
    }
    one = "One split" if len(demand) > 1 else "Any split"
    within = ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in path_limits.items())
    stages = []

    def note(name: str, found: Deployment, on: Candidates = paths) -> None:
        if found is optimum or found is answer or not stop():
            stages.append(series.stage(name, on, found))

    with held_warnings():  # they have been given for the split itself
        free, least_risk = paths, within.capitalize() or one
        if path_limits and not stop():
            free = series.routed(dict.fromkeys(PATH_LIMITS))
            note(one, robust(free.problem, demand, risk=wanted.risk, **common), free)
        if limit and not stop():
            note(least_risk, robust(problem, demand, risk=wanted.risk, **common))
        note("Least change" if limit else least_risk, optimum)
        if wanted.parts and not wanted.max_paths:
            note(counted(wanted.parts, "part"), answer)
        elif wanted.parts and not stop():
            note(counted(wanted.parts, "part"), in_parts(wanted.parts, None))
        if wanted.max_paths:
            note(f"At most {counted(wanted.max_paths, 'path')}", answer)
        if len(cases.demand) > 1 and not stop():
            stages[:0] = _each_on_its_own(free.problem, cases.demand, wanted.tol)
    if stop() and answer.status in ENDED:
        warn("The split is complete, but there was no time to show what each restriction costs.")
    answer = replace(answer, split=answer.split * _working(problem))
    return Outcome(problem, answer, optimum, stages, series.in_service(), len(demand))


def _each_on_its_own(problem: Problem, demand: np.ndarray, tol: float) -> list[Stage]:
    """Each matrix's lower bound, which no split undercuts. There is no stage if it is stopped."""
    problem, worst = problem.replace(minimum=0, tier=0), []
    step = _BLOCK // max(problem.num_paths, 1) + 1  # since a batch keeps every path's rate
    for first in range(0, len(demand), step):
        found = balance(problem, demand=demand[first : first + step], tol=tol, keep_detours=True)
        if stop():
            return []
        worst.append(found.lower_bound.numpy())
    return [Stage("Each matrix on its own", np.concatenate(worst))]


class _Series:
    """The snapshots, the candidate paths, and the routing in service over them."""

    def __init__(self, cases: Cases, wanted: Restrictions) -> None:
        self.network, self.demand = cases.network, cases.demand
        self._keywords = wanted.routing_keywords
        held = max(round(wanted.hold_out * len(self.demand)), wanted.hold_out > 0)
        if held >= len(self.demand):
            raise InputError(
                f"{option('hold_out')} leaves none of the {counted(len(self.demand), 'snapshot')} "
                "to fit the split to. Give a longer series, or hold out less"
            )
        if not np.isfinite(self.demand.max(initial=0)):
            raise InputError(
                "deploy carries every demand in full, but a session has no demand. Give the "
                f"traffic with {option('demands')}"
            )
        self.fit, self._given = self.demand[: len(self.demand) - held], None
        if wanted.in_service is not None:
            before = None if cases.before is None else cases.before.network
            self._given = given_splits(self.network, {}, wanted.in_service, before)

    def routed(self, overrides: dict[str, Any]) -> Candidates:
        keywords = self._keywords | overrides
        if keywords.get("paths") is None and (
            self.network.paths is None or keywords.get("disjoint")
        ):
            keywords["paths"] = _PATHS
        problem = route(self.network, **keywords)
        if self._given is None:
            return Candidates(problem, None)
        limits = {name: keywords.get(name) for name in PATH_LIMITS}
        return Candidates(*_joined(self.network, problem, *self._given, limits))

    def stage(self, name: str, paths: Candidates, found: Deployment) -> Stage:
        problem, current = paths
        matrices = Matrices(problem, self.demand, "deploy")
        worst = matrices.utilisation(matrices.from_problem(found.split)).max(1, initial=0)
        stage = Stage(name, worst, int(found.split[_working(problem)].count_nonzero()))
        if current is None:
            return stage
        left = (current - found.split).clamp(min=0).numpy()
        return stage._replace(moved=float(self.fit.mean(0)[problem.session.numpy()] @ left))

    def in_service(self) -> Stage | None:
        """As the routers run it: each source rescales over the paths that it has left."""
        if self._given is None:
            return None
        problem, split = self._given
        each = (problem.utilisation(problem.spread(split, demand=row)) for row in self.demand)
        return Stage(
            "In service", np.array([float(row.max()) for row in each]), int(split.count_nonzero())
        )


def _joined(
    network: Network, candidates: Problem, given: Problem, split: Tensor, limits: dict[str, Any]
) -> tuple[Problem, Tensor]:
    """The candidates and the paths in service as one problem, and the split in service on that.

    The share of a path that is gone, or beyond the limits, goes on a path over one more link, which
    has failed. So it has to move, and counts as moved.
    """
    routes = given.routes
    listed = Paths(given.session.numpy(), routes.ptr.numpy(), routes.links.numpy())
    with held_warnings():  # a session that is left with none of them has the candidates
        allowed = route(replace(network, paths=listed), **limits)
    shares = dict.fromkeys([*_paths(candidates), *_paths(allowed)], 0.0)
    missing = np.ones(network.num_sessions)
    for path, share in zip(_paths(given), split.tolist(), strict=True):
        if path in shares:
            shares[path] += share
            missing[path[0]] -= share
    failed = np.array([network.num_links], np.int32).tobytes()
    shares |= {(int(at), failed): missing[at] for at in np.flatnonzero(missing > _ROUNDING)}
    ordered = sorted(shares, key=lambda path: path[0])
    ptr = np.cumsum([0, *(len(links) // len(failed) for _, links in ordered)])
    crossed = np.frombuffer(bytearray().join(links for _, links in ordered), np.int32)
    lengths = torch.from_numpy(np.append(network.links.length, 0.0))
    joined = Problem(
        Incidence(torch.from_numpy(ptr), torch.from_numpy(crossed), len(lengths), None, lengths),
        np.append(network.links.capacity, 0.0),
        session=[session for session, _ in ordered],
        num_sessions=network.num_sessions,
    )
    return joined, torch.from_numpy(np.array([shares[path] for path in ordered]))


def _paths(problem: Problem) -> list[Path]:
    links, spans = problem.routes.links.int().numpy(), pairwise(problem.routes.ptr.tolist())
    crossed = (links[start:stop].tobytes() for start, stop in spans)
    return list(zip(problem.session.tolist(), crossed, strict=True))


def _working(problem: Problem) -> Tensor:
    """Whether each path avoids the failed links. A session without traffic may have none."""
    return problem.routes.path_min(problem.capacity) > 0


def _require_paths(network: Network, problem: Problem, demand: np.ndarray) -> None:
    stranded = demand.max(0) > 0
    stranded[problem.session[_working(problem)].numpy()] = False
    if count := np.count_nonzero(stranded):
        names, ends = network.nodes.names(), network.endpoints()
        source, target = (names[end[stranded.argmax()]] for end in ends)
        others = f", nor for {counted(int(count) - 1, 'other session')}" * bool(count > 1)
        raise InputError(
            f"there is no path for the traffic from {source!r} to {target!r}{others}. Remove such "
            "demands, or raise any limits on the paths"
        )
