"""Weights on a regular lattice."""

from collections.abc import Iterable
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatial_zoo.errors import DataError, WeightsError, listing
from spatial_zoo.limits import check_places
from spatial_zoo.weights.alignment.graphs import undirected_graph
from spatial_zoo.weights.alignment.ids import checked_ids, ids_of
from spatial_zoo.weights.keying import Keying

if TYPE_CHECKING:
    from libpysal.graph import Graph

# Half of each neighbourhood, as (rows down, columns right); the other half is its mirror image.
_STEPS = {1: [(0, 1), (1, 0)], 2: [(0, 1), (1, 0), (1, 1), (1, -1)]}
# Keeps row * width + column within int64.
_LARGEST = 10**9


def lattice(
    rows: int | pd.Series,
    columns: int | pd.Series,
    *,
    order: int = 1,
    ids: Iterable[object] | None = None,
) -> "Graph":
    """Link the adjacent cells of a regular lattice.

    Parameters
    ----------
    rows, columns : int or pandas.Series
        The size of a full lattice, or two columns of a data frame that number each place's row
        and column. Cells that the data frame lacks are holes.
    order : {1, 2}, default 1
        First order links the four cells that share an edge; second order adds the four diagonals.
    ids : array-like, optional
        The ids of a full lattice, row by row. The default counts from 0.

    Returns
    -------
    libpysal.graph.Graph
        Symmetric binary weights keyed by `ids`, or by the index of the data frame.

    Examples
    --------
    >>> lattice(20, 25).n
    500
    >>> graph = lattice(data["row"], data["col"], order=2)  # doctest: +SKIP
    """
    if order not in _STEPS:
        raise WeightsError(f"order must be 1 (four neighbours) or 2 (eight), not {order!r}.")
    if isinstance(rows, pd.Series) and isinstance(columns, pd.Series):
        if ids is not None or not rows.index.equals(columns.index):
            raise WeightsError(
                "Take rows and columns from one data frame, and leave out ids: its index is used."
            )
        index, row, column = ids_of(rows), _numbering(rows), _numbering(columns)
    else:
        index = _full_lattice_ids(rows, columns, ids)
        row, column = np.divmod(np.arange(len(index)), columns)

    # A spare column stops the end of one row from adjoining the start of the next.
    width = column.max() + 2
    cells = pd.Index(row * width + column)
    if not cells.is_unique:
        raise DataError(
            f"Places {listing(index[cells.duplicated(keep=False)])} share a cell with another. "
            "Combine them, or use distance_band."
        )
    adjacent = np.array([cells.get_indexer(cells + i * width + j) for i, j in _STEPS[order]])
    step, first = np.nonzero(adjacent >= 0)
    if not len(first):
        raise WeightsError("There are no links. Number the rows and columns in steps of one.")
    return undirected_graph(first, adjacent[step, first], index, Keying.SETTLED)


def _full_lattice_ids(rows: object, columns: object, ids: Iterable[object] | None) -> pd.Index:
    if not (isinstance(rows, Integral) and isinstance(columns, Integral)):
        raise WeightsError(
            "Give two whole numbers, as in lattice(20, 25), or two columns of a data frame, "
            "as in lattice(data['row'], data['col'])."
        )
    n = int(rows) * int(columns)
    if int(rows) < 1 or n < 2:
        raise WeightsError(f"A lattice needs at least two cells, not {rows} by {columns}.")
    check_places(n)
    index = pd.RangeIndex(n) if ids is None else checked_ids(pd.Index(ids), "ids")
    if len(index) != n:
        raise WeightsError(f"Give {n:,} ids for a {rows} by {columns} lattice, not {len(index):,}.")
    return index


def _numbering(series: pd.Series) -> np.ndarray:
    """Return row or column numbers, counted from zero."""
    values = pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    faulty = (values != np.round(values)) | (np.abs(values) > _LARGEST)
    if faulty.any():
        raise DataError(
            f"{series.name!r} is not a whole number of at most {_LARGEST:,} in rows "
            f"{listing(series.index[faulty])}. Number the rows and columns in steps of one."
        )
    return (values - values.min()).astype(np.int64)
