"""G' H G and G S G' for a sparse G whose values change, between two fixed patterns.

If x = G z, the first turns a precision of x into one of z, and the second turns a covariance of z
into one of x. Neither product is stored beyond the cells that are asked for.
"""

import numpy as np
from scipy import sparse

from spatial_zoo.linalg.jit import compiled_on_use

#: The row and the column of each entry of an upper triangle, column by column.
type Cells = tuple[np.ndarray, np.ndarray]


def numbered(cells: Cells, size: int) -> sparse.csr_array:
    """Return the symmetric matrix whose entries are the positions of these cells."""
    upper = sparse.csr_array((np.arange(1, len(cells[0]) + 1), cells), (size, size))
    whole = upper.maximum(upper.T).sorted_indices()
    whole.data -= 1
    return whole


def _unsigned(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return indices that compiled code need not check for a negative sign."""
    return tuple(array.astype(np.uint32) for array in arrays)


class Congruence:
    """G has this `structure`, with ascending columns. `of_z` must hold all that G' H G can."""

    def __init__(self, structure: sparse.csr_array, of_x: Cells, of_z: Cells) -> None:
        rows, columns = structure.shape
        arrays = np.arange(structure.nnz), structure.indices, structure.indptr
        by_column = sparse.csr_array(arrays, structure.shape).tocsc()
        inner = numbered(of_x, rows)
        self._indices = _unsigned(
            *(structure.indptr, structure.indices),
            *(by_column.indptr, by_column.indices, by_column.data),
            *(inner.indptr, inner.indices, inner.data),
            *(np.searchsorted(of_z[1], np.arange(columns + 1)), of_z[0]),
        )
        self._on_diagonal = of_x[0] == of_x[1]
        self._z_cells = len(of_z[0])

    def precision(self, G: np.ndarray, H: np.ndarray) -> np.ndarray:
        """Return G' H G at the cells of z, from the entries of G and of H."""
        result = np.empty(self._z_cells)
        _walk(self._indices, G, H, result, True)
        return result

    def covariance(self, G: np.ndarray, S: np.ndarray) -> np.ndarray:
        """Return G S G' at the cells of x, from the entries of G and of S."""
        result = np.zeros(len(self._on_diagonal))
        _walk(self._indices, G, result, S, False)
        # With U the upper half of S, this is G U G' plus its transpose. A cell off the diagonal has
        # been met from both sides already.
        result[self._on_diagonal] *= 2
        return result


@compiled_on_use
def _walk(
    indices: tuple[np.ndarray, ...], G: np.ndarray, of_x: np.ndarray, of_z: np.ndarray, to_z: bool
) -> None:
    """Visit each product G_ai H_ab G_bj with i <= j, and sum it into (i, j) or into (a, b)."""
    row_starts, columns, column_starts, rows, entry_of = indices[:5]
    x_starts, x_neighbors, x_cells, z_starts, z_rows = indices[5:]
    column = np.zeros(len(z_starts) - 1)
    for j in range(len(column)):
        if not to_z:
            for cell in range(z_starts[j], z_starts[j + 1]):
                column[z_rows[cell]] = of_z[cell]
            column[j] /= 2
        for k in range(column_starts[j], column_starts[j + 1]):
            b, G_bj = rows[k], G[entry_of[k]]
            for link in range(x_starts[b], x_starts[b + 1]):
                a, cell = x_neighbors[link], x_cells[link]
                weight, total = G_bj * of_x[cell], 0.0
                for entry in range(row_starts[a], row_starts[a + 1]):
                    i = columns[entry]
                    if i > j:
                        break
                    if to_z:
                        column[i] += weight * G[entry]
                    else:
                        total += column[i] * G[entry]
                if not to_z:
                    of_x[cell] += G_bj * total
        for cell in range(z_starts[j], z_starts[j + 1]):
            if to_z:
                of_z[cell] = column[z_rows[cell]]
            column[z_rows[cell]] = 0.0
