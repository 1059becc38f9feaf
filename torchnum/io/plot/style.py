"""The colours and headings that all pictures share."""

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchnum.io.report.display import printable

INK, ACCENT, MUTED = "#22303c", "#1f6fb2", "#8a96a3"
ALERT, WARM, GOOD = "#a50f15", "#ee7b30", "#1b7837"
FAILED = "#6a1b9a"  # on no link's scale of colours
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_WIDTH, _LINE, _MARGIN = 13, 0.26, 0.14  # inches
_VERDICTS = {True: GOOD, False: ALERT, None: INK}


def new_page(height: float, title: str, verdict: dict[str, Any], note: str) -> Figure:
    """A figure with `height` inches for panels, below the title, the verdict and a note."""
    lines: list[tuple[str, dict[str, Any]]] = [(title, {"size": 14, "color": INK})]
    bold = {"size": 11.5, "color": _VERDICTS[verdict["fits"]], "weight": "bold"}
    lines += [(line, bold) for line in textwrap.wrap(printable(verdict["verdict"] or ""), 115)]
    lines += [(note, {"size": 10, "color": INK})] * bool(note)
    total = height + _MARGIN + _LINE * len(lines)
    figure = Figure(figsize=(_WIDTH, total), dpi=130)
    figure.set_layout_engine("constrained", w_pad=0.12, h_pad=0.08, rect=(0, 0, 1, height / total))
    for at, (text, style) in enumerate(lines):
        top = 1 - (_MARGIN + _LINE * (at + 0.15 * bool(at))) / total
        figure.text(_MARGIN / _WIDTH, top, text, va="top", **style, **AS_TEXT)
    return figure


def set_title(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontsize=11, color=INK, **AS_TEXT)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
