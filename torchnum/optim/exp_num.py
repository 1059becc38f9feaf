"""Exponentiated gradients on the capped simplex: Algorithm 1 of the exp-NUM paper."""

import math

import torch
from torch import Tensor

from torchnum.optim import compiled
from torchnum.optim.base import MirrorOptimizer
from torchnum.optim.survey import Survey


class ExpNUM(MirrorOptimizer):
    """Mirror descent with the entropy, over {x ≥ 0, Σx ≤ cap}, for any loss.

    With w = −lr·∇loss (+lr·∇ if `maximize`) and the slack x₀ = cap − Σx, a step is

        x ← cap · x·exp(w) / (x₀ + Σ x·exp(w)).

    Start every coordinate above zero, for example at `barycenter(n, cap)`. A parameter with no
    gradient stays fixed, and keeps its part of the cap.

    Args:
        params: Parameters, or groups of them. A group is one simplex, whatever its shapes.
        lr: The step size γ. `torchnum.bounds` gives the one that the paper's bound is best for.
        cap: The most that the coordinates may sum to.
        dim: Make each slice along this dimension a simplex of its own, as softmax does.
        segments: An index along `dim`, by default the last, such as `problem.session`. The
            coordinates with the same value form one simplex, however many they are.
        equality: Make the sum equal `cap`.
        maximize: Maximize the objective instead of minimizing it.
        differentiable: Let autograd record the steps and `averaged()`.
        process_group: Make each group one simplex over the parameters of all these ranks.
        validate: Check the point and the gradient before each step. Without it a step never
            waits for an accelerator.
    """

    _interior = True

    def _begin(self, found: Survey) -> None:
        super()._begin(found)
        if not found.simplex.equality:
            self.state[found.simplex.params[0]]["slack"] = current_slack(found, None).detach()

    def _prox(self, found: Survey, rate: float | Tensor) -> Tensor:
        state = self.state[found.simplex.params[0]]
        slack = None if found.simplex.equality else current_slack(found, state.get("slack"))
        step = _compiled_step if found.suits_kernels else entropic_step
        point, slack = step(found, rate, slack)
        if slack is not None:
            state["slack"] = slack.detach()
        return point


def current_slack(found: Survey, stored: Tensor | None) -> Tensor:
    """cap − Σx, to full precision however small it is.

    The subtraction alone rounds a small slack to zero, from which it would never return. So
    the last step's own figure is used, unless the parameters have been changed since.
    """
    simplex = found.simplex
    measured = simplex.cap - found.used
    slack = measured.clamp_min(torch.finfo(measured.dtype).eps * simplex.cap)
    if stored is not None:
        stored = stored.to(measured)
        slack = torch.where((measured - stored).abs() <= simplex.rounding, stored, slack)
    if measured.requires_grad:
        slack = slack.detach() + (measured - measured.detach())
    return slack


def entropic_step(
    found: Survey, rate: float | Tensor, slack: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The new point and slack: a softmax in which the slack is one more entry.

    Measuring the gradient from its steepest entry keeps every exponent at or below zero.
    """
    simplex, steepest = found.simplex, found.steepest
    weights = found.x * (found.grad - simplex.parts.spread(steepest)).mul_(rate).exp_()
    total = simplex.sum(weights)
    if slack is not None:
        slack = slack * (steepest * -rate).exp_()
        total = total + slack
        slack = (slack / total).mul_(found.budget).clamp_min_(simplex.floor)
    shares = weights / simplex.parts.spread(total)
    return shares.mul_(found.budget).clamp_min_(simplex.floor), slack


def _compiled_step(
    found: Survey, rate: float | Tensor, slack: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """`entropic_step`, in place."""
    rate, steepest = float(rate), float(found.steepest)
    weight = 0.0 if slack is None else float(slack) * math.exp(-rate * steepest)
    reach = max(rate * (steepest - float(end)) for end in (found.grad_min, found.grad_max))
    x, grad, budget = found.x.numpy(), found.grad.numpy(), float(found.budget)
    left = compiled.kernels().entropic_step(
        x, grad, steepest, rate, reach, weight, budget, found.simplex.floor
    )
    return found.x, None if slack is None else slack.new_full((1,), left)
