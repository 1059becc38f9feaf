"""`NUMModel`, the module that users hold."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from torchnum.errors import InputError
from torchnum.model.constants import require_tracked
from torchnum.model.parametric import is_learnable
from torchnum.model.problem import Problem, describe_alpha
from torchnum.optim.options import reserve
from torchnum.solvers.checkpoint.fingerprint import fingerprint
from torchnum.solvers.formulation.conversion import all_prices
from torchnum.solvers.formulation.sessions import warn_of_starved
from torchnum.solvers.module.run import Run
from torchnum.solvers.module.step import Attach
from torchnum.solvers.module.tangent import Term
from torchnum.solvers.options import Options, require_problem
from torchnum.solvers.solution import Solution

F = TypeVar("F", bound=Callable[..., Any])

FORMAT_VERSION = 1
CHANGED_VERSION = 2  # after `set`, whose numbers a reader of version 1 would ignore
_METHODS = ("exp-num", "pga")
_CURE = 'NUMModel(problem) suits ExpNUM, and NUMModel(problem, method="pga") suits PGA'
_STATE = "_extra_state"  # where torch keeps `get_extra_state()` in a state_dict


def _uncompiled(method: F) -> F:
    """A graph break under `torch.compile`. torch's own decorator would import the compiler."""

    @wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        run = torch.compiler.disable(method) if torch.compiler.is_compiling() else method
        return run(*args, **kwargs)

    return cast(F, call)


