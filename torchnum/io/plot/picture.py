"""One picture of an answer. Matplotlib is an extra, so the drawing itself is in `panels`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from torchnum.errors import InputError
from torchnum.io.report.answer import Answer
from torchnum.model.problem import Problem
from torchnum.networks.network import Network
from torchnum.solvers.solution import Solution
from torchnum.storage import StrPath, atomic_write, check_destination

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff", "webp")


def plot(
    problem: Problem,
    solution: Solution,
    path: StrPath | None = None,
    *,
    network: Network | None = None,
) -> Figure:
    """Draw the verdict, the links by utilisation, the rates or hottest links, and convergence.

    Args:
        problem: The problem that was solved.
        solution: Its solution.
        path: Where to save the picture, as `.png`, `.pdf`, `.svg` and so on.
        network: The network that `problem` was routed on. Without it there is no map, and the
            links are drawn in order of utilisation.

    Returns:
        The Matplotlib figure. `pyplot` does not know of it, so it needs no closing.
    """
    return plot_answer(Answer.whole(problem, solution, network), path)


def plot_answer(answer: Answer, path: StrPath | None) -> Figure:
    check_plot(path)
    from torchnum.io.plot.panels import draw

    return render(lambda: draw(answer), path)


def render(draw: Callable[[], Figure], path: StrPath | None) -> Figure:
    """Draw a figure, and save it if there is a `path`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = draw()
        if path is not None:
            with atomic_write(path) as file:
                figure.savefig(file, format=_format(path))
    return figure


def check_plot(path: StrPath | None) -> None:
    """Refuse now what `plot` would refuse after the solve."""
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("plots need Matplotlib: pip install matplotlib") from None
    if path is not None:
        check_destination(path)
        if _format(path) not in _FORMATS:
            endings = ", ".join(f".{ending}" for ending in _FORMATS)
            raise InputError(f"cannot plot to {path}: end the name with one of {endings}")


def _format(path: StrPath) -> str:
    return Path(path).suffix.removeprefix(".").lower()
