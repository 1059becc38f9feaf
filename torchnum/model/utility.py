"""The α-fair family of utilities. `alpha` is one float for all sessions, or a tensor."""

import torch
from torch import Tensor

Alpha = float | Tensor


def compact(alpha: Tensor) -> Alpha:
    """A float where all sessions agree, which opens the closed forms."""
    if len(alpha) == 0:
        return 1.0
    low, high = torch.aminmax(alpha if alpha.stride(0) else alpha[:1])  # a scalar is expanded
    return float(low) if low == high else alpha


def utility(rates: Tensor, alpha: Alpha) -> Tensor:
    """U(y) = y^(1−α) / (1−α), or log y at α = 1."""
    if not isinstance(alpha, Tensor):
        if alpha == 0:
            return rates
        return rates.log() if alpha == 1 else rates.pow(1 - alpha) / (1 - alpha)
    # Each branch sees only harmless inputs, so that neither puts NaN in the other's gradient.
    logarithmic = alpha == 1
    power = torch.where(logarithmic, 1, 1 - alpha)
    logarithm = torch.where(logarithmic, rates, 1).log()
    return torch.where(logarithmic, logarithm, rates.pow(power) / power)


def marginal(rates: Tensor, alpha: Alpha) -> Tensor:
    """U′(y) = y^(−α)."""
    return rates.pow(-alpha)


def best_response(prices: Tensor, weight: Tensor, alpha: Alpha, ceiling: Tensor) -> Tensor:
    """The rate in [0, ceiling] that maximizes w·U(y) − price·y."""
    if isinstance(alpha, Tensor):
        wanted = (weight / prices).pow(1 / alpha)  # 0, 1 or inf at α = 0, as it should be
    elif alpha == 0:
        return torch.where(weight > prices, ceiling, 0)
    else:
        wanted = (weight / prices).pow(1 / alpha)
    return torch.minimum(wanted, ceiling)


def gain(rates: Tensor, better: Tensor, alpha: Alpha) -> Tensor:
    """U(better) − U(rates), without the cancellation that the difference suffers near α = 1."""
    if not isinstance(alpha, Tensor) and abs(1 - alpha) > 0.01:
        return utility(better, alpha) - utility(rates, alpha)
    growth = (better / rates).log()
    if not isinstance(alpha, Tensor) and alpha == 1:
        return growth
    power = torch.as_tensor(1 - alpha, dtype=rates.dtype, device=rates.device)
    precise = torch.where(power == 0, growth, rates.pow(power) * (power * growth).expm1() / power)
    plain = utility(better, alpha) - utility(rates, alpha)
    return torch.where((power.abs() > 0.01) | (rates == 0), plain, precise)


def smooth_utility(rates: Tensor, alpha: Alpha, floor: float | Tensor) -> Tensor:
    """U above `floor`, and its second-order Taylor expansion at `floor` below it.

    That is concave and twice differentiable everywhere, with a finite slope at zero.
    """
    if not isinstance(alpha, Tensor) and alpha == 0:
        return rates
    low = rates < floor
    # On the CPU, looking costs less than the branch; elsewhere it would stall the device.
    if rates.is_cpu and not torch._C._are_functorch_transforms_active() and not low.any():
        return utility(rates, alpha)
    floor = torch.as_tensor(floor, dtype=rates.dtype, device=rates.device)
    safe = torch.where(low, floor, rates)
    shortfall = torch.where(low, rates / floor - 1, 0)
    extension = floor.pow(1 - alpha) * shortfall * (1 - alpha / 2 * shortfall)
    return utility(safe, alpha) + extension
