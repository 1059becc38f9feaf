"""The kernels' products for a batch. A call runs on one thread, since each chunk has its own."""

import numpy as np
import torch
from torch import Tensor

from torchnum.kernels import forest
from torchnum.kernels.batch import rows
from torchnum.kernels.compile import Floats
from torchnum.model.incidence import Incidence
from torchnum.solvers.backends.compiled import grow_forest
from torchnum.solvers.backends.reference import TorchBackend
from torchnum.solvers.backends.sessions import Sessions


class RowsBackend(TorchBackend):
    def __init__(self, incidence: Incidence, sessions: Sessions) -> None:
        super().__init__(incidence, RowsSessions(sessions.counts), fill_after=torch.inf)
        key = "batch forest", hash(sessions.ptr.numpy().tobytes())
        self.forest = incidence.derived(key, lambda: grow_forest(incidence, sessions))

    def loads(self, path_rates: Tensor) -> Tensor:
        given = _rows(path_rates)
        loads = np.zeros((len(given), self.incidence.num_links))
        rows.traverse_rows(self.forest, forest.LOADS, loads, given)
        return _like(path_rates, loads)

    def path_prices(self, prices: Tensor) -> Tensor:
        return self._descend(forest.PRICES, prices)

    def path_min(self, per_link: Tensor) -> Tensor:
        return self._descend(forest.MINIMUM, per_link)

    def bottlenecks(self, capacity: Tensor) -> Tensor:
        return self._descend(forest.BOTTLENECK, capacity)

    def _descend(self, operation: int, per_link: Tensor) -> Tensor:
        given = _rows(per_link)
        per_path = np.empty((len(given), self.incidence.num_paths))
        rows.traverse_rows(self.forest, operation, given, per_path)
        return _like(per_link, per_path)


class RowsSessions(Sessions):
    def spread(self, per_session: Tensor) -> Tensor:
        if self.single or per_session.dtype != torch.float64:
            return super().spread(per_session)
        given = _rows(per_session)
        per_path = np.empty((len(given), int(self.ptr[-1])))
        rows.by_session(self.ptr.numpy(), rows.SPREAD, given, per_path)
        return _like(per_session, per_path)

    def _reduce(self, per_path: Tensor, how: str) -> Tensor:
        if self.single or how == "max":
            return super()._reduce(per_path, how)
        given, operation = _rows(per_path), rows.SUM if how == "sum" else rows.MINIMUM
        per_session = np.empty((len(given), len(self)))
        rows.by_session(self.ptr.numpy(), operation, per_session, given)
        return _like(per_path, per_session)


def _rows(values: Tensor) -> Floats:
    return np.atleast_2d(values.contiguous().numpy())


def _like(given: Tensor, result: Floats) -> Tensor:
    return torch.from_numpy(result if given.dim() > 1 else result[0])
