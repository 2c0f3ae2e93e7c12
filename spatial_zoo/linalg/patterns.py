"""Choose dense or sparse algebra for a precision, and build its entries from rows of data."""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from spatial_zoo.aliases import Numbers
from spatial_zoo.linalg.factors import DenseFactors, Pattern

# Up to this many unknowns dense algebra is the quicker, and needs nothing compiled.
_SMALL = 120
# If this share of a matrix is not zero, its factor has next to no zeros.
_CROWDED = 0.3


def ones_where_nonzero(matrix: sparse.sparray) -> sparse.csr_array:
    """Return a matrix with a one at each nonzero, whose columns ascend in each row."""
    result = sparse.csr_array(matrix != 0, dtype=float)
    result.sum_duplicates()
    return result


def entries_on(structure: sparse.csr_array, matrix: sparse.sparray) -> np.ndarray:
    """Return a matrix's values at the entries of a `structure`, in their order."""
    rows = np.repeat(np.arange(structure.shape[0]), np.diff(structure.indptr))
    return sparse.csr_array(matrix).sorted_indices()[rows, structure.indices]


class _FactorsOnCells(DenseFactors):
    """Dense factors that also give what sparse ones do."""

    def __init__(self, K: np.ndarray, flat_cells: np.ndarray) -> None:
        super().__init__(K)
        self._flat_cells = flat_cells

    def inverse_on_pattern(self) -> np.ndarray:
        """Return K^-1 at the cells of the pattern."""
        return lapack.dpotri(self.upper)[0].T.take(self._flat_cells)

    def correlate(self, X: np.ndarray) -> np.ndarray:
        """Turn columns of standard Normal noise into draws with the precision K."""
        return blas.dtrsm(1.0, self.upper, X)


class DensePattern:
    """The nonzeros of a symmetric matrix. It does by dense algebra what a `Pattern` does."""

    def __init__(self, example: sparse.sparray) -> None:
        self._size = size = example.shape[0]
        # The nonzeros of the lower triangle, row by row, are those of the upper, column by column.
        self._flat_cells = np.flatnonzero(
            np.tril(example.toarray() != 0) | np.eye(size, dtype=bool)
        )
        columns, rows = np.divmod(self._flat_cells, size)
        #: The row and the column of each entry, the row never the greater.
        self.cells = rows, columns
        self.flops = size**3 / 3
        self.factor_size = size**2

    def entries(self, matrix: sparse.sparray | np.ndarray) -> np.ndarray:
        """Return the entries of a matrix that has no other nonzeros, for `factors`."""
        dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        return dense.take(self._flat_cells)

    def factors(self, entries: np.ndarray, diagonal: Numbers) -> _FactorsOnCells:
        """Factorise the matrix with these `entries`, plus a `diagonal`."""
        K = np.zeros(self._size**2)
        K[self._flat_cells] = entries
        K[:: self._size + 1] += diagonal
        return _FactorsOnCells(K.reshape(self._size, -1), self._flat_cells)


type AnyPattern = Pattern | DensePattern


def is_crowded(links: float, size: int) -> bool:
    """Say whether a square matrix has so many nonzeros that dense algebra is the quicker."""
    return links > _CROWDED * size**2


def pattern_of(links: sparse.sparray) -> AnyPattern:
    """Return the pattern of a symmetric matrix with these nonzeros, for the quicker algebra."""
    size = links.shape[0]
    dense = size <= _SMALL or is_crowded(links.nnz, size)
    return DensePattern(links) if dense else Pattern(links)


def positions_in(pattern: AnyPattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return where a pattern keeps these cells, or their mirror images."""
    known_rows, known_columns = pattern.cells
    size = np.int64(known_columns[-1] + 1)
    wanted = np.maximum(rows, columns) * size + np.minimum(rows, columns)
    return np.searchsorted(known_columns * size + known_rows, wanted)


def row_products(pattern: AnyPattern, B: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix whose row r holds b'b at the pattern's cells, for row r of B.

    Its transpose turns weights t into the entries of ``B' diag(t) B``.
    """
    counts = np.diff(B.indptr)
    row_of_entry = np.repeat(np.arange(B.shape[0]), counts)
    # Each entry of B is paired with itself and with the later entries of its row.
    partners = B.indptr[1:][row_of_entry] - np.arange(B.nnz)
    first = np.repeat(np.arange(B.nnz), partners)
    second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
    cells = positions_in(pattern, B.indices[first], B.indices[second])
    starts = np.append(0, np.cumsum(counts * (counts + 1) // 2))
    shape = B.shape[0], len(pattern.cells[0])
    return sparse.csr_array((B.data[first] * B.data[second], cells, starts), shape)
