"""A batch's operations in the kernels. Each call runs on one thread."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels import blocks, forest
from torchnum.kernels.batch import converge as tiles
from torchnum.kernels.batch import rows
from torchnum.kernels.batch.tile import Layout
from torchnum.kernels.compile import Floats
from torchnum.limits import current_limit
from torchnum.solvers.backends.compiled import grow_forest
from torchnum.solvers.batch.paths import Paths
from torchnum.solvers.batch.samples import Samples, Schedule, State

_CALL_WORK = 2 * 10**6  # paths times iterations of a tile, between looks at the clock and at Ctrl-C


class CompiledPaths(Paths):
    @cached_property
    def forest(self) -> blocks.Forest:
        key = "batch forest", hash(self.sessions.ptr.numpy().tobytes())
        return self.incidence.derived(key, lambda: grow_forest(self.incidence, self.sessions))

    def loads(self, path_rates: Tensor) -> Tensor:
        loads = np.zeros((len(path_rates), self.num_links))
        rows.traverse_rows(self.forest, forest.LOADS, loads, _array(path_rates))
        return torch.from_numpy(loads)

    def path_prices(self, prices: Tensor) -> Tensor:
        return self._descend(forest.PRICES, prices)

    def path_min(self, per_link: Tensor) -> Tensor:
        return self._descend(forest.MINIMUM, per_link)

    def bottlenecks(self, capacity: Tensor) -> Tensor:
        return self._descend(forest.BOTTLENECK, capacity)

    def sum(self, per_path: Tensor) -> Tensor:
        return self._reduce(rows.SUM, per_path)

    def min(self, per_path: Tensor) -> Tensor:
        return self._reduce(rows.MINIMUM, per_path)

    def spread(self, per_session: Tensor) -> Tensor:
        per_path = np.empty((len(per_session), self.num_paths))
        rows.by_session(self.sessions.ptr.numpy(), rows.SPREAD, _array(per_session), per_path)
        return torch.from_numpy(per_path)

    def _reduce(self, operation: int, per_path: Tensor) -> Tensor:
        per_session = np.empty((len(per_path), len(self.sessions)))
        rows.by_session(self.sessions.ptr.numpy(), operation, per_session, _array(per_path))
        return torch.from_numpy(per_session)

    def _descend(self, operation: int, per_link: Tensor) -> Tensor:
        per_path = np.empty((len(per_link), self.num_paths))
        rows.traverse_rows(self.forest, operation, _array(per_link), per_path)
        return torch.from_numpy(per_path)


def converge(samples: Samples, state: State, schedule: Schedule) -> State:
    """As `iteration.converge`. The kernels estimate the error themselves, and overwrite `state`."""
    paths, state = samples.paths, State(*(each.contiguous() for each in state))
    assert isinstance(paths, CompiledPaths)
    trees = paths.forest
    layout = Layout(
        sessions=trees.session_ptr,
        paths=trees.paths,
        nodes=trees.nodes,
        parent=trees.parent,
        link=trees.link,
        value=trees.value,
        leaf=trees.leaf,
        ptr=paths.sessions.ptr.numpy(),
        hops=_array(paths.hops),
        family=paths.utility.family,
        parameters=_array(paths.utility.packed().expand(-1, -1, len(paths.sessions))),
        has_costs=samples.cost is not None,
        num_links=paths.num_links,
        link_term=schedule.link_term,
    )
    links = state.prices, state.loads, state.v, samples.capacity, samples.share_loads
    cost, minimum = (
        state.u[:, :0] if each is None else each for each in (samples.cost, samples.minimum)
    )
    given = tiles.Rows(
        per_path=_arrays(state.path_rates, state.u, samples.share, cost),
        per_session=_arrays(samples.weight, samples.demand, samples.loose_ceiling, minimum),
        per_link=_arrays(*links),
        iterations=state.iterations.numpy(),
        stop=schedule.stop.numpy(),
        target=_array(schedule.target),
    )
    room = tiles.make_room(layout)
    rounds, waiting, limit = (
        max(_CALL_WORK // (paths.num_paths * schedule.every), 1),
        0,
        current_limit(),
    )
    while waiting != tiles.DONE:
        if limit.reached():  # write the slots back, and begin no other row
            given, waiting = given._replace(stop=np.zeros_like(given.stop)), len(given.stop)
        waiting = tiles.converge(
            layout, given, room, schedule.rule, schedule.every, waiting, rounds
        )
    return state


def _arrays(*tensors: Tensor) -> tuple[Floats, ...]:
    return tuple(map(_array, tensors))


def _array(tensor: Tensor) -> Floats:
    return tensor.contiguous().numpy()
