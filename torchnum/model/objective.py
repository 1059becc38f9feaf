"""The paper's penalised objective as a torch module."""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnum.errors import InputError
from torchnum.internals import may_be_transformed
from torchnum.model.batches import as_vectors, batch_shape, require_amounts
from torchnum.model.by_session import session_sums
from torchnum.model.capabilities import UNTIERED, Capability, require_support
from torchnum.model.constants import ModuleWithConstants, Stamp, require_tracked
from torchnum.model.parametric import as_module, with_module
from torchnum.model.penalties.base import AnyPenalty, as_penalty, link_costs
from torchnum.model.problem import Problem, describe_alpha
from torchnum.model.sparse import Csr, SparseMap, without_autocast
from torchnum.model.utility import AlphaFair, Utility

_FLOOR = 1e-9  # of the smallest capacity or demand
_MATRIX = tuple(f"{form}_{part}" for form in ("by_link", "by_path") for part in Csr._fields)


class _Plan(NamedTuple):
    """What follows from the paths and α."""

    loads: SparseMap
    fair: AlphaFair
    one_path_each: bool


class _Limits(NamedTuple):
    """What follows from the capacities and demands, for each sample."""

    served: Tensor | None  # the sessions that can get something; None for all
    floor: float | Tensor
    has_demands: bool


