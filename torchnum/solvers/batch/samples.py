"""A batch as the iteration sees it: the twin of `prepare.presolve`, with a row for each sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import inf
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchnum.kernels.guesses import RestartRule
from torchnum.model.inputs import distinct
from torchnum.solvers.batch.paths import Paths, columns
from torchnum.solvers.prepare.presolve import load_rounding

_LOG_2 = math.log(2)
_PRICE_SPREAD = 100 * math.log(10)  # the single solver takes what is wider, or refuses it
_EXPONENT_ROOM = 0.8  # of a dtype's exponents, likewise


class Numbers(NamedTuple):
    """What the problems of a batch may differ in. A value that all share is an expanded row."""

    capacity: Tensor
    weight: Tensor
    demand: Tensor

    def take(self, rows: Tensor | slice) -> "Numbers":
        count = len(self.capacity[:, :0][rows])
        return Numbers(*(_take(each, rows, count) for each in self))

    def suspects(self) -> list[int]:
        """The rows with a negative number, a NaN, or an infinite weight."""
        bad = torch.zeros(len(self.capacity), dtype=torch.bool, device="cpu")
        for name, values in self._asdict().items():
            if values.numel():
                low, high = distinct(values).aminmax(dim=1)
                bad |= (~(low >= 0) | (high.isinf() & (name == "weight"))).cpu()
        return bad.nonzero().flatten().tolist()


class State(NamedTuple):
    """A point of the primal-dual method, with the guesses from which its steps follow."""

    path_rates: Tensor
    prices: Tensor
    loads: Tensor
    u: Tensor  # 0 on a dead path
    v: Tensor  # 0 on a link that cannot bind
    iterations: Tensor

    def take(self, rows: Tensor) -> "State":
        return State(*(each[rows] for each in self))


@dataclass(frozen=True, eq=False, kw_only=True)
class Samples:
    """The fields of an `Instance`, in units that are powers of two, so that converting is exact.

    Nothing is dropped. A dead path has a share of 0, and a session that can get nothing has a
    demand of 0 and a weight of 1.
    """

    paths: Paths
    ordinary: Tensor  # whether the sample is bounded, and within the range of the floats
    rate_unit: Tensor  # a column, as is the next
    price_unit: Tensor
    utility_offset: Tensor

    capacity: Tensor
    true_capacity: Tensor
    usable: Tensor
    can_bind: Tensor
    share_loads: Tensor

    weight: Tensor
    demand: Tensor
    ceiling: Tensor
    loose_ceiling: Tensor
    share: Tensor
    minimum: Tensor | None = None
    cost: Tensor | None = None

    def __len__(self) -> int:
        return len(self.capacity)

    def take(self, mask: Tensor) -> Self:
        if mask.all():
            return self
        rows, names = mask.nonzero().flatten(), (each.name for each in fields(self)[1:])
        return replace(self, **{n: v[rows] for n in names if (v := getattr(self, n)) is not None})

    @cached_property
    def dead(self) -> Tensor | None:
        return None if self.share.min() > 0 else self.share == 0

    def marginal(self, rates: Tensor) -> Tensor:
        return self.paths.utility.marginal(rates).mul_(self.weight)

    def on_live_paths(self, per_path: Tensor, otherwise: float) -> Tensor:
        return per_path if self.dead is None else per_path.masked_fill(self.dead, otherwise)

    def least(self, per_path: Tensor) -> Tensor:
        """The least value among each session's live paths, or 0 if it has none."""
        return self.paths.min(self.on_live_paths(per_path, inf)).nan_to_num_(nan=math.nan, posinf=0)

    def cheapest(self, prices: Tensor) -> Tensor:
        return self.least(self.paths.path_prices(prices))


class Schedule(NamedTuple):
    """What one stage of the iteration is to do."""

    link_term: int  # its kind
    rule: RestartRule
    every: int  # iterations between looks at the error
    error: Callable[[Samples, State], Tensor]
    target: Tensor
    stop: Tensor


def _take(values: Tensor, rows: Tensor | slice, count: int) -> Tensor:
    """`values[rows]`, which has `count` rows. An expanded row stays one."""
    return values[:1].expand(count, -1) if values.stride(0) == 0 else values[rows]


def presolve(paths: Paths, numbers: Numbers, dtype: torch.dtype) -> Samples:
    capacity = numbers.capacity
    weight, demand = (columns(each, paths.kept) for each in numbers[1:])
    bottlenecks = paths.bottlenecks(distinct(capacity))
    reach = paths.sum(bottlenecks)
    demand = demand.where((weight > 0) & (reach > 0), 0)
    served, alone = demand > 0, torch.minimum(bottlenecks, paths.spread(demand))
    live = alone.sign()
    crossings, most = paths.loads(live), paths.loads(alone)
    even = paths.path_min((capacity / crossings).nan_to_num_(nan=0, posinf=inf))
    share = torch.minimum(even, paths.spread(demand / paths.sum(live).clamp_(min=1)), out=even)

    rates, log_weights = paths.sum(share), weight.log()
    log_rates, log_prices = rates.log(), log_weights + paths.utility.log_marginal(rates)
    (log_rate, _), (log_price, spread) = _middle(log_rates, served), _middle(log_prices, served)
    room = _EXPONENT_ROOM * math.log(torch.finfo(dtype).max)
    largest = torch.stack([log_rate, log_price, log_price + log_rate]).abs().amax(0)
    _, log_slope, offset = paths.utility.rescaled(log_rate)  # type: ignore[arg-type]
    rate_unit, price_unit = (each.div(_LOG_2).round().exp2() for each in (log_rate, log_price))

    true_capacity, share = capacity / rate_unit, share.div_(rate_unit)
    return Samples(
        paths=paths,
        ordinary=((spread < _PRICE_SPREAD) & (largest < room)).flatten(),
        rate_unit=rate_unit,
        price_unit=price_unit,
        utility_offset=(weight * offset).where(served, 0).sum(1),
        capacity=torch.where(most > 0, torch.minimum(capacity, 2 * most) / rate_unit, 1),
        true_capacity=true_capacity,
        usable=torch.where(most > 0, true_capacity * (1 - load_rounding(crossings)), inf),
        can_bind=(most > 0) & (capacity < 2 * most),
        share_loads=paths.loads(share),
        weight=(log_weights - (log_price - log_slope)).exp_().where(served, 1),
        demand=demand / rate_unit,
        ceiling=torch.minimum(demand, reach) / rate_unit,
        loose_ceiling=torch.minimum(demand, 2 * reach) / rate_unit,
        share=share,
    )


def _middle(logs: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithm of a power of two amid each row's values, and how far these are spread."""
    high, low = logs.where(among, -inf).amax(1, True), logs.where(among, inf).amin(1, True)
    middle = ((high + low) / (2 * _LOG_2)).round() * _LOG_2
    return middle.where(among.any(1, True), 0), high - low
