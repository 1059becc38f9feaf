"""How large each rate and each price is likely to be, and the steps that follow from that.

For any positive sizes u (per path) and v (per link), the steps t = u / Aᵀv and σ = v / A·u are
stable, by the Cauchy–Schwarz inequality. So no method needs the norm of A.
"""

import torch
from torch import Tensor

from torchnum.kernels.constants import GROW, IDLE_PRICE, IDLE_RATE, SHRINK, STEP_MARGIN, TINY


def rate_sizes(path_rates: Tensor, share: Tensor, idle: float = IDLE_RATE) -> Tensor:
    """The rates, raised by a part of their even share so that an idle path can get going."""
    return path_rates.add(share, alpha=idle)


def price_sizes(prices: Tensor, load_size: Tensor, inverse_worth: Tensor) -> Tensor:
    """The prices, raised by a part of what a hop is worth to the sessions on each link.

    `inverse_worth` is A·(u·hops / marginal utility). That makes a harmonic mean, since a price
    follows the sessions that value the link least.
    """
    worth = torch.where(inverse_worth > 0, load_size / inverse_worth, 1)
    return prices.add(worth, alpha=IDLE_PRICE)


def path_steps(rate_size: Tensor, path_price_size: Tensor) -> Tensor:
    """t, from u and Aᵀv."""
    return rate_size / path_price_size.clamp(min=TINY)


def link_steps(price_size: Tensor, load_size: Tensor) -> Tensor:
    """σ, from v and A·u."""
    return STEP_MARGIN * price_size / load_size.clamp(min=TINY)


def toward(old: Tensor, new: Tensor, trust: float) -> Tensor:
    """A weighted geometric mean of two sizes, written over `new`."""
    return new.div_(old).clamp_(SHRINK, GROW).pow_(trust).mul_(old)
