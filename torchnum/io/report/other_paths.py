"""What paths beyond the given ones could add: the solve's own bound, taken over the network.

Any prices bound the optimum over every path, once each session pays for its cheapest path in the
whole network. Prices that were found over a few paths can make that bound loose.
"""

from math import inf, isnan
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.io.report.answer import Answer, to_numpy
from torchnum.io.report.verdict import ECMP
from torchnum.model.utility import AlphaFair
from torchnum.networks.cheapest import cheapest_prices
from torchnum.networks.network import Network
from torchnum.solvers.certificate.bound import relative_gap


class OtherPaths(NamedTuple):
    """Sums over sessions, which shares can add up."""

    unknown: int = 0  # shares for which there is no such bound
    paid: float = 0.0  # for what the sessions would take, on their cheapest paths
    gain: float = 0.0  # in utility, from taking that
    scale: float = 0.0  # what a gap is relative to

    @classmethod
    def of(cls, answer: Answer) -> "OtherPaths":
        problem, network = answer.problem, answer.network
        if network is None or problem.capabilities or problem.is_max_min:
            return cls(unknown=1)
        own = slice(answer.first_session, answer.first_session + problem.num_sessions)
        capacity = to_numpy(problem.capacity.double())
        if answer.reaction == ECMP and (capacity != network.links.capacity).any():
            return cls(unknown=1)  # other splits could fill the circuits that ECMP leaves idle
        price = torch.from_numpy(cheapest_prices(network, _prices(answer), capacity > 0, own))
        demand, weight = problem.demand.cpu().double(), problem.weight.cpu().double()
        if answer.balance is not None:
            return cls(paid=float((demand * price)[demand > 0].sum()))

        served = (demand > 0) & (weight > 0) & (price < inf)
        ceiling = torch.minimum(demand, _reach(network, capacity, own))[served]
        utility, weight = AlphaFair(problem.alpha.cpu().double()[served]), weight[served]
        rates, price = answer.solution.rates.cpu().double()[served], price[served]
        best = utility.best_response(price, weight, ceiling)
        gain, scale = weight @ utility.gain(rates, best), weight @ utility.scale(rates)
        return cls(0, float(best @ price), float(gain), float(scale))


def other_path_figures(answer: Answer, tally: OtherPaths) -> dict[str, Any]:
    """The bound against any routing, and the gap to it."""
    if tally.unknown:
        return {}
    solution, prices = answer.solution, _prices(answer)
    revenue = float(to_numpy(answer.problem.capacity)[prices > 0] @ prices[prices > 0])
    if (balance := answer.balance) is not None:
        least = min(tally.paid / revenue, balance.utilisation) if revenue else 0.0
        gap = relative_gap(balance.utilisation - least, least)
        return {"every_path": {"lower_bound": least, "gap": gap}}
    excess = revenue - tally.paid + tally.gain
    excess = inf if isnan(excess) else max(excess, 0.0)
    gap = relative_gap(excess, tally.scale)
    return {"every_path": {"dual_bound": solution.utility + excess, "gap": gap}}


def _prices(answer: Answer) -> np.ndarray:
    capacity = to_numpy(answer.problem.capacity)
    return np.where(capacity < inf, to_numpy(answer.solution.prices.double()), 0)


def _reach(network: Network, capacity: np.ndarray, sessions: slice) -> Tensor:
    """The capacity out of each session's source, or into its target if that is less."""
    ends = zip(
        (network.links.source, network.links.target),
        network.endpoints(sessions.start, sessions.stop),
        strict=True,
    )
    sides = (np.bincount(links, capacity, network.num_nodes)[nodes] for links, nodes in ends)
    return torch.from_numpy(np.minimum(*sides))
