"""Method "pga": projected gradient ascent, the baseline of the exp-NUM paper."""

import torch
from torch import Tensor

from torchnum.optim.pga import PGA
from torchnum.solvers.methods.exp_num.mirror import MirrorMethod


class PGAMethod(MirrorMethod):
    """`PGA` on the augmented Lagrangian. A step adds to each rate, at most that rate's size."""

    optimizer = PGA
    entropic = False

    def precondition(self, gradient: Tensor, path_rates: Tensor) -> Tensor:
        # A session with α > 0 must not land on zero, where its marginal utility is infinite.
        sessions, lagrangian = self.instance.sessions, self.lagrangian
        half = sessions.sum(path_rates) / (2 * sessions.counts)
        fall = sessions.spread(half.masked_fill_(self.instance.aversion == 0, torch.inf))
        return (gradient * lagrangian.steps).clamp_(-fall, lagrangian.rate_size).div_(self.unit)
