"""Which of a file's attributes or columns describe its links, and which way the links run."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchnum.errors import InputError, option, option_or_flag, phrase, warn
from torchnum.io.decoding.text import Document
from torchnum.io.formats.doubts import connected_share, piece_sizes
from torchnum.io.tables.finding import find_heading, find_rate, find_reverse
from torchnum.io.tables.headings import parse_heading
from torchnum.io.tables.units import UNKNOWN, is_number
from torchnum.io.tables.vocabulary import CAPACITY, LENGTH
from torchnum.io.wording import listed, quoted
from torchnum.networks.build import counted

HOPS = "hops"
_PLAINLY_CAPACITY = frozenset({"capacity", "linkspeedraw", "bandwidth", "bw"})
_ROUTING_WEIGHT = re.compile(
    r"(?:igp|ospf|isis|eigrp|rout|hop|path).{0,8}(?:w(?:eigh)?t|metric|cost)"
    r"|^(?:l|level)[12](?:metric|cost)"
)


class LinkColumns(NamedTuple):
    """The positions of the columns or attributes to read."""

    capacity: int | None
    length: int | None
    reverse_capacity: int | None
    reverse_length: int | None


@dataclass(frozen=True)
class LinkOptions:
    """What the user said about the links of a file."""

    capacity_attribute: str | None = None
    length_attribute: str | None = None
    directed: bool | None = None
    has_capacity: bool = False
    """One capacity replaces the file's, which then need not be readable."""
    has_demands: bool = False
    """Likewise for the file's own demands."""
    delay_attribute: str | None = None
    price_attribute: str | None = None

    def __post_init__(self) -> None:
        for argument in (f"{kind}_attribute" for kind in ("capacity", "length", "delay", "price")):
            name = getattr(self, argument)
            if name is not None and not (isinstance(name, str) and name):
                raise InputError(
                    f"{argument} must be the name of an attribute, not {quoted(name)}."
                )
        if self.directed is not None and not isinstance(self.directed, bool | np.bool_):
            raise InputError(f"directed must be True, False or None, not {quoted(self.directed)}.")

    def find_columns(
        self, names: Sequence[str], sample: Callable[[int], list[str]], document: Document
    ) -> LinkColumns:
        """Which of `names` to read. `sample` gives the first values under each."""
        capacity = self._find_capacity(names, sample, document)
        length = self._find_length(names, sample, document)
        reverse = [
            None if forward is None else find_reverse(names, synonyms, document.name, forward)
            for forward, synonyms in ((capacity, CAPACITY), (length, LENGTH))
        ]
        if found := [names[column] for column in reverse if column is not None]:
            document.note(f"took {listed(found)} for the link from target to source.")
        return LinkColumns(capacity, length, *reverse)

    def _find_capacity(
        self, names: Sequence[str], sample: Callable[[int], list[str]], document: Document
    ) -> int | None:
        if self.capacity_attribute is not None:
            found: int | None = find_named(self.capacity_attribute, "capacity", names, document)
            return None if self.has_capacity else found
        if self.has_capacity:
            return None
        found = find_rate(names, CAPACITY, document.name, sample)
        if found is not None:
            key = parse_heading(names[found]).key
            rivals = {parse_heading(name).key for name in names} & {"capacity"} - {key}
            if rivals or key not in _PLAINLY_CAPACITY:
                choice = f" ({option('capacity_attribute')} takes another)" * bool(rivals)
                document.note(f"took capacities from {quoted(names[found])}{choice}.")
        return found

    def _find_length(
        self, names: Sequence[str], sample: Callable[[int], list[str]], document: Document
    ) -> int | None:
        if self.length_attribute == HOPS and HOPS not in names:
            return None
        if self.length_attribute is not None:
            return find_named(self.length_attribute, "length", names, document)
        # A "weight" that holds capacities is no length, nor is a "cost" that holds prices.
        others = {"capacity": self.capacity_attribute, "price": self.price_attribute}
        taken = [find_named(name, kind, names, document) for kind, name in others.items() if name]
        names = ["" if position in taken else name for position, name in enumerate(names)]
        found = find_heading(names, LENGTH, document.name)
        if found is None:
            found = next(
                (at for at, name in enumerate(names) if _is_weight(name, sample(at))), None
            )
        if found is not None:
            document.note(
                f"took routing lengths from {quoted(names[found])} "
                f"({option('length_attribute', HOPS)} counts hops instead)."
            )
        return found

    def guess_directed(self, source: np.ndarray, target: np.ndarray, document: Document) -> bool:
        """Whether edges are one-way, in a file that does not say."""
        if self.directed is not None:
            return self.directed
        both = listed_both_ways(source, target)
        if not both.any():
            document.note("assumed undirected, as it lists no pair in both directions.")
            return False
        guess = "assumed directed, as it lists some pair in both directions"
        one_way = int(np.count_nonzero(~both & (source != target)))
        if not one_way:
            document.note(f"{guess}.")
            return True
        flag = phrase(python="directed=False (--undirected)", command="--undirected")
        document.note(f"{guess}; that leaves {counted(one_way, 'link')} one-way (see {flag}).")
        strong, weak = (piece_sizes(source, target, directed=each) for each in (True, False))
        if connected_share(strong) < connected_share(weak) or one_way >= both.sum():
            warn(
                f"{document.name} lists some pair in both directions, so every edge was read as "
                f"one-way, and {one_way:,} of {len(both):,} have no edge back. If each is a link "
                f"both ways, give {flag}; if not, confirm with "
                f"{phrase(python='directed=True', command='--directed')}."
            )
        return True


def listed_both_ways(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each edge, whether another one runs the opposite way."""
    source, target = source.astype(np.int64), target.astype(np.int64)
    return pd.Index(source << 32 | target).isin(target << 32 | source) & (source != target)


def _is_weight(name: str, cells: list[str]) -> bool:
    """Whether a longer name, such as `OSPF metric value`, is that of a routing weight."""
    heading, filled = parse_heading(name), [cell for cell in cells if cell.lower() not in UNKNOWN]
    is_named = _ROUTING_WEIGHT.search(heading.key) and not heading.direction
    return bool(is_named and filled) and all(map(is_number, filled))


def find_named(wanted: str, kind: str, names: Sequence[str], document: Document) -> int:
    """The column that the user named for a `kind` of value, such as "capacity"."""
    if wanted in names:
        return names.index(wanted)
    asked = parse_heading(wanted)
    alike = [at for at, name in enumerate(names) if parse_heading(name) == asked]
    found = alike[0] if len(alike) == 1 else find_heading(names, [asked.key], document.name)
    if found is None:
        argument = option_or_flag(f"{kind}_attribute")
        raise InputError(
            f"{document.name}: its links have no {quoted(wanted)}. Set {argument} "
            f"to one that they have: {listed(filter(None, names)) or 'none'}."
        )
    return found
