"""Train a demand predictor on the utility that its allocations achieve.

Rates are reserved from a forecast, and each session then uses the lesser of its reservation and
its real demand. Least squares treats every error alike. Training through NUMLayer learns where
a generous forecast is free, and where it takes capacity from somebody else.

The network and its mean demands are SNDlib's; the daily cycle and the noise are simulated.
"""

from collections.abc import Callable, Sequence
from math import inf, pi
from pathlib import Path

import torch
from torch import Tensor, nn

import torchnum
from experiments.examples.options import parse
from experiments.report import table

DAYS = 200  # to train on, and as many again to test on
OVERLOAD = 1.2  # a link's mean demand over its capacity
HEADROOMS = (1.0, 1.1, 1.2, 1.3, 1.5, 2.0)
LR = 0.05


class Predictor(nn.Module):
    """Each session's demand from the time of day, given as an angle."""

    def __init__(self, typical: Tensor) -> None:
        super().__init__()
        self.typical = typical
        self.cycle = nn.Linear(2, len(typical), dtype=typical.dtype)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, times: Tensor) -> Tensor:
        return self.typical * self.cycle(torch.stack([times.sin(), times.cos()], -1)).exp()


def simulate(typical: Tensor, times: Tensor, days: int, seed: int) -> Tensor:
    """Demands of shape (days, times, sessions). Each session has its own peak and burstiness."""
    generator = torch.Generator().manual_seed(seed)
    peak, burstiness = torch.rand(2, len(typical), generator=generator, dtype=typical.dtype)
    noise = torch.randn(days, len(times), len(typical), generator=generator, dtype=typical.dtype)
    cycle = 0.7 * (times[:, None] - 2 * pi * peak).cos()
    return typical * (cycle + burstiness * noise - burstiness**2 / 2).exp()


def train(model: nn.Module, loss: Callable[[], Tensor], steps: int, log_dir: Path) -> None:
    optimizer = torch.optim.Adam(model.parameters(), lr=LR)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    with torchnum.Logger(log_dir, hparams={"lr": LR, "steps": steps}) as logger:
        for step in range(steps):
            optimizer.zero_grad()
            value = loss()
            value.backward()
            optimizer.step()
            schedule.step()
            logger.log(step, loss=value)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    options = parse(__doc__, argv)
    name, periods, steps = ("polska", 2, 6) if options.quick else ("geant", 6, 80)
    problem = torchnum.route(torchnum.read_network(f"topohub:sndlib/{name}", capacity=1), paths=1)
    typical = problem.demand
    layer = torchnum.NUMLayer(
        problem.replace(capacity=problem.incidence @ typical / OVERLOAD, weight=typical), tol=1e-5
    )
    times = torch.arange(periods, dtype=typical.dtype) * 2 * pi / periods
    past, future = simulate(typical, times, 2 * DAYS, options.seed).split(DAYS)

    def lost_utility(forecast: Tensor | float, demand: Tensor) -> Tensor:
        """How far the weighted log utility falls short of that of meeting every demand."""
        used = torch.minimum(layer(demand=forecast), demand)
        return ((demand / used).log() @ typical).mean() / typical.sum()

    def squared_error() -> Tensor:
        return ((model(times) - past) / typical).square().mean()

    model = Predictor(typical)
    log_dir = options.runs / "examples" / "demand-predictor"
    train(model, squared_error, 200, log_dir / "least-squares")
    fitted = model(times).detach()
    train(model, lambda: lost_utility(model(times), past), steps, log_dir / "through-the-layer")

    with torch.no_grad():
        headroom = min(HEADROOMS, key=lambda factor: float(lost_utility(factor * fitted, past)))
        forecasts = {
            "none": inf,
            "least squares": fitted,
            "least squares with the best headroom": headroom * fitted,
            "trained through the layer": model(times),
        }
        results = {kind: float(lost_utility(each, future)) for kind, each in forecasts.items()}
    rows = [(kind, f"{lost:.4f}") for kind, lost in results.items()]
    print(table(["Forecast", "Utility lost on new days"], rows))
    return results


if __name__ == "__main__":
    main()
