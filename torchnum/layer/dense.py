"""The systems of `system.LinkSystem` for a whole batch, formed and factored where links are few."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnum.model.incidence import Incidence

_MOST_ENTRIES = 2**24  # of the incidence as a dense matrix
_MOST_LINKS = 160  # that bind: with more, factoring costs more than MINRES
_CHUNK = 2**21  # numbers in the largest tensor
_ROUNDING = 1e-12  # of the terms of a sum: a smaller result is 0
_CLEAR = 1e-8  # of the largest eigenvalue: from `_ROUNDING` up to this, the rank is in doubt


class Couplings(NamedTuple):
    """What defines the systems, with a row for each problem."""

    binding: Tensor  # a mask of links
    main: Tensor  # the path that stands for each session, or any if it has none
    elasticity: Tensor  # per session; 0 unless its rate follows its price
    tied: Tensor  # a mask of the paths that must cost the same as their session's main path
    give: Tensor  # per link: the elasticity of its supply, which is 0 for a hard capacity


class DenseSystems:
    """Solves Π·H·Π·z = Π·r, with H = PᵀEP + diag(give). Π projects on the z that keep ties."""

    def __init__(self, routes: Incidence, session: Tensor, couplings: Couplings) -> None:
        counts = couplings.binding.sum(1)
        width = int(counts.where(counts <= _MOST_LINKS, 0).max())
        self.links = couplings.binding.argsort(dim=1, descending=True, stable=True)[:, :width]
        self.present = couplings.binding.gather(1, self.links)
        matrix = routes.derived("dense", lambda: routes.operator(torch.float64).matrix.to_dense())
        rows = max(_CHUNK // max(width * routes.num_paths, 1), 1)
        chunks = zip(
            *(each.split(rows) for each in (self.links, self.present, *couplings[1:4])), strict=True
        )
        hessian, ties = map(
            torch.cat, zip(*(_grams(matrix, session, *each) for each in chunks), strict=True)
        )

        hessian = hessian + couplings.give.gather(1, self.links).where(self.present, 0).diag_embed()
        finite = hessian.isfinite().flatten(1).all(1)
        hessian = hessian.where(finite[:, None, None], 0)
        values, vectors = torch.linalg.eigh(ties)
        free, clear = _null(values)
        keep = (vectors * free[:, None]) @ vectors.mT
        self.keep = keep = keep.where(keep.abs() > _ROUNDING, 0)

        # Elasticities span many decades, so each link gets a unit of its own.
        reduced, size = keep @ hessian @ keep, (keep.abs() @ hessian * keep.abs()).sum(2)
        stiffness = reduced.diagonal(dim1=1, dim2=2)
        self.unit = torch.where(stiffness > _ROUNDING * size, stiffness.rsqrt(), 0)
        values, self.vectors = torch.linalg.eigh(
            reduced * self.unit[:, None] * self.unit[..., None]
        )
        self.null, also_clear = _null(values)
        self.inverse = values.reciprocal().masked_fill(self.null, 0)
        self.trusted = (counts <= _MOST_LINKS) & finite & clear & also_clear

    @staticmethod
    def suits(routes: Incidence) -> bool:
        return 0 < routes.num_links * routes.num_paths <= _MOST_ENTRIES

    def solve(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """z for every link, and the rows that it solves. The others have none, or are in doubt."""
        given = right.gather(1, self.links).where(self.present, 0)
        kept = _times(self.keep, given)
        parts = _times(self.vectors.mT, kept * self.unit)
        values = _times(self.keep, self.unit * _times(self.vectors, parts * self.inverse))
        stray = (self.unit == 0) & (kept.abs() > _CLEAR * _times(self.keep.abs(), given.abs()))
        unmet = (parts * self.null).norm(dim=1) > _CLEAR * parts.norm(dim=1)
        solved = self.trusted & ~unmet & ~stray.any(1)
        return torch.zeros_like(right).scatter_(
            1, self.links, values.where(self.present, 0)
        ), solved


def _grams(
    matrix: Tensor,
    session: Tensor,
    links: Tensor,
    present: Tensor,
    main: Tensor,
    elasticity: Tensor,
    tied: Tensor,
) -> tuple[Tensor, Tensor]:
    """PᵀEP and TᵀT."""
    crossings, both = matrix[links], present[:, None] & present[..., None]

    def columns(paths: Tensor) -> Tensor:
        return crossings.gather(2, paths[:, None].expand(-1, links.shape[1], -1))

    mains = columns(main)
    # Most tied paths cross the same binding links as their main path, and so constrain nothing.
    weights = torch.from_numpy(np.random.default_rng(0).uniform(1, 2, len(matrix))).to(matrix)
    keys = (present * weights[links])[:, None] @ crossings
    main = main.gather(1, session.expand(len(main), -1))
    rows, paths = (tied & (keys[:, 0] != keys[:, 0].gather(1, main))).nonzero().unbind(1)
    counts = rows.bincount(minlength=len(main))
    places = torch.arange(len(rows), device=rows.device) - (counts.cumsum(0) - counts)[rows]
    pairs = main.new_zeros(2, len(main), int(counts.max()))
    pairs[0, rows, places], pairs[1, rows, places] = paths, main[rows, paths]
    ties = columns(pairs[0]).sub_(columns(pairs[1]))
    return (mains * elasticity[:, None] @ mains.mT).where(both, 0), (ties @ ties.mT).where(both, 0)


def _null(eigenvalues: Tensor) -> tuple[Tensor, Tensor]:
    """Which eigenvalues are 0, and whether all the others are clearly not."""
    largest = eigenvalues[:, -1:]
    null = eigenvalues <= _ROUNDING * largest
    return null, (null | (eigenvalues > _CLEAR * largest)).all(1)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(2)
