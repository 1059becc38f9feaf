"""The cases of a planner's question: each failure at each snapshot, on the network as changed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torchnum.errors import InputError
from torchnum.io.changes import read_changes
from torchnum.io.formats.failure_groups import read_failures
from torchnum.io.splits import separated_for
from torchnum.networks.failures import INTACT, Failure, Inventory
from torchnum.networks.network import Network, require_network
from torchnum.networks.series import Series

OneKind = str | PathLike[str] | Mapping[Any, Any]
Fail = OneKind | list[OneKind] | tuple[OneKind, ...]

_KINDS = {"links": Inventory.each_edge, "nodes": Inventory.each_node, "pairs": Inventory.each_pair}


@dataclass(frozen=True, eq=False)
class Cases:
    """Every one of `states` under every row of `demand`. The product is never listed."""

    series: Series
    failures: tuple[Failure, ...] = ()
    before: "Cases | None" = None
    """With a change, the same question about the network without it."""

    @classmethod
    def of(
        cls,
        given: Network | Series,
        fail: Fail | None = None,
        *,
        scale: float = 1.0,
        change: Any = None,
        bundle: bool = False,
        probability: Mapping[str, float] | None = None,
        routing: Any = None,
        admit: Callable[[Series, int], None] = lambda series, failures: None,
    ) -> "Cases":
        """Grow the demands, change the links, and list the failures of what results.

        `change` is a file, what `read_changes` returns, or the keywords of `Network.changed`.
        If `routing` is a file, the circuits that it names become links of their own.
        `admit` may refuse the number of failures before they are listed.
        """
        if not isinstance(given, Series):
            require_network(given)
            given = Series.of(given)
        old = given.changed(scale=scale)
        new = old if change is None else _changed(old, change)

        def on(series: Series, other: Series) -> "Cases":
            network = series.network.bundled() if bundle else series.network.separated()
            if isinstance(routing, str | PathLike):
                network = separated_for(routing, network)
            if fail is None:
                admit(series, 0)
                return cls(replace(series, network=network))
            inventory = Inventory(network, None if other is series else other.network)
            notices: list[str] = []
            kinds = [_listed(inventory, kind, notices) for kind in _distinct(fail)]
            admit(series, sum(inventory.count(k) if isinstance(k, str) else len(k) for k in kinds))
            found: list[Failure] = []
            for kind in kinds:
                found += _KINDS[kind](inventory) if isinstance(kind, str) else kind
            if not found:
                raise InputError(
                    "there is nothing to fail: the network has too few links, or no group is given"
                )
            network = replace(network, notices=(*network.notices, *dict.fromkeys(notices)))
            return cls(replace(series, network=network), tuple(found))

        cases = on(new, old)
        cases = replace(cases, failures=_with_probabilities(cases.failures, probability))
        return cases if change is None else replace(cases, before=on(old, new))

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

    @property
    def minimum(self) -> np.ndarray | None:
        """Of each session, if some has one."""
        minimum = getattr(self.network.demands, "minimum", None)
        return minimum if minimum is not None and minimum.any() else None

    @property
    def has_probabilities(self) -> bool:
        return any(each.probability is not None for each in self.failures)

    def __len__(self) -> int:
        return (1 + len(self.failures)) * len(self.series)


def _changed(series: Series, change: Any) -> Series:
    if isinstance(change, str | PathLike):
        return series.changed(read_changes(change, series.network))
    if not isinstance(change, Mapping):
        return series.changed(change)
    if unknown := change.keys() - {"add", "remove", "capacity", "length"}:
        raise InputError(f"change has the key {unknown.pop()!r}: use add, remove, capacity, length")
    return series.changed(**change)


def _distinct(fail: Fail) -> list[Any]:
    kinds = list(fail) if isinstance(fail, list | tuple) else [fail]
    for kind in kinds:
        if not isinstance(kind, str | PathLike | Mapping):
            raise InputError(
                f'fail is {fail!r:.60}: give "links", "nodes", "pairs", a file, a dict of groups, '
                "or a list of these"
            )
    return [
        kind for at, kind in enumerate(kinds) if isinstance(kind, Mapping) or kind not in kinds[:at]
    ]


def _listed(inventory: Inventory, fail: OneKind, notices: list[str]) -> list[Failure] | str:
    """The user's own groups. One of `_KINDS` stays a word, since it may be too many to list."""
    if isinstance(fail, Mapping):
        return inventory.groups(fail)
    if isinstance(fail, str) and fail in _KINDS:
        return fail
    if not (path := Path(fail).expanduser()).exists():
        raise InputError(
            f"cannot fail {str(fail)!r}: give links, nodes, or a file that exists, or else pairs"
        )
    return read_failures(path, inventory, notices)


def _with_probabilities(failures: tuple[Failure, ...], given: Any) -> tuple[Failure, ...]:
    if given is None:
        return failures
    if not isinstance(given, Mapping):
        raise InputError("probability must be a dict from the names of failures to numbers")
    names = {failure.name for failure in failures}
    for name, value in given.items():
        if str(name) not in names:
            raise InputError(f"probability has the key {name!r}, but no failure has that name")
        if not (isinstance(value, Real) and 0 <= float(value) <= 1):
            raise InputError(f"probability[{name!r}] is {value!r:.60}: give a number from 0 to 1")
    chances = {str(name): float(value) for name, value in given.items()}
    return tuple(
        each._replace(probability=chances.get(each.name, each.probability)) for each in failures
    )
