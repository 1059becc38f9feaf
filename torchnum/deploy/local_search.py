"""Improving a split in whole parts, by sweeps of `kernels.parts` over ever sharper potentials."""

from collections.abc import Callable, Iterator

import numpy as np

from torchnum.deploy.integer_program import improved, is_small
from torchnum.deploy.master import TIE
from torchnum.deploy.matrices import Matrices
from torchnum.deploy.risk import Risk
from torchnum.kernels.parts import NEGLIGIBLE, Parts, Potential, Scratch, shorten, spread_out
from torchnum.limits import current_limit

_SHARPNESS = (10.0, 30.0, 100.0, 300.0, 1000.0, 3000.0)  # β, in exp(β·utilisation / the risk)
_SWEEPS = 6  # the most at one sharpness
_HOT = 6.0  # a link whose term is e^-this of its matrix's worst is worth relieving
_MEAN_SHARE = 0.02  # of the potential: the matrices that add nothing to the risk still count
_MOST_CYCLES = 100
_WORTH_BRANCHING = 1e-3  # beyond the tolerance: a smaller excess does not pay for its seconds
_WORK = 2e7  # entries × matrices × cycles, so that only small problems are tried many times
_STEP = 1 << 21  # entries × matrices between two looks at the limit


class LocalSearch:
    """It is seeded, so the same call gives the same answer."""

    def __init__(self, matrices: Matrices, counts: np.ndarray, whole: int, max_paths: int) -> None:
        usage, sizes = matrices.usage, np.diff(matrices.starts)
        demand = matrices.demand.view()
        demand.flags.writeable = False  # as the caller's may be, so that one kernel serves both
        self._parts = Parts(
            ptr=usage.indptr.astype(np.int64),
            links=usage.indices.astype(np.int64),
            usage=usage.data,
            starts=matrices.starts,
            session=matrices.session,
            working=matrices.working,
            length=matrices.length,
            demand=demand,
            whole=whole,
            max_paths=max_paths,
            counts=counts,
            utilisation=np.ascontiguousarray(matrices.utilisation(counts / whole).T),
        )
        links = usage.shape[1]
        self._scratch = Scratch(
            np.empty(len(matrices)),
            np.empty(sizes.max()),
            np.empty(links, np.int64),
            np.empty(links),
        )
        self._sessions = np.flatnonzero((sizes > 1) & (matrices.traffic[matrices.starts[:-1]] > 0))
        self._work = max(usage.nnz * len(matrices), 1)
        self._matrices, self._random = matrices, np.random.default_rng(0)

    def lower(self, risk: Risk, enough: float) -> np.ndarray:
        """The parts of the least risk that is found, on paths as short as that allows."""
        self._anneal(risk, enough)
        self._branch(risk, enough * (1 + _WORTH_BRANCHING))
        levels = self._worst()
        for _ in range(_SWEEPS):
            if not self._sweep(lambda some: shorten(self._parts, levels, self._scratch, some)):
                break
        return self._parts.counts

    def fit(self, limit: float) -> np.ndarray:
        """Parts within the limit if any are found. At first only links above it are relieved."""
        worst, enough = Risk.named("worst", len(self._scratch.traffic)), limit * (1 + TIE)
        self._anneal(worst, enough, floor=enough)
        self._anneal(worst, enough)
        self._branch(worst, enough)
        return self._parts.counts

    def _branch(self, risk: Risk, enough: float) -> None:
        matrices, parts = self._matrices, self._parts
        if risk.of(self._worst()) > enough and is_small(matrices) and not current_limit().reached():
            parts.counts[:] = improved(
                matrices, risk, parts.counts, parts.whole, parts.max_paths, enough
            )
            parts.utilisation[:] = matrices.utilisation(parts.counts / parts.whole).T

    def _anneal(self, risk: Risk, enough: float, floor: float | None = None) -> None:
        parts, least = self._parts, risk.of(self._worst())
        if least <= enough:
            return
        best = parts.counts.copy(), parts.utilisation.copy()
        for sharpness in self._schedule(least / enough - 1 if enough else np.inf):
            for _ in range(_SWEEPS):
                moves = self._spread_out(self._potential(risk, sharpness, floor))
                if (value := risk.of(self._worst())) < least:
                    least, best = value, (parts.counts.copy(), parts.utilisation.copy())
                if not moves or least <= enough:
                    break
            if least <= enough or current_limit().reached():
                break
        parts.counts[:], parts.utilisation[:] = best

    def _schedule(self, excess: float) -> Iterator[float]:
        """First only as soft as the excess calls for, and then whole cycles from a soft start."""
        yield from (each for each in _SHARPNESS[:-1] if each * excess >= 1)
        yield _SHARPNESS[-1]
        for _ in range(int(min(_WORK / self._work, _MOST_CYCLES))):
            softest = self._random.integers(len(_SHARPNESS) - 2)
            yield from np.multiply(_SHARPNESS[softest:], self._random.uniform(0.3, 1)).tolist()

    def _potential(self, risk: Risk, sharpness: float, floor: float | None) -> Potential:
        """The terms of a matrix add up to its weight, which falls away below the value at risk."""
        utilisation, worst = self._parts.utilisation, self._worst()
        rate = sharpness / risk.of(worst)
        at_risk = worst[risk.weights(worst) > 0].min()
        weights = np.exp(rate * (worst - at_risk).clip(max=0))
        weights += _MEAN_SHARE * weights.mean()
        total = np.exp((rate * (utilisation - worst)).clip(min=NEGLIGIBLE)).sum(0)
        offset = rate * worst + np.log(total / weights)
        exponents = rate * utilisation - offset
        terms = np.exp(exponents, out=np.zeros_like(exponents), where=exponents > NEGLIGIBLE)
        floors = (worst - _HOT / rate).clip(min=0) if floor is None else np.full_like(worst, floor)
        return Potential(rate, offset, terms, floors, np.asarray((utilisation > floors).any(1)))

    def _spread_out(self, potential: Potential) -> int:
        return self._sweep(lambda some: spread_out(self._parts, potential, self._scratch, some))

    def _sweep(self, visit: Callable[[np.ndarray], int]) -> int:
        moves, order = 0, self._random.permutation(self._sessions)
        for some in np.array_split(order, 1 + self._work // _STEP):
            if current_limit().reached():
                return 0
            moves += visit(np.sort(some) if self._work > _STEP else some)
        return moves

    def _worst(self) -> np.ndarray:
        return self._parts.utilisation.max(0, initial=0)
