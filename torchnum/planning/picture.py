"""The upgrades on the map, beside the dearest purchases."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from torchnum.io.plot.links import BARS, draw_bars, draw_map
from torchnum.io.plot.shading import Shading
from torchnum.io.plot.style import ALERT, WARM, new_page, set_title
from torchnum.io.report.display import printable, quantity, shorten
from torchnum.planning.report import amount, distance, verdict

if TYPE_CHECKING:
    from torchnum.planning.result import Plan

_LEAST = 1e-3  # of the scale: any upgrade gets at least the first warm colour
_STOPS = [(0, "#c9d3dc"), (_LEAST / 2, "#c9d3dc"), (_LEAST / 2, "#f5b461"), (0.5, WARM), (1, ALERT)]


def draw(plan: "Plan") -> Figure:
    network, added = plan.network, plan.added.numpy()
    name = f"{shorten(printable(network.name), 50)}: " if network.name else ""
    heading = {"verdict": verdict(plan), "fits": None}
    figure = new_page(7, f"{name}what to buy", heading, f"{plan.status}: {distance(plan)}")
    on_map, bars = figure.subplots(1, 2, width_ratios=[2.2, 1])

    dearest = plan.purchases[:BARS]
    set_title(bars, "The cost of the dearest upgrades" if dearest else "No upgrades")
    names = [each.edge for each in dearest]
    notes = [shorten(amount(each, network.unit), 30) for each in dearest]
    draw_bars(bars, names, np.array([each.cost for each in dearest]), notes, [WARM] * len(names))

    most = added.max(initial=0) or 1.0
    scale = ScalarMappable(Normalize(0, most), LinearSegmentedColormap.from_list("", _STOPS, 2**12))
    ticks = FuncFormatter(lambda value, _: quantity(value, network.unit))
    shown = np.where(added > 0, added.clip(min=_LEAST * most), 0)
    unbuilt = network.links.capacity == 0
    set_title(
        on_map,
        "Upgrades. Grey edges stay as they are"
        + ", and dotted ones are not built" * bool(unbuilt.any()),
    )
    draw_map(
        figure, on_map, network, Shading(shown, scale, "capacity to add", ticks), unbuilt, added
    )
    return figure
