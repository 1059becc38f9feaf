"""What the colours of the map's links stand for."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.ticker import Formatter, PercentFormatter

from torchnum.io.report.answer import FULL, Answer, to_numpy

# Both darken steadily, so they also read in grey and without colour vision.
_HEAT = LinearSegmentedColormap.from_list(
    "utilisation", [(0, "#c9dbe8"), (0.5, "#e9c46a"), (0.85, "#ee7b30"), (1, "#a50f15")]
)
_PRICES = LinearSegmentedColormap.from_list("price", colormaps["YlGnBu"](np.linspace(0.2, 1, 9)))
_FIXED_TOP = 1.5
_NEXT_COLOUR = 2e-4  # of the limit: a link at the limit itself stays blue
_NEARLY_ALL = 0.95
_WIDEST_RANGE = 1e3  # of the prices' scale, so that a few near 0 do not use up its colours
_LINEAR_RANGE = 20


class Shading(NamedTuple):
    """A value for each link, and the scale that shows it."""

    values: np.ndarray
    scale: ScalarMappable
    label: str
    ticks: Formatter | None = None
    limit: float | None = None  # which the scale marks

    @property
    def shares(self) -> np.ndarray:
        """Each link's place on the scale, from 0 to 1."""
        return np.asarray(self.scale.norm(self.values)).clip(0, 1)


def utilisation_top(answer: Answer) -> float:
    """The end of the utilisation's scale. After `balance`, the worst, which may be above 1."""
    return (answer.balance and answer.balance.utilisation) or 1.0


def shows_prices(answer: Answer) -> bool:
    """When all links are full, or nearly all, only their prices tell them apart."""
    live = to_numpy(answer.problem.capacity) > 0
    prices = to_numpy(answer.solution.prices)[live]
    if (
        answer.balance is not None
        or answer.question.limit
        or not 0 < prices.max(initial=0) < np.inf
    ):
        return False
    return bool((answer.utilisation[live] >= FULL).mean() >= _NEARLY_ALL)


def against_limit(utilisation: np.ndarray, limit: float) -> Shading:
    """One scale for any loads, so that two maps compare: blue up to the limit, and red past it."""
    top = _FIXED_TOP * max(limit, 1)
    edge = limit * (1 + _NEXT_COLOUR) / top
    stops = [(0, "#dde5ec"), (edge, "#4f8fc4"), (edge, "#f59b3c"), ((2 * edge + 1) / 3, "#d7301f")]
    colours = LinearSegmentedColormap.from_list("limit", [*stops, (1, "#67000d")], N=2**14)
    scale = ScalarMappable(Normalize(0, top), colours)
    return Shading(utilisation, scale, "load / capacity", PercentFormatter(1), limit)


def shading(answer: Answer) -> Shading:
    """Against the limit after `balance`. Otherwise by utilisation, or else by price."""
    if answer.balance is not None or answer.question.limit:
        return against_limit(answer.utilisation, answer.question.limit or 1.0)
    if not shows_prices(answer):
        scale = ScalarMappable(Normalize(0, 1), _HEAT)
        return Shading(answer.utilisation, scale, "load / capacity", PercentFormatter(1))
    prices = to_numpy(answer.solution.prices).astype(float)
    live = prices[to_numpy(answer.problem.capacity) > 0]
    low, high = max(live.min(), live.max() / _WIDEST_RANGE), live.max()
    norm = LogNorm(low, high) if high > _LINEAR_RANGE * low else Normalize(0, high)
    label = f"price: utility per {answer.unit or 'unit'} of capacity"
    return Shading(prices.clip(norm.vmin, high), ScalarMappable(norm, _PRICES), label)
