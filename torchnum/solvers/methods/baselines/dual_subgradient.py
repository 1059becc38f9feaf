"""The dual subgradient method with primal averaging."""

from torch import Tensor

from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.baselines.subgradient import SubgradientMethod


class DualSubgradient(SubgradientMethod):
    """Sessions answer the prices, and links answer the load:

        x = argmax [w·U(y) − λ·Ax],   λ ← [λ + γ·(Ax − c)]₊

    At α = 0 or with several paths x never settles, but its mean does.

    S. H. Low and D. E. Lapsley. Optimization flow control. I. Basic algorithm and convergence.
    IEEE/ACM Transactions on Networking, 7(6):861–874, 1999.
    A. Nedić and A. Ozdaglar. Approximate primal solutions and rate analysis for dual subgradient
    methods. SIAM Journal on Optimization, 19(4):1757–1780, 2009.

    They keep one constant γ, and so stop short of the optimum. Here each link has its own, which
    falls from epoch to epoch.
    """

    state = (*SubgradientMethod.state, "link_step", "first_prices")

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self._begin_epoch()

    def _begin_epoch(self) -> None:
        self.link_step = self.step * self.price_size / self.instance.capacity
        self.first_prices = self.prices

    def _drift(self) -> Tensor:
        return (self.prices - self.first_prices) / (self.link_step * self.age)

    def _iterate(self) -> None:
        instance = self.instance
        self.path_rates = self._respond(instance.path_prices(self.prices))
        excess = instance.loads(self.path_rates) - instance.capacity
        self.prices = self.prices.addcmul(self.link_step, excess).clamp_min_(0)
