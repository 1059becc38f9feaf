"""The constraints in the coordinates of a basis, where numbers of unlike scales are never added.

The variables of a group (its paths, and the demand that it leaves unused) have a fixed sum. The
heaviest is the group's key, and each of the others stands for a shift from the key. Of those
shifts and the links' slacks, the heaviest independent ones are the basis B. The tableau B⁻¹·A has
an exact zero wherever a shift does not disturb a basic variable, which is so for all lighter ones.
"""

from typing import Any, cast

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Matrix = Any  # a SciPy sparse array, or a NumPy array if it is small

CANCELLED = 1e-13  # of the size of its terms: a smaller sum is zero, but for rounding
_INDEPENDENT = 1e-8  # of the size of its terms: a smaller pivot would amplify rounding too much
_DENSE_ENTRIES = 50_000  # with fewer, SciPy's overhead outweighs the zeros
_MOST_ENTRIES = 20_000_000  # of a tableau, which then takes about 2 GB
_PRODUCT_ENTRIES = 4_000_000  # are made at a time, at most
_UNFELT = 1e-17  # an entry of W that changes nothing in I + W·Wᵀ
_WIDE = 0.04  # of the links: a column with more entries is quicker to multiply as a dense one
_BLOCK = 2048  # of those at a time
_WINDOW, _CHUNK = 2048, 48  # variables that are tested for independence, and tried, at a time


class Tableau:
    """B⁻¹·A, as the entries `value` at (`row`, `variable`).

    Args:
        columns: The links' constraints, transposed: a row for each variable.
        group: Each variable's group. The slacks come last, in one more group that has no key.
        weight: How freely each variable can move.
    """

    def __init__(self, columns: Matrix, group: Indices, weight: Floats) -> None:
        self.size, self.num_links = columns.shape
        self.group, order = group, np.argsort(-weight)
        self.key = np.empty(group[-1] + 1, np.int64)
        self.key[group[order[::-1]]] = order[::-1]
        shifts = _rows(columns - columns[self.key[group]] * (group < group[-1])[:, None])
        self.key = self.key[:-1]
        self.basis, self.inverse = _heaviest_basis(shifts, order)

        variable, row, value = _product(shifts, self.inverse)
        kept = weight[self.basis][row] >= weight[variable]
        self.variable, self.row, self.value = variable[kept], row[kept], value[kept]

    def times(self, per_variable: Floats) -> Floats:
        terms = self.value * per_variable[self.variable]
        return sum_by(self.row, terms, self.num_links)

    def transposed_times(self, per_row: Floats) -> Floats:
        return sum_by(self.variable, self.value * per_row[self.row], self.size)

    def row_sums(self, per_variable: Floats) -> tuple[Floats, Floats]:
        """`times`, and the size of each sum's terms."""
        terms = self.value * per_variable[self.variable]
        rows, size = self.row, self.num_links
        return sum_by(rows, terms, size), sum_by(rows, np.abs(terms), size)

    def reduced(self, cost: Floats, size: Floats) -> tuple[Floats, Floats]:
        """What each shift costs once the basis has made up for it, and the size of those terms."""
        cost, size = cost - self.of_key(cost), size + self.of_key(size)
        terms = np.abs(self.value) * size[self.basis][self.row]
        return (
            cost - self.transposed_times(cost[self.basis]),
            size + sum_by(self.variable, terms, self.size),
        )

    def of_key(self, per_variable: Floats) -> Floats:
        """For each variable, the value at its group's key; 0 for the slacks."""
        return np.append(per_variable[self.key], 0.0)[self.group]

    def gram(self, index: Indices, size: int, per_variable: Floats, per_row: Floats) -> Floats:
        """W·Wᵀ, where W is the tableau with both sides scaled and its columns summed by `index`."""
        values = self.value * per_variable[self.variable] * per_row[self.row]
        felt = np.abs(values) > _UNFELT
        scaled = matrix(
            values[felt], index[self.variable[felt]], self.row[felt], (size, self.num_links)
        )
        if isinstance(scaled, np.ndarray):
            return scaled.T @ scaled
        entries = np.diff(scaled.indptr)
        wide = entries > _WIDE * self.num_links
        narrow = scaled[~wide]
        total, rows = (narrow.T @ narrow).toarray(), wide.nonzero()[0]
        for start in range(0, len(rows), _BLOCK):
            block = scaled[rows[start : start + _BLOCK]].toarray()
            total += block.T @ block
        return total


