"""`balance` for each sample: the twin of `goals.utilisation`, and of `GameScales`."""

from math import inf, log2
from typing import Any

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.kernels.guesses import IDLE_PRICE, TINY
from torchnum.model.inputs import distinct
from torchnum.model.problem import Problem
from torchnum.solvers.batch.goal import BatchGoal, Verdict, first_state
from torchnum.solvers.batch.paths import Paths, columns
from torchnum.solvers.batch.samples import Numbers, Samples, State
from torchnum.solvers.goals.base import Goal
from torchnum.solvers.goals.choice import choose_balance
from torchnum.solvers.methods.primal_dual import balancing
from torchnum.solvers.prepare.instance import Point
from torchnum.solvers.sizes import rate_sizes
from torchnum.solvers.solution import Balance

_EXPONENT_ROOM = 0.25  # of a dtype's exponents: the single solver takes utilisations beyond it


class BalanceBatch(BatchGoal):
    method, result = balancing.Balancing, Balance
    figures = (*BatchGoal.figures, "utilisation", "lower_bound")
    game = True

    def choose(self, problem: Problem, ranks: Ranks) -> type[Goal[Any]]:
        return choose_balance(problem, ranks)

    def template(self, problem: Problem) -> Problem | None:
        return problem.replace(alpha=0.0)

    def presolve(self, paths: Paths, numbers: Numbers, dtype: torch.dtype) -> Samples:
        """A session's weight is what a unit of traffic would pay on average at an even split."""
        capacity, demand = numbers.capacity, columns(numbers.demand, paths.kept)
        live = paths.path_min(distinct(capacity)).sign_()
        counts, largest = paths.sum(live), demand.amax(1, True)
        rate_unit = torch.where(largest > 0, largest.log2().round().exp2(), 1)
        capacity, demand = capacity / rate_unit, demand / rate_unit
        share = paths.spread(demand / counts.clamp(min=1)).mul_(live)
        share_loads = paths.loads(share)
        can_bind = (share_loads > 0) & capacity.isfinite()
        worst = torch.where(can_bind, share_loads / capacity, 0).amax(1, True)
        routed = (demand * counts > 0).sum(1) == (numbers.demand > 0).sum(1)
        in_range = worst.log2().abs() < _EXPONENT_ROOM * log2(torch.finfo(dtype).max)
        return Samples(
            paths=paths,
            ordinary=routed & ((in_range | (worst == 0)) & (largest < inf)).flatten(),
            rate_unit=rate_unit,
            price_unit=1 / rate_unit,
            utility_offset=torch.zeros_like(rate_unit).flatten(),
            capacity=capacity.where(can_bind, 1),
            true_capacity=capacity,
            usable=capacity,
            can_bind=can_bind,
            share_loads=share_loads,
            weight=(worst / demand.sum(1, True)).nan_to_num(0).clamp(min=TINY).expand_as(demand),
            demand=demand,
            ceiling=demand,
            loose_ceiling=demand,
            share=share,
            minimum=demand,
        )

    def cold(self, samples: Samples) -> State:
        paths, path_rates, loads = samples.paths, samples.share, samples.share_loads
        for _ in range(balancing.REWEIGHTINGS):
            costs = paths.path_prices(_costs(samples, loads, balancing.COST_POWER))
            path_rates = _at_demands(samples, costs.clamp_(min=TINY).rsqrt_().mul_(path_rates))
            loads = paths.loads(path_rates)
        prices = _costs(samples, loads, balancing.PRICE_POWER)
        return _begin(samples, Point(path_rates, prices, loads), balancing.COLD)

    def warm(self, samples: Samples, start: Point) -> State:
        paths = samples.paths
        unrouted = paths.spread((paths.sum(start.path_rates) == 0).double())
        path_rates = _at_demands(samples, start.path_rates.addcmul(unrouted, samples.share))
        loads = paths.loads(path_rates)
        prices = start.prices.where(
            start.prices.any(1, True), _costs(samples, loads, balancing.PRICE_POWER)
        )
        return _begin(samples, Point(path_rates, prices, loads), balancing.WARM)

    def error(self, samples: Samples, state: State) -> Tensor:
        return self.certify(samples, state, torch.float64, 0)[0].gap

    def certify(
        self, samples: Samples, state: State, dtype: torch.dtype, tol: float
    ) -> tuple[Verdict, Tensor]:
        path_rates, prices = _at_demands(samples, state.path_rates), state.prices.to(dtype).double()
        paid = (samples.demand * samples.cheapest(prices)).sum(1)
        bound = (paid / (samples.capacity * prices).sum(1)).nan_to_num(0)
        verdict = Verdict(path_rates, prices, bound, {"lower_bound": bound})
        verdict = self.concluded(samples, verdict, state.loads)
        return verdict, verdict.gap <= tol

    def limit(self, samples: Samples, loads: Tensor) -> Tensor:
        worst = _utilisation(samples, loads).amax(1, True)
        return (worst * samples.capacity).where(samples.true_capacity < inf, inf)

    def rates(self, samples: Samples, path_rates: Tensor) -> Tensor:
        return samples.demand

    def loads(self, samples: Samples, path_rates: Tensor) -> Tensor:
        return samples.paths.loads(path_rates)

    def concluded(self, samples: Samples, verdict: Verdict, loads: Tensor) -> Verdict:
        worst = _utilisation(samples, loads).amax(1)
        bound = torch.minimum(verdict.figures["lower_bound"], worst)
        figures = dict(zip(self.figures, (1 / worst, 1 / bound, worst, bound), strict=True))
        return verdict._replace(
            gap=torch.where(worst == bound, 0, worst / bound - 1), figures=figures
        )


def _begin(samples: Samples, point: Point, reach: float) -> State:
    prices = point.prices / (point.prices * samples.capacity).sum(1, True).clamp(min=TINY)
    even = IDLE_PRICE / (samples.can_bind.sum(1, True).clamp(min=1) * samples.capacity)
    u = rate_sizes(point.path_rates, samples.share).mul_(reach)
    return first_state(samples, point._replace(prices=prices), u, prices + even)


def _at_demands(samples: Samples, path_rates: Tensor) -> Tensor:
    factor = (samples.demand / samples.paths.sum(path_rates)).where(samples.demand > 0, 0)
    return samples.paths.spread(factor).mul_(path_rates)


def _costs(samples: Samples, loads: Tensor, power: float) -> Tensor:
    utilisation = _utilisation(samples, loads)
    relative = utilisation / utilisation.amax(1, True).clamp(min=TINY)
    return (relative**power + balancing.LEAST_COST) / samples.capacity * samples.can_bind


def _utilisation(samples: Samples, loads: Tensor) -> Tensor:
    return loads / samples.capacity * samples.can_bind
