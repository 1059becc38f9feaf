"""The cases of a planner's question: each failure at each snapshot, on the network as changed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torchnum.errors import InputError, option
from torchnum.io.formats.failure_groups import read_failures
from torchnum.networks import failures as failing
from torchnum.networks.failures import INTACT, Failure
from torchnum.networks.network import Network, require_network
from torchnum.networks.series import Series

OneKind = str | PathLike[str] | Mapping[Any, Any]
Fail = OneKind | list[OneKind] | tuple[OneKind, ...]

_KINDS = {"links": failing.each_edge, "nodes": failing.each_node, "pairs": failing.each_pair}


@dataclass(frozen=True, eq=False)
class Cases:
    """Every one of `states` under every row of `demand`. The product is never listed."""

    series: Series
    failures: tuple[Failure, ...] = ()

    @classmethod
    def of(
        cls,
        given: Network | Series,
        fail: Fail | None = None,
        *,
        scale: float = 1.0,
        change: Any = None,
        bundle: bool = False,
    ) -> "Cases":
        """Grow the demands, change the links, and list the failures of what results."""
        if not isinstance(given, Series):
            require_network(given)
            given = Series.of(given)
        series = _scaled(given, scale)
        return cls(series, () if fail is None else _list_failures(series.network, fail))

    @property
    def network(self) -> Network:
        """With each session's largest demand."""
        return self.series.network

    @property
    def demand(self) -> np.ndarray:
        """A row for each snapshot, and a column for each session."""
        return self.series.demand

    @property
    def times(self) -> tuple[str, ...]:
        return self.series.times

    @property
    def states(self) -> tuple[Failure, ...]:
        """The intact network, then each failure. `state.capacity(network)` is what it leaves."""
        return (INTACT, *self.failures)

    def __len__(self) -> int:
        return (1 + len(self.failures)) * len(self.series)


def _scaled(series: Series, scale: float) -> Series:
    """A guarantee does not grow, and covers no more than is asked for."""
    if isinstance(scale, bool) or not (isinstance(scale, Real) and 0 < scale < np.inf):
        raise InputError(f"{option('scale')} must be a finite number above 0, not {scale!r:.60}")
    if scale == 1:
        return series
    demands = series.network.demands
    if demands is None or demands.demand is None:
        raise InputError(f"{option('scale')} grows the demands, and there are none: give some")
    demand = demands.demand * scale
    least = None if demands.minimum is None else np.minimum(demands.minimum, demand)
    network = replace(series.network, demands=replace(demands, demand=demand, minimum=least))
    return Series(network, series.times, series.demand * scale)


def _list_failures(network: Network, fail: Fail) -> tuple[Failure, ...]:
    found: list[Failure] = []
    kinds = fail if isinstance(fail, list | tuple) else [fail]
    for at, kind in enumerate(kinds):
        if kind not in kinds[:at]:
            found += _of_one_kind(network, kind)
    if not found:
        raise InputError("there is nothing to fail: the network has no links, or no group is given")
    return tuple(found)


def _of_one_kind(network: Network, fail: OneKind) -> list[Failure]:
    if isinstance(fail, Mapping):
        return failing.named_groups(network, fail)
    if not isinstance(fail, str | PathLike):
        raise InputError(
            f'fail is {fail!r:.60}: give "links", "nodes", "pairs", a file, or a dict of groups'
        )
    if isinstance(fail, str) and fail in _KINDS:
        return _KINDS[fail](network)
    if not Path(fail).exists():
        raise InputError(
            f"cannot fail {str(fail)!r}: give links, nodes, or a file that exists, or pairs"
        )
    return read_failures(Path(fail), network)
