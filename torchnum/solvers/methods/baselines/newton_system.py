"""The linear system of a Newton step, reduced to the links and solved by a dense Cholesky."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchnum import memory
from torchnum.solvers.formulation.instance import Instance

_BYTES_PER_CELL = 40  # the matrix as a sparse product, its dense copy, and two factors
_BYTES_PER_ENTRY = 64  # several scaled copies of the incidence
_RIDGES = (1e-15, 1e-12, 1e-9, 1e-6, 1e-3)  # links in series make the matrix all but singular


class NewtonSystem:
    """Solves, for the changes dx and dλ, with dy the sum of dx over a session:

        dx / give + curvature·dy + Aᵀ·dλ = profit + pull,   link_give·dλ − A·dx = excess

    A session's block is inverted as a move of its total along the give-weighted mean of its paths,
    plus moves between its paths. The usual Sherman–Morrison form cancels near the optimum.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.links = instance.can_bind.nonzero().flatten()
        self._require_memory()
        shape = (instance.num_links, instance.num_paths)
        by_link, _ = instance.incidence.csr(torch.float64)
        ptr, index, values = (part.cpu().numpy() for part in by_link)
        incidence = scipy.sparse.csr_array((values, index, ptr), shape)
        self.incidence = incidence[self.links.cpu().numpy()]
        self.membership = scipy.sparse.csr_array(
            (np.ones(shape[1]), np.arange(shape[1]), instance.sessions.ptr.cpu().numpy()),
            (len(instance.sessions), shape[1]),
        )

    def factorise(self, give: Tensor, curvature: Tensor, link_give: Tensor) -> None:
        sessions = self.instance.sessions
        total_give = sessions.sum(give)
        self.give, self.split = give, give / sessions.spread(total_give)
        self.session_give = 1 / (curvature + 1 / total_give)

        mean_path = self.incidence @ _diagonal(self.split) @ self.membership.T
        product = mean_path @ _diagonal(self.session_give) @ mean_path.T
        if not sessions.single:
            detour = self.incidence - mean_path @ self.membership
            product += detour @ _diagonal(give) @ detour.T
        matrix = self.instance.ranks.sum(torch.from_numpy(product.toarray("C")).to(give.device))
        diagonal = matrix.diagonal() + link_give
        for ridge in _RIDGES:
            matrix.diagonal().copy_(diagonal * (1 + ridge))
            self.factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                break

    def solve(self, profit: Tensor, pull: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        """`profit`, per session, stays apart so that its rounding cannot tip tied paths."""
        instance = self.instance
        excess = (excess + instance.loads(self._respond(profit, pull)))[self.links]
        d_prices = torch.zeros_like(instance.capacity)
        d_prices[self.links] = torch.cholesky_solve(excess[:, None], self.factor)[:, 0]
        return self._respond(profit, pull - instance.path_prices(d_prices)), d_prices

    def _respond(self, profit: Tensor, pull: Tensor) -> Tensor:
        """The change of the path rates at fixed prices."""
        sessions = self.instance.sessions
        mean = sessions.sum(self.split * pull)
        between = self.give * (pull - sessions.spread(mean))
        # `between` sums to 0 but for rounding, which a large give would magnify.
        total = self.session_give * (profit + mean) - sessions.sum(between)
        return between + self.split * sessions.spread(total)

    def _require_memory(self) -> None:
        instance, links = self.instance, len(self.links)
        # A detour has an entry for every link of its session.
        copies = instance.sessions.spread(instance.sessions.counts)
        entries = (copies * instance.incidence.ptr.diff()).sum()
        with instance.ranks.together():
            memory.require(
                _BYTES_PER_CELL * links**2 + _BYTES_PER_ENTRY * int(entries),
                f'method="newton", with a dense matrix over {links:,} links,',
                cure='Use method="primal-dual", which needs no matrix',
            )


def _diagonal(values: Tensor) -> scipy.sparse.dia_array:
    return scipy.sparse.dia_array((values.cpu().numpy()[None], [0]), (len(values), len(values)))
