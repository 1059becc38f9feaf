"""Nesterov acceleration in the entropic geometry: the exp-NUM paper's open question."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchnum.devices import widest_float
from torchnum.errors import InputError, warn
from torchnum.optim.base import SimplexOptimizer
from torchnum.optim.exp_num import current_slack, entropic_step
from torchnum.optim.options import positive
from torchnum.optim.simplex import simplices
from torchnum.optim.survey import Survey, survey, validate

_GROWTH, _SHRINKAGE = 1.25, 0.25  # the most that one trial changes the step size by
_MARGIN = 0.8  # the share of the largest passing step size that the next trial aims for
_LONGEST = 1e3  # step size × gradient; a linear loss would let it grow without end
_MAX_TRIALS = 60
_ROUNDING_POWER = 1.5  # of the machine epsilon: the relative error that a trial overlooks

Points = dict[Tensor, Tensor]  # a tensor for each parameter


@dataclass(slots=True)
class _State:
    """The method's whole state. A step works on a copy, and stores it only at the end."""

    x: Points  # the answer: a weighted mean of the mirror points so far
    z: Points  # the mirror point
    slack: Points  # of z, under the first parameter of each simplex
    weight: Tensor  # A
    step_size: Tensor | None = None  # s; None until a gradient gives it a scale
    moving: list[bool] | None = None  # which parameters had a gradient


