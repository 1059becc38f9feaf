"""The kernels' layouts of an `EditedIncidence`, patched from those of the one before it."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from torchnum.kernels import blocks, splice
from torchnum.kernels.compile import Floats, Indices, Nodes
from torchnum.kernels.sparse import Compressed
from torchnum.model.incidence import Incidence
from torchnum.model.lineage import EditedIncidence

# A tree keeps the nodes of the paths that have left it, until it is grown again.
_STALE = 0.85  # of its first paths: a tree with more is not worth growing again
_REGROWN_PER_DROPPED = 4  # paths, so that the work follows the size of the change


class _Rows(NamedTuple):
    serials: Indices
    rows: Compressed


class _Trees(NamedTuple):
    serials: Indices
    forest: blocks.Forest
    grown_with: Indices  # the number of paths that each block had then
    block_paths: int  # in a block, and in all, when the whole forest was grown
    all_paths: int


class _Block(NamedTuple):
    end: int  # the path after its last
    grown_with: int
    parent: Nodes
    link: Nodes
    value: Floats
    leaf: Nodes


def spliced_rows(
    incidence: EditedIncidence, build: Callable[[Incidence], Compressed]
) -> Compressed:
    """What `build` would give."""
    held, entries = incidence.layouts.get("rows"), incidence.num_entries
    weighted = incidence.values is not None
    if held is None or weighted != (len(held.rows.values) > 0):
        rows = build(incidence)
    else:
        places, matched = _renumbered(held.serials, incidence.serials)
        ptr, start = incidence.ptr[matched:], int(incidence.ptr[matched])
        values = None if incidence.values is None else incidence.values[start:]
        added = build(Incidence(ptr - start, incidence.links[start:], incidence.num_links, values))
        index, parts = np.empty(entries + 1, np.uint32), np.empty((entries + 1) * weighted)
        out = Compressed(np.empty_like(added.ptr), index, parts)
        splice.merge_rows(held.rows, places, added, matched, out)
        rows = Compressed(out.ptr, index[:entries], parts[:entries])
    incidence.layouts["rows"] = _Rows(incidence.serials, rows)
    return rows


def spliced_forest(
    incidence: EditedIncidence,
    columns: Compressed,
    session_ptr: Indices,
    build: Callable[[], blocks.Forest],
) -> blocks.Forest:
    """A forest with the same products as the one that `build` would give."""
    held = incidence.layouts.get("forest")
    trees = None if held is None else _patched(held, incidence, columns, session_ptr)
    if trees is None:
        forest = build()
        sizes = np.diff(forest.paths), forest.most_paths, incidence.num_paths
        trees = _Trees(incidence.serials, forest, *sizes)
    incidence.layouts["forest"] = trees
    return trees.forest


def _renumbered(old: Indices, new: Indices) -> tuple[np.ndarray, int]:
    places = np.empty(len(old), np.int32)
    return places, splice.renumber(old, new, places)


def _patched(
    held: _Trees, incidence: EditedIncidence, columns: Compressed, session_ptr: Indices
) -> _Trees | None:
    """None if little of the old forest would serve."""
    old, total = held.forest, incidence.num_paths
    places, matched = _renumbered(held.serials, incidence.serials)
    alike = not old.flat and (len(old.value) > 0) == (len(columns.values) > 0)
    if not (alike and total < 2 * min(matched, held.all_paths)):
        return None
    kept = places >= 0
    leaf, dropped = old.leaf[kept], np.flatnonzero(~kept)
    cuts = old.paths - dropped.searchsorted(old.paths)
    stale = _stalest(np.diff(cuts), held.grown_with, _REGROWN_PER_DROPPED * len(dropped))
    whole_sessions = session_ptr[session_ptr.searchsorted(cuts)] == cuts
    stale |= ~(whole_sessions[:-1] & whole_sessions[1:])

    done: list[_Block] = []

    def regrow(stop: int) -> bool:
        """The paths up to `stop` that no block has yet."""
        start = done[-1].end if done else 0
        pieces = max(round((stop - start) / held.block_paths), 1)
        wanted = start + (stop - start) * np.arange(pieces + 1) // pieces
        for first, last in pairwise(sorted({*session_ptr[session_ptr.searchsorted(wanted)]})):
            paths = columns.ptr[first : last + 1], columns.index, columns.values
            tree = blocks.grow(*paths, np.array([0, last - first]), incidence.num_links, 1)
            if tree.flat:
                return False
            done.append(_Block(last, last - first, tree.parent, tree.link, tree.value, tree.leaf))
        return True

    for block, (start, stop) in enumerate(pairwise(cuts.tolist())):
        # A block joins a short stretch before it or after it, so that blocks do not dwindle.
        waiting = done[-1].end if done else 0
        joins = waiting < start and stop - waiting <= held.block_paths
        receives = stop == matched < total and total - start <= held.block_paths
        if stale[block] or start == stop or joins or receives:
            continue
        if waiting < start and not regrow(start):
            return None
        nodes = slice(old.nodes[block], old.nodes[block + 1])
        tree = old.parent[nodes], old.link[nodes], old.value[nodes], leaf[start:stop]
        done.append(_Block(stop, held.grown_with[block], *tree))
    if not regrow(total):
        return None
    grown_with = np.array([each.grown_with for each in done])
    forest = _forest_of(done, session_ptr)
    return held._replace(serials=incidence.serials, forest=forest, grown_with=grown_with)


def _stalest(paths: Indices, grown_with: Indices, budget: int) -> np.ndarray:
    """The blocks that have lost the largest shares of their paths, with about so many left."""
    share = paths / np.maximum(grown_with, 1)
    order, stale = share.argsort(), np.empty(len(paths), bool)
    stale[order] = paths[order].cumsum() - paths[order] < budget
    return stale & (share < _STALE)


def _forest_of(done: list[_Block], session_ptr: Indices) -> blocks.Forest:
    ends, _, *arrays = zip(*done, strict=True)
    paths, sizes = np.array([0, *ends], np.int64), [len(each.link) for each in done]
    parent, link, value, leaf = map(np.concatenate, arrays)
    return blocks.Forest(
        session_ptr=session_ptr.searchsorted(paths),
        paths=paths,
        nodes=np.array([0, *accumulate(sizes)], np.int64),
        parent=parent,
        link=link,
        value=value,
        leaf=leaf,
        flat=False,
        most_paths=int(np.diff(paths).max()),
        most_nodes=max(sizes),
    )
