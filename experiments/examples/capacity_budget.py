"""Spend a capacity budget across a real network's links, by running ExpNUM through NUMLayer.

The planner chooses capacities, not rates: the sessions share whatever is built in proportional
fairness. The planner wants a low slowdown, demand / rate, on average over the traffic.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

import torchnum
from experiments.examples.options import parse
from experiments.report import table

AFFORDABLE = 0.4  # of the capacity that would meet every demand
LR = 0.2
STEEPEST = 5.0  # a starved link has a huge gradient; a typical one is near 1


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    options = parse(__doc__, argv)
    name, steps = ("polska", 15) if options.quick else ("germany50", 150)
    problem = torchnum.route(torchnum.read_network(f"topohub:sndlib/{name}", capacity=1), paths=1)
    layer = torchnum.NUMLayer(problem, tol=1e-6)
    demand = problem.demand
    offered = problem.incidence @ demand
    budget = AFFORDABLE * float(offered.sum())

    def slowdown(share: Tensor) -> Tensor:
        rates = layer(capacity=budget * share)
        return (demand / rates) @ demand / demand.sum()

    even = torchnum.barycenter(problem.num_links, 1.0, equality=True, dtype=torch.float64)
    share = torch.nn.Parameter(even.clone())
    optimizer = torchnum.ExpNUM([share], lr=LR, equality=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    log_dir = options.runs / "examples" / "capacity-budget"
    with torchnum.Logger(log_dir, hparams={"network": name, "lr": LR}) as logger:
        for step in range(steps):
            optimizer.zero_grad()
            loss = slowdown(share)
            loss.log().backward()  # the logarithm makes the step size free of units
            torch.nn.utils.clip_grad_value_(share, STEEPEST)
            optimizer.step()
            schedule.step()
            logger.log(step, slowdown=loss)

    plans = {"even": even, "in proportion to load": offered / offered.sum(), "learned": share}
    with torch.no_grad():
        results = {plan: float(slowdown(shares)) for plan, shares in plans.items()}
    print(table(["Budget spent", "Mean slowdown"], [(k, f"{v:.3f}") for k, v in results.items()]))
    return results


if __name__ == "__main__":
    main()
