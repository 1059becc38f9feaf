"""One figure for a series: the mean, the worst or the tail of its matrices' worst utilisations."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from torchnum.errors import InputError, option


@dataclass(frozen=True)
class Risk:
    """The conditional value at risk: the most that w·u can be, for Σw = 1 and 0 ≤ w ≤ `cap`."""

    cap: float
    count: int  # of the matrices

    @classmethod
    def named(cls, risk: Any, count: int) -> Self:
        level = {"mean": 0.0, "worst": 1.0}.get(risk) if isinstance(risk, str) else risk
        if isinstance(level, bool) or not (isinstance(level, Real) and 0 <= float(level) <= 1):
            raise InputError(
                f'{option("risk")} is {risk!r:.60}: it must be "mean", "worst", or a level from 0 '
                "to 1, such as 0.95 for the mean of the highest 5 %"
            )
        return cls(1 / max(count * (1 - float(level)), 1), count)

    @property
    def is_mean(self) -> bool:
        return self.cap <= 1 / self.count

    def weights(self, worst: np.ndarray) -> np.ndarray:
        """The w that attains the risk."""
        weights = np.empty(self.count)
        by_rank = (1 - self.cap * np.arange(self.count)).clip(0, self.cap)
        weights[np.argsort(-worst, kind="stable")] = by_rank
        return weights

    def of(self, worst: np.ndarray) -> float:
        return float(self.weights(worst) @ worst)

    def gauge(self, weights: np.ndarray) -> float:
        """The least factor g for which weights·u ≤ g·risk(u), whatever u ≥ 0 is."""
        return float(max(weights.sum(), weights.max() / self.cap))