class NUMModel(nn.Module):
    """The path rates as a parameter, which your own loop takes to the optimum in any units.

        model = NUMModel(problem)
        optimizer = ExpNUM(model.parameters(), lr=1.0, maximize=True)
        for _ in range(2000):
            optimizer.zero_grad()
            model().backward()
            optimizer.step()
            model.update()
        solution = model.solution()

    To the value you may add concave terms of `path_rates` or `rates`, in units of utility. The
    gradient that reaches the parameter is preconditioned: it is the step that lr = 1 should take.

    Args:
        problem: What to solve. α must be finite.
        method: "exp-num" to suit `ExpNUM`, or "pga" to suit `PGA`.
        warm_start: A solution of a problem with the same paths and links.
    """

    def __init__(
        self, problem: Problem, *, method: str = "exp-num", warm_start: Solution | None = None
    ) -> None:
        super().__init__()
        require_problem(problem)
        if method not in _METHODS:
            raise InputError(f'method is {method!r}: use "exp-num" for ExpNUM, or "pga" for PGA')
        Options(warm_start=warm_start).validate(problem)
        parts = {"utility": problem.utility, "penalty": problem.penalty}
        learned = {name for name, each in parts.items() if is_learnable(each)}
        with torch.enable_grad():
            require_tracked(problem.copied_learnables | learned, {}, "NUMModel")
        self._run = Run(problem, method, warm_start)
        warn_of_starved(self._run.solve.starved, self._run.instance.ranks)
        self.scaled_rates = nn.Parameter(self._run.method.parameter())
        reserve(self.scaled_rates, self._run.method.optimizer, _CURE)

    @_uncompiled
    def forward(self) -> Tensor:
        """The value to maximize: the utility less the penalties, which vanish at the optimum."""
        parameter = self._run.own(self.scaled_rates)
        step = self._run.step_at(parameter)
        return Attach.apply(parameter, lambda: self._run.value(step), step.through_value)

    @property
    @_uncompiled
    def path_rates(self) -> Tensor:
        """The current rate on each path, in the problem's units. It may exceed the capacities."""
        run, parameter = self._run, self._run.own(self.scaled_rates)
        instance = run.instance
        scaled = parameter.detach() * run.method.unit
        if torch.is_grad_enabled():
            scaled = Attach.apply(parameter, scaled.clone, run.step_at(parameter).through_rates)
        return instance.routing.exported(scaled * instance.rate_unit)[0]

    @property
    def rates(self) -> Tensor:
        """The current rate of each session, in the problem's units."""
        return self._run.problem.rates(self.path_rates)

    @property
    def prices(self) -> Tensor:
        """The multipliers of the links, in the problem's units. They carry no gradient."""
        run = self._run
        return all_prices(run.instance, run.method.at.prices) * run.instance.price_unit

    @_uncompiled
    @torch.no_grad()
    def update(self) -> None:
        """Move the multipliers. Call it after each step of the optimizer.

        Every tenth call also refits the steps, and may restart the parameter from a recent mean.
        """
        self._run.update(self.scaled_rates)

    @property
    def problem(self) -> Problem:
        """The problem, with the numbers that `set` has given it."""
        return self._run.problem

    @_uncompiled
    def set(self, *, capacity: Any = None, demand: Any = None, weight: Any = None) -> None:
        """Change the numbers between two steps of the loop, which goes on with its optimizer.

        Each is one number for all, or one for each link or session. A session with demand 0 has
        left, and one that returns starts near what the current prices would give it.
        """
        old = self._run
        problem = old.problem.replace(capacity=capacity, demand=demand, weight=weight)
        with torch.enable_grad():
            require_tracked(problem.copied_learnables, {}, "NUMModel")
        with torch.no_grad():
            run = old.changed(problem, old.own(self.scaled_rates))
            self._adopt(run, run.parameter())
        if (stranded := run.instance.routing.stranded()).any():
            warn_of_starved(int((stranded & (problem.weight > 0)).sum()), run.instance.ranks)

    @_uncompiled
    @torch.no_grad()
    def solution(self, *, tol: float = 1e-4, term: Term | None = None) -> Solution:
        """The current answer, made feasible and certified. The status is "optimal" by `tol`.

        If the loop adds a concave term of your own, give it as `term(path_rates)`. The utility,
        the bound and the gap are then those of the whole objective, and the gap alone decides
        the status. Without it, they are those of the problem, and bound what your term costs.
        """
        Options(tol=tol).validate(self._run.problem)
        if not (term is None or callable(term)):
            raise InputError("term must be a function of the path rates, or None")
        return self._run.solution(self._run.own(self.scaled_rates), tol, term)

    def extra_repr(self) -> str:
        problem = self._run.problem
        sizes = f"links={problem.num_links}, sessions={problem.num_sessions}"
        return f"{sizes}, {describe_alpha(problem.alpha)}, method={self._run.name!r}"

    def get_extra_state(self) -> dict[str, Any]:
        """All but the parameter. It is kept out of the buffers, which EMA and SWA average."""
        run = self._run
        version = FORMAT_VERSION if run.slots is None else CHANGED_VERSION
        about = {"version": version, "method": run.name, "problem": fingerprint(run.problem)}
        return about | run.state_dict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._run.load_state_dict(state)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if (saved := state.get(prefix + _STATE)) is not None:
            problem = self._saved_problem(saved)  # before torch overwrites the parameter
            if problem is not self.problem or self._run.slots is not None:
                run = Run(problem, self._run.name)
                run.load_state_dict(saved)
                self._adopt(run, run.parameter())
        super()._load_from_state_dict(state, prefix, *args)

    @torch.no_grad()
    def _adopt(self, run: Run, values: Tensor) -> None:
        """The parameter stays the same object, which is all that an optimizer holds."""
        self._run, parameter = run, self.scaled_rates
        parameter.grad = None
        if values.shape == parameter.shape:
            parameter.copy_(values)
            return
        # Only a change of dtype makes autograd forget the old shape while an old graph lives.
        parameter.data = values.float()
        parameter.data = values

    def _saved_problem(self, saved: dict[str, Any]) -> Problem:
        """This model's problem with the numbers of the state, if that belongs to it."""
        if (version := saved.get("version")) not in (FORMAT_VERSION, CHANGED_VERSION):
            raise InputError(
                f"state_dict has format version {version!r}, and this torchnum reads version "
                f"{FORMAT_VERSION} or {CHANGED_VERSION}. Load it with the release that saved it"
            )
        if (method := saved["method"]) != self._run.name:
            raise InputError(f"state_dict was saved with method={method!r}: use that method")
        problem, numbers = self.problem, saved.get("numbers", {})
        if numbers and all(
            each.shape == getattr(problem, name).shape for name, each in numbers.items()
        ):
            problem = problem.replace(**numbers)
        ours, theirs = fingerprint(problem), saved["problem"]
        if other := [part for part in ours | theirs if ours.get(part) != theirs.get(part)]:
            raise InputError(
                f"state_dict belongs to another problem, with other {', '.join(other)}. To start "
                "from that answer, use NUMModel(problem, warm_start=model.solution())"
            )
        return problem

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "NUMModel":
        """The device may change, but the rates stay in float64 like all of the solver's work."""
        parameter = self.scaled_rates
        device = fn(parameter.new_empty(0, dtype=torch.float32)).device
        if device != self._run.problem.device:
            self._run = self._run.to(device)

        def convert(tensor: Tensor) -> Tensor:
            converted, own = fn(tensor), tensor is parameter or tensor is parameter.grad
            return tensor.to(device) if own and converted.dtype != tensor.dtype else converted

        super()._apply(convert, *args, **kwargs)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        reserve(self.scaled_rates, self._run.method.optimizer, _CURE)