class AcceleratedExpNUM(SimplexOptimizer):
    """`ExpNUM` with Nesterov acceleration, which finds its own step size.

    It is the method of similar triangles. With the step size s, a² = s·(A + a), θ = a/(A + a):

        y = x + θ(z − x);   z ← an ExpNUM step of size a along ∇f(y);   x ← x + θ(z − x).

    A trial passes if (A + a)·⟨∇f(x) − ∇f(y), x − y⟩ is at most the relative entropy that z
    moved by. Then A grows by a; otherwise s shrinks. For a convex f the error after k steps is
    at most cap·log(d + 1)/A, which falls as 1/k² where f is smooth.

    The loss must be deterministic. The arguments are those of `ExpNUM`. All groups share one
    step size, and the parameters themselves are the answer. `first_step` is the s to try first,
    by default 1/max|∇f|. With `validate=False` a step is exactly one trial, and a failed trial
    leaves the parameters where they were.
    """

    _state_keys = frozenset({"point", "mirror", "slack", "weight", "step_size", "moving", "caps"})

    def __init__(
        self,
        params: ParamsT,
        *,
        cap: float = 1.0,
        dim: int | None = None,
        segments: Any = None,
        equality: bool = False,
        maximize: bool = False,
        first_step: float | Tensor | None = None,
        validate: bool = True,
    ) -> None:
        if first_step is not None and validate:
            positive("first_step", first_step)
        self._first_step = first_step
        defaults = {"cap": cap, "dim": dim, "equality": equality, "maximize": maximize}
        super().__init__(params, defaults | {"segments": segments}, validate=validate)

    def _check_group(self, group: dict[str, Any]) -> None:
        if "lr" in group:
            raise InputError("AcceleratedExpNUM finds its own step size: leave out lr.")
        super()._check_group(group)

    def _fits(self, entry: dict[str, Any], param: Tensor) -> bool:
        return all(entry[key].shape == param.shape for key in {"point", "mirror"} & entry.keys())

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_first_step": self._first_step}

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what `closure` returned at the new point.

        Args:
            closure: Clears the gradients, computes the loss, calls `backward` and returns the
                loss. It is called twice for each trial.

        Raises:
            InputError: A parameter is outside its set, or the gradient there is not finite.
                No parameter and no state has changed.
        """
        if closure is None:
            surveys = [found for found in map(survey, simplices(self.param_groups)) if found]
            if self._asks_for_state(surveys):
                return self._begin(surveys)
            raise InputError("AcceleratedExpNUM.step needs a closure that recomputes the loss.")
        closure = torch.enable_grad()(closure)
        current = self._recall()
        try:
            for _ in range(_MAX_TRIALS):
                loss, passed = self._trial(current, closure)
                if not self._validate or passed:
                    break
            else:
                warn("AcceleratedExpNUM found no step. Is the loss smooth and deterministic?")
                return loss
        finally:
            for param, x in current.x.items():
                param.copy_(x)
        self._store(current)
        return loss

    def averaged(self) -> list[Tensor]:
        """Copies of the parameters, which are already a weighted mean."""
        return [param.detach().clone() for param in self._params()]

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _begin(self, surveys: list[Survey]) -> None:
        """Store a state with every entry, which the first step discards as made for other caps."""
        start = self._recall()
        start.z = {param: point.clone() for param, point in start.x.items()}
        start.step_size, start.moving = start.weight.clone(), [False] * len(start.x)
        for found in surveys:
            if not found.simplex.equality:
                start.slack[found.simplex.params[0]] = current_slack(found, None)
        self._store(start)
        self.state[next(iter(start.x))]["caps"] = [0.0] * len(self.param_groups)

    def _recall(self) -> _State:
        """The stored state, without its momentum if the user has changed the parameters."""
        x = {param: param.clone() for param in self._params()}
        first = next(iter(x))
        states = {param: self.state[param] for param in x if param in self.state}
        shared = states.get(first, {})
        if shared.get("caps") != self._caps():
            return _State(x, dict(x), {}, first.new_zeros((), dtype=widest_float(first.device)))
        unchanged = [(p == state["point"]).all().to(first.device) for p, state in states.items()]
        same = torch.stack(unchanged).all()
        z = _choose(same, {param: state["mirror"] for param, state in states.items()}, x)
        slack = {param: state["slack"] for param, state in states.items() if "slack" in state}
        return _State(x, z, slack, shared["weight"] * same, shared["step_size"], shared["moving"])

    def _store(self, current: _State) -> None:
        for param, x in current.x.items():
            self.state[param] = {"point": x, "mirror": current.z[param]}
        for param, slack in current.slack.items():
            self.state[param]["slack"] = slack
        self.state[next(iter(current.x))].update(
            weight=current.weight,
            step_size=current.step_size,
            moving=current.moving,
            caps=self._caps(),
        )

    def _caps(self) -> list[float]:
        return [group["cap"] for group in self.param_groups]

    def _trial(self, current: _State, closure: Callable[[], Any]) -> tuple[Any, Tensor]:
        """Try a step, and move `current` if it passes. Nothing here branches on the outcome."""
        x, z, step_size = current.x, current.z, current.step_size
        if step_size is None:
            gain = theta = torch.ones_like(current.weight)
        else:
            gain = (step_size + step_size.sqrt() * (step_size + 4 * current.weight).sqrt()) / 2
            theta = gain / (current.weight + gain)
        y = _between(x, z, theta)
        loss, grad_y = _evaluate(closure, y)
        before, current.moving = current.moving, [param in grad_y for param in x]
        if step_size is not None and before != current.moving:
            # Momentum must not move a parameter that has been frozen since.
            current.z, current.weight, current.step_size = dict(x), current.weight * 0, None
            return self._trial(current, closure)

        new_z = {param: point.clone() for param, point in z.items()}
        surveys = [found for s in simplices(self.param_groups) if (found := survey(s, new_z))]
        if not surveys:
            return loss, theta > 0
        if self._validate:
            validate(surveys, interior=True)
        slope = torch.stack([_slope(found).to(theta) for found in surveys]).max()
        if step_size is None:
            guess = 1 / slope if self._first_step is None else self._first_step
            gain = step_size = torch.as_tensor(guess, dtype=theta.dtype, device=theta.device)
        new_slack, entropy = _mirror_steps(surveys, current.slack, gain)
        new_x = _between(x, new_z, theta)
        loss, grad_x = _evaluate(closure, new_x)

        curvature = torch.zeros_like(theta)
        for p in grad_x:
            if p in grad_y:
                curvature += ((grad_x[p] - grad_y[p]) * (new_x[p] - y[p])).sum().to(theta)
        required = (current.weight + gain) * abs(curvature)
        allowed = entropy + gain * sum(_rounding(found).to(theta) for found in surveys)
        passed = required <= allowed  # False for NaN
        factor = torch.where(required == 0, _GROWTH, _MARGIN * allowed / required).nan_to_num(0)
        current.step_size = (step_size * factor.clamp(_SHRINKAGE, _GROWTH)).fmin(_LONGEST / slope)
        current.weight = current.weight + gain * passed
        current.x, current.z = _choose(passed, new_x, x), _choose(passed, new_z, z)
        current.slack = _choose(passed, new_slack, current.slack)
        return loss, passed


def _between(start: Points, end: Points, theta: Tensor) -> Points:
    return {param: point.lerp(end[param], theta.to(point)) for param, point in start.items()}


def _choose(condition: Tensor, chosen: Points, other: Points) -> Points:
    return other | {p: point.where(condition.to(p.device), other[p]) for p, point in chosen.items()}


def _evaluate(closure: Callable[[], Any], points: Points) -> tuple[Any, Points]:
    """The loss and its gradients at `points`."""
    for param, point in points.items():
        param.copy_(point)
    loss = closure()
    return loss, {p: p.grad.to_dense().clone() for p in points if p.grad is not None}


def _slope(found: Survey) -> Tensor:
    """The size of the gradient, kept above zero so that a step size can be scaled by it."""
    size = torch.maximum(found.grad_max.max(), -found.grad_min.min())
    return size.clamp_min(torch.finfo(size.dtype).tiny ** 0.5)


def _rounding(found: Survey) -> Tensor:
    """A loss of accuracy to overlook, or rounding alone would fail trials near the optimum."""
    return (found.grad * found.x).abs_().sum() * torch.finfo(found.x.dtype).eps ** _ROUNDING_POWER


def _mirror_steps(surveys: list[Survey], slacks: Points, gain: Tensor) -> tuple[Points, Tensor]:
    """Move the surveyed points. Gives their new slacks, and the relative entropy of the move.

    `slacks` is brought up to date with the points as they were.
    """
    new_slacks, entropy = {}, torch.zeros_like(gain)
    for found in surveys:
        simplex, key = found.simplex, found.simplex.params[0]
        if not simplex.equality:
            slacks[key] = current_slack(found, slacks.get(key))
        rate = (gain if simplex.group["maximize"] else -gain).to(found.x)
        point, slack = entropic_step(found, rate, None if simplex.equality else slacks[key])
        entropy += _relative_entropy(point, found.x).to(entropy)
        if slack is not None:
            new_slacks[key] = slack
            entropy += _relative_entropy(slack, slacks[key]).to(entropy)
        simplex.write(point, found.moving)
    return new_slacks, entropy


def _relative_entropy(new: Tensor, old: Tensor) -> Tensor:
    """A lower bound on Σ new·log(new/old), exact to second order and free of cancellation."""
    change = new - old
    return 1.5 * (change * (change / new.add(old, alpha=2))).sum()
