"""The step sizes and error bounds of the exp-NUM paper.

Each bounds V* − V(x̄) for a concave V on the capped simplex, where x̄ is `averaged()` after
`steps` steps of one size. In the paper's letters, `dimension` is d, `steps` is n, `cap` is C,
`lr` is γ, and `lipschitz` is L, a bound on every |∂V/∂xₛ|. With several paths per session,
`dimension` is the number of paths, and `exp_num_error` is then the paper's (41).
"""

import math

from torchnum.optim.options import count, positive

__all__ = ["exp_num_error", "exp_num_lr", "exp_num_steps", "pga_error", "pga_lr", "pga_steps"]


def exp_num_lr(*, dimension: int, steps: int, lipschitz: float) -> float:
    """Theorem 2's step size, √(2·log(d + 1)/n) / L. It does not depend on the cap."""
    return _best_lr(*_exp_num_terms(dimension, 1.0, lipschitz), steps)


def exp_num_error(
    *, dimension: int, steps: int, lipschitz: float, cap: float, lr: float | None = None
) -> float:
    """Theorem 2's bound from the barycenter, C·log(d + 1)/(nγ) + γCL²/2.

    By default γ is `exp_num_lr`, and the bound is LC·√(2·log(d + 1)/n).
    """
    return _error(*_exp_num_terms(dimension, cap, lipschitz), steps, lr)


def exp_num_steps(*, dimension: int, error: float, lipschitz: float, cap: float) -> int:
    """The steps after which Theorem 2 promises the error ε: 2·log(d + 1)·L²C²/ε²."""
    return _steps(*_exp_num_terms(dimension, cap, lipschitz), error)


def pga_lr(*, dimension: int, steps: int, lipschitz: float, cap: float) -> float:
    """Proposition 1's step size, (C/L)·√(2/(nd))."""
    return _best_lr(*_pga_terms(dimension, cap, lipschitz), steps)


def pga_error(
    *, dimension: int, steps: int, lipschitz: float, cap: float, lr: float | None = None
) -> float:
    """Proposition 1's bound from any start, C²/(nγ) + γdL²/2.

    By default γ is `pga_lr`, and the bound is LC·√(2d/n).
    """
    return _error(*_pga_terms(dimension, cap, lipschitz), steps, lr)


def pga_steps(*, dimension: int, error: float, lipschitz: float, cap: float) -> int:
    """The steps after which Proposition 1 promises the error ε: 2d·L²C²/ε²."""
    return _steps(*_pga_terms(dimension, cap, lipschitz), error)


# Both bounds are Theorem 1's distance/(nγ) + γ·drift, in two geometries.


def _exp_num_terms(dimension: int, cap: float, lipschitz: float) -> tuple[float, float]:
    cap, lipschitz = positive("cap", cap), positive("lipschitz", lipschitz)
    return cap * math.log(count("dimension", dimension) + 1), cap * lipschitz**2 / 2


def _pga_terms(dimension: int, cap: float, lipschitz: float) -> tuple[float, float]:
    cap, lipschitz = positive("cap", cap), positive("lipschitz", lipschitz)
    return cap**2, count("dimension", dimension) * lipschitz**2 / 2


def _best_lr(distance: float, drift: float, steps: int) -> float:
    return math.sqrt(distance / (drift * count("steps", steps)))


def _error(distance: float, drift: float, steps: int, lr: float | None) -> float:
    lr = _best_lr(distance, drift, steps) if lr is None else positive("lr", lr)
    return distance / (count("steps", steps) * lr) + lr * drift


def _steps(distance: float, drift: float, error: float) -> int:
    return math.ceil(4 * distance * drift / positive("error", error) ** 2)
