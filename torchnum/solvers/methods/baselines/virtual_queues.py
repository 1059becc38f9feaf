"""The virtual-queue method of Yu and Neely."""

import torch

from torchnum.solvers.backends.prox import SessionProx
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import typical
from torchnum.solvers.methods.baselines.epochs import EpochMethod
from torchnum.solvers.preconditioner import link_steps


class VirtualQueues(EpochMethod):
    """Each link keeps a virtual queue Q of its scaled excess load g(x) = σ·(Ax − c):

        x ← argmax [w·U(y) − (Q + g(x̃))·Ax − ‖x − x̃‖² / 2t],   Q ← max(−g(x), Q + g(x))

    where x̃ is the previous x. Q + g, which is never negative, is the price.

    H. Yu and M. J. Neely. A simple parallel algorithm with an O(1/t) convergence rate for general
    convex programs. SIAM Journal on Optimization, 27(2):759–783, 2017.

    They have σ = 1, one t < 1/‖A‖², and one mean over the whole run. Here each link and path has
    its own σ and t, which meet that condition in rescaled units, and the mean restarts with them.
    """

    check_every = 20
    state = (*EpochMethod.state, "queue", "path_step", "link_step")

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self.prox = SessionProx(instance.sessions, instance)
        self._begin_epoch()

    @property
    def step_size(self) -> float:
        return typical(self.link_step)

    def _begin_epoch(self) -> None:
        instance = self.instance
        self.path_step = self._path_steps()
        load_size = instance.loads(self.rate_size)
        self.link_step = torch.where(load_size > 0, link_steps(self.price_size, load_size), 0)
        excess = self.link_step * (instance.loads(self.path_rates) - instance.capacity)
        self.queue = (self.prices - excess).clamp_min(0)

    def _iterate(self) -> None:
        instance = self.instance
        path_prices = instance.path_prices(self.prices)
        self.path_rates = self.prox(self.path_rates, path_prices, self.path_step)
        excess = self.link_step * (instance.loads(self.path_rates) - instance.capacity)
        self.queue = torch.maximum(-excess, self.queue + excess)
        self.prices = self.queue + excess
