"""Method "accelerated-exp-num": the method of multipliers around `AcceleratedExpNUM`."""

from torchnum.optim.accelerated import AcceleratedExpNUM
from torchnum.solvers.methods.exp_num.lagrangian import LagrangianPoint
from torchnum.solvers.methods.exp_num.multipliers import MultiplierMethod

_HEADROOM = 10  # the cap over the sum that a round starts from, so that it cuts no optimum off


class AcceleratedMethod(MultiplierMethod):
    """Acceleration needs a fixed objective, so the multipliers move only between rounds.

    In return the Lagrangian can be stiffer. An iteration is one trial, which takes two gradients.
    The optimizer tests its steps by the true gradient, so each path gets a unit of its own.
    """

    check_every = 20
    entropic = True
    rigidity = 4.0

    def advance(self, iterations: int) -> None:
        self.begin_round()
        at, lagrangian = self.at, self.lagrangian
        cap = _HEADROOM * (at.path_rates / lagrangian.relative_steps).sum()
        unit = lagrangian.relative_steps * cap
        x = at.path_rates / unit
        optimizer = AcceleratedExpNUM([x], maximize=True, first_step=1 / cap, validate=False)

        def closure() -> None:
            x.grad = lagrangian.respond(at._replace(path_rates=x * unit)).gradient * unit

        for _ in range(iterations):
            optimizer.step(closure)
        response = lagrangian.respond(at._replace(path_rates=x * unit))
        self.at = LagrangianPoint(x * unit, response.prices, response.bids)
        self._close_round(self.at, iterations)
