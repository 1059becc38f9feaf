"""`NUMLayer`, the module that users hold."""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.layer.arguments import as_batch
from torchnum.layer.function import Call, Output, Solve
from torchnum.layer.learned import is_learned, through_penalty, through_utility
from torchnum.layer.optimum import Optima, find_optima
from torchnum.layer.utilisation import least_utilisation
from torchnum.model.capabilities import UNTIERED, Capability, require_support
from torchnum.model.constants import ModuleWithConstants, require_tracked
from torchnum.model.edits import Watch
from torchnum.model.parametric import as_module, with_module
from torchnum.model.penalties.base import AnyPenalty, Penalty, as_penalty
from torchnum.model.problem import AnyUtility, Problem, describe_alpha
from torchnum.model.utilities.piecewise import PiecewiseLinear
from torchnum.model.utility import Utility
from torchnum.solvers.checkpoint.fingerprint import mark_paths, require_same_paths
from torchnum.solvers.formulation.instance import Numbers
from torchnum.solvers.options import Options, require_problem
from torchnum.solvers.solution import Solution

_WITH_GRADIENT = UNTIERED | {Capability.PENALTY}


class NUMLayer(ModuleWithConstants):
    """The optimal session rates, as a differentiable function of capacity, weight and demand.

        layer = NUMLayer(problem)
        loss(layer(capacity=learned)).backward()

    An argument that is left out keeps the problem's value. One that is given has the shape
    `(..., num_links)` or `(..., num_sessions)`, or is one number for all; the leading dimensions
    broadcast. The result has the dtype and device of the arguments, but the work is always done
    in float64. docs/learning.md says which gradient is chosen where the rates have a kink.

    Gradients also reach whatever the problem's `utility` and `penalty` depend on. If one is a
    module, or holds an `nn.Parameter`, those are parameters of the layer.

    Args:
        problem: The paths, the sessions, the policies, and the default of each argument.
        tol: As in `solve`. It is tighter here, because the gradient depends on which links bind.
        max_iter: A limit for each solve, forward or backward. Reaching it gives a warning.
        warm_start: Start from the last call's answers. Without it, a call's result does not
            depend on the calls before it even within `tol`.
    """

    _version = 2  # of the state_dict; torch stores it in the state_dict's metadata
    constants = (*Numbers._fields, "alpha")

    capacity: Tensor
    weight: Tensor
    demand: Tensor
    alpha: Tensor
    _copied: frozenset[str] = frozenset()
    _watch: Watch | None = None  # a copy of the layer has a problem of its own, and needs none

    def __init__(
        self,
        problem: Problem,
        *,
        tol: float = 1e-8,
        max_iter: int | None = None,
        warm_start: bool = True,
    ) -> None:
        super().__init__()
        require_problem(problem)
        require_support(problem.capabilities, _WITH_GRADIENT | {Capability.TIER}, "NUMLayer")
        Options(tol=tol, max_iter=max_iter).validate(problem)
        if not isinstance(warm_start, bool):
            raise InputError("warm_start must be True or False: the layer keeps its own solutions")
        self.tol, self.warm_start = tol, warm_start
        self.max_iter = None if max_iter is None else int(max_iter)
        self._hold(**{name: getattr(problem, name) for name in self.constants})
        self._problem, self._watch = problem, problem.watch("NUMLayer", utility=False)
        self._copied = problem.copied_learnables
        if (module := as_module(problem.utility)) is not None:
            self.learned = module
        if (module := as_module(problem.penalty)) is not None:
            self.learned_penalty = module
        self._optima: Optima | None = None

    def forward(self, *, capacity: Any = None, weight: Any = None, demand: Any = None) -> Tensor:
        """The optimal rates, of shape `(..., num_sessions)`. Gradients need 0 < α < ∞."""
        return self._call(output="rates", capacity=capacity, weight=weight, demand=demand)

    def utility(self, *, capacity: Any = None, weight: Any = None, demand: Any = None) -> Tensor:
        """The optimal utility, of shape `(...)`. Its gradients are the prices, also at α = 0.

        A session with a demand of 0 is left out. At α ≥ 1 the utility then jumps up from −∞, which
        a model can exploit: keep learned demands above a floor, as `softplus(d) + floor` does.
        """
        return self._call(output="utility", capacity=capacity, weight=weight, demand=demand)

    def prices(self, *, capacity: Any = None, weight: Any = None, demand: Any = None) -> Tensor:
        """The link prices, of shape `(..., num_links)`. Gradients need 0 < α < ∞."""
        return self._call(output="prices", capacity=capacity, weight=weight, demand=demand)

    def utilisation(self, *, capacity: Any = None, demand: Any = None) -> Tensor:
        """The least worst load / capacity with which all demands are carried, of shape `(...)`.

        It is `balance` under hard capacities: utilities, weights and policies play no part.
        """
        return self._call(output="utilisation", capacity=capacity, weight=None, demand=demand)

    @property
    def solutions(self) -> tuple[Solution, ...]:
        """The last call's solutions, with their prices and path rates, in flattened batch order."""
        return self._optima.solutions if self._optima else ()

    def extra_repr(self) -> str:
        problem = self._problem
        sizes = f"links={problem.num_links}, sessions={problem.num_sessions}"
        return f"{sizes}, {describe_alpha(self.alpha)}, tol={self.tol:g}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_optima": None, "_watch": None}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "paths"] = mark_paths(self._problem).to(self.alpha.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if (mark := state.pop(prefix + "paths", None)) is not None:  # version 1 has none
            require_same_paths(mark, self._problem, "NUMLayer")
        super()._load_from_state_dict(state, prefix, *args)

    def _call(self, **arguments: Any) -> Tensor:
        # Tracing the solver would take minutes and gain nothing. This is not a decorator,
        # because that would import the compiler for every user.
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._run)(**arguments)
        return self._run(**arguments)

    def _run(self, *, output: Output | Literal["utilisation"], **given: Any) -> Tensor:
        if self._watch is not None:
            self._watch.require_unedited()
        batch = as_batch(given, Numbers(self.capacity, self.weight, self.demand))
        require_tracked(self._copied, given, "NUMLayer")
        if output == "utilisation":
            limits: dict[str, Any] = {"tol": self.tol, "max_iter": self.max_iter}
            problem, place = self._on(batch.rows.capacity.device), _place(batch.shape)
            worst = least_utilisation(problem, batch.rows, place, **limits)
            return worst.reshape(batch.shape).to(batch.dtype)
        if torch.is_grad_enabled() and any(row.requires_grad for row in batch.rows):
            self._require_gradient(output)
        call = Call(partial(self._solve, batch.shape), output)
        rows, penalty = batch.rows, self._penalty()
        result = Solve.apply(
            call, rows.capacity if penalty is None else rows.capacity.detach(), *rows[1:]
        )
        if penalty is not None and torch.is_grad_enabled():
            penalty = as_penalty(penalty, rows.capacity.device, detach=False)
            result, rows = through_penalty(result, call, rows, penalty)
            if result.requires_grad:
                self._require_gradient(output)
        utility = self._utility(batch.rows) if torch.is_grad_enabled() else None
        if utility is not None and is_learned(utility, call.optima):
            self._require_gradient(output)
            result = through_utility(result, call, rows, utility)
        return result.reshape(batch.shape + result.shape[1:]).to(batch.dtype)

    def _utility(self, rows: Numbers) -> AnyUtility | None:
        """The problem's utility, with the parameters that it has now."""
        if self._problem.utility is None:
            return None
        utility = with_module(self._problem.utility, self._modules.get("learned"))
        if isinstance(utility, Utility):
            return utility.current(rows.capacity.device, detach=False)
        return utility

    def _penalty(self) -> AnyPenalty | None:
        penalty = self._problem.penalty
        return (
            None if penalty is None else with_module(penalty, self._modules.get("learned_penalty"))
        )

    def _on(self, device: torch.device) -> Problem:
        if (self._problem.device, self._problem.dtype) != (device, torch.float64):
            self._problem, self._optima = self._problem.to(device, torch.float64), None
        return self._problem

    def _require_gradient(self, output: Output) -> None:
        cure = "call the layer under torch.no_grad()"
        require_support(
            self._problem.capabilities, _WITH_GRADIENT, "the gradient of NUMLayer", cure
        )
        if output != "utility" and isinstance(self._problem.utility, PiecewiseLinear):
            raise InputError(
                f"with a PiecewiseLinear utility the optimal {output} jump and have no gradient: "
                f"use a curved utility, differentiate layer.utility(...), or {cure}"
            )
        if (self.alpha == inf).any():
            raise InputError(
                "alpha is inf, and NUMLayer has no gradient for max-min fairness: use a large "
                "finite alpha such as 8, or call the layer under torch.no_grad()"
            )
        if output != "utility" and (self.alpha == 0).any():
            raise InputError(
                f"alpha is 0 for session {int(self.alpha.argmin())}, so the optimal {output} jump "
                "and have no gradient: use a small alpha such as 0.1, differentiate "
                "layer.utility(...), or call the layer under torch.no_grad()"
            )

    def _solve(self, shape: torch.Size, rows: Numbers) -> Optima:
        device = rows.capacity.device
        self._on(device)
        if (utility := self._utility(rows)) is None:
            problem = self._problem.replace(alpha=self.alpha)
        else:
            frozen = utility.current(device) if isinstance(utility, Utility) else utility
            problem = self._problem.replace(utility=frozen)
        if isinstance(penalty := self._penalty(), Penalty):
            penalty = as_penalty(penalty, device)
        problem = problem if penalty is None else problem.replace(penalty=penalty)
        self._optima = optima = find_optima(
            problem,
            rows,
            self._optima if self._optima and self.warm_start else None,
            _place(shape),
            tol=self.tol,
            max_iter=self.max_iter,
        )
        return optima


def _place(shape: torch.Size) -> Callable[[int], str] | None:
    def place(index: int) -> str:
        return f"at [{', '.join(map(str, np.unravel_index(index, shape)))}] of the batch"

    return place if shape else None
