"""The linear system behind the gradient of the rates, over the binding links alone."""

from math import inf
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from torchnum.layer.minres import minres
from torchnum.model.sparse import Csr, SparseMap, multiply
from torchnum.solvers.formulation.axis import peak

_SHRINK = 1e-14  # the most that one run of MINRES can do to a residual in float64


class Fit(NamedTuple):
    values: Tensor  # one per binding link
    error: float  # the worst residual of a link or a tie, each on its own scale
    iterations: int


class LinkSystem:
    """Fits a number z to each link so that its sums along the paths match given targets g:

        minimize  Σₛ eₛ·(gₛ − (P·z)ₛ)²   subject to  T·z = 0.

    That is the saddle-point system [PᵀEP Tᵀ; T 0], which is applied and never formed. It is
    singular when links or ties are redundant. The fit is then the shortest in a norm that weighs
    equal links equally, so they share evenly.

    Args:
        paths: P, a row for each session, with the links that it crosses.
        elasticity: e > 0, how much rate each session gives up for a unit rise in its price.
        ties: T, a row for the difference of each two paths that must cost the same.
    """

    def __init__(self, paths: csr_array, elasticity: Tensor, ties: csr_array) -> None:
        self.sizes = [paths.shape[1], ties.shape[0]]
        self.root = elasticity.sqrt()
        paths = diags_array(self.root.cpu().numpy()) @ paths

        # Elasticities span many decades, so each link and each tie gets a unit of its own.
        tied = (ties != 0).astype(float)
        link_unit = _stiffness(paths, tied) ** -0.5
        tie_unit = np.sqrt(ties.power(2) @ (tied.sum(0) * link_unit**2))
        to_links, device = diags_array(link_unit), elasticity.device
        self.paths = _as_map(paths @ to_links, device)
        self.ties = _as_map(diags_array(1 / tie_unit) @ ties @ to_links, device)
        self.unit = torch.from_numpy(np.concatenate([link_unit, tie_unit])).to(device)

    def fit(self, targets: Tensor, *, tol: float, max_iter: int) -> Fit:
        """The z whose sums along the paths are nearest to `targets`."""
        right = self._padded(multiply(self.paths.transpose, self.root * targets))
        return self._in_link_units(self._solve(right, tol, max_iter))

    def reprice(self, extra: Tensor, *, tol: float, max_iter: int) -> tuple[Fit, float]:
        """The fall in prices z that fills extra capacity, PᵀEP·z = `extra`, with ties kept.

        Where links are redundant, no prices may fill all of it. So `extra` is first projected on
        the range of the system, and the share that this removes is given too.
        """
        right = self._padded(extra * self.unit[: len(extra)])
        if not 0 < (size := float(right.norm())) < inf:
            return Fit(extra, 0.0, 0), 0.0
        image = self._multiply(right)
        if float(image.norm()) <= _SHRINK * size:
            return Fit(torch.zeros_like(extra), 0.0, 0), 1.0
        projected = self._solve(image, tol, max_iter).values
        fit = self._in_link_units(self._solve(projected, tol, max_iter))
        return fit, float((right - projected).norm()) / size

    def _padded(self, per_link: Tensor) -> Tensor:
        return torch.cat([per_link, per_link.new_zeros(self.sizes[1])])

    def _in_link_units(self, fit: Fit) -> Fit:
        return fit._replace(values=(fit.values * self.unit)[: self.sizes[0]])

    def _solve(self, right: Tensor, tol: float, max_iter: int) -> Fit:
        """Run MINRES again on what is left for as long as that helps.

        It minimizes a sum, in which links of a small scale count only once the rest are right.
        """
        size = self._worst(right)
        if not 0 < size < inf:  # nothing to fit, or a NaN or inf that autograd should pass on
            return Fit(right, 0.0, 0)
        right = right / size
        best, residual, error = torch.zeros_like(right), right, inf
        spent, allowed = 0, max_iter
        while error > tol and spent < max_iter:
            step, iterations = minres(
                self._multiply,
                residual,
                tol=max(0.1 * tol / min(error, 1), _SHRINK),
                max_iter=min(allowed, max_iter - spent),
            )
            spent += iterations
            allowed = 2 * spent + 50  # rounding may have left a part that nothing can remove
            residual = right - self._multiply(best + step)
            if not (reached := self._worst(residual)) < error / 2:
                break
            best, error = best + step, reached
        return Fit(best * size, error, spent)

    def _multiply(self, vector: Tensor) -> Tensor:
        values, shifts = vector.split(self.sizes)
        balance = multiply(self.paths.transpose, multiply(self.paths.matrix, values))
        if not len(shifts):
            return balance
        balance += multiply(self.ties.transpose, shifts)
        return torch.cat([balance, multiply(self.ties.matrix, values)])

    def _worst(self, residual: Tensor) -> float:
        return float(peak((residual * self.unit).abs()))


def _stiffness(paths: csr_array, tied: csr_array) -> NDArray[np.float64]:
    """The diagonal of PᵀEP, raised to the level of the links that each link is tied to.

    A link whose own sessions hardly respond is held in place by its ties, and is as stiff.
    """
    own = paths.power(2).sum(0)
    known = own > 0
    logarithm = np.log(np.where(known, own, 1))
    typical = logarithm[known].mean() if known.any() else 0
    logarithm[~known] = typical
    of_tie = np.exp(tied @ logarithm / tied.sum(1))
    stiffness = np.maximum(own, tied.T @ of_tie / tied.sum(0).clip(1))
    return np.where(stiffness > 0, stiffness, 1)


def _as_map(matrix: csr_array, device: torch.device) -> SparseMap:
    def arrays(form: csr_array) -> Csr:
        parts = form.indptr, form.indices, form.data
        return Csr(*(torch.from_numpy(part).to(device) for part in parts))

    transpose = matrix.T.tocsr()  # transposing sorts the indices, as torch requires
    return SparseMap.from_csr(arrays(transpose.T.tocsr()), arrays(transpose))
