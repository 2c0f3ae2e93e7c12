"""A factor stored column by column, which is the quicker where its columns are short."""

from dataclasses import dataclass
from typing import override

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Numbers
from spatial_zoo.linalg.cholesky import column_kernels as kernels
from spatial_zoo.linalg.cholesky import solves
from spatial_zoo.linalg.cholesky.base import Layout, SparseFactors
from spatial_zoo.linalg.cholesky.elimination import (
    flops_of,
    owners_of,
    positions_in,
    reordered_cells,
)


@dataclass(frozen=True)
class Columns(Layout):
    """The entries below the diagonal, in compressed columns, and then the diagonal."""

    rows: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(
        cls, upper: sparse.csc_array, order: np.ndarray, rows: np.ndarray, starts: np.ndarray
    ) -> "Columns":
        """Return the layout of a factor that has these sorted rows below its diagonal."""
        n, positions = len(order), positions_in(order)
        column, row = reordered_cells(upper, order)
        below = np.searchsorted(owners_of(starts) * n + rows, column.astype(np.int64) * n + row)
        return cls(
            order=order,
            positions=positions,
            of_cells=np.where(row == column, np.int64(len(rows)) + row, below),
            of_diagonal=len(rows) + positions,
            size=len(rows) + n,
            flops=flops_of(np.diff(starts)),
            # Unsigned indices spare numba a test for negative ones in the innermost loop.
            rows=rows.astype(np.uint32, copy=False),
            starts=starts.astype(np.uint32),
        )

    @override
    def factors(self, entries: np.ndarray, diagonal: Numbers) -> "SimplicialFactors":
        return SimplicialFactors(self, self.filled(entries, diagonal))

    @override
    def below_diagonal(self, values: np.ndarray) -> sparse.sparray:
        shape = (len(self.order),) * 2
        return sparse.csc_array((values[: len(self.rows)], self.rows, self.starts), shape)


class SimplicialFactors(SparseFactors):
    """K = (I + L) D (I + L)'. `L` holds the entries, rows and starts of compressed columns."""

    def __init__(self, layout: Columns, values: np.ndarray) -> None:
        n = len(layout.order)
        self.L = values[:-n], layout.rows, layout.starts
        self.D = values[-n:]
        lists = np.full((3, n), -1)
        super().__init__(layout, kernels.factorise(*self.L, self.D, np.zeros(n), lists))

    @override
    def _substitute(self, *arguments: object) -> None:
        solves.by_columns((*self.L, self.D), *arguments)

    @override
    def _inverse(self) -> np.ndarray:
        n, inverse = len(self.D), np.empty(self.size)
        kernels.invert(*self.L, self.D, inverse[:-n], inverse[-n:], np.zeros(n), np.zeros(n))
        return inverse
