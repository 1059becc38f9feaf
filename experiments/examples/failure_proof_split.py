"""Train one split, with ExpNUM, for every single link failure in which the splits are kept.

When a link fails, each source only rescales its ratios over the paths that it has left, which is
what `problem.spread` does. That is not linear in the ratios, so no LP gives the best split. The
loss is a smooth maximum of the utilisations over all links and failures, and the ratios of each
session are a simplex of their own.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

import torchnum
from experiments.examples.options import parse
from experiments.report import table

LR = 0.3  # the most that a step adds to the logarithm of a ratio, roughly
SHARPNESS = 10.0, 300.0  # of the smooth maximum, in the first step and in the last


def failed_capacities(network: torchnum.Network) -> Tensor:
    """The capacities with nothing failed, and then a row for each edge that fails both ways."""
    source, target = torch.tensor(network.links.source), torch.tensor(network.links.target)
    _, edge = (source.minimum(target) * network.num_nodes + source.maximum(target)).unique(
        return_inverse=True
    )
    return torch.tensor(network.links.capacity) * (
        edge != torch.arange(-1, edge.max() + 1)[:, None]
    )


def utilisation(problem: torchnum.Problem, split: Tensor, capacity: Tensor) -> Tensor:
    """Of each link in each failure."""
    return problem.utilisation(problem.spread(split, capacity=capacity), capacity=capacity)


def train(
    problem: torchnum.Problem, capacity: Tensor, steps: int, logger: torchnum.Logger
) -> Tensor:
    split = nn.Parameter(problem.softmax(torch.zeros(problem.num_paths, dtype=problem.dtype)))
    optimizer = torchnum.ExpNUM([split], lr=LR, segments=problem.session, equality=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    size = torch.zeros(problem.num_sessions, dtype=problem.dtype)
    for step in range(steps):
        sharpness = SHARPNESS[0] * (SHARPNESS[1] / SHARPNESS[0]) ** (step / steps)
        each = utilisation(problem, split, capacity).flatten()
        worst = each.detach().max()
        optimizer.zero_grad()
        ((sharpness * each / worst).logsumexp(0) / sharpness).backward()
        assert split.grad is not None
        # A session's gradient grows with its demand, so each is scaled by its own recent size.
        size = torch.maximum(0.9 * size, problem.rates(split.grad.abs()))
        split.grad /= size[problem.session].clamp(min=1e-12)
        optimizer.step()
        schedule.step()
        logger.log(step, worst_utilisation=worst)
    return split.detach()


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    options = parse(__doc__, argv)
    name, steps = ("polska", 100) if options.quick else ("norway", 1000)
    network = torchnum.read_network(f"topohub:sndlib/{name}", capacity=1)
    problem = torchnum.route(network, paths=4, disjoint=True)  # no failure cuts a session off
    plain = torchnum.deploy.robust(problem, problem.demand)
    capacity = failed_capacities(network) * plain.value / 0.5  # half full at best

    with torchnum.Logger(
        options.runs / "examples" / "failure-proof-split", hparams={"lr": LR}
    ) as logger:
        trained = train(problem, capacity, steps, logger)
    worst = {
        "the plain optimum, kept": utilisation(problem, plain.split, capacity).amax(-1),
        "trained, kept": utilisation(problem, trained, capacity).amax(-1),
        "re-optimised after each failure": torchnum.batch.balance(
            problem, capacity=capacity
        ).lower_bound,
    }
    rows = [(split, f"{each[0]:.1%}", f"{each.max():.1%}") for split, each in worst.items()]
    print(table(["Split", "Nothing failed", "The worst failure"], rows))
    return {split: float(each.max()) for split, each in worst.items()}


if __name__ == "__main__":
    main()
