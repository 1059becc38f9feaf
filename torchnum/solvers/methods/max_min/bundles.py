"""Sessions that choose among the same detours, merged so that they are routed as one.

A session's *stem* is the links that all its paths cross, and a *branch* is what one of its paths
adds to the stem. Sessions with the same branches form a *bundle*. Only the bundle's total rate
matters to those branches, so the merge loses nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from torchnum.solvers.formulation.instance import Instance

Array = NDArray[np.float64]
Index = NDArray[np.int64]
Mask = NDArray[np.bool_]
Hashes = NDArray[np.uint64]

_BLOCK = 1 << 21  # entries of the incidence that are copied at a time
_FEW_LINKS = 16  # up to these, a loop is quicker than SciPy's indexing


@dataclass(frozen=True, eq=False)
class Runs:
    """Items in runs of adjacent ones. `owner` is each item's run, and no run is empty."""

    owner: Index

    @classmethod
    def of(cls, labels: Index) -> "Runs":
        """The runs of equal labels."""
        return cls(np.cumsum(np.diff(labels, prepend=labels[:1]) != 0))

    @cached_property
    def starts(self) -> Index:
        return np.flatnonzero(np.diff(self.owner, prepend=-1) != 0)

    @cached_property
    def sizes(self) -> Index:
        return np.diff(self.starts, append=len(self.owner))

    def members(self, runs: Index) -> Index:
        """The items of some runs."""
        sizes = self.sizes[runs]
        return np.arange(sizes.sum()) + np.repeat(self.starts[runs] - sizes.cumsum() + sizes, sizes)

    def sum(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.add.reduceat(values, self.starts)

    def min(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.minimum.reduceat(values, self.starts)

    def argmin(self, values: NDArray[Any]) -> Index:
        least = np.flatnonzero(values == self.min(values)[self.owner])
        return least[np.diff(self.owner[least], prepend=-1) != 0]

    def shares(self, values: NDArray[Any]) -> Array:
        return values / self.sum(values.astype(float))[self.owner]


@dataclass(frozen=True, eq=False, kw_only=True)
class Bundles:
    """An instance as stems and branches, over the links that can fill, on the CPU.

    Each link is scaled so that its largest entry is 1.
    """

    capacity: Array
    stems: csr_array  # sessions × links
    branches: csr_array  # branches × links
    runs: Runs  # the branches of each bundle
    hops: Array  # per branch, of a whole path that takes it
    of_session: Index
    paths: Runs  # the paths of each session
    branch_of_path: Index  # -1 where another path of the session is never worse

    @cached_property
    def by_link(self) -> csr_array:
        return self.branches.T.tocsr()

    def first_split(self) -> Array:
        """Each bundle on a shortest branch, or evenly on all if they are equally long.

        The even split is already optimal on a symmetric fabric, where any vertex is hard to find.
        """
        runs = self.runs
        used = (runs.min(self.hops) == -runs.min(-self.hops))[runs.owner]
        used[runs.argmin(self.hops)] = True
        return runs.shares(used)

    def per_path(self, per_branch: NDArray[Any]) -> NDArray[Any]:
        return np.append(per_branch, per_branch.dtype.type(0))[self.branch_of_path]

    def per_branch(self, per_path: Array) -> Array:
        return cast(Array, np.bincount(self.branch_of_path + 1, per_path, len(self.hops) + 1)[1:])


def charges(by_link: csr_array, prices: Array) -> Array:
    """What each column pays at prices that are mostly 0."""
    priced = np.flatnonzero(prices)
    if len(priced) > _FEW_LINKS:
        return prices[priced] @ by_link[priced]
    paid = np.zeros(by_link.shape[1])
    for link in priced:
        row = slice(by_link.indptr[link], by_link.indptr[link + 1])
        np.add.at(paid, by_link.indices[row], prices[link] * by_link.data[row])
    return paid


def bundle(instance: Instance) -> Bundles:
    matrix, paths = _matrix(instance), Runs(instance.sessions.of_path.cpu().numpy())
    capacity, scale = instance.capacity.cpu().numpy(), np.ones(instance.num_links)
    if instance.incidence.values is not None:
        largest = matrix.max(axis=0).toarray().ravel()
        scale[largest > 0] = largest[largest > 0]
        matrix.data = matrix.data / scale[matrix.indices]
    capacity = capacity / scale

    stems, most_load = _stems(matrix, paths, instance.loose_ceiling.cpu().numpy())
    can_fill = instance.can_bind.cpu().numpy() & (most_load > capacity)
    stems = _on_links(stems, can_fill)
    hashes = _row_hashes(matrix, can_fill) - _row_hashes(stems, can_fill)[paths.owner]
    useful = _useful_paths(hashes, paths)
    own = Runs(paths.owner[useful])
    _, models, of_session = np.unique(
        own.sum(_mix(hashes[useful])), return_index=True, return_inverse=True
    )

    # Each bundle takes its branches from one of its sessions, in the order of their hashes.
    runs = Runs(np.repeat(np.arange(len(models)), own.sizes[models]))
    branch_of_path = np.full(instance.num_paths, -1)
    branch_of_path[useful] = (
        np.arange(len(useful)) + (runs.starts[of_session] - own.starts)[own.owner]
    )
    model_paths = useful[own.members(models)]
    whole = matrix[model_paths]
    return Bundles(
        capacity=capacity,
        stems=stems,
        branches=_on_links(whole - stems[paths.owner[model_paths]], can_fill),
        runs=runs,
        hops=np.diff(whole.indptr).astype(float),
        of_session=of_session,
        paths=paths,
        branch_of_path=branch_of_path,
    )


def _matrix(instance: Instance) -> csr_array:
    """Aᵀ. It shares the incidence's arrays, so nothing may sort it in place."""
    incidence = instance.incidence
    ptr, links = incidence.ptr.cpu().numpy(), incidence.links.cpu().numpy()
    if len(links) <= np.iinfo(links.dtype).max:
        ptr = ptr.astype(links.dtype)  # or SciPy would widen the links
    given = incidence.values
    values = np.ones(len(links)) if given is None else given.double().cpu().numpy()
    return csr_array((values, links, ptr), shape=(instance.num_paths, instance.num_links))


def row_blocks(ptr: NDArray[Any], entries: int) -> Iterator[tuple[int, int]]:
    """Ranges of rows with about so many entries each."""
    cuts = np.searchsorted(ptr, np.arange(entries, ptr[-1], entries))
    return pairwise(np.unique([0, *cuts, len(ptr) - 1]))


def _stems(matrix: csr_array, paths: Runs, ceiling: Array) -> tuple[csr_array, Array]:
    """Each session's stem, and the most that the sessions could load each link."""
    ptr = np.append(paths.starts, len(paths.owner))
    stems, most_load = [], np.zeros(matrix.shape[1])
    for first, last in row_blocks(matrix.indptr[ptr], _BLOCK):
        block, own = matrix[ptr[first] : ptr[last]], ptr[first : last + 1] - ptr[first]
        # An entry below 1 is in no stem: the count then falls short of the session's paths.
        block.data = np.where(block.data == 1, 1, 0.5)
        counts = csr_array((np.ones(own[-1]), np.arange(own[-1]), own)) @ block
        in_stem = counts.data == np.repeat(np.diff(own), np.diff(counts.indptr))
        counts.data[:] = 1
        most_load += counts.T @ ceiling[first:last]
        counts.data[:] = in_stem
        counts.eliminate_zeros()
        stems.append(counts)
    return vstack(stems, format="csr"), most_load


def _on_links(matrix: csr_array, links: Mask) -> csr_array:
    matrix.data *= links[matrix.indices]
    matrix.eliminate_zeros()
    return matrix


def _mix(bits: Hashes) -> Hashes:
    """The finalizer of SplitMix64. It keeps 0."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def _row_hashes(matrix: csr_array, links: Mask) -> Hashes:
    """The sum over each row, modulo 2⁶⁴, of a hash of each entry on these links."""
    codes = np.random.default_rng(0).integers(1, 2**64, len(links), np.uint64) * links
    found = []
    for first, last in row_blocks(matrix.indptr, _BLOCK):
        ptr = matrix.indptr[first : last + 1]
        terms, values = codes[matrix.indices[ptr[0] : ptr[-1]]], matrix.data[ptr[0] : ptr[-1]]
        part = np.flatnonzero((values != 1) & (terms != 0))
        terms[part] = _mix(terms[part] ^ values[part].view(np.uint64))
        found.append(np.diff(np.append(np.uint64(0), terms.cumsum())[ptr - ptr[0]]))
    return np.concatenate(found)


def _useful_paths(hashes: Hashes, paths: Runs) -> Index:
    """One path for each branch of a session, by hash; only the empty branch if it has one."""
    bits = np.uint64(len(paths.starts).bit_length())
    keys = (paths.owner.astype(np.uint64) << (np.uint64(64) - bits)) | (hashes >> bits)
    order = np.argsort(keys, kind="stable")
    hashes = hashes[order]
    useful = (hashes != np.roll(hashes, 1)) & (paths.min(hashes) > 0)[paths.owner]
    useful[paths.starts] = True
    return order[useful]
