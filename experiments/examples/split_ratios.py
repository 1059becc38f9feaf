"""Train a small network to map recent traffic to split ratios, and score it against the optimum.

The ratios must be set before the next traffic matrix is known. The loss is the worst link
utilisation that they then cause, and `torchnum.batch.balance` gives the least that was possible.
The baseline to beat learns nothing: `torchnum.deploy.robust` fits one split to the same days.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

import torchnum
from experiments.examples.options import parse
from experiments.report import table

HISTORY, WIDTH, BATCH, LR = 4, 16, 32, 3e-2
FEATURE_SCALE = 0.08  # small, since hundreds of noisy inputs meet in each hidden unit
DAY = 48  # traffic matrices
SWING, NOISE = 1.0, 0.1  # of a demand's logarithm: over a node's day, and from step to step


def utilisation(problem: torchnum.Problem, ratios: Tensor, demand: Tensor) -> Tensor:
    """The worst link's, for each sample."""
    return (problem.loads(ratios * demand[..., problem.session]) / problem.capacity).amax(-1)


class Router(nn.Module):
    def __init__(self, problem: torchnum.Problem) -> None:
        super().__init__()
        self.problem, inputs = problem, HISTORY * problem.num_sessions
        self.layers = nn.Sequential(
            nn.Linear(inputs, WIDTH), nn.Tanh(), nn.Linear(WIDTH, problem.num_paths)
        )

    def forward(self, recent: Tensor) -> Tensor:
        features = (recent / self.problem.demand[:, None]).log().flatten(-2) * FEATURE_SCALE
        return self.problem.softmax(self.layers(features.float()))


def train(router: Router, windows: Tensor, steps: int, logger: torchnum.Logger) -> None:
    """`windows` holds each session's recent demands, followed by its next one."""
    optimizer = torch.optim.Adam(router.parameters(), lr=LR)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        batch = windows[torch.randint(len(windows), (BATCH,))]
        loss = utilisation(router.problem, router(batch[..., :-1]), batch[..., -1]).log().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        logger.log(step, loss=loss)


def simulate(problem: torchnum.Problem, days: int) -> Tensor:
    """Each session peaks at its own time of day, with noise."""
    angle = (
        2 * math.pi * (torch.arange(days * DAY)[:, None] / DAY + torch.rand(problem.num_sessions))
    )
    return problem.demand * (SWING * angle.sin() + NOISE * torch.randn(angle.shape)).exp()


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    options = parse(__doc__, argv)
    torch.manual_seed(options.seed)
    days, steps = (20, 250) if options.quick else (60, 2000)
    problem = torchnum.route(torchnum.read_network("topohub:sndlib/polska", capacity=1), paths=3)
    windows = simulate(problem, days).unfold(0, HISTORY + 1, 1)
    seen, unseen = windows[: -DAY - HISTORY], windows[-DAY:]

    router = Router(problem)
    with torchnum.Logger(options.runs / "examples" / "split-ratios", hparams={"lr": LR}) as logger:
        train(router, seen, steps, logger)

    last, demand = unseen[..., -2], unseen[..., -1]
    optimum = torchnum.batch.balance(problem, demand=demand).utilisation
    reaction = torchnum.batch.balance(problem, demand=last).path_rates / last[:, problem.session]
    plans = {
        "even": problem.softmax(torch.zeros(problem.num_paths)),
        "optimal for the last matrix": reaction,
        "one robust split": torchnum.deploy.robust(problem, seen[..., -1]).split,
        "learned": router(unseen[..., :-1]).detach(),
    }
    results = {
        plan: float((utilisation(problem, ratios, demand) / optimum).mean())
        for plan, ratios in plans.items()
    }
    rows = [(plan, f"{ratio:.3f}") for plan, ratio in results.items()]
    print(table(["Split ratios", "Worst utilisation / the optimum's"], rows))
    winner = min(results, key=results.__getitem__)
    print(f"\nClosest to the optimum: {winner}.")
    return results


if __name__ == "__main__":
    main()
