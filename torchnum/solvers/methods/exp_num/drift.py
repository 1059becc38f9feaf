"""A line search that skips the rounds in which a point only drifts.

A small session beside large ones can make a price move from one link to the next, or a rate from
one path to another, by a millionth of itself in each round. The residual is flat until that ends.
"""

from torchnum.solvers.methods.exp_num.lagrangian import AugmentedLagrangian, LagrangianPoint

_RISE = 30  # of the residual: room for the small sessions, whose rates do not move in a line
_FALL = 0.01  # the least share of itself that a rate keeps, so that it can grow back
_FURTHEST = 1e12  # rounds; beyond that a round's movement is rounding
_BISECTIONS = 6


def skip_drift(
    lagrangian: AugmentedLagrangian, end: LagrangianPoint, least: float
) -> LagrangianPoint | None:
    """Repeat the movement of the round that led to `end` for as long as the residual stays low.

    Gives None unless that skips at least `least` rounds.
    """

    def ahead(rounds: float) -> LagrangianPoint:
        pairs = zip(lagrangian.start, end, strict=True)
        path_rates, prices, bids = (old.lerp(new, 1 + rounds) for old, new in pairs)
        return LagrangianPoint(path_rates.maximum(_FALL * end.path_rates), prices.relu_(), bids)

    def residual(point: LagrangianPoint) -> float:
        return float(lagrangian.instance.ranks.max(lagrangian.residual(point)))

    limit, good = _RISE * residual(end), least
    if not residual(ahead(good)) <= limit:
        return None
    while good < _FURTHEST and residual(ahead(4 * good)) <= limit:
        good *= 4
    bad = 4 * good
    for _ in range(_BISECTIONS):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if residual(ahead(middle)) <= limit else (good, middle)
    return ahead(good)
