"""Catch a graph that fits the data only by accident, as any numbering of n places fits another."""

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.errors import DataWarning, warn
from spatial_zoo.weights.alignment.ids import row_numbers
from spatial_zoo.weights.alignment.lengths import Atlas, sample_links
from spatial_zoo.weights.alignment.links import Links
from spatial_zoo.weights.keying import Keying
from spatial_zoo.weights.locations.geometry import geometry_column

_BY_POSITION = "A matrix is matched by position: give it the order of the data's rows."
_BY_ID = (
    "The ids may have moved to other places, as after sorting and reset_index(), or come from "
    "another column. Check them, or build the weights anew."
)
_BY_ORDER = "The file's places were taken to be in the order of the rows: check that they are."


def atlas_of(data: pd.DataFrame | None) -> Atlas | None:
    """Return the shapes of `data`, if it has any."""
    # Looking for geometry imports geopandas, which a plain table never needs.
    geometry = None if data is None or type(data) is pd.DataFrame else geometry_column(data)
    return None if geometry is None else Atlas(np.asarray(geometry.array))


def check_matrix(matrix: sparse.csr_array, atlas: Atlas | None) -> None:
    """Warn if a matrix, matched by position, ignores the map."""
    _check_against_map(matrix, atlas, _BY_POSITION)


def settled(
    matrix: sparse.csr_array, links: Links, positions: np.ndarray, atlas: Atlas | None
) -> sparse.csr_array:
    """Return `matrix`, or its reading by position if the map shows that to be the one meant.

    `matrix` holds `links` matched by id, which puts their places in the rows `positions`.
    """
    if links.keying is Keying.SETTLED:
        return matrix
    numbers = row_numbers(links.ids)
    if numbers is not None and _may_be_positions(numbers, links.keying):
        if (numbers != positions).any():
            return _by_id_or_position(matrix, numbers, positions, atlas)
    elif numbers is None and links.keying is Keying.IDS:
        return matrix
    _check_against_map(matrix, atlas, _BY_ORDER if links.keying is Keying.ORDER else _BY_ID)
    return matrix


def _may_be_positions(numbers: np.ndarray, keying: Keying) -> bool:
    # A graph that lists its numbers out of order took them from an index.
    ascending = bool((np.diff(numbers) > 0).all())
    return keying is Keying.NUMBERS or (keying is Keying.UNKNOWN and ascending)


def _by_id_or_position(
    matrix: sparse.csr_array, numbers: np.ndarray, positions: np.ndarray, atlas: Atlas | None
) -> sparse.csr_array:
    # The place that its id puts in row i is put in row other[i] by its position.
    other = np.empty_like(positions)
    other[positions] = numbers
    if atlas is not None:
        by_id = sample_links(matrix, positions[numbers != positions])
        if atlas.favors(by_id, other[by_id]):
            return matrix
        if atlas.favors(other[by_id], by_id):
            warn(
                "The weights number their places, and the data's index holds the same numbers in "
                "another order. They are matched by position, since only then do the links follow "
                "the map. Build the weights with the data's own ids to avoid this warning.",
                DataWarning,
            )
            return _moved(matrix, other)
    if not _same_when_moved(matrix, other):
        doubt = "there is no geometry to tell" if atlas is None else "the map does not show"
        warn(
            "The weights number their places, and the data's index holds the same numbers in "
            f"another order; {doubt} whether they are ids or positions. They are matched by id: "
            "if that is right, sort the rows by id to avoid this warning. If the weights follow "
            "the present order of the rows, number the rows anew in that order.",
            DataWarning,
        )
    return matrix


def _moved(matrix: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    """Move each place i to the row and the column `rows[i]`."""
    entries = matrix.tocoo()
    cells = rows[entries.row], rows[entries.col]
    return sparse.coo_array((entries.data, cells), shape=matrix.shape).tocsr()


def _same_when_moved(matrix: sparse.csr_array, rows: np.ndarray) -> bool:
    # A sample nearly always shows a difference, and spares moving the whole.
    heads, tails = rows[sample_links(matrix)]
    if len(heads) and not matrix[heads, tails].all():
        return False
    return (_moved(matrix, rows) != matrix).nnz == 0


def _check_against_map(matrix: sparse.csr_array, atlas: Atlas | None, advice: str) -> None:
    if atlas is not None and atlas.scatters(sample_links(matrix)):
        warn(
            "The weights do not follow the map: many linked places lie as far apart as places "
            f"picked at random. {advice} If the links are not meant to be spatial, all is well.",
            DataWarning,
        )
