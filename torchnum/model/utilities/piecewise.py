"""A utility of straight pieces: so much rate matters, and then less."""

import copy
import math
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.kernels.constants import AT_POINT, PIECEWISE_LINEAR
from torchnum.model.parametric import as_parameter
from torchnum.model.utility import Rescaled, Search, Utility

_NEAR_POINT = 1e-6  # relative: a solve's rate this near a point is at it
_ROUNDING = 1e-6  # relative: by so much a straight line may seem to bend, in float32


class Pieces(NamedTuple):
    """The last dimension runs over the pieces, and one before it, if any, over the sessions."""

    start: Tensor
    end: Tensor  # inf for the last
    value: Tensor  # at the start
    slope: Tensor  # never rising


class PiecewiseLinear(Utility):
    """The straight lines from the origin through the points (rates[k], values[k]).

    The last line goes on beyond the last point. To say that more is worth nothing, end with a flat
    piece. The slopes must not rise, and must not be negative.

        PiecewiseLinear([2, 10], [8, 12])  # 4 a unit up to rate 2, and 0.5 a unit from there

    Args:
        rates: Rising rates, a list for all sessions or a row for each. Rows may differ in length.
        values: The utility at each of them, likewise. A first rate of 0 replaces the origin.
    """

    family = PIECEWISE_LINEAR
    parameter_dims = 1

    def __init__(self, rates: Any, values: Any) -> None:
        self.rates = as_parameter("rates", _padded(rates), dims=1)
        self.values = as_parameter("values", _padded(values), dims=1, signed=True)
        shapes = self.rates.shape, self.values.shape
        if not shapes[0][-1] == shapes[1][-1] > 0 or len({s for s in shapes if len(s) > 1}) > 1:
            raise InputError(
                f"rates has shape {tuple(shapes[0])} and values {tuple(shapes[1])}: give a value "
                "for each rate, and at least one"
            )
        pieces = _join(self.rates, self.values)
        self._pieces = None if self.learnable else pieces

    @property
    def pieces(self) -> Pieces:
        """Made afresh from points that are being learned, since those change in place."""
        return self._pieces or _join(self.rates, self.values)

    @property
    def satiation(self) -> Tensor | None:
        start, _, _, slope = self.pieces
        return torch.where(slope == 0, start, inf).amin(-1) if (slope == 0).any() else None

    def parameters(self) -> dict[str, Tensor]:
        return {"rates": self.rates, "values": self.values}

    def value(self, rates: Tensor) -> Tensor:
        start, _, value, slope = self.pieces
        return (value + slope * (rates[..., None] - start)).amin(-1)

    def marginal(self, rates: Tensor) -> Tensor:
        """At a point, the slope on its left."""
        _, end, _, slope = self.pieces
        return torch.where(rates[..., None] <= end * (1 + AT_POINT), slope, 0).amax(-1)

    def best_response(self, prices: Tensor, weight: Tensor, ceiling: Tensor) -> Tensor:
        _, end, _, slope = self.pieces
        worthwhile = weight[..., None] * slope > prices[..., None]
        return torch.minimum(torch.where(worthwhile, end, 0).amax(-1), ceiling)

    def prox(self, offset: Tensor, pull: Tensor, search: Search | None = None) -> Tensor:
        _, end, _, slope = self.pieces
        along = torch.addcmul(offset[..., None], pull[..., None], slope)
        return torch.minimum(along, end).amax(-1).clamp_(min=0)

    def aversion(self, rates: Tensor) -> Tensor:
        return rates.new_zeros(())

    def gain(self, rates: Tensor, better: Tensor) -> Tensor:
        start, end, _, slope = self.pieces
        before, after = (each[..., None].clamp(start, end) for each in (rates, better))
        return (slope * (after - before)).sum(-1)

    def following_points(self, rates: Tensor) -> Tensor:
        """The same rates. For autograd, one that is at a point moves with that point."""
        points = self.pieces.start
        there = (rates[..., None] - points).abs() < _NEAR_POINT * points
        first = there & (there.cumsum(-1) == 1)
        return rates + ((points - points.detach()) * first).sum(-1)

    def select(self, index: Tensor) -> "PiecewiseLinear":
        return self._mapped(lambda each: each[index] if each.dim() > 1 else each)

    def rescaled(self, log_unit: float) -> Rescaled:
        scaled = self._mapped(lambda each: each / math.exp(log_unit))
        scaled._pieces = scaled.pieces._replace(slope=self.pieces.slope)
        return Rescaled(scaled, 0.0, 0.0)

    def packed(self) -> Tensor:
        return torch.stack([torch.atleast_2d(each).T for each in self.pieces])

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "PiecewiseLinear":
        """A copy that is not checked again, since rounding may have bent it."""
        other = copy.copy(self)
        other.rates, other.values = change(self.rates), change(self.values)
        other._pieces = Pieces(*map(change, self.pieces))
        return other


def _padded(rows: Any) -> Any:
    """Rows of one length: a short row repeats its last point, which adds nothing."""
    if not (isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)):
        return rows
    longest = max(map(len, rows), default=0)
    return [[*row, *row[-1:] * (longest - len(row))] for row in rows]


def _join(rates: Tensor, values: Tensor) -> Pieces:
    """The pieces between the points, checked."""
    rates, values = torch.broadcast_tensors(rates.double(), values.double())
    origin = torch.zeros_like(rates[..., :1])
    at_origin = torch.where(rates[..., :1] == 0, values[..., :1], origin)
    if rates[..., 0].any() or rates.shape[-1] == 1:
        rates, values = torch.cat([origin, rates], -1), torch.cat([at_origin, values], -1)
    start, width, rise = rates[..., :-1], rates.diff(), values.diff()

    def refuse(bad: Tensor, fault: str) -> None:
        if bad.any():
            at = tuple(bad.nonzero()[0].tolist())
            whose = f" of session {at[0]}" if len(at) > 1 else ""
            raise InputError(f"the utility{whose} {fault.format(f'at rate {start[at]:g}')}")

    refuse(width < 0, "has a point {} and then one at a lower rate: list them in rising order")
    refuse((width == 0) & (rise != 0), "has two values {}: give each rate once")
    refuse(rise < 0, "is decreasing {}: its values must not fall")
    refuse(rates[..., -1:] == 0, "has points only {}: add one at a higher rate")

    # A piece of no width takes the slope of the one before it, or if it is the first, the steepest.
    wide = width > 0
    own = rise / width.where(wide, 1)
    steepest = own.detach().amax(-1, keepdim=True)
    falling = own.detach().where(wide, steepest).cummin(-1).values
    size = values[..., 1:].abs() + falling * rates[..., 1:]
    bent = rise - falling * width > _ROUNDING * size
    refuse(bent, "is convex {}: each piece must be no steeper than the one before")
    last_wide = torch.where(wide, torch.arange(wide.shape[-1], device=wide.device), 0).cummax(-1)
    slope = falling + (own - own.detach()).gather(-1, last_wide.values)  # with its own gradient
    value = torch.cat([values[..., :1], (slope * width)[..., :-1]], -1).cumsum(-1)
    return Pieces(start, torch.cat([start[..., 1:], origin + inf], -1), value, slope)
