"""Utilities in the one form that the interior-point method knows.

A session's rate is its minimum plus the rates of its segments, which are fixed intervals of rate.
Within a segment the marginal utility is weight·(rate + shift)^(−α). A smooth utility is one
segment, and a piecewise-linear one has a segment for each piece: by concavity they fill in order.
"""

from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.model.utilities.piecewise import PiecewiseLinear
from torchnum.model.utilities.shifted_log import ShiftedLog
from torchnum.model.utility import AlphaFair, Utility
from torchnum.solvers.interior.tableau import Floats, Indices

FAMILIES = AlphaFair, ShiftedLog, PiecewiseLinear


class Segments(NamedTuple):
    """The first two fields are by session, and the others by segment, in session order."""

    minimum: Floats
    counts: Indices  # none, if the session's rate is fixed
    start: Floats
    width: Floats
    weight: Floats
    alpha: Floats
    shift: Floats


def segments_of(
    utility: Utility, weight: Tensor, minimum: Tensor | None, ceiling: Tensor
) -> Segments:
    """The utility, of one of the `FAMILIES`, between each session's minimum and finite ceiling."""
    zero = weight.new_zeros(())
    start, end, slope, alpha, shift = zero, zero + inf, zero + 1, zero, zero
    if isinstance(utility, PiecewiseLinear):
        start, end, _, slope = utility.pieces
    elif isinstance(utility, ShiftedLog):
        alpha, shift = zero + 1, utility.shift[..., None]
    else:
        alpha = utility.aversion(ceiling)[..., None]
    minimum = torch.zeros_like(weight) if minimum is None else minimum
    start = torch.maximum(start, minimum[:, None])
    width = torch.minimum(end, ceiling[:, None]) - start
    kept = (width > 0) & (slope > 0)
    fields = start, width, weight[:, None] * slope, alpha, shift
    by_segment = (each.expand_as(kept)[kept] for each in fields)
    return Segments(*map(as_array, (minimum, kept.sum(1), *by_segment)))


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
