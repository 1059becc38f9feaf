"""Feasible answers for the samples that a stop leaves unsolved, from one routing that they share.

They take a few passes over the results, and no search, presolve or iteration for each sample. They
have no prices and prove nothing: the gap is inf.
"""

from dataclasses import replace
from math import inf

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import held_warnings
from torchnum.model.capabilities import Capability, require_support
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import distinct
from torchnum.model.problem import Problem
from torchnum.solvers.batch.results import Answers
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
        InputError: The minimums do not fit in it, or the problem has a penalty.
    """

    def __init__(
        self, problem: Problem, formulation: Formulation, capacity: Tensor, options: Options
    ) -> None:
        require_support(problem.capabilities, {*Capability} - {Capability.PENALTY}, "one routing")
        self.problem, self.link_term = problem, formulation.link_term
        self.elastic = formulation.session_term.elastic
        self.utility = formulation.session_term.utility(problem)
        self.graph = problem.routes if isinstance(problem.routes, EveryPath) else None
        listed, self.minimum = problem, problem.minimum.double() * self.elastic
        held = problem.cost.new_zeros(problem.num_paths, dtype=torch.float64)
        self.specific = self.graph is not None or bool(self.minimum.any())  # to this capacity
        if self.specific:
            listed, held = self._route(capacity, options)
        self.routing = ListedPaths(listed.to(torch.float64), None, "torch", Ranks())
        self.held = take(held, self.routing.kept_paths)
        self.held_loads = self.routing.loads(self.held)

    def answer(self, numbers: Numbers, status: Status) -> Answers:
        """For the samples that this routing serves, which must all have valid numbers."""
        routing, dtype, (capacity, weight, demand) = self.routing, self.problem.dtype, numbers
        live = routing.path_min(distinct(capacity)).sign()
        counts = routing.per_session(routing.sessions.sum(live))
        wanted = (demand - self.minimum).where(weight > 0, 0) if self.elastic else demand
        even = take(wanted / counts.clamp(min=1), routing.kept_sessions)
        path_rates = routing.sessions.spread(even).where(live > 0, 0)
        if self.elastic:
            path_rates = (
                self._even_share(distinct(capacity), live).minimum(path_rates).add_(self.held)
            )
            serves = self._has_minimums(numbers)
        else:
            serves = ((demand == 0) | (counts > 0)).all(1)
        path_rates = round_down(path_rates, dtype).double()
        rates, loads = demand, routing.loads(path_rates)
        if self.elastic:
            rates = routing.per_session(routing.sessions.sum(path_rates))
            rates, loads = rates.clamp(self.minimum, demand), torch.minimum(loads, capacity)
        answers = self._unproved(numbers, status, rates, counts > 0)
        fields = answers.fields
        fields |= self._vectors(rates, path_rates, loads)
        fields |= self.link_term.figures(fields["loads"], capacity, fields["dual_bound"])
        if self.elastic:
            fields["utility"] -= path_rates @ routing.own_cost()
        else:
            fields["utility"] = 1 / fields["utilisation"]
        serves &= peak(rates) < inf
        return answers._replace(flows=self._flows(path_rates)).take(serves)

    def least(self, numbers: Numbers, status: Status) -> Answers:
        """Likewise for elastic rates, but with only the minimums, which are the same for all."""
        routing, dtype, size = self.routing, self.problem.dtype, len(numbers.demand)
        held = round_down(self.held, dtype).double()[None]
        answers = self._unproved(numbers, status, self.minimum[None], self.minimum >= 0)
        if flows := self._flows(held):
            answers = answers._replace(flows=flows._replace(amount=flows.amount.expand(size, -1)))
        if not self.minimum.any():  # the results hold zeros already
            return answers
        loads = routing.loads(held)
        vectors = self._vectors(self.minimum[None], held, loads.minimum(distinct(numbers.capacity)))
        answers.fields.update({name: each.expand(size, -1) for name, each in vectors.items()})
        answers.fields["utility"] -= held @ routing.own_cost()
        return answers.take(self._has_minimums(numbers))

    def _vectors(self, rates: Tensor, path_rates: Tensor, loads: Tensor) -> dict[str, Tensor]:
        listed = self.routing.per_path(path_rates) if self.graph is None else path_rates[:, :0]
        vectors = {"rates": rates, "path_rates": listed, "loads": loads}
        return {name: each.to(self.problem.dtype) for name, each in vectors.items()}

    def _has_minimums(self, numbers: Numbers) -> Tensor:
        """Whether each sample's links and demands allow this routing of them."""
        fits = (self.held_loads <= distinct(numbers.capacity) * (1 + _ROUNDING)).all(1)
        return fits & (numbers.demand >= self.minimum).all(1)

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

    def _even_share(self, capacity: Tensor, live: Tensor) -> Tensor:
        """Of what the minimums leave."""
        crossings = self.routing.loads(live)
        spare = (capacity * (1 - load_rounding(crossings)) - self.held_loads).clamp_(min=0)
        return self.routing.path_min((spare / crossings).nan_to_num_(0, posinf=inf))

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
