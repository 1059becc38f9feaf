"""What a batch gives back: a sequence of results, whose fields are also stacked."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import nan
from typing import Any, NamedTuple, overload

import numpy as np
import torch
from torch import Tensor

from torchnum import memory
from torchnum.errors import Held, InputError
from torchnum.model.problem import Problem
from torchnum.solvers.formulation.presolve import Formulation
from torchnum.solvers.solution import Solution, SourceFlows, Status

_VECTORS = ("rates", "path_rates", "prices", "loads")


class Answers(NamedTuple):
    """Some samples' results: `fields` has a row for each, under the names of a `Solution`.

    A field that is left out is 0. With no fields, a stop has left them without an answer.
    """

    rows: Tensor  # in the chunk, or in the batch
    status: Status
    fields: dict[str, Tensor]
    starved: Tensor  # how many sessions of each can get nothing
    flows: SourceFlows | None = None  # over every path; its amounts have a row for each

    def take(self, mask: Tensor) -> "Answers":
        if mask.all():
            return self
        kept = {name: values[mask] for name, values in self.fields.items()}
        flows = self.flows and self.flows._replace(amount=self.flows.amount[mask])
        return Answers(self.rows[mask], self.status, kept, self.starved[mask], flows)


class Single(NamedTuple):
    """The outcome of a sample that was solved on its own."""

    row: int
    result: Solution | InputError
    warnings: list[Held]


Piece = Answers | Single


class Solutions(Sequence[Solution]):
    """The results of a batch. `solutions[i]` is a `Solution`, which shares their memory.

    Attributes:
        rates, path_rates, prices, loads: A row for each problem.
        utility, dual_bound, gap, iterations: A number for each problem.
        utilisation, lower_bound: Likewise, from `balance`.
        penalty: Likewise, if the problem has one.
        status: A `Status` for each problem.
        errors: Why each problem with status "invalid" was refused, by its index. Its rows hold
            NaN, and indexing it raises that `InputError`.
        seconds: The time that the whole batch took. Each `Solution` reports an even share.
    """

    rates: Tensor
    path_rates: Tensor
    prices: Tensor
    loads: Tensor
    utility: Tensor
    dual_bound: Tensor
    gap: Tensor
    iterations: Tensor
    utilisation: Tensor
    lower_bound: Tensor
    penalty: Tensor

    def __init__(self, problem: Problem, goal: Formulation, size: int) -> None:
        """Space for the results. This and the methods that fill it are for use inside torchnum."""
        widths = problem.num_sessions, problem.num_paths, problem.num_links, problem.num_links
        if problem.device.type == "cpu":
            needed = size * sum(widths) * problem.dtype.itemsize
            memory.require(needed, f"Holding {size:,} results", "Solve the batch in parts")
        links = goal.of(problem).link_term
        self._kind = links.result
        self._figures = ("utility", "dual_bound", "gap", *links.fields)
        for name, width in zip(_VECTORS, widths, strict=True):
            setattr(self, name, _zeros(problem.capacity, size, width))
        for name in self._figures:
            setattr(self, name, problem.capacity.new_empty(size, dtype=torch.float64))
        self.iterations = problem.capacity.new_zeros(size, dtype=torch.int64)
        self.status: list[Status] = [Status.INTERRUPTED] * size
        self.errors: dict[int, str] = {}
        self.seconds = 0.0
        self._singles: dict[int, Solution] = {}  # these may have more fields than are stacked
        self._flows: dict[int, SourceFlows] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_flows": {}} | state)  # an older pickle has none

    def __len__(self) -> int:
        return len(self.status)

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> list[Solution]: ...

    def __getitem__(self, index: Any) -> Solution | list[Solution]:
        row = range(len(self))[index]
        if isinstance(row, range):
            return [self[each] for each in row]
        if row in self.errors:
            raise InputError(f"at [{row}] of the batch, {self.errors[row]}")
        vectors = {name: getattr(self, name)[row] for name in _VECTORS}
        if row in self._singles:
            return replace(self._singles[row], **vectors, iterations=int(self.iterations[row]))
        return self._kind(
            **vectors,
            **{name: getattr(self, name)[row].item() for name in (*self._figures, "iterations")},
            seconds=self.seconds / len(self),
            status=self.status[row],
            method="primal-dual",
            flows=self._flows.get(row),
        )

    def __repr__(self) -> str:
        counts = "".join(f"{status}={count}, " for status, count in Counter(self.status).items())
        return f"Solutions({counts}sessions={self.rates.shape[1]}, seconds={self.seconds:.3g})"

    def fill(self, pieces: Iterable[Piece], started: float) -> None:
        for piece in pieces:
            if isinstance(piece, Answers):
                self._add_answers(piece)
            else:
                self._add_single(piece)
        self.seconds = time.perf_counter() - started

    def put(self, rows: Tensor, other: "Solutions", others: Tensor) -> None:
        """Copy the results `others` of another batch to `rows`."""
        for name in (*_VECTORS, *self._figures, "iterations"):
            getattr(self, name)[rows] = getattr(other, name)[others]
        for row, source in zip(rows.tolist(), others.tolist(), strict=True):
            self.status[row] = other.status[source]
            self._singles.pop(row, None)
            if source in other._singles:
                self._singles[row] = other._singles[source]

    def _add_answers(self, answers: Answers) -> None:
        rows = answers.rows.to(self.gap.device)
        for name, values in answers.fields.items():
            getattr(self, name).index_copy_(0, rows, values.to(rows.device))
        if not answers.fields:
            self._blank(rows)
        for row in rows.tolist():
            self.status[row] = answers.status
        if answers.flows is not None:
            source, link, amounts = answers.flows
            flows = (SourceFlows(source, link, amount) for amount in amounts)
            self._flows.update(zip(rows.tolist(), flows, strict=True))

    def _add_single(self, single: Single) -> None:
        row, result = single.row, single.result
        if isinstance(result, InputError):
            self.status[row], self.errors[row] = Status.INVALID, str(result)
            self._blank(row)
            return
        for name in (*_VECTORS, *self._figures, "iterations"):
            getattr(self, name)[row] = getattr(result, name)
        self.status[row] = result.status
        emptied: dict[str, Any] = dict.fromkeys(_VECTORS, self.gap[:0])
        self._singles[row] = replace(result, **emptied)

    def _blank(self, rows: Tensor | int) -> None:
        for name in (*_VECTORS, *self._figures):
            getattr(self, name)[rows] = nan


def _zeros(like: Tensor, *shape: int) -> Tensor:
    """NumPy's zeros cost no time until they are written to."""
    if not like.is_cpu:
        return like.new_zeros(shape)
    return torch.from_numpy(np.zeros(shape, like.numpy().dtype))
