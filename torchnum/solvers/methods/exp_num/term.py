"""A term that the user adds to the value, known only by its gradients along the way."""

import torch
from torch import Tensor

from torchnum.kernels.constants import IDLE_PRICE, TINY
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.state import Stateful

_MEMORY = 0.7  # the least share of itself that the curvature keeps from round to round
_NEARBY = 0.3  # of the relative movement on a path's busiest link: the least that it counts as
_SPIKE = 10  # times the gradient and the bid: a larger change says that a step was beside a pole
_STABLE = 0.55  # a step is stable below 2 / curvature, and a secant is seldom the steepest


class AddedTerm(Stateful):
    """Tracks the term's gradient on each path, and estimates its curvature by secants.

    A path's curvature is how much that gradient changed over a round, per unit of rate that its
    session moved. Steps that are too long oscillate where the term bends most, which reveals it.
    The movement of its neighbours counts too, or a slow session would look ever stiffer, and stop.
    """

    state = ("path_rates", "gradient", "mean", "change", "movement", "curvature")

    def __init__(self, instance: Instance, path_rates: Tensor, gradient: Tensor) -> None:
        self.instance, self.sessions = instance, instance.sessions
        self.path_rates, self.gradient = path_rates, gradient
        self.mean = gradient  # since the last restart, like the method's mean
        self.change = self.movement = self.curvature = torch.zeros_like(gradient)

    def observe(self, path_rates: Tensor, gradient: Tensor, bids: Tensor, age: int) -> None:
        """Take in the gradient of the `age`-th step since the last restart."""
        smaller = torch.minimum(gradient.abs(), self.gradient.abs())
        usual = smaller + self.sessions.spread(bids.abs())
        self.change = self.change + (gradient - self.gradient).abs_().minimum(_SPIKE * usual)
        self.movement = self.movement + (path_rates - self.path_rates).abs_()
        self.mean = self.mean.lerp(gradient, 1 / age)
        self.path_rates, self.gradient = path_rates, gradient

    def end_round(self, rate_size: Tensor) -> None:
        instance, sessions = self.instance, self.sessions
        size = sessions.spread(sessions.sum(rate_size))
        on_link = (instance.loads(self.movement) / instance.loads(rate_size)).nan_to_num_(0)
        nearby = -instance.routing.path_min(-on_link) * size
        moved = sessions.spread(sessions.sum(self.movement)).maximum(_NEARBY * nearby)
        secant = torch.where(moved > 0, self.change / moved, 0)
        self.curvature = secant.maximum(_MEMORY * self.curvature)
        self.change = self.movement = torch.zeros_like(moved)

    def on(self, other: Instance) -> "AddedTerm":
        """The same estimates for an instance with other numbers, and so other paths and units."""
        own = self.instance
        rate, price = own.rate_unit / other.rate_unit, own.price_unit / other.price_unit

        def moved(values: Tensor) -> Tensor:
            return other.routing.imported(values, own.routing.exported(values)[0], None).path_rates

        term = AddedTerm(other, moved(self.path_rates) * rate, moved(self.gradient) * price)
        term.curvature = moved(self.curvature) * (price / rate)
        return term

    def restart_at(self, mean_path_rates: Tensor) -> None:
        self.path_rates, self.gradient = mean_path_rates, self.mean

    def size(self, rate_size: Tensor) -> Tensor:
        """The term's part in each path's price size, if the rates move by their sizes."""
        bend = self.curvature * self.sessions.spread(self.sessions.sum(rate_size))
        return _STABLE * bend + IDLE_PRICE * self.gradient.abs() + TINY
