"""Placing the names of nodes on the map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from torchnum.io.plot.style import AS_TEXT, INK

CROSS = 9  # points: the width of the mark on a failed link
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
_NEAR, _FAR = 4, (13, 24)  # points from a node; a name that is far gets a line to it
_DOT = 3  # points


def label_nodes(
    axes: Axes, names: dict[int, str], points: np.ndarray, crosses: np.ndarray, hot: np.ndarray
) -> None:
    """In the order of `names`. The layout must be settled.

    A name never meets another name or a cross, and is left out if it must. It covers as few as it
    can of the points `hot`, which lie on the links above the limit, and of the other nodes.
    """
    scale, to_pixels = axes.figure.dpi / 72, axes.transData.transform
    half, dots, marks = CROSS / 2 * scale, to_pixels(points), to_pixels(hot)
    taken = [Bbox([centre - half, centre + half]) for centre in to_pixels(crosses)]
    page = axes.get_window_extent().padded(8 * scale)
    for node, name in names.items():
        label = _annotate(axes, name, points[node])
        box, others, places = label.get_window_extent(), np.delete(dots, node, 0), []
        for ring, distance in enumerate((_NEAR, *_FAR)):
            for turn, side in enumerate(_SIDES):
                offset = side * (np.array(box.size) / 2 + distance * scale / np.hypot(*side) ** 1.5)
                moved = box.translated(*offset)
                outside = page.count_contains(moved.corners()) < 4
                if outside or moved.padded(1).count_overlaps(taken):
                    continue
                covers = moved.padded(_DOT * scale).count_contains
                cost = 2 * covers(marks) + 2 * covers(others) + 1.5 * ring + turn / 10
                places.append((cost, ring, offset, moved))
        if not places:
            label.remove()
            continue
        _, ring, offset, box = min(places, key=lambda place: place[0])
        label.set_position(tuple(offset / scale))
        taken.append(box)
        if ring:
            end = axes.transData.inverted().transform(dots[node].clip(box.min, box.max))
            line = np.column_stack([points[node], end])
            axes.plot(*line, color=INK, linewidth=0.5, scalex=False, scaley=False, zorder=3)


def middle_out(name: str, width: int) -> str:
    """Routers of one site differ at the end of their names."""
    return name if len(name) <= width else f"{name[: width - 6]}…{name[-5:]}"


def _annotate(axes: Axes, name: str, point: np.ndarray) -> Annotation:
    return axes.annotate(
        name,
        tuple(point),
        xytext=(0, 0),
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=8,
        color=INK,
        path_effects=[withStroke(linewidth=2.5, foreground="white")],
        in_layout=False,
        zorder=5,
        **AS_TEXT,
    )
