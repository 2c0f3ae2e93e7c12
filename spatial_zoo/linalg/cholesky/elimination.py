"""Where a factor has entries, found from the pattern alone.

Eliminating a column links all the rows below it. The first of those is its parent in the
elimination tree, and has entries in all the others. A supernode is a run of columns that are stored
with the same rows below them. Supernodes form such a tree too.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spatial_zoo.linalg.jit import compiled_on_use

# Storing this many zeros costs less than the calls to BLAS for one more supernode.
_FREE_ZEROS = 64
# Beyond those, this share of a supernode may be zeros.
_SHARE_OF_ZEROS = 0.05
# Wider supernodes are cut up. BLAS is near its peak here, and their unused triangles stay small.
_WIDEST = 128


@dataclass(frozen=True)
class Tree:
    """The elimination tree of a pattern in some `order`.

    Supernode s has the columns from ``bounds[s]`` up to ``bounds[s + 1]``, with ``counts[s]`` rows
    below them. A root's parent is -1. `earlier` lists the entries left of the diagonal, by row.
    """

    order: np.ndarray
    bounds: np.ndarray
    parents: np.ndarray
    counts: np.ndarray
    earlier: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(
        cls, upper: sparse.csc_array, order: np.ndarray, bounds: np.ndarray | None = None
    ) -> "Tree":
        """Return the tree of these supernodes, or of single columns."""
        n = len(order)
        bounds = np.arange(n + 1) if bounds is None else bounds
        first, last = reordered_cells(upper, order)
        lower = sparse.csr_array((np.ones(len(first), bool), (last, first)), (n, n))
        earlier = lower.indptr.astype(np.int64), lower.indices.astype(np.int32)
        counts = np.zeros(len(bounds) - 1, np.int64)
        parents = _climb(earlier, bounds, counts, np.empty(0, np.uint32))
        return cls(order, bounds, parents, counts, earlier)

    @property
    def size(self) -> int:
        """How many entries the factor has, for a tree of single columns."""
        return int(self.counts.sum()) + len(self.counts)

    @property
    def flops(self) -> float:
        """The additions and multiplications that make it, for a tree of single columns."""
        return flops_of(self.counts)

    def rows_below(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted rows below each supernode, end to end, and where each list starts."""
        starts = np.append(0, np.cumsum(self.counts))
        rows = np.empty(starts[-1], np.uint32)
        _climb(self.earlier, self.bounds, starts[:-1].copy(), rows)
        return rows, starts

    def supernodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return an order with the same fill whose subtrees are runs, and supernodes' bounds."""
        n = len(self.order)
        heads, widths = np.arange(n), np.ones(n, np.int64)
        _merge(self.parents, self.counts, heads, widths, np.zeros(n, np.int64), _FREE_ZEROS)
        ends = np.zeros(n, np.int64)
        _postorder(self.parents, heads, widths, widths.copy(), ends)
        order = self.order[np.argsort(ends[heads], kind="stable")]
        tops = np.unique(heads)
        whole = widths[tops[np.argsort(ends[tops])]]
        pieces = (whole + _WIDEST - 1) // _WIDEST
        even = (np.repeat(whole, pieces) + within_runs(pieces)) // np.repeat(pieces, pieces)
        return order, np.append(0, np.cumsum(even))


def flops_of(counts: np.ndarray) -> float:
    """Return the work of a factorisation whose columns have so many rows below the diagonal."""
    return float(np.square(counts + 1.0).sum())


def within_runs(lengths: np.ndarray) -> np.ndarray:
    """Count from zero along each of several runs that lie end to end."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def owners_of(bounds: np.ndarray) -> np.ndarray:
    """Return the run that each index is in, for runs with these bounds."""
    return np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


def positions_in(order: np.ndarray) -> np.ndarray:
    """Return the inverse of a permutation."""
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return positions


def reordered_cells(upper: sparse.csc_array, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the factor's column and row for each entry of the pattern."""
    positions = positions_in(order).astype(np.int32)
    one, other = positions[upper.indices], np.repeat(positions, np.diff(upper.indptr))
    return np.minimum(one, other), np.maximum(one, other)


def _climb(earlier: tuple, bounds: np.ndarray, cursors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the parents. Each row below a supernode moves its cursor, and enters any `rows`."""
    parents, last_row = np.full((2, len(cursors)), -1)
    _climb_rows(*earlier, owners_of(bounds), parents, last_row, cursors, rows)
    return parents


@compiled_on_use
def _climb_rows(
    starts: np.ndarray,
    columns: np.ndarray,
    owners: np.ndarray,
    parents: np.ndarray,
    last_row: np.ndarray,
    cursors: np.ndarray,
    rows: np.ndarray,
) -> None:
    """A row of the factor has entries on the paths that lead up to it from those of the matrix."""
    for i in range(len(owners)):
        last_row[owners[i]] = i
        for entry in range(starts[i], starts[i + 1]):
            s = owners[columns[entry]]
            while last_row[s] != i:
                last_row[s] = i
                if len(rows):
                    rows[cursors[s]] = i
                cursors[s] += 1
                if parents[s] < 0:
                    parents[s] = owners[i]
                s = parents[s]


@compiled_on_use
def _merge(
    parents: np.ndarray,
    counts: np.ndarray,
    heads: np.ndarray,
    widths: np.ndarray,
    zeros: np.ndarray,
    free_zeros: int,
) -> None:
    """Find each column's head, the last of its supernode, and the width at each head.

    A column first joins a parent whose rows are its own. Then whole supernodes join their parents
    where that stores few zeros.
    """
    n = len(parents)
    for j in range(n):
        parent = parents[j]
        if parent >= 0 and widths[parent] == 1 and counts[j] == counts[parent] + 1:
            heads[j] = parent
            widths[parent] += widths[j]
    for j in range(n - 1, -1, -1):
        heads[j] = heads[heads[j]]
    for j in range(n):
        if heads[j] != j or parents[j] < 0:
            continue
        head = heads[parents[j]]
        width = widths[j] + widths[head]
        added = widths[j] * (widths[head] + counts[head] - counts[j])
        total = zeros[j] + zeros[head] + added
        if total <= free_zeros + _SHARE_OF_ZEROS * width * (width / 2 + counts[head]):
            heads[j], widths[head], zeros[head] = head, width, total
    for j in range(n - 1, -1, -1):
        heads[j] = heads[heads[j]]


@compiled_on_use
def _postorder(
    parents: np.ndarray, heads: np.ndarray, widths: np.ndarray, sizes: np.ndarray, ends: np.ndarray
) -> None:
    """Find where each supernode ends if it comes straight after the subtrees of its children."""
    n = len(parents)
    for j in range(n):
        if heads[j] == j and parents[j] >= 0:
            sizes[heads[parents[j]]] += sizes[j]
    # From here on, `sizes` holds where the next child of a placed supernode will end.
    next_root = n
    for j in range(n - 1, -1, -1):
        if heads[j] != j:
            continue
        if parents[j] < 0:
            ends[j] = next_root
            next_root -= sizes[j]
        else:
            ends[j] = sizes[heads[parents[j]]]
            sizes[heads[parents[j]]] -= sizes[j]
        sizes[j] = ends[j] - widths[j]
