"""What a reader returns: a file's contents, still in the file's own unit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchnum.io.text import Document
from torchnum.networks.build import Edges, Locate, counted
from torchnum.networks.demands import Walks
from torchnum.networks.network import Demands, Nodes


@dataclass(frozen=True)
class Rates:
    """Numbers, NaN where blank. `unit` is the bit/s that 1 stands for, if the file says."""

    values: np.ndarray
    unit: float | None = None


@dataclass(frozen=True)
class Traffic:
    """The demands of a file."""

    demands: Demands
    locate: Locate
    unit: float | None = None
    walks: Walks | None = None


@dataclass(frozen=True)
class Topology:
    """The nodes and edges of a file, and its demands if it has any."""

    nodes: Nodes
    edges: Edges
    locate: Locate
    unit: float | None = None
    traffic: Traffic | None = None
    attributes: Sequence[str] = ()
    """If no capacity was found, what else the edges have: it may go by an unusual name."""


def in_one_unit(
    values: np.ndarray, units: np.ndarray, declared: float | None, what: str, document: Document
) -> Rates:
    """Combine numbers of which some carry a unit (NaN in `units` where not).

    The bare ones are in the unit that is `declared` for them all, else in bit/s.
    """
    bare = np.isnan(units)
    if bare.all():
        return Rates(values, declared)
    doubtful = np.count_nonzero(bare & (values > 0) & np.isfinite(values))
    if doubtful and declared is None:
        document.note(
            f"read {counted(int(doubtful), 'bare number')} under {what} as bit/s, "
            "because other values there have a unit."
        )
    with np.errstate(over="ignore"):
        return Rates(values * np.where(bare, declared or 1.0, units), 1.0)
