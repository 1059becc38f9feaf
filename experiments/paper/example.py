"""Example 1: three sessions on two links, whose optimum is (0, 1, 1)."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from torch import Tensor

from experiments.paper import style
from experiments.paper.ascent import OPTIMIZERS, marks
from experiments.paper.command import Choices, Experiment
from experiments.paper.setting import Setting
from experiments.paper.style import COLOURS, NAMES
from experiments.paper.traces import log_curves, optimum_of
from experiments.report import table
from torchnum import Problem, solve

RATES = ["x1", "x2", "x3"]
CAP, MU = 3.0, 4.0  # the sum of the capacities, and a μ above both prices

# The faces of x1 + x3 ≤ 1, x2 + x3 ≤ 2, x ≥ 0, and those of the capped simplex.
FEASIBLE = [
    [(0, 0, 0), (1, 0, 0), (1, 2, 0), (0, 2, 0)],
    [(0, 0, 0), (1, 0, 0), (0, 0, 1)],
    [(0, 0, 0), (0, 2, 0), (0, 1, 1), (0, 0, 1)],
    [(1, 0, 0), (1, 2, 0), (0, 1, 1), (0, 0, 1)],
    [(0, 2, 0), (1, 2, 0), (0, 1, 1)],
]
CAPPED = [np.delete(np.vstack([np.zeros(3), CAP * np.eye(3)]), corner, 0) for corner in range(4)]


def averages(setting: Setting, method: str, steps: int) -> Iterator[tuple[int, Tensor]]:
    """Algorithm 1 or PGA as an ordinary torch loop, with the average at each of `marks(steps)`."""
    x, lr = setting.start.requires_grad_(), setting.step_for_horizon(method, steps)
    optimizer, wanted = OPTIMIZERS[method]([x], lr=lr, cap=setting.cap, maximize=True), marks(steps)
    for iteration in range(1, steps + 1):
        optimizer.zero_grad()
        setting.objective(x).backward()
        optimizer.step()
        if iteration in wanted:
            yield iteration, optimizer.averaged()[0]


def measure(choices: Choices, log_dir: Path) -> pd.DataFrame:
    steps = 300 if choices.quick else 10_000
    problem = Problem.from_paths([[0], [1], [0, 1]], [1, 2], weight=[1, 1, 3], alpha=0)
    setting = Setting(problem, CAP, MU)
    rows = [
        [method, iteration, setting.value(average), *average.tolist()]
        for method in OPTIMIZERS
        for iteration, average in averages(setting, method, steps)
    ]
    hard = solve(problem, tol=1e-9)
    rows.append(["`solve`, with hard capacities", 0, hard.utility, *hard.rates.tolist()])
    for mu in (MU, 0.1):
        best = optimum_of(Setting(problem, CAP, mu))
        rows.append([f"Certified optimum at μ = {mu:g}", 0, best.value, *best.path_rates])
    results = pd.DataFrame(rows, columns=["method", "iteration", "value", *RATES])
    log_curves(results[results.iteration > 0], ["method"], "iteration", ["value", *RATES], log_dir)
    return results


def tabulate(results: pd.DataFrame) -> str:
    rows = []
    for method, last in results.groupby("method", sort=False).last().iterrows():
        name = f"{NAMES[method]}'s average of {last.iteration:,.0f}" if last.iteration else method
        rows.append([name, *(f"{number:.3f}" for number in last[[*RATES, "value"]])])
    return table(["Answer", "x₁", "x₂", "x₃", "V"], rows)


def draw(results: pd.DataFrame) -> dict[str, Figure]:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    figure.suptitle("Example 1: the averages approach (0, 1, 1)")
    space, plane = figure.add_subplot(121, projection="3d"), figure.add_subplot(122)
    _draw_regions(space)
    for method, run in results[results.iteration > 0].groupby("method"):
        space.plot(*run[RATES].to_numpy().T, color=COLOURS[method], label=NAMES[method])
        for rate, dashes in zip(RATES, (":", "--", "-"), strict=True):
            plane.semilogx(run.iteration, run[rate], dashes, color=COLOURS[method])
    for name, dashes in zip(("x₁", "x₂", "x₃"), (":", "--", "-"), strict=True):
        plane.plot([], [], dashes, color=style.INK, label=name)
    space.plot(0, 1, 1, "*", color=style.INK, markersize=12, label="optimum")
    plane.set(xlabel="iteration", ylabel="average rate")
    style.legend(figure, 8)
    return {"example": figure}


def _draw_regions(axes: Axes3D) -> None:
    regions = (CAPPED, style.AMBER, 0.05, "Σx ≤ C"), (FEASIBLE, style.GREEN, 0.13, "feasible")
    for faces, colour, opacity, label in regions:
        shape = Poly3DCollection(faces, facecolor=(colour, opacity), edgecolor=colour, label=label)
        axes.add_collection3d(shape)
    for axis, name in zip((axes.xaxis, axes.yaxis, axes.zaxis), ("x₁", "x₂", "x₃"), strict=True):
        axis.set(label_text=name, ticks=range(4), pane_color="white")
    axes.set(xlim=(0, CAP), ylim=(0, CAP), zlim=(0, CAP))
    axes.view_init(elev=18, azim=28)
    axes.set_box_aspect((1, 1, 0.9), zoom=1.05)


main = Experiment("example", __doc__, measure, tabulate, draw, fixed=True)

if __name__ == "__main__":
    main()
