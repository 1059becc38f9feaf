"""Consensus ADMM, in which each link keeps its own copy of the rates that cross it."""

from torchnum.solvers.backends.prox import SessionProx
from torchnum.solvers.formulation.instance import Instance
from torchnum.solvers.formulation.routing import Point
from torchnum.solvers.methods.base import typical
from torchnum.solvers.methods.baselines.epochs import EpochMethod
from torchnum.solvers.methods.baselines.hops import Hops


class ADMM(EpochMethod):
    """Hop h of path p has a copy zₕ of the path's rate, a multiplier mₕ and a penalty ρₕ:

        x ← argmax [w·U(y) − Σₕ (mₕ·xₚ + ρₕ·(xₚ − zₕ)² / 2)]
        z ← the nearest point to x + m/ρ that is ≥ 0 and fits each link
        m ← m + ρ·(x − z)

    Z. Allybokus, K. Avrachenkov, J. Leguay and L. Maggi. Real-time fair resource allocation in
    distributed software defined networks. 29th International Teletraffic Congress, 1:19–27, 2017.
    R. Gupta, L. Vandenberghe and M. Gerla. Centralized network utility maximization over
    aggregate flows. 14th WiOpt, 1–8, 2016.

    The copies per link follow the first, and a utility of the sum over several paths the second.
    Here sessions and links take turns, with no averaging step, and each hop has its own ρ.
    """

    check_every = 20
    state = (*EpochMethod.state, "copies", "multipliers", "penalty", "path_step")

    def __init__(self, instance: Instance, start: Point | None) -> None:
        super().__init__(instance, start)
        self.prox = SessionProx(instance.sessions, instance)
        self.hops = hops = Hops(instance, "admm")
        self.copies = hops.of_path(self.path_rates)
        self.multipliers = hops.fraction * hops.of_link(self.prices)
        self._begin_epoch()

    @property
    def step_size(self) -> float:
        return typical(self.price_size / self.instance.capacity)

    def _begin_epoch(self) -> None:
        hops = self.hops
        self.penalty = hops.fraction * hops.of_link(self.price_size) / hops.of_path(self.rate_size)
        self.path_step = self._path_steps()  # 1 / Σρ

    def _iterate(self) -> None:
        hops, penalty = self.hops, self.penalty
        pull = self.multipliers.addcmul(penalty, hops.of_path(self.path_rates) - self.copies)
        self.path_rates = self.prox(self.path_rates, hops.path_sum(pull), self.path_step)
        wanted = hops.of_path(self.path_rates).addcdiv(self.multipliers, penalty)
        self.copies, self.prices = hops.fit(wanted, hops.fraction / penalty, self.prices)
        self.multipliers = penalty * (wanted - self.copies)
