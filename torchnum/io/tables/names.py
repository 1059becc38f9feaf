"""Finding the nodes that a demand file names."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from difflib import get_close_matches

import numpy as np
from numpy.typing import ArrayLike

from torchnum.errors import InputError
from torchnum.io.wording import listed, quoted
from torchnum.networks.build import Locate
from torchnum.networks.parts import Nodes

_LONGEST_COMPARED = 200  # characters; comparing two names takes quadratic time
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# How pandas and numpy.savetxt write a whole number that they hold as a float.
_FLOAT = re.compile(r"(?:0|[1-9][0-9]{0,14})\.0+|[0-9]\.[0-9]{18}e\+0[0-9]")


def tidy_name(name: object) -> str:
    """A name without the differences nobody sees: outer spaces, and how accents are coded."""
    text = str(name).strip()
    return text if text.isascii() else unicodedata.normalize("NFC", text).strip("\u200b")


def without_point(name: str) -> str:
    """`7` for `7.0`, and any other name as it is."""
    return f"{float(name):.0f}" if _FLOAT.fullmatch(name) and float(name).is_integer() else name


class NodeIndex:
    """Looks nodes up by id or by label. `id:3` and `label:3` ask for just one of the two."""

    def __init__(self, nodes: Nodes) -> None:
        self._ids = [tidy_name(node) for node in nodes.ids]
        self._by_id = {node: position for position, node in enumerate(self._ids)}
        self._by_label: dict[str, list[int]] = defaultdict(list)
        for position, label in enumerate(nodes.labels):
            self._by_label[tidy_name(label)].append(position)
        self._hosts: tuple[np.ndarray, str] | None = None

    def with_hosts(self, hosts: ArrayLike, rule: str) -> "NodeIndex":
        """An index in which a matrix may be between `hosts` only. `rule` says so in words."""
        index = copy(self)
        index._hosts = (np.asarray(hosts), rule)
        return index

    @property
    def matrix_sizes(self) -> list[int]:
        """How many rows a matrix without labels may have."""
        return [len(self)] if self._hosts is None else [len(self._hosts[0]), len(self)]

    def __len__(self) -> int:
        return len(self._ids)

    def __contains__(self, name: object) -> bool:
        return name in self._by_id or bool(self._matches(self._spelling(tidy_name(name))))

    @property
    def names(self) -> list[str]:
        """Every id and label."""
        return [*self._by_id, *self._by_label]

    def find(self, names: Sequence[str], locate: Locate) -> np.ndarray:
        """The position of each node. Pass all of a file's names at once.

        A name may be one node's id and another's label. The others then decide, if they are
        all ids or all labels.
        """
        names = [self._spelling(name) for name in names]
        all_ids = all(name in self._by_id for name in names)
        all_labels = all(name in self._by_label for name in names)
        prefix = "" if all_ids == all_labels else "id:" if all_ids else "label:"
        positions = np.empty(len(names), np.int32)
        for index, name in enumerate(names):
            matches = self._matches(prefix + name)
            if len(matches) != 1:
                problem = self._ambiguous(name, matches) if matches else self._unknown(name)
                raise InputError(f"{locate(index)}: {problem}")
            positions[index] = matches[0]
        return positions

    def matrix_order(self, size: int | None = None) -> tuple[np.ndarray, str]:
        """The node that each row of a matrix without labels stands for, and that rule in words."""
        if self._hosts is not None and size == len(self._hosts[0]):
            return self._hosts
        ids = [without_point(node) for node in self._ids]
        if all(_INTEGER.fullmatch(node) for node in ids):
            return np.argsort([int(node) for node in ids]), "by increasing node id"
        return np.arange(len(self)), f"in the network's order of nodes ({listed(self._ids)})"

    def _spelling(self, name: str) -> str:
        """`7.0` stands for 7 and a no-break space for a space, unless a node has that very name."""
        if name in self._by_id or name in self._by_label:
            return name
        name = name.replace("\xa0", " ")
        return without_point(name) if without_point(name) in self._by_id else name

    def _matches(self, name: str) -> list[int]:
        as_id = as_label = name
        if name not in self._by_id and name not in self._by_label:
            as_id, as_label = name.removeprefix("id:"), name.removeprefix("label:")
        by_id = [self._by_id[as_id]] if as_id in self._by_id else []
        return list(dict.fromkeys(by_id + self._by_label.get(as_label, [])))

    def _ambiguous(self, name: str, matches: list[int]) -> str:
        choices = listed(f"id:{self._ids[position]}" for position in matches)
        return (
            f"the node name {quoted(name)} is ambiguous: it is the id or label of "
            f"{len(matches)} nodes. Write one of {choices}."
        )

    def _unknown(self, name: str) -> str:
        known = {other.casefold(): other for other in self.names if len(other) < _LONGEST_COMPARED}
        nearest = get_close_matches(
            unicodedata.normalize("NFKC", name[:_LONGEST_COMPARED]).casefold(), known, n=1, cutoff=0
        )
        hint = f" The nearest name is {quoted(known[nearest[0]])}." if nearest else ""
        return f"unknown node {quoted(name)}: the network has no such id or label.{hint}"
