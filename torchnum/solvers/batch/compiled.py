"""The primal-dual method on a batch, in the tile kernels."""

import numpy as np
from torch import Tensor

from torchnum.kernels.batch import converge as tiles
from torchnum.kernels.batch.tile import Layout
from torchnum.kernels.compile import Floats
from torchnum.limits import current_limit
from torchnum.solvers.backends.rows import RowsBackend
from torchnum.solvers.batch.state import Schedule, State
from torchnum.solvers.formulation.instance import Instance

_CALL_WORK = 2 * 10**6  # paths times iterations of a tile, between looks at the limit


def converge(instance: Instance, state: State, schedule: Schedule) -> State:
    """As `iteration.converge`. The kernels estimate the error themselves, and overwrite `state`."""
    state, layout = State(*(each.contiguous() for each in state)), _layout(instance)
    scales, weight = schedule.method.scales_kind(instance), instance.weight
    if instance.minimum is not None:  # see `Tile.weight`
        weight = weight.where(instance.minimum < instance.demand, scales.fixed_worth())
    cost, minimum = (
        state.u[:, :0] if each is None else each for each in (instance.cost, instance.minimum)
    )
    given = tiles.Rows(
        per_path=_arrays(state.path_rates, state.u, instance.share, cost),
        per_session=_arrays(weight, instance.demand, instance.loose_ceiling, minimum),
        per_link=_arrays(state.prices, state.loads, state.v, instance.capacity, scales.share_loads),
        iterations=state.iterations.numpy(),
        stop=schedule.stop.numpy(),
        target=_array(schedule.target),
    )
    space, rule, every, waiting = tiles.new_workspace(layout), schedule.rule, schedule.every, 0
    rounds = max(_CALL_WORK // (instance.num_paths * every), 1)
    while waiting != tiles.DONE:
        if current_limit().reached():  # write the slots back, and begin no other row
            given, waiting = given._replace(stop=np.zeros_like(given.stop)), len(given.stop)
        waiting = tiles.converge(layout, given, space, rule, every, waiting, rounds)
    return state


def _layout(instance: Instance) -> Layout:
    backend, utility = instance.backend, instance.utility
    assert isinstance(backend, RowsBackend)
    assert utility.family is not None
    trees = backend.forest
    return Layout(
        sessions=trees.session_ptr,
        paths=trees.paths,
        nodes=trees.nodes,
        parent=trees.parent,
        link=trees.link,
        value=trees.value,
        leaf=trees.leaf,
        ptr=instance.sessions.ptr.numpy(),
        hops=_array(instance.hops),
        family=utility.family,
        parameters=_array(utility.packed().expand(-1, -1, len(instance.sessions))),
        has_costs=instance.cost is not None,
        num_links=instance.num_links,
        link_term=instance.link_term.kind,
    )


def _arrays(*tensors: Tensor) -> tuple[Floats, ...]:
    return tuple(map(_array, tensors))


def _array(tensor: Tensor) -> Floats:
    return tensor.contiguous().numpy()
