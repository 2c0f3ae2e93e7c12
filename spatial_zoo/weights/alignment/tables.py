"""Take the links from weights given as a DataFrame or a dict."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.errors import WeightsError, listing
from spatial_zoo.limits import check_links
from spatial_zoo.weights.alignment.ids import checked_ids, find
from spatial_zoo.weights.alignment.links import Links, listed_links, paired_links

_ENDS = [
    ("focal", "neighbor"),
    ("focal", "neighbour"),
    ("from", "to"),
    ("source", "target"),
    ("origin", "destination"),
    ("i", "j"),
    ("row", "col"),
]
_WEIGHTS = ("weight", "weights", "w")


def mapping_links(neighbors: Mapping[object, object]) -> Links:
    """Return the links of ``{id: neighbours}`` or ``{id: {neighbour: weight}}``."""
    counts: list[int] = []
    named: list[object] = []
    values: list[object] = []
    for place, others in neighbors.items():
        if isinstance(others, str | bytes | pd.Series) or not isinstance(others, Iterable):
            raise WeightsError(
                f"The neighbours of {place!r} must be a list of ids or a dict from id to weight, "
                f"not {type(others).__name__}. Give an empty list for an island."
            )
        row = list(others)
        counts.append(len(row))
        named += row
        values += others.values() if isinstance(others, Mapping) else [1.0] * len(row)
    ids = pd.Index(list(neighbors), tupleize_cols=False)
    return listed_links(ids, counts, named, _numbers(pd.Series(values, dtype=object)))


def frame_links(frame: pd.DataFrame) -> Links:
    """Return the links of a matrix with labels, or of a table with a row for each link."""
    if frame.index.nlevels == 2 and frame.shape[1] == 1:
        frame = frame.reset_index(allow_duplicates=True)
    square = frame.shape[0] == frame.shape[1]
    if square and (columns := _columns_among_rows(frame)) is not None:
        return _matrix_links(frame, frame.index, columns)
    if (ends := _end_columns(frame)) is not None:
        return _table_links(frame, ends)
    if square and (ids := _only_labels(frame)) is not None:
        return _matrix_links(frame, ids, np.arange(len(ids)))
    raise WeightsError(
        "A DataFrame of weights must be a square matrix with the same ids on its rows and its "
        "columns, or a table of links with two columns of ids and perhaps one named 'weight'. "
        f"This one has the rows {listing(frame.index, 3)} and the columns "
        f"{listing(frame.columns, 4)}. Correct the labels, or pass a matrix in the order of the "
        "data as frame.to_numpy()."
    )


def _columns_among_rows(frame: pd.DataFrame) -> np.ndarray | None:
    """Return the row that each column's label names, or None if some name no row."""
    if not frame.index.is_unique:
        return None
    rows = find(checked_ids(frame.columns, "the weights"), checked_ids(frame.index, "the weights"))
    return rows if (rows >= 0).all() else None


def _only_labels(frame: pd.DataFrame) -> pd.Index | None:
    """Return the labels of one axis if the other has none, as when a CSV file has only a header."""
    default = pd.RangeIndex(len(frame))
    if frame.index.equals(default):
        return frame.columns
    return frame.index if frame.columns.equals(default) else None


def _matrix_links(frame: pd.DataFrame, ids: pd.Index, columns: np.ndarray) -> Links:
    # One column at a time, so that a sparse frame never becomes dense as a whole.
    parts = (sparse.csc_array(_numbers(column)[:, None]) for _, column in frame.items())
    entries = sparse.hstack(list(parts), format="coo") if len(ids) else sparse.coo_array((0, 0))
    check_links(entries.nnz)
    return Links(checked_ids(ids, "the weights"), entries.row, columns[entries.col], entries.data)


def _end_columns(frame: pd.DataFrame) -> tuple[int, int] | None:
    """Return the positions of the two columns of ids, if the only other one holds weights."""
    names = [str(name).lower() for name in frame.columns]
    ends = [i for i, name in enumerate(names) if name not in _WEIGHTS]
    if len(ends) != 2 or len(names) > 3:
        return None
    first, second = ends
    return (second, first) if (names[second], names[first]) in _ENDS else (first, second)


def _table_links(frame: pd.DataFrame, ends: tuple[int, int]) -> Links:
    rest = [i for i in range(frame.shape[1]) if i not in ends]
    values = _numbers(frame.iloc[:, rest[0]]) if rest else np.ones(len(frame))
    focal, neighbors = (pd.Index(frame.iloc[:, i].to_numpy()) for i in ends)
    blank = focal.isna() | neighbors.isna()
    if blank.any():
        raise WeightsError(
            f"The table of links lacks an id in rows {listing(frame.index[blank])}. Fill it in; "
            "write an island as a link to itself of weight 0."
        )
    return paired_links(focal, neighbors, values)


def _numbers(values: pd.Series) -> np.ndarray:
    try:
        if values.dtype.kind in "biufO":
            return values.to_numpy(dtype=float, na_value=np.nan)
        fault = f"they are {values.dtype}"
    except (TypeError, ValueError) as error:
        fault = str(error)
    raise WeightsError(f"Weights must be real numbers ({fault}). Convert them to float.")
