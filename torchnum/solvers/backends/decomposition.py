"""From flows by source to paths."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchnum import memory
from torchnum.errors import InputError
from torchnum.model.every_path import EveryPath
from torchnum.model.incidence import Incidence
from torchnum.model.problem import Problem
from torchnum.solvers.solution import SourceFlows

_BYTES_PER_PATH, _BYTES_PER_ENTRY = 64, 12


def decomposed(
    problem: Problem, flows: SourceFlows, rates: Tensor
) -> tuple[Incidence, Tensor, Tensor]:
    """Paths that add up to `flows`, with the session and the rate of each."""
    from torchnum.kernels.flows.decompose import decompose
    from torchnum.solvers.backends.flows import FlowBackend

    graph, amounts = cast(EveryPath, problem.routes), rates.detach().cpu().double()
    served = (amounts > 0).nonzero().flatten()
    served = served[np.lexsort((amounts[served].numpy(), graph.source[served].numpy()))]
    backend = FlowBackend(graph, torch.ones_like(graph.tail, dtype=torch.bool), served)
    traffic = backend.by_commodity(flows)
    given = backend.ends, backend.groups, traffic, amounts[served].numpy()

    def room(ends: int, paths: int, entries: int) -> tuple[np.ndarray, ...]:
        ptr, links = np.zeros(ends, np.int64), np.empty(entries, np.int32)
        return ptr, links, np.empty(paths, np.int64), np.empty(paths)

    paths, entries = decompose(*given, *room(0, 0, 0))
    if paths < 0:
        raise InputError(
            "solution has flows that do not lead to the targets of this problem's sessions; give "
            "the solution that belongs to this problem"
        )
    memory.require(_BYTES_PER_PATH * paths + _BYTES_PER_ENTRY * entries, f"Listing {paths:,} paths")
    found = room(paths + 1, paths, entries)
    decompose(*given, *found)
    ptr, links, place, path_rates = map(torch.from_numpy, found)
    session, order = served[place].sort(stable=True)
    routes = Incidence(ptr, links, problem.num_links, link_lengths=graph.link_lengths)
    return routes.select(order), session, path_rates[order].to(rates)
