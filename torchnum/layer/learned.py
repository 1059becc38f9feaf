"""Gradients by the own parameters of a utility, or of a penalty as `layer.links` explains.

To first order, the optimum feels a change in U only through U′ at the optimal rates, which is the
same as a change in the weights. The optimal utility feels it only through U at those rates. So
autograd needs nothing new from the solver, and finds the parameters by itself.
"""

import torch
from torch import Tensor

from torchnum.errors import warn
from torchnum.layer.active import find_active_set
from torchnum.layer.function import Call, Solve
from torchnum.layer.optimum import Optima
from torchnum.layer.slopes import Slopes, positive
from torchnum.model.penalties.base import Penalty
from torchnum.model.problem import AnyUtility
from torchnum.model.utilities.piecewise import PiecewiseLinear
from torchnum.solvers.formulation.instance import Numbers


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


def through_penalty(
    result: Tensor, call: Call, rows: Numbers, penalty: Penalty
) -> tuple[Tensor, Numbers]:
    """The result of `call`, joined to the graph of the capacities and the penalty's parameters.

    Also gives the rows with which a further `Solve` keeps that link.
    """
    optima, supply = call.optima, call.optima.supply
    assert supply is not None
    if call.output == "utility":
        surplus = supply.surplus(penalty, rows.capacity, optima.found.loads, optima.found.prices)
        return result + (surplus - surplus.detach()), rows
    rows = rows._replace(capacity=supply.shift(penalty, rows.capacity))
    return Solve.apply(Call(lambda _: optima, call.output), *rows), rows


def _safe_rates(optima: Optima) -> Tensor:
    """An infinite value or slope at rate 0 would put NaN into every gradient."""
    rates = optima.found.rates
    return torch.where(optima.value.isfinite() & optima.slope.isfinite(), rates, positive(rates))