def matrix(values: Floats, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Matrix:
    """Repeated entries add up."""
    if shape[0] * shape[1] > _DENSE_ENTRIES:
        return scipy.sparse.csr_array((values, (rows, columns)), shape)
    return sum_by(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape)


def sum_by(index: Indices, values: Floats, size: int) -> Floats:
    return cast(Floats, np.bincount(index, values, size))  # NumPy's stubs overlook the weights


def unless_cancelled(total: Floats, size: Floats) -> Floats:
    return np.where(np.abs(total) > CANCELLED * size, total, 0.0)


def _product(shifts: Matrix, inverse: Floats) -> list[np.ndarray]:
    """The row, column and value of each entry of shifts·inverseᵀ that is more than rounding."""
    noise = CANCELLED * np.abs(inverse).max(1)
    if isinstance(shifts, np.ndarray):
        product = shifts @ inverse.T
        kept = np.abs(product) > np.abs(shifts).max(1, keepdims=True) * noise
        return [*kept.nonzero(), product[kept]]
    right, largest = scipy.sparse.csr_array(inverse.T), abs(shifts).max(axis=1).toarray().ravel()
    parts, entries, step = [], 0, _PRODUCT_ENTRIES // len(inverse)
    for start in range(0, shifts.shape[0], step):
        block = (shifts[start : start + step] @ right).tocoo()
        rows = block.row.astype(np.int64) + start
        kept = np.abs(block.data) > largest[rows] * noise[block.col]
        parts.append((rows[kept], block.col[kept].astype(np.int64), block.data[kept]))
        if (entries := entries + len(rows)) > _MOST_ENTRIES:
            raise MemoryError("the tableau is too dense")
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def _heaviest_basis(shifts: Matrix, order: Indices) -> tuple[Indices, Floats]:
    """The first independent rows of `shifts` in this order, and B⁻¹, by Gauss–Jordan elimination.

    A random mix of the rows of B⁻¹ that have no pivot yet tells which shifts are independent.
    """
    links = shifts.shape[1]
    basis, inverse = np.full(links, -1), np.eye(links)
    mix = 1 + np.sqrt(np.arange(links) + np.pi) % 1
    shifts, start = shifts[order], 0
    while start < len(order) and mix.any():
        probe = mix @ inverse
        places = start + _independent(shifts[start : start + _WINDOW], probe)[:_CHUNK]
        start = places[-1] + 1 if len(places) == _CHUNK else start + _WINDOW
        block = _dense(shifts[places])
        while len(ahead := _independent(block, probe)):
            shift, place = block[ahead[0]], places[ahead[0]]
            block, places = block[ahead[0] + 1 :], places[ahead[0] + 1 :]
            crossed = shift.nonzero()[0]
            terms = inverse[:, crossed] * shift[crossed]
            column = unless_cancelled(terms.sum(1), np.abs(terms).sum(1))
            row = np.abs(column * (mix > 0)).argmax()
            if mix[row] and column[row]:
                _pivot(inverse, row, column)
                basis[row], mix[row] = order[place], 0
                probe = mix @ inverse
    if mix.any():
        raise np.linalg.LinAlgError("rounding has hidden a part of the basis")
    return basis, inverse


def _independent(shifts: Matrix, probe: Floats) -> Indices:
    return (np.abs(shifts @ probe) > _INDEPENDENT * (abs(shifts) @ np.abs(probe))).nonzero()[0]


def _pivot(inverse: Floats, row: int, column: Floats) -> None:
    pivot_row = inverse[row] / column[row]
    rows, links = column.nonzero()[0][:, None], pivot_row.nonzero()[0]
    before = inverse[rows, links]
    after = before - column[rows] * pivot_row[links]
    inverse[rows, links] = unless_cancelled(after, np.abs(before))
    inverse[row] = pivot_row


def _rows(array: Matrix) -> Matrix:
    return array if isinstance(array, np.ndarray) else array.tocsr()


def _dense(array: Matrix) -> Floats:
    return array if isinstance(array, np.ndarray) else array.toarray()
