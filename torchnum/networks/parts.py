"""The arrays that make up a network."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Nodes:
    """Every other table refers to a node by its position here."""

    ids: Sequence[Hashable]
    """What the file or graph calls each node. Unique."""
    labels: Sequence[str]
    """The name to show for each node. Labels may repeat."""
    coordinates: np.ndarray | None = None
    """One (x, y) or (longitude, latitude) row per node, NaN where unknown."""

    def names(self) -> list[str]:
        """Labels, with the id added wherever a label alone would be ambiguous."""
        uses = Counter(self.labels)
        return [
            label if uses[label] == 1 else f"{label} ({node})"
            for node, label in zip(self.ids, self.labels, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Links:
    """Directed links, one entry each."""

    source: np.ndarray
    target: np.ndarray
    capacity: np.ndarray
    length: np.ndarray


@dataclass(frozen=True, eq=False)
class Circuits:
    """Directed circuits, one entry each. Those with the same ends and length make one link."""

    source: np.ndarray
    target: np.ndarray
    capacity: np.ndarray
    length: np.ndarray
    link: np.ndarray
    """The link that it is part of."""
    edge: np.ndarray
    """From 0, in order of appearance. A circuit's two directions share it, and fail together."""
    name: np.ndarray | None = None
    """Strings, as an object array. Empty where the input gives none."""
    delay: np.ndarray | None = None
    """In the input's unit. NaN where unknown."""
    price: np.ndarray | None = None
    """Of one more unit of capacity. NaN where unknown, and inf where none can be bought."""
    modules: np.ndarray | None = None
    """An object array. Each entry is a tuple of the `(capacity, cost)` pairs on offer."""


@dataclass(frozen=True, eq=False)
class Paths:
    """Path `p` serves `session[p]` over `links[ptr[p]:ptr[p + 1]]`, in travel order.

    `session` never decreases, so a session's paths are adjacent.
    """

    session: np.ndarray
    ptr: np.ndarray
    links: np.ndarray
    circuits: np.ndarray | None = None
    """Beside `links`: the one of the link's parallel circuits that the path names, or -1."""


@dataclass(frozen=True, eq=False)
class Demands:
    """Sessions, one entry each. A column that is `None`, or a NaN in it, takes the default."""

    source: np.ndarray
    target: np.ndarray
    demand: np.ndarray | None = None
    """Upper bound on the rate. Default: none."""
    weight: np.ndarray | None = None
    """Default: 1."""
    alpha: np.ndarray | None = None
    """Default: the `alpha` given to `route`."""
    name: np.ndarray | None = None
    """Strings, as an object array."""
    minimum: np.ndarray | None = None
    """The guaranteed rate. Default: 0."""
    tier: np.ndarray | None = None
    """A lower tier is served first. Default: the last that any session has."""
    max_hops: np.ndarray | None = None
    """The most links that a path may have. Default: no limit."""
    tier_name: np.ndarray | None = None
    """Strings, as an object array, if the input names its tiers. `tier` then gives their order."""
