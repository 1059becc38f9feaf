"""Feasible answers for the samples that a stop leaves unbegun, from one routing that they share.

They take a few passes over the results, and no search, presolve or iteration for each sample. They
have no prices and prove nothing: the gap is inf.
"""

from dataclasses import replace
from math import inf

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import held_warnings
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import distinct
from torchnum.model.problem import Problem
from torchnum.solvers.drivers.batch.results import Answers
from torchnum.solvers.formulation.axis import peak, take
from torchnum.solvers.formulation.instance import Numbers
from torchnum.solvers.formulation.paths import ListedPaths, load_rounding
from torchnum.solvers.formulation.presolve import Formulation
from torchnum.solvers.formulation.sessions import round_down
from torchnum.solvers.in_use import paths_in_use
from torchnum.solvers.options import Options
from torchnum.solvers.solution import SourceFlows, Status
from torchnum.solvers.solve import solve_with

_ROUNDING = 1e-12  # of a link, by which a routing of minimums that fill it may exceed it


class SharedRouting:
    """Listed paths, and a routing of the minimums over them. Both suit the given `capacity`.

    Raises:
        InputError: The minimums do not fit in it.
    """

    def __init__(
        self, problem: Problem, formulation: Formulation, capacity: Tensor, options: Options
    ) -> None:
        self.problem, self.link_term = problem, formulation.link_term
        self.elastic = formulation.session_term.elastic
        self.utility = formulation.session_term.utility(problem)
        self.graph = problem.routes if isinstance(problem.routes, EveryPath) else None
        listed, self.minimum = problem, problem.minimum.double() * self.elastic
        held = problem.cost.new_zeros(problem.num_paths, dtype=torch.float64)
        self.specific = self.graph is not None or bool(self.minimum.any())  # to this capacity
        self.may_idle = self.elastic and not self.minimum.any()
        if self.specific:
            listed, held = self._route(capacity, options)
        self.routing = ListedPaths(listed.to(torch.float64), None, "torch", Ranks())
        self.held = take(held, self.routing.kept_paths)

    def answer(self, numbers: Numbers, status: Status) -> Answers:
        """For the samples that this routing serves, which must all have valid numbers."""
        routing, dtype, (capacity, weight, demand) = self.routing, self.problem.dtype, numbers
        live = routing.path_min(distinct(capacity)).sign()
        counts = routing.per_session(routing.sessions.sum(live))
        wanted = (demand - self.minimum).where(weight > 0, 0) if self.elastic else demand
        even = take(wanted / counts.clamp(min=1), routing.kept_sessions)
        path_rates = routing.sessions.spread(even).where(live > 0, 0)
        if self.elastic:
            path_rates, serves = self._within(distinct(capacity), path_rates, live)
            serves = serves & (demand >= self.minimum).all(1)
        else:
            serves = ((demand == 0) | (counts > 0)).all(1)
        path_rates = round_down(path_rates, dtype).double()
        rates, loads = demand, routing.loads(path_rates)
        if self.elastic:
            rates = routing.per_session(routing.sessions.sum(path_rates))
            rates, loads = rates.clamp(self.minimum, demand), torch.minimum(loads, capacity)
        listed = routing.per_path(path_rates) if self.graph is None else path_rates[:, :0]
        vectors = {"rates": rates, "path_rates": listed, "loads": loads}
        answers = self._unproved(numbers, status, rates, counts > 0)
        fields = answers.fields
        fields |= {name: each.to(dtype) for name, each in vectors.items()}
        fields |= self.link_term.figures(fields["loads"], capacity, fields["dual_bound"])
        if self.elastic:
            fields["utility"] -= path_rates @ routing.own_cost()
        else:
            fields["utility"] = 1 / fields["utilisation"]
        serves &= peak(rates) < inf
        return answers._replace(flows=self._flows(path_rates)).take(serves)

    def idle(self, numbers: Numbers, status: Status) -> Answers:
        """Rate 0 for all, which the results hold already. It is feasible if `may_idle`."""
        nothing = numbers.demand.new_zeros(1, self.problem.num_sessions)
        answers = self._unproved(numbers, status, nothing, nothing == 0)
        if self.graph is None:
            return answers
        empty = answers.rows[:0]
        return answers._replace(flows=SourceFlows(empty, empty, numbers.demand[:, :0]))

    def _route(self, capacity: Tensor, options: Options) -> tuple[Problem, Tensor]:
        """From the first point of a solve in which every session asks for some rate."""
        plenty = float(capacity.nan_to_num(posinf=0).sum()) or 1.0
        problem = self.problem.to(torch.float64).replace(
            capacity=capacity,
            minimum=self.minimum,
            demand=self.minimum.clamp(min=plenty),
            weight=1,
            alpha=1,
            tier=0,
        )
        options = replace(options, method="auto", max_iter=0, warm_start=None, progress=False)
        with held_warnings():
            solution = solve_with(problem, replace(options, keep_detours=True), Ranks())
        if self.graph is not None:
            problem, solution = paths_in_use(problem, solution)
        part = (self.minimum / problem.rates(solution.path_rates)).nan_to_num_(0, 0)
        return problem, solution.path_rates * part[problem.session]

    def _within(self, capacity: Tensor, wanted: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
        """The minimums and at most an even share of what they leave, and whether they fit."""
        routing = self.routing
        held_loads, crossings = routing.loads(self.held), routing.loads(live)
        spare = (capacity * (1 - load_rounding(crossings)) - held_loads).clamp_(min=0)
        even = routing.path_min((spare / crossings).nan_to_num_(0, posinf=inf))
        fits = (held_loads <= capacity * (1 + _ROUNDING)).all(1)
        return torch.minimum(even, wanted).add_(self.held), fits

    def _unproved(self, numbers: Numbers, status: Status, rates: Tensor, routed: Tensor) -> Answers:
        weight, rows = numbers.weight, torch.arange(len(numbers.weight), device=rates.device)
        counted = (weight > 0) & (numbers.demand > 0) & routed
        if self.problem.is_max_min:  # the lowest level
            value = -peak(-(rates / weight).where(counted, inf)).nan_to_num(neginf=0)
        else:
            value = (weight * self.utility.value(rates)).where(counted, 0).sum(1)
        unknown = torch.full_like(value, inf)
        starved = (~counted & (rates == 0)).sum(1) * self.elastic
        return Answers(
            rows, status, {"utility": value, "dual_bound": unknown, "gap": unknown}, starved
        )

    def _flows(self, path_rates: Tensor) -> SourceFlows | None:
        """Over every path: each source's traffic on each link, with a row of amounts a sample."""
        if self.graph is None:
            return None
        routing, links = self.routing, self.routing.backend.incidence
        source = routing.sessions.spread(take(self.graph.source, routing.kept_sessions))
        pairs = source.repeat_interleave(links.ptr.diff()).long() * links.num_links + links.links
        pairs, index = pairs.unique(return_inverse=True)
        amounts = Incidence(links.ptr, index.int(), len(pairs)).loads(path_rates)
        return SourceFlows(pairs // links.num_links, pairs % links.num_links, amounts)
