"""Gradients by a utility's own parameters.

To first order, the optimum feels a change in U only through U′ at the optimal rates, which is the
same as a change in the weights. The optimal utility feels it only through U at those rates. So
autograd needs nothing new from the solver, and finds the parameters by itself.
"""

import torch
from torch import Tensor, nn

from torchnum.errors import warn
from torchnum.layer.active import find_active_set
from torchnum.layer.function import Call, Solve
from torchnum.layer.optimum import Optima
from torchnum.layer.slopes import Slopes, positive
from torchnum.model.problem import AnyUtility
from torchnum.model.utilities.piecewise import PiecewiseLinear
from torchnum.model.utility import Utility
from torchnum.solvers.formulation.instance import Numbers


def as_module(utility: AnyUtility | None) -> nn.Module | None:
    """What a layer must own for the utility's parameters to be among its own."""
    if isinstance(utility, Utility):
        own = {k: v for k, v in utility.parameters().items() if isinstance(v, nn.Parameter)}
        return nn.ParameterDict(own) if own else None
    return utility if isinstance(utility, nn.Module) else None


def with_module(utility: AnyUtility, module: nn.Module | None) -> AnyUtility:
    """The utility with the parameters that `module` has now, which may have been swapped."""
    if not isinstance(utility, Utility):
        return utility if module is None else module
    own = dict(module.items()) if isinstance(module, nn.ParameterDict) else {}
    return type(utility)(**(utility.parameters() | own))


def is_learned(utility: AnyUtility, optima: Optima) -> bool:
    return Slopes(utility).value(_safe_rates(optima)[:1]).requires_grad


def through_utility(result: Tensor, call: Call, rows: Numbers, utility: AnyUtility) -> Tensor:
    """The result of `call`, joined to the graph of the utility's parameters."""
    optima, rates = call.optima, _safe_rates(call.optima)
    if callable(utility) and len(kinked := find_active_set(optima).kinked.nonzero()):
        warn(
            f"the gradient may be wrong: session {kinked[0, 1]} is at a kink of its utility, and "
            "the kink is taken to stay where it is. Smooth the utility to learn its place"
        )
    if call.output != "utility":
        slope = Slopes(utility).marginal(rates)
        slope = slope.where((optima.found.rates > 0) & (optima.slope > 0), 1)
        solved = Call(lambda _: optima, call.output)
        return Solve.apply(solved, *rows._replace(weight=rows.weight * (slope / slope.detach())))
    if isinstance(utility, PiecewiseLinear):
        rates = utility.following_points(rates)
    paid = optima.cheapest(optima.path_prices()).where(optima.counted, 0)
    surplus = rows.weight.detach() * Slopes(utility).value(rates) - paid * rates
    return result + (surplus - surplus.detach()).where(optima.counted, 0).sum(1)


def _safe_rates(optima: Optima) -> Tensor:
    """An infinite value or slope at rate 0 would put NaN into every gradient."""
    rates = optima.found.rates
    return torch.where(optima.value.isfinite() & optima.slope.isfinite(), rates, positive(rates))
