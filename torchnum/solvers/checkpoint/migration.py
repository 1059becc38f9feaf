"""A solve's state from version 1 of the checkpoint, in which each goal kept its best answer."""

from typing import Any

from torchnum.solvers.formulation.instance import Instance

State = dict[str, Any]


def upgraded(state: State, instance: Instance) -> State:
    """The method and the incumbent as they are saved now."""
    match state["judge"]:
        case {"routing": [_, path_rates, _], "bound": [_, prices]}:  # balance, in another unit
            paid = instance.total(path_rates)
            factor = float(instance.total(instance.demand) / paid) if paid else 1.0
            state = state | {"method": _in_unit(state["method"], factor)}
            best = [path_rates * factor, prices / factor, None]
        case {"routing": [shares, _, prices]}:  # balance over every path
            best = [instance.demand, prices, None, shares]
        case {"best": [shares, rates, prices]}:  # over every path
            best = [rates, prices, None, shares]
        case _:
            return state
    return state | {"judge": {"primal": best, "dual": best}}


def upgraded_tiers(state: State) -> State:
    """The state of a solve with tiers, which was saved as that of a method."""
    if "reserved" in state:
        return state
    inner = state["method"]
    reserved = inner["ledger"] | {"load_error": inner["ledger"]["doubt"]}
    return inner | {"reserved": reserved, "restarted": 0}


def _in_unit(method: State, factor: float) -> State:
    """The primal-dual method's state with rates multiplied, and prices divided, by `factor`."""
    points = {
        name: [method[name][0] * factor, method[name][1] / factor, method[name][2] * factor]
        for name in ("point", "anchor", "proposal")
    }
    scales = method["scales"]
    return (
        method
        | points
        | {"scales": scales | {"u": scales["u"] * factor, "v": scales["v"] / factor}}
    )
