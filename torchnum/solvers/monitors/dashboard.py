"""What a run shows in TensorBoard, whether it is a solve or a user's own loop."""

import math
from collections.abc import Mapping

import torch

from torchnum.model.problem import Problem
from torchnum.model.utility import AlphaFair
from torchnum.solvers.monitors.cadence import Cadence
from torchnum.solvers.monitors.events import EventFile
from torchnum.solvers.solution import Allocation, Solution
from torchnum.storage import StrPath

# TensorBoard sorts by name. It opens the first two groups of charts, and its HParams table shows
# the first five settings and the first five scalars. So "accuracy" and "answer" come first.
_TAGS = {
    "log10_gap": "accuracy/log10_gap",
    "utility": "certificate/utility",
    "dual_bound": "certificate/dual_bound",
    "gap": "certificate/gap",
    "digits": "certificate/digits",
    "overload": "iterate/worst_overload",
    "step": "iterate/step",
}
_ANSWER = ("iterations", "seconds", "utility")
_RELEASED = ("iterations", "seconds")  # programs may read these under "result"
_COLUMNS = ("method", "tol", "alpha", "sessions")  # of HParams; the other settings are text
_LEAST_GAP = 1e-16  # drawn for a gap of 0
_BOUNDS = "certificate/(utility|dual_bound)"
_LAYOUT = {
    "Certificate": {
        "The optimum lies between utility and dual bound": ("Multiline", [_BOUNDS]),
        "The gap, as a power of 10": ("Multiline", [_TAGS["log10_gap"]]),
    },
    "Iterate": {
        "Worst overload (load / capacity - 1)": ("Multiline", [_TAGS["overload"]]),
        "Step size": ("Multiline", [_TAGS["step"]]),
    },
}


class Dashboard:
    """An event file, and the pace at which it takes scalars and histograms."""

    def __init__(
        self,
        log_dir: StrPath,
        problem: Problem | None,
        *,
        settings: Mapping[str, object],
        hparams: Mapping[str, object],
    ) -> None:
        self.events = EventFile(log_dir)
        self.scalar_pace = Cadence(share=0.015, least_growth=1.002, most_growth=2)
        self.histogram_pace = Cadence(share=0.01, least_growth=1.1)
        if problem is not None:
            settings = {**_describe(problem), **settings}
            hparams = {name: settings.get(name) for name in _COLUMNS} | dict(hparams)
            self.events.table("settings", settings)
            self.events.layout(_LAYOUT)
        if hparams:
            self.events.hyperparameters(hparams)

    def certificate(self, step: int, figures: Mapping[str, float]) -> None:
        """Write the figures that have a tag and are finite, as an early gap may not be."""
        if "gap" in figures:  # TensorBoard's axes are linear, and its legends have four decimals
            power = math.log10(max(figures["gap"], _LEAST_GAP))
            figures = {**figures, "log10_gap": power, "digits": -power}
        shown = (name for name in _TAGS if math.isfinite(figures.get(name, math.nan)))
        self.events.scalars(step, {_TAGS[name]: figures[name] for name in shown})

    def answer(self, solution: Solution) -> None:
        figures = {f"answer/{name}": getattr(solution, name) for name in _ANSWER}
        figures |= {f"result/{name}": getattr(solution, name) for name in _RELEASED}
        if solution.penalty is not None:
            figures["answer/penalty"] = solution.penalty
        self.events.scalars(solution.iterations, figures)

    def allocation(
        self, step: int, problem: Problem, allocation: Allocation, *, priced: bool = True
    ) -> None:
        samples = {"rates": allocation.rates, "utilisation": allocation.loads / problem.capacity}
        if priced:
            samples["prices"] = allocation.prices
        self.events.histograms(
            step, {f"distribution/{name}": each.cpu().numpy() for name, each in samples.items()}
        )


def _describe(problem: Problem) -> dict[str, object]:
    alpha = AlphaFair(problem.alpha).alpha
    return {
        "links": problem.num_links,
        "sessions": problem.num_sessions,
        "paths": problem.num_paths,
        "alpha": "mixed" if isinstance(alpha, torch.Tensor) else alpha,
        "dtype": str(problem.dtype).removeprefix("torch."),
        "device": str(problem.device),
    } | ({} if problem.penalty is None else {"penalty": repr(problem.penalty)})
