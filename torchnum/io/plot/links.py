"""The panels about links: the map, and the hottest as bars."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchnum.io.plot.labels import CROSS, label_nodes, middle_out
from torchnum.io.plot.layout import place_nodes
from torchnum.io.plot.shading import Shading
from torchnum.io.plot.style import ACCENT, ALERT, AS_TEXT, FAILED, INK, WARM, set_title
from torchnum.io.report.display import percent, printable, shorten
from torchnum.networks.network import Network

BARS = 10
_MAX_LABELS = 60


def draw_map(
    figure: Figure,
    axes: Axes,
    network: Network,
    colours: Shading,
    failed: np.ndarray,
    importance: np.ndarray,
    crossed: Sequence[int] | np.ndarray = (),
) -> None:
    """As on a weather map, each direction of an edge takes the half next to its source.

    Nodes at links of higher `importance` are named first. Draw it last, since names are measured.
    """
    points, links = place_nodes(network), network.links
    source, target = links.source.astype(np.int64), links.target.astype(np.int64)
    two_way = np.isin(source * len(points) + target, target * len(points) + source)
    start = points[source]
    end = start + np.where(two_way, 0.5, 1.0)[:, None] * (points[target] - start)
    order = np.argsort(colours.values)  # the darkest on top
    segments, dead = np.stack([start, end], axis=1)[order], failed[order]
    width = float(np.clip(50 / np.sqrt(network.num_links), 0.7, 4.0))

    shares = colours.shares[order][~dead]
    hot = colours.values[order][~dead].round(4) > (colours.limit or np.inf)
    widths = np.maximum(width * (0.7 + 0.5 * shares + 0.3 * hot), 2.0 * hot)
    live = LineCollection(list(segments[~dead]), capstyle="butt")
    live.set(color=colours.scale.cmap(shares), linewidth=list(widths))
    axes.add_collection(live)
    axes.add_collection(LineCollection(list(segments[dead]), colors=FAILED, linestyles=":"))
    size = np.clip(1500 / len(points), 0.3, 36)
    axes.scatter(points[:, 0], points[:, 1], s=size, color=INK, linewidths=0, zorder=3)
    crossed = np.asarray(crossed, np.int64)
    crosses = np.unique((points[source[crossed]] + points[target[crossed]]) / 2, axis=0)
    axes.plot(*crosses.T, "X", color=FAILED, markersize=CROSS, markeredgecolor="white", zorder=4)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.06)
    axes.set_axis_off()
    _draw_scale(figure, axes, colours)
    figure.draw_without_rendering()  # settles the layout, so that labels can be measured
    figure.set_layout_engine("none")
    first = np.concatenate([crossed, np.argsort(importance, kind="stable")[::-1]])
    nodes = dict.fromkeys([*np.column_stack([source, target])[first].flat, *range(len(points))])
    count = len(points) if len(points) <= _MAX_LABELS else _MAX_LABELS // 3
    along = np.linspace(0, 1, 12)[:, None, None]
    reddest = segments[~dead][hot][-_MAX_LABELS:]
    marks = (reddest[:, 0] + along * (reddest[:, 1] - reddest[:, 0])).reshape(-1, 2)
    names = network.nodes.names()
    chosen = {node: middle_out(printable(names[node]), 24) for node in list(nodes)[:count]}
    label_nodes(axes, chosen, points, crosses, marks)


def draw_hottest(
    axes: Axes, names: Sequence[str], utilisation: np.ndarray, limit: float, over: int
) -> None:
    """`names` and `utilisation` are those of the hottest links, of which `over` pass the limit."""
    set_title(axes, f"Hottest links: {over:,} above the limit" if over else "Hottest links")
    draw_bars(axes, names, utilisation, list(map(percent, utilisation)), heat(utilisation, limit))
    mark_limit(axes, limit)


def heat(utilisation: np.ndarray, limit: float) -> list[str]:
    """As on the map."""
    over = (ALERT if each > 1 else WARM for each in utilisation.round(4))
    return [
        hot if each > limit else ACCENT
        for each, hot in zip(utilisation.round(4), over, strict=True)
    ]


def draw_bars(
    axes: Axes, names: Sequence[str], values: np.ndarray, notes: Sequence[str], colours: list[str]
) -> None:
    places = np.arange(len(values))
    axes.barh(places, values, color=colours, height=0.7)
    axes.set_yticks(places, [_fitted(name) for name in names], size=8.5, **AS_TEXT)
    axes.set_ylim(max(len(values), BARS // 2) - 0.5, -0.5)
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(places, notes, size=8.5, **AS_TEXT)
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    axes.grid(visible=False, axis="y")
    axes.xaxis.set_major_locator(MaxNLocator(4))


def mark_limit(axes: Axes, limit: float) -> None:
    axes.axvline(limit, color=INK, linestyle="--", linewidth=1.2)
    axes.set_xlim(0, max(axes.get_xlim()[1], 1.05 * limit))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(f"dashed: the limit of {100 * limit:g}%", size=8.5)


def _fitted(name: str) -> str:
    """Both ends of a long link stay in sight."""
    name = printable(name)
    between = next((each for each in (" -> ", " + ", " - ") if name.count(each) == 1), None)
    if between is None or len(name) <= 40:
        return shorten(name, 40)
    return between.join(middle_out(end, 18) for end in name.split(between))


def _draw_scale(figure: Figure, axes: Axes, colours: Shading) -> None:
    bar = figure.colorbar(
        colours.scale,
        ax=axes,
        location="bottom",
        shrink=0.7,
        aspect=45,
        pad=0.01,
        format=colours.ticks,
        extend="max" if colours.limit else "neither",
        label=f"{colours.label} (each half of a line is the link leaving that end)",
    )
    if colours.limit:
        bar.ax.axvline(colours.limit, color=INK, linewidth=2)
        bar.ax.secondary_xaxis("top").set_xticks(
            [colours.limit], [f"limit {100 * colours.limit:g}%"]
        )
