"""A training loop's step with ExpNUM and PGA, beside the same loop with Adam."""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from experiments.report import publish, table
from torchnum import PGA, ExpNUM, NUMObjective, barycenter
from torchnum.networks.generators import random_routes

Objective = Callable[[Tensor], Tensor]


class Loop:
    """One optimizer climbing an objective from the barycenter, with a clock on each step."""

    def __init__(self, name: str, objective: Objective, start: Tensor, cap: float) -> None:
        self.objective = objective
        self.x = torch.nn.Parameter(start.clone())
        objective(self.x).backward()
        assert self.x.grad is not None
        # Steps that move a coordinate by at most a tenth, so that all three see like points.
        lr, size = 0.1 / self.x.grad.abs().max().item(), start[0].item()
        self.optimizer: torch.optim.Optimizer
        if name == "Adam":
            self.optimizer = torch.optim.Adam([self.x], lr=0.01 * size, maximize=True)
        elif name == "PGA":
            self.optimizer = PGA([self.x], lr=lr * size, cap=cap, maximize=True)
        else:
            self.optimizer = ExpNUM([self.x], lr=lr, cap=cap, maximize=True)
        self.whole: list[float] = []
        self.update: list[float] = []

    def step(self) -> None:
        started = time.perf_counter()
        self.optimizer.zero_grad()
        self.objective(self.x).backward()
        differentiated = time.perf_counter()
        self.optimizer.step()
        ended = time.perf_counter()
        self.whole.append(ended - started)
        self.update.append(ended - differentiated)


def compare(objective: Objective, start: Tensor, cap: float, steps: int) -> list[str]:
    """The cells of one row. The loops take turns, so that a slow spell hits them alike."""
    loops = [Loop(name, objective, start, cap) for name in ("ExpNUM", "Adam", "PGA")]
    for _ in range(steps):
        for loop in loops:
            loop.step()
    whole = [statistics.median(loop.whole) for loop in loops]
    update = [statistics.median(loop.update) for loop in loops]
    cells = [f"{1e3 * w:.2f} ({1e3 * u:.2f})" for w, u in zip(whole, update, strict=True)]
    return [*cells, f"{whole[0] / whole[1]:.2f}", f"{whole[0] / whole[2]:.2f}"]


def measure(size: int, steps: int) -> list[list[str]]:
    problem = random_routes(size, links=size // 100)
    weight = torch.rand(size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    rows = []
    for dtype in (torch.float64, torch.float32):
        slope = weight.to(dtype)
        workloads: list[tuple[str, Objective, float, float]] = [
            ("`NUMObjective`, cap binds", NUMObjective(problem.to(dtype), q=2), 100.0, 100.0),
            ("linear, cap binds", slope.dot, 1.0, 1.0),
            ("linear, cap slack", slope.dot, 1.0, 1e6),
        ]
        for label, objective, total, cap in workloads:
            start = barycenter(size, total, dtype=dtype)
            precision = str(dtype).removeprefix("torch.")
            rows.append([label, precision, *compare(objective, start, cap, steps)])
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size; leave the docs alone")
    quick = parser.parse_args(argv).quick
    size, steps = (2000, 5) if quick else (10**6, 41)
    header = ["Objective", "Precision", "ExpNUM", "Adam", "PGA", "ExpNUM / Adam", "ExpNUM / PGA"]
    markdown = (
        f"Milliseconds for a whole loop step at d = {size:,} (in brackets, `optimizer.step()` "
        f"alone), the median of {steps}. `NUMObjective` is on random routes with α = 1 and q = 2; "
        f"the linear objective costs next to nothing.\n\n{table(header, measure(size, steps))}"
    )
    print(markdown)
    if not quick:
        publish("optimizers", markdown)


if __name__ == "__main__":
    main()
