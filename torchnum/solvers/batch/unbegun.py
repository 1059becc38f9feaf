"""Answers for the samples that a stop leaves unbegun, from one routing that they share.

They take a few passes over the results, and no search, presolve or iteration for each sample. All
prices are 0, so the bound is that each session gets its ceiling: the most that it could get alone.
"""

from dataclasses import replace
from math import inf

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.errors import held_warnings
from torchnum.model.capabilities import Capability
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.inputs import distinct
from torchnum.model.problem import Problem
from torchnum.model.utilities.choice import utility_of
from torchnum.solvers.batch.paths import Paths, columns, placed
from torchnum.solvers.batch.results import Answers
from torchnum.solvers.batch.samples import Numbers
from torchnum.solvers.in_use import paths_in_use
from torchnum.solvers.options import Options
from torchnum.solvers.prepare.presolve import load_rounding, round_down
from torchnum.solvers.solution import SourceFlows, Status
from torchnum.solvers.solve import solve_with

_UNBOUNDED = {Capability.TIER, Capability.FUNCTION}  # their bounds need a solve of each sample
_ROUNDING = 1e-12  # of a link, by which a routing of minimums that fill it may exceed it


class SharedRouting:
    """Listed paths, and a routing of the minimums over them. Both suit the given `capacity`.

    Raises:
        InputError: The minimums do not fit in it.
    """

    def __init__(self, problem: Problem, capacity: Tensor, options: Options, *, fixed: bool):
        self.problem, self.fixed = problem, fixed
        self.graph = problem.routes if isinstance(problem.routes, EveryPath) else None
        listed, self.minimum = problem, problem.minimum.double() * (not fixed)
        held = problem.cost.new_zeros(problem.num_paths, dtype=torch.float64)
        self.specific = self.graph is not None or bool(self.minimum.any())  # to this capacity
        if self.specific:
            listed, held = self._route(capacity, options)
        self.paths = paths = Paths(listed.to(torch.float64))
        self.held, self.cost = (columns(each, paths.order) for each in (held, listed.cost.double()))
        self.utility = None if fixed or problem.is_max_min else utility_of(problem)

    def answer(self, numbers: Numbers, status: Status) -> Answers:
        """For the samples that this routing serves, which must all have valid numbers."""
        problem, paths, dtype = self.problem, self.paths, self.problem.dtype
        capacity, weight, demand = numbers
        bottlenecks = paths.bottlenecks(distinct(capacity))
        ceiling = torch.minimum(demand, reach := self._reach(distinct(capacity), bottlenecks))
        if self.fixed:
            path_rates, serves = self._carry(demand, bottlenecks > 0)
        else:
            ceiling = ceiling.where(weight > 0, self.minimum)
            path_rates, serves = self._share(distinct(capacity), ceiling, bottlenecks > 0)
            serves &= (demand >= self.minimum).all(1)
        path_rates = round_down(path_rates, dtype).double()
        loads, rates = paths.loads(path_rates), demand
        if self.fixed:
            figures = _utilisation_figures(loads.to(dtype) / capacity, demand / reach)
        else:
            rates = self._per_session(paths.sum(path_rates)).clamp_(self.minimum, demand)
            figures = self._utility_figures(weight, rates, ceiling, path_rates @ self.cost)
            loads = torch.minimum(loads, capacity)
        listed = placed(path_rates, paths.order, paths.num_paths)
        vectors = {
            "rates": rates,
            "path_rates": listed if self.graph is None else listed[:, :0],
            "prices": torch.zeros_like(loads),
            "loads": loads,
        }
        rows = torch.arange(len(rates), device=rates.device)
        fields = {name: each.to(dtype) for name, each in vectors.items()} | figures
        starved = (problem.num_sessions - ceiling.count_nonzero(1)) * (not self.fixed)
        answers = Answers(rows, status, fields | {"iterations": rows * 0}, starved)
        return answers._replace(flows=self._flows(path_rates)).take(serves)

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

    def _reach(self, capacity: Tensor, bottlenecks: Tensor) -> Tensor:
        """A bound on the rate that the links allow each session."""
        if (graph := self.graph) is None:
            return self._per_session(self.paths.sum(bottlenecks))
        nothing = capacity.new_zeros(len(capacity), graph.num_nodes)
        leaving, entering = (
            nothing.index_add(1, end, capacity) for end in (graph.tail, graph.head)
        )
        return torch.minimum(leaving[:, graph.source], entering[:, graph.target])

    def _carry(self, demand: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
        """Each demand split evenly over its live paths, and whether it has some."""
        paths, counts = self.paths, self.paths.sum(live.double())
        serves = ((demand == 0) | (self._per_session(counts) > 0) & (demand < inf)).all(1)
        return paths.spread(columns(demand, paths.kept) / counts.clamp(min=1)).mul_(live), serves

    def _share(self, capacity: Tensor, ceiling: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
        """The minimums and an even share of what they leave, and whether they fit."""
        paths, held_loads = self.paths, self.paths.loads(self.held[None])
        crossings = paths.loads(live.double())
        spare = (capacity * (1 - load_rounding(crossings)) - held_loads).clamp_(min=0)
        even = paths.path_min((spare / crossings).nan_to_num_(0, posinf=inf))
        wanted = columns((ceiling - self.minimum).clamp_(min=0), paths.kept)
        wanted = paths.spread(wanted / paths.sum(live.double()).clamp_(min=1))
        fits = (held_loads <= capacity * (1 + _ROUNDING)).all(1) & ceiling.isfinite().all(1)
        return torch.minimum(even, wanted).add_(self.held), fits

    def _utility_figures(
        self, weight: Tensor, rates: Tensor, ceiling: Tensor, spent: Tensor
    ) -> dict[str, Tensor]:
        utility, counted = self.utility, (ceiling > 0) & (weight > 0)

        def total(per_session: Tensor) -> Tensor:
            return (weight * per_session).where(counted, 0).sum(1)

        def lowest_level(values: Tensor) -> Tensor:
            return -_highest(-(values / weight).where(counted, inf), -inf).nan_to_num(neginf=0)

        value = lowest_level(rates) if utility is None else total(utility.value(rates)) - spent
        if self.problem.capabilities & _UNBOUNDED:
            bound = gap = torch.full_like(value, inf)
        elif utility is None:
            bound, gap = lowest_level(ceiling), _highest((ceiling / rates).where(counted, 1), 1) - 1
        else:
            bound, excess = total(utility.value(ceiling)), total(utility.gain(rates, ceiling))
            excess, scale = excess + spent, total(utility.scale(rates))
            gap = torch.where(excess <= 0, 0, excess / scale).nan_to_num_(inf, inf)
            gap = gap.where(scale < inf, inf)
        # A session that gets nothing here may be one that a solve would leave out of the utility.
        unsure = (counted & (rates == 0)).any(1)
        bound, gap = (each.masked_fill(unsure, inf) for each in (bound, gap))
        return {"utility": value, "dual_bound": bound, "gap": gap}

    def _per_session(self, values: Tensor) -> Tensor:
        return placed(values, self.paths.kept, self.paths.num_sessions)

    def _flows(self, path_rates: Tensor) -> SourceFlows | None:
        """Over every path: each source's traffic on each link, with a row of amounts a sample."""
        if self.graph is None:
            return None
        paths, links = self.paths, self.paths.incidence
        source = columns(self.graph.source, paths.kept)[paths.sessions.of_path]
        pairs = source.repeat_interleave(links.ptr.diff()).long() * links.num_links + links.links
        pairs, index = pairs.unique(return_inverse=True)
        amounts = Incidence(links.ptr, index.int(), len(pairs)).loads(path_rates)
        return SourceFlows(pairs // links.num_links, pairs % links.num_links, amounts)


def _utilisation_figures(utilisation: Tensor, forced: Tensor) -> dict[str, Tensor]:
    """`forced` is each session's demand over its reach, which no routing of it can get below."""
    worst = _highest(utilisation.nan_to_num(0), 0)
    least = torch.minimum(_highest(forced.nan_to_num(0), 0), worst)
    gap = torch.where(worst == least, 0, worst / least - 1)
    figures = {"utility": 1 / worst, "dual_bound": 1 / least, "gap": gap}
    return figures | {"utilisation": worst, "lower_bound": least}


def _highest(values: Tensor, floor: float) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1), value=floor).amax(1)
