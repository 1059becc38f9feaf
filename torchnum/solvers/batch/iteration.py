"""The primal-dual method on a batch, in torch. The kernels of a batch are tested against it.

It is the iteration of `methods.primal_dual`, in which each sample has its own age, steps and
restarts. Nothing waits for the device between checks.
"""

from math import inf

import torch
from torch import Tensor

from torchnum.collectives import Ranks
from torchnum.kernels import guesses
from torchnum.kernels.guesses import NEVER, ROUNDING, TINY, WORST_UTILISATION
from torchnum.limits import current_limit
from torchnum.solvers.backends.base import Iterate, Terms
from torchnum.solvers.backends.prox import SessionProx
from torchnum.solvers.backends.sessions import Sessions
from torchnum.solvers.batch.samples import Samples, Schedule, State
from torchnum.solvers.methods.primal_dual.steps import TRUST
from torchnum.solvers.sizes import link_steps, path_steps, price_sizes, rate_sizes, toward

_WORTH_DROPPING = 0.25  # of the samples: with fewer ended, going on costs less than copying


def converge(samples: Samples, state: State, schedule: Schedule) -> State:
    """Run each sample until its error is within its target, or it has `stop` iterations."""
    run, result = _Run(samples, state, schedule), State(*(each.clone() for each in state))
    rows = torch.arange(len(samples), device=schedule.stop.device)
    busy = torch.ones_like(rows, dtype=torch.bool)
    while True:
        due = run.advance(schedule.every)
        unsettled = schedule.error(run.samples, run.state) > schedule.target[rows]
        unsettled &= not current_limit().reached()
        ended = busy & ~(unsettled & (run.iterations < schedule.stop[rows]))
        for whole, part in zip(result, run.state.take(ended), strict=True):
            whole[rows[ended]] = part
        busy = busy & ~ended
        if not busy.any():
            return result
        if (due & busy[:, None]).any():
            run.restart(due)
        if (~busy).sum() >= _WORTH_DROPPING * len(busy):
            run.keep(busy)
            rows, busy = rows[busy], busy[busy]