class NUMObjective(ModuleWithConstants):
    """The utility of path rates x, less a penalty on what they exceed:

        V(x) = Σₛ wₛ·U(yₛ) − μ·Σₗ [(A·x)ₗ − cₗ]₊^q − μ·Σₛ [yₛ − Dₛ]₊^q

    `forward` maps shape `(..., num_paths)` to `(...)`, in the precision of the module.
    Sessions that can get nothing are left out of the utility. A problem's path costs are
    subtracted, and a shortfall from its minimums is penalised like an excess. If the problem has
    a `penalty`, that takes the place of the links' term.

    Args:
        problem: The links, paths and sessions. α must be finite, unless `utility` is given.
        mu: The penalty's weight μ ≥ 0.
        q: The penalty's power, at least 1.
        utility: A concave function or module to use as U. It maps session rates of shape
            `(..., num_sessions)` to utilities of that shape; the weights still apply.
        floor: For α > 0 the slope of U is infinite at zero, so below this rate U continues as
            its second-order Taylor expansion. The default is 1e-9 of the smallest capacity or
            demand, raised as far as needed for the derivatives to fit the precision.
    """

    _version = 1  # of the state_dict; torch stores it in the state_dict's metadata
    constants = ("capacity", "weight", "demand", "alpha", "session", "minimum", "cost", *_MATRIX)

    capacity: Tensor
    weight: Tensor
    demand: Tensor
    alpha: Tensor
    session: Tensor
    minimum: Tensor | None = None
    cost: Tensor | None = None
    _copied: frozenset[str] = frozenset()
    _link_penalty: tuple[AnyPenalty, ...] = ()  # a module would be registered twice

    def __init__(
        self,
        problem: Problem,
        *,
        mu: float = 0.1,
        q: float = 1,
        utility: Callable[[Tensor], Tensor] | Utility | None = None,
        floor: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise InputError(f"problem must be a torchnum.Problem, not {type(problem).__name__}")
        require_support(problem.capabilities, UNTIERED | {Capability.PENALTY}, "NUMObjective")
        if not 0 <= mu < inf:
            raise InputError(f"mu is {mu}: it must be a finite number ≥ 0")
        if not 1 <= q < inf:
            raise InputError(f"q is {q}: the penalty is convex only for a finite q ≥ 1")
        if floor is not None and not 0 < floor < inf:
            raise InputError(f"floor is {floor}: it must be a finite rate above 0")
        if utility is not None and problem.utility is not None:
            raise InputError("utility is given, but the problem has one already: give only one")
        utility = problem.utility if utility is None else utility
        if not (utility is None or callable(utility) or isinstance(utility, Utility)):
            raise InputError("utility must be a function from session rates to their utilities")
        if utility is None and problem.is_max_min:
            raise InputError("alpha is inf: max-min fairness has no such objective; use solve()")
        self.mu, self.q, self.utility, self.floor = mu, q, utility, floor
        self._copied = problem.copied_learnables
        if problem.penalty is not None:
            self._link_penalty = (problem.penalty,)
            self.learned_penalty = as_module(problem.penalty)

        names = ["capacity", "weight", "demand", "alpha", "session"]
        names += ["minimum"] * (Capability.MINIMUM in problem.capabilities)
        names += ["cost"] * (Capability.COST in problem.capabilities)
        by_link, by_path = problem.routes.csr(problem.dtype)
        self._hold(**{name: getattr(problem, name) for name in names})
        self._hold(**dict(zip(_MATRIX, (*by_link, *by_path), strict=True)))
        self._constants_changed()

    def forward(
        self, x: Tensor, *, capacity: Any = None, weight: Any = None, demand: Any = None
    ) -> Tensor:
        """V(x). The keywords replace the problem's numbers, and may differ between samples.

        Each has the shape `(..., num_links)` or `(..., num_sessions)`, or is one number for all.
        Their leading dimensions broadcast with those of `x`. A session with a demand of 0 is left
        out, so keep a learned demand above a floor.
        """
        if x.shape[-1:] != self.session.shape:
            raise InputError(
                f"x has shape {tuple(x.shape)}: its last dimension must be the number of paths, "
                f"{len(self.session)}"
            )
        x = x.to(self.capacity.dtype)
        given = {"capacity": capacity, "weight": weight, "demand": demand}
        require_tracked(self._copied, given, "NUMObjective")
        data = {name: self._read(name, value) for name, value in given.items()}
        if any(value is not None for value in given.values()):
            batch_shape({"x": x, **data})
        with without_autocast(x):
            return self._value(x, **data)

    def extra_repr(self) -> str:
        sizes = f"links={len(self.capacity)}, paths={len(self.session)}"
        alpha = f"{describe_alpha(self.alpha)}, " if self.utility is None else ""
        return f"{sizes}, {alpha}mu={self.mu}, q={self.q}"

    def _read(self, name: str, value: Any) -> Tensor:
        own = getattr(self, name)
        if value is None:
            return own
        vectors = as_vectors(name, value, len(own), "link" if name == "capacity" else "session")
        if not may_be_transformed():
            require_amounts(name, vectors, finite=name == "weight")
        return vectors.to(own.dtype).to(own.device)

    def _value(self, x: Tensor, capacity: Tensor, weight: Tensor, demand: Tensor) -> Tensor:
        plan, limits = self._prepare(capacity, demand)
        rates = self._rates(plan, x)
        loads = plan.loads(x)
        penalty: Any = 0 if self._link_penalty else self._penalty(loads - capacity)
        if limits.has_demands:
            penalty = penalty + self._penalty(rates - demand)
        if self.minimum is not None:
            penalty = penalty + self._penalty(self.minimum - rates)
        weight = weight if limits.served is None else weight * limits.served
        if self.utility is None:
            utilities = plan.fair.smooth_value(rates, limits.floor)
        else:  # a session that is left out must not bring in 0·U(0), which may be NaN
            utilities = _evaluate(self.utility, torch.where(weight > 0, rates, 1))
        total = utilities @ weight if weight.dim() == 1 else (utilities * weight).sum(-1)
        value = total - self.mu * penalty
        for given in self._link_penalty:
            costs = as_penalty(with_module(given, self.learned_penalty), x.device, detach=False)
            value = value - link_costs(costs, loads.double(), capacity.double()).sum(-1).to(x.dtype)
        return value if self.cost is None else value - (x * self.cost).sum(-1)

    def _rates(self, plan: _Plan, x: Tensor) -> Tensor:
        return x if plan.one_path_each else session_sums(x, self.session, len(self.weight))

    def _penalty(self, excess: Tensor) -> Tensor:
        excess = excess.relu()
        return (excess if self.q == 1 else excess.pow(self.q)).sum(-1)

    def _prepare(self, capacity: Tensor, demand: Tensor) -> tuple[_Plan, _Limits]:
        """What was worked out before, unless a tensor has since been replaced or written to."""
        plan_stamp, plan, limits_stamp, limits = self._prepared
        if not plan_stamp.holds(*self._structure()):
            plan = self._plan()
        elif not torch.compiler.is_compiling() and limits_stamp.holds(capacity, demand):
            return plan, limits
        return plan, self._limits(plan, capacity, demand)

    def _structure(self) -> list[Tensor]:
        return [getattr(self, name) for name in ("alpha", "session", *_MATRIX)]

    def _plan(self) -> _Plan:
        alpha, session, *arrays = self._structure()
        return _Plan(
            loads=SparseMap.from_csr(Csr(*arrays[:3]), Csr(*arrays[3:])),
            fair=AlphaFair(alpha),
            one_path_each=torch.equal(session, torch.arange(len(alpha), device=session.device)),
        )

    def _limits(self, plan: _Plan, capacity: Tensor, demand: Tensor) -> _Limits:
        """Nothing here reads a value on the host, so it can be batched and traced."""
        capacity, demand = capacity.detach(), demand.detach()
        live = plan.loads.adjoint((capacity == 0).to(capacity.dtype)) == 0
        served = (self._rates(plan, live.to(capacity.dtype)) > 0) & (demand > 0)
        if self.floor is not None:
            return _Limits(served, self.floor, has_demands=True)
        least = torch.minimum(_least_positive(capacity), _least_positive(demand))
        fits = torch.finfo(least.dtype).max ** (-0.8 / (plan.fair.alpha + 1))  # U″ = −α·y^(−α−1)
        floor = (_FLOOR * torch.where(least < inf, least, 1)).clamp(min=fits)
        return _Limits(served, floor, has_demands=True)

    def _constants_changed(self) -> None:
        if self.capacity.is_meta:
            return
        plan = self._plan()
        served, floor, _ = self._limits(plan, self.capacity, self.demand)
        everyone = served is None or served.all()
        limits = _Limits(None if everyone else served, floor, bool(self.demand.isfinite().any()))
        self._prepared = Stamp(*self._structure()), plan, Stamp(self.capacity, self.demand), limits

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in super().__getstate__().items() if name != "_prepared"
        }


def _least_positive(values: Tensor) -> Tensor:
    """Along the last dimension, which is kept; inf if there is none."""
    padded = torch.nn.functional.pad(torch.where(values > 0, values, inf), (0, 1), value=inf)
    return padded.amin(-1, keepdim=True)


def _evaluate(utility: Callable[[Tensor], Tensor] | Utility, rates: Tensor) -> Tensor:
    if isinstance(utility, Utility):
        elsewhere = any(each.device != rates.device for each in utility.parameters().values())
        if elsewhere or utility.learnable:
            utility = utility.current(rates.device, detach=False)
        return utility.value(rates.double()).to(rates.dtype)
    utilities = utility(rates)
    if not isinstance(utilities, Tensor) or utilities.shape != rates.shape:
        raise InputError(
            f"utility must return one value per session, a tensor of shape {tuple(rates.shape)}"
        )
    return utilities
