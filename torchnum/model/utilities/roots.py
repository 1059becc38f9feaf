"""A guarded search for the rate at which a concave or convex function's slope meets a line."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

_PRECISION = 1e-13  # relative; a user's function is seldom evaluated better than this
_ROUNDING = 4e-15  # a smaller residual is as good as 0
_INFINITE = 1e3  # stands in for the residual where one side is 0 or infinite
_CONVERGING = 0.3  # of the last residual
_SLACK = 0.1  # of the bracket: tangents that meet so near an end meet there, but for rounding
_MOST_STEPS = 200  # in a search that is slow, every fourth halves the bracket
_WIDE = 8  # a bracket whose ends differ by more than this factor is halved in the logarithm


class Sample(NamedTuple):
    """A function's values and slopes at some rates."""

    rates: Tensor
    values: Tensor
    slopes: Tensor


class Rising(Protocol):
    """An equation for each entry, whose residual rises with the rate."""

    def residual(self, at: Sample) -> Tensor: ...

    def select(self, index: Tensor) -> "Rising": ...


class Equation(NamedTuple):
    """stiffness·y = offset + pull·U′(y) for each session."""

    stiffness: float  # 1 for a proximal step, 0 for a best response
    offset: Tensor
    pull: Tensor

    def residual(self, at: Sample) -> Tensor:
        """The logarithm of the ratio of the two sides, each with only its positive terms.

        It rises with y, and is nearly linear in log y where the slope is nearly a power of y.
        """
        left = self.stiffness * at.rates - self.offset.clamp(max=0)
        right = self.offset.clamp(min=0).addcmul_(self.pull, at.slopes)
        return left.div_(right).log_().nan_to_num_(0, _INFINITE, -_INFINITE)

    def select(self, index: Tensor) -> "Equation":
        return Equation(self.stiffness, self.offset[index], self.pull[index])


def choose(where: Tensor, first: Sample, second: Sample) -> Sample:
    return Sample(*(torch.where(where, a, b) for a, b in zip(first, second, strict=True)))


def find_root(
    equation: Rising, one: Sample, other: Sample, evaluate: Callable[[Tensor], Sample]
) -> Tensor:
    """The root between the rates of `one` and `other`, or the nearer of them if it lies outside.

    This is the false position method in log y, with Anderson and Björck's correction. Where a step
    gains little, the next takes the point where the tangents at the two ends meet, which finds a
    kink exactly, or halves the bracket. So it needs no second derivative, and never leaves the
    bracket. Sessions drop out of the arithmetic as they finish, but `evaluate` takes all rates.
    """
    new, old = one, other
    miss, old_miss = equation.residual(new), equation.residual(old)
    rising = (miss < 0) == (new.rates < old.rates)
    roots = torch.where((miss * old_miss > 0) & rising | (old_miss == 0), old.rates, new.rates)
    index, unsettled = torch.arange(len(roots), device=roots.device), miss * old_miss < 0
    lagging = torch.zeros_like(unsettled)
    for step in range(_MOST_STEPS):
        wide = (new.rates - old.rates).abs_() > _PRECISION * new.rates
        keep = (unsettled & wide & (miss.abs() > _ROUNDING)).nonzero().flatten()
        if not len(keep):
            break
        if len(keep) < len(index):
            index, equation = index[keep], equation.select(keep)
            new, old = (Sample(*(each[keep] for each in end)) for end in (new, old))
            miss, old_miss, lagging = miss[keep], old_miss[keep], lagging[keep]
        trial = (old.rates / new.rates).pow_(miss / (miss - old_miss)).mul_(new.rates)
        if lagging.any():
            trial = torch.where(lagging, _fallback(new, old, halve=step % 4 == 3), trial)
        # A least step closes the bracket from the far side once the near side has converged.
        low, high = torch.minimum(new.rates, old.rates), torch.maximum(new.rates, old.rates)
        trial = trial.clamp_(low.mul_(1 + _PRECISION / 2), high.mul_(1 - _PRECISION / 2))
        roots[index] = trial
        found = Sample(*(each[index] for each in evaluate(roots)))
        residual = equation.residual(found)
        ratio = residual / miss
        slow = ratio.abs() > _CONVERGING
        lagging = slow if step % 4 == 2 else slow & ~lagging
        old = choose(ratio < 0, new, old)
        old_miss = torch.where(ratio < 0, miss, old_miss * (1 - ratio).clamp_(min=0.5))
        new, miss, unsettled = found, residual, residual != 0
    return roots


def _fallback(one: Sample, other: Sample, *, halve: bool) -> Tensor:
    width = other.rates - one.rates
    share = torch.full_like(width, 0.5)
    if not halve:
        meet = ((other.values - one.values) / width - other.slopes) / (one.slopes - other.slopes)
        share = torch.where((meet > -_SLACK) & (meet < 1 + _SLACK), meet, share)
    low, high = torch.minimum(one.rates, other.rates), torch.maximum(one.rates, other.rates)
    # An end near 0 says little about the size of the root, so approach it by steps.
    geometric = torch.maximum(low.sqrt() * high.sqrt(), high / _WIDE**3)
    return torch.where(high > _WIDE * low, geometric, one.rates + share * width)
