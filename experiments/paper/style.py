"""One look for all the figures and tables."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from PIL import Image

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
ORANGE, BLUE, SKY, GREEN = "#D55E00", "#0072B2", "#56B4E9", "#009E73"
AMBER, PINK, GREY, INK = "#E69F00", "#CC79A7", "#8A8A8A", "#222222"
COLOURS = {"exp-num": ORANGE, "pga": BLUE, "accelerated-exp-num": GREEN}
NAMES = {"exp-num": "exp-NUM", "pga": "PGA", "accelerated-exp-num": "Accelerated exp-NUM"}

SETTINGS = {
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.titlesize": 12,
    "figure.titleweight": "bold",
    "font.size": 9,
    "grid.color": "#EAEAEA",
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.8,
    "lines.markersize": 4.5,
    "text.color": INK,
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
}


def panels(
    title: str, rows: int, columns: int, *, height: float = 3.0, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """A page-wide figure and its grid of axes."""
    figure = Figure(figsize=(10, rows * height + 0.9), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def legend(figure: Figure, columns: int) -> None:
    """One legend below all the panels."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend([*entries.values()], [*entries], loc="outside lower center", ncols=columns)


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, a third the size of one in full colour."""
    for axes in figure.axes:  # minor ticks add clutter, and most of the drawing time
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_minor_locator(NullLocator())
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(picture).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path)


def scientific(number: float) -> str:
    """As 3.1e-4."""
    return np.format_float_scientific(number, 1, unique=False, exp_digits=1).replace("+", "")


def significant(number: float) -> str:
    """Two significant digits, as 0.0072, 3.1 or 12,000."""
    rounded = float(f"{number:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{number:#.2g}"
