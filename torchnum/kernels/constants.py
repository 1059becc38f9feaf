"""The constants of the step sizes, which torch and the kernels share. No Numba is loaded here."""

from typing import NamedTuple

TINY = 1e-150  # stands in for the zero length of a path that crosses no link
NEVER = 1e150  # the price of a path that may not be used
ROUNDING = 1e-15
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over (0, 1)
IDLE_RATE = 0.03  # of its even share: the size given to a path that carries nothing
IDLE_PRICE = 0.1  # of what its sessions would pay: the size given to a link with no price
RATE_SPILL, PRICE_SPILL = 0.15, 0.4  # of the neighbours' relative movement
SHRINK, GROW = (
    0.03,
    1e12,
)  # per restart; a quicker shrinking makes linear problems cycle
STEP_MARGIN = 0.99  # convergence needs t·σ strictly below its limit
ERROR_PER_GAP = 20  # at tol 1e-4, an estimate of 0.2 % leaves a margin to the promised 1 %


class RestartRule(NamedTuple):
    """The numbers of `solvers.methods.restarts`, for a method whose residual is a squared norm."""

    enough: float  # of the first residual
    stalled: float  # likewise: below this, a rise is a reason to restart
    soon: float  # the greatest age, as a share of all iterations so far, beyond one check
    late: float  # the same without that allowance
    longest: float  # the same in iterations


ALPHA_FAIR, SHIFTED_LOG, PIECEWISE_LINEAR = range(3)  # the families of utilities with kernels
HARD_CAPACITY, WORST_UTILISATION = range(2)  # the kinds of link term with kernels
AT_POINT = 1e-12  # a rate this little above a utility's kink is a sum of path rates that rounded up
