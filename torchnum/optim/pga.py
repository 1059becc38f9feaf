"""Projected gradient steps on the capped simplex: the exp-NUM paper's baseline."""

import torch
from torch import Tensor

from torchnum.optim.base import MirrorOptimizer
from torchnum.optim.simplex import Simplex
from torchnum.optim.survey import Survey


class PGA(MirrorOptimizer):
    """Projected gradient descent (ascent if `maximize`) over {x ≥ 0, Σx ≤ cap}, for any loss.

    With w = −lr·∇loss (+lr·∇ if `maximize`), a step is the exact Euclidean projection

        x ← max(0, x + w − τ),

    where τ is the least level, at or above 0 unless `equality`, that keeps the sum within the
    cap. The arguments are those of `ExpNUM`; coordinates may be zero.
    """

    _interior = False

    def _prox(self, found: Survey, rate: float | Tensor) -> Tensor:
        simplex, steepest = found.simplex, found.steepest
        # A step longer than the cap ends on the face Σx = cap, where a common shift of the
        # gradient changes nothing. Taking it out keeps x from being rounded away.
        far = (steepest * rate).abs() > simplex.cap
        target = (found.grad - steepest * far).mul_(rate).add_(found.x).clamp_min_(-2 * simplex.cap)
        level = _level(simplex, target, found.budget)
        on_face = far | (level > 0) | simplex.equality
        point = (target - level * on_face).relu_()
        # The level's rounding error is repeated in every coordinate, so restore the sum.
        total = simplex.sum(point).clamp_min(simplex.floor)
        return point * torch.where(on_face, found.budget / total, 1.0)


def _level(simplex: Simplex, target: Tensor, budget: Tensor | float) -> Tensor:
    """The τ at which Σ max(0, target − τ) = budget."""
    if simplex.ranks.shared:
        return _level_by_pivots(simplex, target, budget)
    ordered = target.sort(descending=True).values
    sizes = torch.arange(1, target.shape[-1] + 1, device=target.device)
    return ((ordered.cumsum(-1) - budget) / sizes).max(-1, keepdim=True).values


def _level_by_pivots(simplex: Simplex, target: Tensor, budget: Tensor | float) -> Tensor:
    """Michelot's method: drop what lies below the level of the rest, until nothing does."""
    kept, known = target.double(), -1.0
    level = kept.new_zeros(1)
    while True:
        total, size = simplex.ranks.sum(torch.stack([kept.sum(), kept.new_tensor(len(kept))]))
        if float(size) in (known, 0):
            return level.to(target.dtype)
        level, known = (total - budget) / size, float(size)
        kept = kept[kept > level]
