"""The pattern of a sparse LDU factorisation: see kernels/methods/flows/matrix.h."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gillswarm._model.evaluate import Integers

_MOST_BY_HAND = 64  # rows. SciPy is quicker for more, but takes a while to import


@dataclass(frozen=True)
class Elimination:
    """A slot holds one entry. Slots go row by row, and rows and columns in the order of pivots."""

    order: Integers  # the species of each pivot
    rows: Integers  # for each slot, as places in `order`
    columns: Integers

    def slots(self, rows: Integers, columns: Integers) -> Integers:
        """Of entries that are given by their species."""
        size, rank = len(self.order), np.argsort(self.order)
        return np.searchsorted(self.rows * size + self.columns, rank[rows] * size + rank[columns])

    @property
    def starts(self) -> Integers:
        return np.searchsorted(self.rows, np.arange(len(self.order) + 1))

    @property
    def pivots(self) -> Integers:
        return np.flatnonzero(self.rows == self.columns)

    @property
    def work(self) -> int:
        """The multiplications of one factorisation."""
        upper = self.starts[1:] - self.pivots - 1
        return int(upper[self.columns[self.columns < self.rows]].sum()) + len(self.rows)

    def substitutions(self, lower: bool) -> Integers:
        """(slot, its row's species, its column's), in the order in which a solve needs them."""
        slots = np.flatnonzero(self.columns < self.rows if lower else self.columns > self.rows)
        table = np.column_stack(
            [slots, self.order[self.rows[slots]], self.order[self.columns[slots]]]
        )
        return table if lower else table[::-1]

    def operations(self) -> Iterator[tuple[int, int, int]]:
        """(t, a, b) for m[t] -= m[a] m[b]. If a < 0 it is m[t] *= m[b]; if b too, 1 / m[t]."""
        starts, pivots, columns = self.starts.tolist(), self.pivots.tolist(), self.columns.tolist()
        for row, pivot in enumerate(pivots):
            own = {columns[slot]: slot for slot in range(starts[row], starts[row + 1])}
            for slot in range(starts[row], pivot):
                k = columns[slot]
                for other in range(pivots[k] + 1, starts[k + 1]):
                    yield own[columns[other]], slot, other
                yield slot, -1, pivots[k]
            yield pivot, -1, -1
            for slot in range(pivot + 1, starts[row + 1]):
                yield slot, -1, pivot


def eliminate(size: int, rows: Integers, columns: Integers) -> Elimination:
    """For a matrix with these entries and a full diagonal."""
    find = _by_markowitz if size <= _MOST_BY_HAND else _by_superlu
    order, rows, columns = find(size, rows, columns)
    cells = np.unique(rows.astype(np.int64) * size + columns)
    return Elimination(order, *np.divmod(cells, max(size, 1)))


def _by_markowitz(
    size: int, rows: Integers, columns: Integers
) -> tuple[Integers, Integers, Integers]:
    """Each pivot is the one that can fill in least."""
    filled, left, order = np.eye(size, dtype=bool), np.ones(size, dtype=bool), []
    filled[rows, columns] = True
    for _ in range(size):
        active = filled & left & left[:, None]
        k = int(np.where(left, (active.sum(0) - 1) * (active.sum(1) - 1), size * size).argmin())
        filled |= active[:, k, None] & active[k]
        order.append(k)
        left[k] = False
    pivots = np.array(order, dtype=np.int64)
    rows, columns = np.nonzero(filled[np.ix_(pivots, pivots)])
    return pivots, rows, columns


def _by_superlu(
    size: int, rows: Integers, columns: Integers
) -> tuple[Integers, Integers, Integers]:
    """SuperLU finds the order alone: it leaves out entries that underflow, as in a long ring."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    links = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (size, size))
    dominant = sparse.csc_array(sparse.eye_array(size) * (len(rows) + 1.0) - links)
    rank = splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c
    # A row is the bits of an integer.
    bits = [1 << row for row in range(size)]
    for row, column in zip(rank[rows].tolist(), rank[columns].tolist(), strict=True):
        bits[row] |= 1 << column
    found = []
    for row in range(size):
        filled, k = bits[row], -1
        while (k := k + ((rest := filled >> k + 1) & -rest).bit_length()) < row:
            filled |= bits[k]
        bits[row] = filled >> row + 1 << row + 1
        packed = np.frombuffer(filled.to_bytes(size // 8 + 1, "little"), np.uint8)
        found.append(np.flatnonzero(np.unpackbits(packed, bitorder="little")))
    rows = np.repeat(np.arange(size), list(map(len, found)))
    return np.argsort(rank).astype(np.int64), rows, np.concatenate(found)
