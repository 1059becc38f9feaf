"""The rate that a session's utility pulls it to, within its demand: the heart of the prox."""

from math import sqrt

import numpy as np

from torchnum.kernels.compile import Floats, inlined, serial
from torchnum.kernels.elementary import exp, log


@serial
def session_rates(
    weight: Floats, demand: Floats, alphas: Floats, offset: Floats, step: Floats
) -> None:
    """Overwrite `offset` with the y in [0, D] nearest to the root of y = offset + step·w·y^(−α).

    The common α have loops of their own, which compile to SIMD.
    """
    mixed = len(alphas) > 1
    alpha = -1.0 if mixed else alphas[0]
    if alpha == 0:
        for s in range(len(weight)):
            offset[s] = min(max(offset[s] + step[s] * weight[s], 0.0), demand[s])
    elif alpha == 1:
        for s in range(len(weight)):
            offset[s] = min(_quadratic_root(offset[s], step[s] * weight[s]), demand[s])
    elif alpha == 2:
        for s in range(len(weight)):
            offset[s] = min(_cubic_root(offset[s], step[s] * weight[s]), demand[s])
    else:
        roots = _roots(offset, step, weight, alphas if mixed else np.full(len(weight), alpha))
        for s in range(len(weight)):
            offset[s] = min(roots[s], demand[s])


@inlined
def _quadratic_root(offset: float, pull: float) -> float:
    larger = (abs(offset) + sqrt(offset * offset + 4 * pull)) / 2
    return larger if offset > 0 else pull / larger


@inlined
def _cubic_root(offset: float, pull: float) -> float:
    """Halley's method on y²·(y − offset) = pull, from a start within 15 % of the root."""
    # A third of the exponent gives the cube root to 3.3 %, and unlike cbrt it vectorises.
    high = np.uint32(np.float64(pull).view(np.uint64) >> np.uint64(32))
    third = np.uint64(high // np.uint32(3) + np.uint32(715094163)) << np.uint64(32)
    cube_root = float(np.uint64(third).view(np.float64))
    ratio = pull / (offset * offset + cube_root * cube_root if offset > 0 else cube_root - offset)
    start = offset + ratio if offset > 0 else sqrt(ratio)
    # In units of the start every number is near 1, so that a step needs only one division.
    unit = 1 / (start * start * max(start, -offset))
    cubic, square = start * start * start * unit, start * start * offset * unit
    y, constant = 1.0, pull * unit
    for _ in range(3):
        miss, slope = y * y * (cubic * y - square) - constant, y * (3 * cubic * y - 2 * square)
        y -= miss * slope / (slope * slope - miss * (3 * cubic * y - square))
    return y * start


@serial
def _roots(offset: Floats, step: Floats, weight: Floats, alphas: Floats) -> Floats:
    """Newton's method in log y, a step at a time for all sessions."""
    count = len(weight)
    log_pull, log_y, roots = np.empty(count), np.empty(count), np.empty(count)
    for s in range(count):
        log_pull[s], log_offset = log(step[s] * weight[s]), log(abs(offset[s]))
        free, held = log_pull[s] / (1 + alphas[s]), (log_pull[s] - log_offset) / alphas[s]
        log_y[s] = max(free, log_offset) if offset[s] > 0 else min(free, held)
    for _ in range(50):
        unsettled = 0
        for s in range(count):
            alpha = alphas[s]
            y, pulled = exp(log_y[s]), exp(log_pull[s] - alpha * log_y[s])
            left, right = y + max(-offset[s], 0.0), pulled + max(offset[s], 0.0)
            change = log(right / left) / (y / left + alpha * pulled / right)
            log_y[s] += change
            roots[s] = y * (1 + change * (1 + change / 2))
            # After a smaller change than this, the next would be below rounding.
            unsettled += (alpha > 0) & (abs(change) * (1 + alpha) > 1e-7)
        if not unsettled:
            break
    for s in range(count):
        roots[s] = roots[s] if alphas[s] > 0 else max(offset[s] + step[s] * weight[s], 0.0)
    return roots
