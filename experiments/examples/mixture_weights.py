"""Fit the weights of a mixture with ExpNUM: an ordinary model, with no network in sight.

The components are fixed bumps on a grid, and the weights must stay on the simplex. The problem
is convex, so expectation-maximization, run for long, gives the best fit to compare with.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Normal

import torchnum
from experiments.examples.options import parse
from experiments.report import table

COMPONENTS, SAMPLES, BATCH = 100, 5000, 250
LR = 0.5


class Mixture(nn.Module):
    def __init__(self, components: int) -> None:
        super().__init__()
        self.bumps = Normal(torch.linspace(-6, 6, components), 0.25)
        self.weights = nn.Parameter(torchnum.barycenter(components, 1.0, equality=True))

    def densities(self, samples: Tensor) -> Tensor:
        return self.bumps.log_prob(samples[:, None]).exp()

    def forward(self, samples: Tensor) -> Tensor:
        """The mean negative log-likelihood."""
        return -(self.densities(samples) @ self.weights).log().mean()


def draw(count: int, generator: torch.Generator) -> Tensor:
    """Samples of a density with three peaks of different widths."""
    peak = torch.multinomial(torch.tensor([0.5, 0.3, 0.2]), count, True, generator=generator)
    mean, deviation = torch.tensor([[-2.0, 0.5, 3.0], [0.6, 0.3, 0.5]])[:, peak]
    return mean + deviation * torch.randn(count, generator=generator)


@torch.no_grad()
def expectation_maximization(samples: Tensor, steps: int) -> Mixture:
    model = Mixture(COMPONENTS)
    densities = model.densities(samples)
    for _ in range(steps):
        model.weights.mul_((1 / (densities @ model.weights)) @ densities / len(samples))
    return model


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    options = parse(__doc__, argv)
    steps = 60 if options.quick else 1000
    generator = torch.Generator().manual_seed(options.seed)
    samples, held_out = draw(SAMPLES, generator), draw(SAMPLES, generator)

    model = Mixture(COMPONENTS)
    optimizer = torchnum.ExpNUM(model.parameters(), lr=LR, equality=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    log_dir = options.runs / "examples" / "mixture-weights"
    with torchnum.Logger(log_dir, hparams={"lr": LR, "batch": BATCH}) as logger:
        for step in range(steps):
            optimizer.zero_grad()
            loss = model(samples[torch.randint(SAMPLES, (BATCH,), generator=generator)])
            loss.backward()
            nn.utils.clip_grad_value_(model.parameters(), 3.0)  # an outlier has a huge gradient
            optimizer.step()
            schedule.step()
            logger.log(step, loss=loss, largest_weight=model.weights.max())

    models = {
        "even": Mixture(COMPONENTS),
        "expectation-maximization": expectation_maximization(samples, steps),
        "ExpNUM": model,
    }
    with torch.no_grad():
        results = {name: float(each(held_out)) for name, each in models.items()}
    rows = [(name, f"{loss:.4f}") for name, loss in results.items()]
    print(table(["Weights", "Negative log-likelihood of new samples"], rows))
    return results


if __name__ == "__main__":
    main()