class _Run:
    """The samples that are still being iterated."""

    def __init__(self, samples: Samples, state: State, schedule: Schedule) -> None:
        self.rule, self.link_term = schedule.rule, schedule.link_term
        self.point = self.anchor = self.proposal = Iterate(*state[:3])
        self.u, self.v, self.iterations = state[3:]
        self.age = torch.zeros_like(samples.rate_unit)
        self.first = self.last = torch.full_like(self.age, inf)
        self._use(samples)

    @property
    def state(self) -> State:
        return State(*self.proposal, self.u, self.v, self.iterations)

    def advance(self, iterations: int) -> Tensor:
        """Returns which samples are due for a restart."""
        for done in range(iterations):
            point, proposal = self.point, self._propose()
            if done in (0, iterations - 1):
                moved, repriced, shifted = map(torch.sub, proposal, point)
                links = repriced * (repriced / self.link_step.clamp(min=TINY) - 2 * shifted)
                residual = (moved.square() / self.path_step).sum(1, True) + links.sum(1, True)
                self.first = residual.where(self.age == 0, self.first)
            parts, self.age = zip(point, proposal, self.anchor, strict=True), self.age + 1
            pull = 1 / (self.age + 1)
            self.point = Iterate(*(old.lerp(new, 2).lerp_(home, pull) for old, new, home in parts))
        self.proposal, self.iterations = proposal, self.iterations + iterations
        rule, count, last, self.last = self.rule, self.iterations[:, None], self.last, residual
        longest = torch.minimum(iterations + rule.soon * count, rule.late * count)
        stalled = (last < residual) & (residual < rule.stalled * self.first)
        old = self.age >= longest.clamp(max=rule.longest)
        return (residual < rule.enough * self.first) | stalled | old

    def _propose(self) -> Iterate:
        paths, capacity, point = self.samples.paths, self.samples.capacity, self.point
        paid, cost = paths.path_prices(point.prices), self.samples.cost
        paid = (paid if cost is None else paid.add_(cost)).where(self.live, NEVER)
        rates = self.prox(point.path_rates.flatten(), paid.flatten(), self.path_step.flatten())
        rates = rates.view_as(paid).where(self.live, 0)
        loads = paths.loads(rates)
        prices = point.prices.addcmul(self.link_step, 2 * loads - point.loads)
        drop = self.link_step * capacity
        level = _simplex_level(prices, drop, capacity) if self.link_term == WORST_UTILISATION else 1
        return Iterate(rates, (prices - level * drop).clamp_(min=0), loads)

    def restart(self, due: Tensor) -> None:
        samples, paths, (rates, prices, loads) = self.samples, self.samples.paths, self.proposal
        moved, repriced = (
            (rates - self.anchor.path_rates).abs_(),
            (prices - self.anchor.prices).abs_(),
        )
        size, load_size = rate_sizes(rates, samples.share), rate_sizes(loads, samples.share_loads)
        load_size = load_size.clamp_(min=TINY)
        worth = paths.spread(samples.marginal(paths.sum(rates).clamp_(min=TINY)))
        paid = paths.path_prices(prices).add_(worth, alpha=guesses.IDLE_PRICE)
        drift = paths.loads(paths.path_prices(repriced).div_(paid).mul_(size)) / load_size
        price_size = price_sizes(prices, load_size, paths.loads(size * paths.hops / worth))
        guess = repriced.addcmul_(price_size, drift.clamp_(min=ROUNDING), value=guesses.PRICE_SPILL)
        self.v = toward(self.v, guess, TRUST).where(due & samples.can_bind, self.v)

        churn = paths.path_prices(self.v * paths.loads(moved) / load_size)
        churn = churn.div_(paths.path_prices(self.v).clamp_(min=TINY)).clamp_(min=ROUNDING)
        guess = moved.addcmul_(size, churn, value=guesses.RATE_SPILL)
        self.u = toward(self.u, guess, TRUST).where(due & self.live, self.u)
        self._set_steps()
        self.point, self.anchor = (
            Iterate(*(new.where(due, old) for new, old in zip(self.proposal, each, strict=True)))
            for each in (self.point, self.anchor)
        )
        self.age, self.last = self.age.masked_fill(due, 0), self.last.masked_fill(due, inf)

    def keep(self, rows: Tensor) -> None:
        for name in ("point", "anchor", "proposal"):
            setattr(self, name, Iterate(*(each[rows] for each in getattr(self, name))))
        for name in ("u", "v", "iterations", "age", "first", "last"):
            setattr(self, name, getattr(self, name)[rows])
        self._use(self.samples.take(rows))

    def _use(self, samples: Samples) -> None:
        """The proximal step is that of one problem, which has the sessions of all the samples."""
        self.samples, self.live = samples, samples.share > 0
        counts = samples.paths.sessions.counts
        index = torch.arange(len(counts), device=counts.device).repeat(len(samples))
        weight = samples.weight.flatten()
        terms = Terms(
            ranks=Ranks(),
            capacity=samples.capacity,
            utility=samples.paths.utility.select(index),
            weight=weight,
            minimum=None if samples.minimum is None else samples.minimum.flatten(),
            demand=samples.demand.flatten(),
            ceiling=samples.ceiling.flatten(),
        )
        self.prox = SessionProx(Sessions(counts[index]), terms)
        self._set_steps()

    def _set_steps(self) -> None:
        paths = self.samples.paths
        self.path_step = path_steps(self.u, paths.path_prices(self.v)).where(self.live, TINY)
        self.link_step = link_steps(self.v, paths.loads(self.u))


def _simplex_level(prices: Tensor, drop: Tensor, capacity: Tensor) -> Tensor:
    """The θ at which [λ − θ·drop]₊ has c·λ = 1: the largest over the sets of dearest links."""
    order = torch.where(drop > 0, prices / drop, -inf).argsort(1, descending=True)
    paid, slope = ((each * capacity).gather(1, order).cumsum(1) for each in (prices, drop))
    return ((paid - 1) / slope.clamp(min=TINY)).amax(1, True)
