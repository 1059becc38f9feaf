"""A penalty on given links, checked, and with a search for whatever it has no closed form of."""

from functools import cached_property
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.model.penalties.base import Penalty, as_penalty, link_costs
from torchnum.model.problem import Problem
from torchnum.model.utilities.roots import Sample, choose, find_root

_MARGIN = {torch.float32: 1e-6, torch.float64: 1e-9}  # by which a load stays below a pole
_LOWEST = 1e-60  # of a link's scale: the load that stands in for 0, where slopes may be undefined
_FARTHEST = 2.0**40  # times the capacity: where to look for a pole
_HALVINGS = 48
_ROUNDING = 1e-13  # of a slope
_INEXACT = 0.05  # of its length: the error of a proximal step, which so keeps its fixed points
_SLACK = 1e-9  # relative: a smaller fault in a slope or a value is taken for rounding
_BELOW = (*(2.0**-k for k in (40, 20, 12, 8, 6, 5)), *(k / 16 for k in range(1, 17)))
_ABOVE = tuple((k / 12) ** 2 for k in range(1, 13))  # of the way to the highest load, in logs


class Curves:
    """Each link's cost g, for loads up to `most`. No load is taken to go beyond that."""

    def __init__(self, problem: Problem, most: Tensor | None = None) -> None:
        assert problem.penalty is not None
        self.penalty: Penalty = as_penalty(problem.penalty, problem.device)
        self.capacity, self.margin = problem.capacity.double().contiguous(), _MARGIN[problem.dtype]
        self._working = self.capacity > 0
        self._capacity = self.capacity.where(self._working, 1)
        self._scale, self._most = self._capacity.nan_to_num(posinf=1), most

    @cached_property
    def domain(self) -> Tensor:
        """The greatest load that is safely below a pole, or inf if there is none."""
        scale, below = self._scale, self._scale * (1 - self.margin)
        at_capacity = self._is_infinite(scale)
        low, high = below, scale.where(at_capacity, scale * _FARTHEST)
        bounded = at_capacity | self._is_infinite(high)
        low = low.where(~self._is_infinite(low), scale / _FARTHEST)
        if (bounded & (high > low * (1 + 2 * self.margin))).any():
            for _ in range(_HALVINGS):
                middle = low.sqrt() * high.sqrt()
                beyond = self._is_infinite(middle)
                low, high = low.where(beyond, middle), middle.where(beyond, high)
            low = low * (1 - self.margin)
        return low.where(bounded, inf).where(self._working, 0)

    @cached_property
    def most(self) -> Tensor:
        return self.domain if self._most is None else torch.minimum(self.domain, self._most)

    @cached_property
    def at_pole(self) -> Tensor:
        """Where g is infinite just beyond `most`, though its slope may be finite up to there."""
        return (self.most == self.domain) & self._working

    @cached_property
    def first(self) -> Sample:
        return self.at(torch.zeros_like(self.capacity))

    @cached_property
    def last(self) -> Sample:
        return self.at(self.most)

    @torch.no_grad()
    def value(self, loads: Tensor) -> Tensor:
        return link_costs(self.penalty, loads, self.capacity)

    def at(self, loads: Tensor) -> Sample:
        """The values and slopes."""
        loads = torch.maximum(torch.minimum(loads, self.most), _LOWEST * self._scale)
        values, slopes = self.penalty.with_slope(loads, self._capacity)
        return Sample(loads, values.where(self._working, 0), slopes.where(self._working, 0))

    def response(self, prices: Tensor) -> Tensor:
        """The largest load at which the slope is at most the price, or else 0."""
        loads = self.penalty.response(prices, self._capacity)
        if loads is None:
            low, high = self._cell(self._table.slopes <= prices)
            least = self.first.slopes
            equation = _Meeting(
                torch.zeros_like(least), least, (prices - least).clamp_(min=0), _ROUNDING * prices
            )
            loads = find_root(equation, low, high, self.at).where(prices >= least, 0)
        loads = loads.where(prices < self.last.slopes, inf)
        return torch.minimum(loads.clamp(min=0), self.most)

    def prox(self, tentative: Tensor, step: Tensor, near: Tensor) -> Tensor:
        """As `Penalty.prox`. A search begins at the loads `near`."""
        if (prices := self.penalty.prox(tentative, step, self._capacity)) is not None:
            return prices
        table, least = self._table, self.first.slopes
        low, high = self._cell(table.slopes.addcmul(step, table.rates) <= tentative)
        first = self.at(near.clamp(low.rates, high.rates))
        target = (tentative - least).clamp_(min=0)
        miss = tentative - first.slopes - step * first.rates
        low, high = choose(miss > 0, first, low), choose(miss > 0, high, first)
        allowed = miss.abs_().minimum(target).mul_(_INEXACT).add_(target + least, alpha=_ROUNDING)
        allowed.masked_fill_(high.rates <= table.rates[1], inf)  # so near 0, any load would do
        loads = find_root(_Meeting(step, least, target, allowed), low, high, self.at)
        prices = tentative.addcmul(step, loads, value=-1).clamp_(low.slopes, high.slopes)
        return prices.maximum(tentative.addcmul(step, self.most, value=-1).where(self.at_pole, 0))

    def check(self) -> None:
        """Refuse a function that is not convex and increasing in each link's own load."""
        if self.penalty.name:
            return
        loads, values, slopes = self._table
        at_zero = self.value(torch.zeros_like(self.capacity))
        self._refuse(~at_zero.isfinite()[None], loads * 0, "is NaN or infinite")
        self._refuse(~values.isfinite(), loads, "is NaN or infinite")
        self._refuse(slopes.isnan(), loads, "has a slope of NaN")
        width, rise = loads.diff(dim=0), values.diff(dim=0)
        size = values.abs() + slopes.abs() * loads
        # Near 0, a formula such as exp(z) − 1 rounds on the scale of its larger values.
        slack = _SLACK * (size[1:] + size[len(_BELOW) // 2])
        self._refuse((rise < -slack) | (slopes[1:] * loads[1:] < -slack), loads[1:], "is falling")
        bent = (rise < slopes[:-1] * width - slack) | (rise > slopes[1:] * width + slack)
        self._refuse(bent, loads[1:], "is not convex")
        self._require_separable(loads[len(_BELOW) // 2])

    @cached_property
    def _table(self) -> Sample:
        """The curve at rising loads, with a row for each."""
        scale = torch.minimum(self._capacity, self.most)
        reach = (self.most / scale).nan_to_num_(1)
        loads = [scale * each for each in _BELOW] + [scale * reach**each for each in _ABOVE]
        return Sample(*map(torch.stack, zip(self.first, *map(self.at, loads), strict=True)))

    def _cell(self, below: Tensor) -> list[Sample]:
        """The last row of the table in this mask, and the next."""
        above = below.sum(0, keepdim=True).clamp_(1, len(below) - 1)
        return [
            Sample(*(each.gather(0, at)[0] for each in self._table)) for at in (above - 1, above)
        ]

    def _is_infinite(self, loads: Tensor) -> Tensor:
        return self.value(loads) == inf

    def _require_separable(self, loads: Tensor) -> None:
        """Links whose numbers differ in some bit must not feel each other's loads."""
        index, before = torch.arange(len(loads), device=loads.device), self.value(loads)
        for bit in range((len(loads) - 1).bit_length()):
            ones = (index >> bit & 1).bool()
            for kept in (ones, ~ones):
                change = (self.value(loads.where(kept, loads / 2)) - before).abs_()
                if (mixed := kept & (change > _SLACK * before.abs())).any():
                    raise InputError(
                        f"the penalty of link {int(mixed.nonzero()[0])} depends on the load of "
                        "another link: each cost may depend on that link's load alone"
                    )

    def _refuse(self, faults: Tensor, loads: Tensor, fault: str) -> None:
        if len(found := (faults & self._working).nonzero()):
            row, link = found[0].tolist()
            raise InputError(
                f"the penalty of link {link} {fault} at the load {loads[row, link]:.4g}: it must "
                "be convex and increasing from a load of 0, and may be inf only from some load on"
            )


class _Meeting(NamedTuple):
    """step·z + g′(z) − g′(0) = target, for each link."""

    step: Tensor
    least: Tensor
    target: Tensor
    allowed: Tensor  # a smaller difference counts as none

    def residual(self, at: Sample) -> Tensor:
        """In logarithms, where a power of the load is a line."""
        left = (at.slopes - self.least).clamp_(min=0).addcmul_(self.step, at.rates)
        met = (left - self.target).abs_() <= self.allowed
        return left.div_(self.target).log_().nan_to_num_(-1e3, 1e3, -1e3).masked_fill_(met, 0)

    def select(self, index: Tensor) -> "_Meeting":
        return _Meeting(*(each[index] for each in self))
