"""Method "exp-num": Algorithm 1 of Vigneri, Paschos and Mertikopoulos (INFOCOM 2019)."""

from torch import Tensor

from torchnum.optim.exp_num import ExpNUM
from torchnum.solvers.methods.exp_num.mirror import MirrorMethod


class ExpNUMMethod(MirrorMethod):
    """`ExpNUM` on the augmented Lagrangian. A step multiplies each rate by 1/e to e."""

    optimizer = ExpNUM
    entropic = True

    def precondition(self, gradient: Tensor, path_rates: Tensor) -> Tensor:
        return (gradient * self.lagrangian.relative_steps).clamp_(-1, 1)
