"""The Numba backend: the kernels behind the interface of the torch operations."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels import blocks, certificate, forest, primal_dual, segments, steps
from torchnum.kernels.compile import Floats
from torchnum.kernels.constants import ALPHA_FAIR
from torchnum.kernels.sparse import Compressed
from torchnum.kernels.threads import on_lanes, thread_count
from torchnum.kernels.utilities import Utilities
from torchnum.model.incidence import Incidence
from torchnum.model.lineage import EditedIncidence
from torchnum.model.utility import AlphaFair
from torchnum.solvers.backends.base import (
    Backend,
    FusedSums,
    Iterate,
    Movement,
    Passes,
    Round,
    Terms,
)
from torchnum.solvers.backends.reference import TorchPasses
from torchnum.solvers.backends.sessions import Sessions
from torchnum.solvers.backends.splicing import spliced_forest, spliced_rows

if TYPE_CHECKING:
    from torchnum.solvers.formulation.instance import Instance

T = TypeVar("T")

_NODES_PER_THREAD = 25_000  # with less work than this, waking a thread costs more than it gives


def by_path(incidence: Incidence) -> Compressed:
    """The columns of A."""
    values = np.empty(0) if incidence.values is None else _array(incidence.values.double())
    return Compressed(
        incidence.ptr.contiguous().numpy(), _array(incidence.links).view(np.uint32), values
    )


def by_link(incidence: Incidence) -> Compressed:
    """The rows of A."""
    if isinstance(incidence, EditedIncidence):
        return incidence.derived("rows", partial(spliced_rows, incidence, _transposed))
    return incidence.derived("rows", partial(_transposed, incidence))


def _transposed(incidence: Incidence) -> Compressed:
    rows = incidence.as_scipy(np.int8).T.tocsr()
    values = np.empty(0) if incidence.values is None else rows.data.astype(np.float64)
    paths = rows.indices.astype(np.int32, copy=False).view(np.uint32)
    return Compressed(rows.indptr.astype(np.int64), paths, values)


def grow_forest(incidence: Incidence, sessions: Sessions) -> blocks.Forest:
    """The prefix trees of the paths, in blocks of whole sessions."""
    columns, ptr = by_path(incidence), sessions.ptr.numpy()
    grow = partial(blocks.grow, *columns, ptr, incidence.num_links, thread_count())
    if isinstance(incidence, EditedIncidence):
        return spliced_forest(incidence, columns, ptr, grow)
    return grow()


class NumbaBackend(Backend):
    """Works over prefix trees of the paths, on as many threads as torch has."""

    has_kernels = True

    def __init__(
        self, incidence: Incidence, sessions: Sessions, *, fill_after: float, keep: bool
    ) -> None:
        super().__init__(incidence, CompiledSessions(sessions), fill_after=fill_after)
        self.num_links, self.num_paths = incidence.num_links, incidence.num_paths
        threads = thread_count()
        grow = partial(grow_forest, incidence, sessions)
        self.forest = incidence.derived("forest", grow) if keep else grow()
        nodes = len(self.forest.link)
        # Each lane has its own copy of the loads, which must not outweigh its share of the work.
        useful = min(nodes // _NODES_PER_THREAD, max(2, nodes // max(self.num_links, 1)))
        self.threads = max(1, min(threads, useful))
        self.lanes = blocks.split(self.forest, self.threads)

    def over_blocks(
        self, kernel: Callable[..., T], *shared: Any, rows: Floats | None = None
    ) -> list[T]:
        """`kernel(forest, first block, last block, *shared)` on each lane.

        With `rows`, a lane's own row is the last argument.
        """
        trees, cuts = self.forest, self.lanes
        if self.threads == 1:
            return [kernel(trees, *cuts, *shared, *(() if rows is None else rows))]

        def run(lane: int) -> T:
            own = () if rows is None else (rows[lane],)
            return kernel(trees, cuts[lane], cuts[lane + 1], *shared, *own)

        return on_lanes(run, self.threads)

    def loads(self, path_rates: Tensor) -> Tensor:
        rows = np.zeros((self.threads, self.num_links))
        self.over_blocks(forest.traverse, forest.LOADS, _array(path_rates), rows=rows)
        return _total(rows)

    def path_prices(self, prices: Tensor) -> Tensor:
        return self._descend(forest.PRICES, prices)

    def path_min(self, per_link: Tensor) -> Tensor:
        return self._descend(forest.MINIMUM, per_link)

    def bottlenecks(self, capacity: Tensor) -> Tensor:
        return self._descend(forest.BOTTLENECK, capacity)

    def passes(self, instance: "Instance") -> Passes:
        return (TorchPasses if instance.utility.family is None else NumbaPasses)(self, instance)

    def fused_sums(self, instance: "Instance") -> FusedSums | None:
        if instance.utility.family is None or instance.weight.dim() > 1:
            return None
        sessions = session_arrays(instance, self.sessions), _array(instance.ceiling)

        def sums(path_rates: Tensor, prices: Tensor, shrinkage: Tensor) -> tuple[Tensor, Tensor]:
            repaired, blocks = np.empty(self.num_paths), np.empty((len(self.forest.paths) - 1, 4))
            given = map(_array, (path_rates, prices, shrinkage))
            self.over_blocks(certificate.session_terms, *sessions, *given, repaired, blocks)
            return torch.from_numpy(repaired), torch.from_numpy(blocks).sum(0)

        return sums

    def _descend(self, operation: int, per_link: Tensor) -> Tensor:
        per_path = np.empty(self.num_paths)
        self.over_blocks(forest.traverse, operation, per_path, _array(per_link))
        return torch.from_numpy(per_path)


class CompiledSessions(Sessions):
    def __init__(self, sessions: Sessions) -> None:
        self.counts, self.ptr, self.single = sessions.counts, sessions.ptr, sessions.single

    def spread(self, per_session: Tensor) -> Tensor:
        """NumPy asks for huge pages, which spares a large result most of its page faults."""
        if self.single:
            return per_session
        return torch.from_numpy(per_session.numpy().repeat(self.counts.numpy()))

    def _reduce(self, per_path: Tensor, how: str) -> Tensor:
        if self.single:
            return per_path
        operation = segments.OPERATIONS.index(how)
        return torch.from_numpy(segments.reduce(self.ptr.numpy(), _array(per_path), operation))


class NumbaPasses(Passes):
    def __init__(self, backend: NumbaBackend, instance: "Instance") -> None:
        self.backend, self.ranks, self.link_term = backend, instance.ranks, instance.link_term
        self.utilities = session_arrays(instance, backend.sessions)
        self.loads = np.zeros((backend.threads, backend.num_links))  # zero between iterations
        lanes = backend.threads if backend.num_links > 2 * _NODES_PER_THREAD else 1
        self.link_cuts = [backend.num_links * lane // lanes for lane in range(lanes + 1)]

    def iterate(
        self, point: Iterate, anchor: Iterate, path_step: Tensor, link_step: Tensor, ages: range
    ) -> Round:
        now, home, kept, dropped = (
            primal_dual.Arrays(*map(_array, point)),
            primal_dual.Arrays(*map(_array, anchor)),
            primal_dual.Arrays(*(np.empty(each.numel()) for each in point)),
            primal_dual.Arrays(*np.empty((3, 0))),
        )
        paths = self.utilities, now.path_rates, home.path_rates, _array(path_step), now.prices
        step, residuals = _array(link_step), []
        for age in ages:
            blend, proposal = (age + 1) / (age + 2), kept if age in (0, ages[-1]) else dropped
            moved = self.backend.over_blocks(
                primal_dual.move_rates, *paths, blend, proposal.path_rates, rows=self.loads
            )
            residual = self._move_prices(now, home, step, blend, proposal, sum(moved))
            if proposal is kept:
                residuals.append(residual)
        return Round(Iterate(*map(torch.from_numpy, kept)), residuals)

    def _move_prices(
        self,
        now: primal_dual.Arrays,
        home: primal_dual.Arrays,
        step: Floats,
        blend: float,
        proposal: primal_dual.Arrays,
        moved: float,
    ) -> float:
        """The links' half of an iteration. Returns the residual, with the paths' part `moved`."""
        loads, cuts = self.loads, self.link_cuts
        if self.ranks.size > 1:  # one message carries the loads and the residual
            total = self.ranks.sum(torch.from_numpy(np.append(loads.sum(0), moved))).numpy()
            loads[:] = 0
            loads, moved = total[None, :-1].copy(), float(total[-1])
        supply = self.link_term.kernel_supply(now.prices, step, now.loads, loads)
        kernel, links = primal_dual.move_prices, (now, home, step, supply, blend, proposal, loads)
        if len(cuts) == 2:
            return moved + kernel(0, cuts[1], *links)
        return moved + sum(
            on_lanes(lambda at: kernel(cuts[at], cuts[at + 1], *links), len(cuts) - 1)
        )

    def movement_loads(
        self, movement: Movement, worth: Tensor, hops: Tensor, prices: Tensor, repriced: Tensor
    ) -> Tensor:
        backend = self.backend
        loads = np.zeros((backend.threads, 3, backend.num_links))
        given = steps.Drift(*map(_array, (worth, hops, prices, repriced)))
        rates = steps.Rates(*map(_array, movement))
        backend.over_blocks(steps.movement_loads, rates, given, rows=loads)
        return _total(loads)

    def resize(
        self, movement: Movement, u: Tensor, step: Tensor, churn: Tensor, v: Tensor, trust: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        backend = self.backend
        new_u, new_step = np.empty(len(u)), np.empty(len(u))
        loads = np.zeros((backend.threads, backend.num_links))
        given = steps.Resize(
            _array(u), _array(step), new_u, new_step, _array(churn), _array(v), trust
        )
        backend.over_blocks(steps.resize, steps.Rates(*map(_array, movement)), given, rows=loads)
        return torch.from_numpy(new_u), torch.from_numpy(new_step), _total(loads)


def session_arrays(terms: Terms, sessions: Sessions) -> Utilities:
    """The sessions' numbers as the kernels take them, and stand-ins for a torch function."""
    utility = AlphaFair(0.0) if terms.utility.family is None else terms.utility
    family, parameters = utility.family, utility.packed()
    assert family is not None
    if family != ALPHA_FAIR:
        parameters = parameters.expand(-1, -1, len(sessions))
    return Utilities(
        ptr=sessions.ptr.numpy(),
        run_end=_run_ends(sessions),
        weight=_array(terms.weight),
        demand=_array(terms.demand),
        family=family,
        parameters=_array(parameters),
        minimum=np.empty(0) if terms.minimum is None else _array(terms.minimum),
        cost=np.empty(0) if terms.cost is None else _array(terms.cost),
    )


def _run_ends(sessions: Sessions) -> np.ndarray:
    if sessions.single:
        return np.empty(0, np.uint32)
    counts = sessions.counts.numpy()
    ends = (counts[1:] != counts[:-1]).nonzero()[0] + 1
    bounds = np.concatenate([[0], ends, [len(counts)]])
    return bounds[1:].astype(np.uint32).repeat(bounds[1:] - bounds[:-1])


def _total(lanes: Floats) -> Tensor:
    return torch.from_numpy(lanes[0] if len(lanes) == 1 else lanes.sum(0))


def _array(tensor: Tensor) -> Floats:
    return np.ascontiguousarray(tensor.numpy())
